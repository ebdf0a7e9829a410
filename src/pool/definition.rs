//! What the stations of a line must agree on, so that a position means one value on them all.

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::{Pool, Source, to_hex};

/// A pool of this many values counts as endless, since positions are stored as signed numbers.
const ENDLESS: u64 = i64::MAX as u64;

/// Databases keep the text for good, and compare it: its wording cannot change.
#[derive(Clone, Debug, PartialEq)]
pub struct Definition {
    pub text: String,
    pub length: u64,
}

/// How many values a station leases at a time.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "i64")]
pub struct LeaseSize(u32);

impl Pool {
    pub fn definition(&self) -> Definition {
        self.define(self.len().min(ENDLESS))
    }

    /// Whether it is the `earlier` pool with values added at its end.
    pub fn extends(&self, earlier: &Definition) -> bool {
        (1..self.len()).contains(&earlier.length) && self.define(earlier.length) == *earlier
    }

    /// As if it ended after `length` values. A list may hold keys, so only its digest shows.
    fn define(&self, length: u64) -> Definition {
        let text = match &*self.source {
            Source::Counter(counter) => {
                let end = match length {
                    ENDLESS => "without end".into(),
                    _ => format!("to {}", counter.get(length - 1).value),
                };
                let start = counter.get(0).value;
                format!("a counter from {start} {end} in steps of {}", counter.step)
            }
            Source::List(list) => {
                let mut digest = Sha256::new();
                for serial in (0..length as usize).map(|index| list.get(index)) {
                    digest.update(serial.key());
                    for (heading, cell) in &serial.columns {
                        digest.update(format!("\0{heading}\0{cell}"));
                    }
                    let address = serial.record.map(|(address, _)| format!("\0{address}"));
                    digest.update(address.unwrap_or_default() + "\0\n");
                }
                let digest = to_hex(&digest.finalize()[..16], "").to_ascii_lowercase();
                format!("a list of {length} values with the digest {digest}")
            }
        };
        Definition { text, length }
    }
}

impl Default for LeaseSize {
    fn default() -> Self {
        LeaseSize(100)
    }
}

impl TryFrom<i64> for LeaseSize {
    type Error = &'static str;

    fn try_from(size: i64) -> Result<LeaseSize, Self::Error> {
        let size = u32::try_from(size).ok().filter(|size| (1..=10_000).contains(size));
        size.map(LeaseSize).ok_or("give from 1 to 10000 values")
    }
}

impl From<LeaseSize> for u32 {
    fn from(size: LeaseSize) -> u32 {
        size.0
    }
}
