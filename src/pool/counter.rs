//! A pool that counts.

use num_bigint::BigUint;

use super::serial::{Serial, number};

#[derive(Debug)]
pub struct Counter {
    start: BigUint,
    pub step: BigUint,
    pub len: u64,
}

impl Counter {
    pub fn new(
        start: &toml::Value,
        step: Option<&toml::Value>,
        last: Option<&toml::Value>,
    ) -> Result<Counter, String> {
        let start = setting("start", start)?;
        let step = step.map_or(Ok(1u8.into()), |step| setting("step", step))?;
        if step == BigUint::ZERO {
            return Err("`step` is 0, which would give every unit the same number".into());
        }
        let len = match last.map(|last| setting("last", last)).transpose()? {
            Some(last) if last < start => return Err("`last` is below `start`".into()),
            Some(last) => saturated((last - &start) / &step + 1u8),
            None => u64::MAX,
        };
        Ok(Counter { start, step, len })
    }

    pub fn get(&self, index: u64) -> Serial {
        let value = (&self.start + &self.step * index).to_string();
        Serial { value, counted: true, ..Serial::default() }
    }

    /// The first index whose value is above `value`.
    pub fn after(&self, value: &str) -> u64 {
        let reached = number(value).filter(|number| *number >= self.start);
        reached.map_or(0, |number| saturated((number - &self.start) / &self.step + 1u8))
    }
}

fn saturated(number: BigUint) -> u64 {
    number.try_into().unwrap_or(u64::MAX)
}

fn setting(name: &str, value: &toml::Value) -> Result<BigUint, String> {
    let parsed = match value {
        toml::Value::Integer(value) => (*value).try_into().ok(),
        toml::Value::String(text) => number(text.trim()),
        _ => None,
    };
    parsed.ok_or_else(|| {
        format!("`{name}` is not a whole number from 0 up (decimal or 0x hex) or a MAC address")
    })
}
