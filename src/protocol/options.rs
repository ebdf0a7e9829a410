//! A protocol's options, from a slot's `options` table, a job's, or `--set`.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

use super::Protocol;
use crate::failure::{Code, Failure};
use crate::text::{number, suggest};

#[derive(Debug, Serialize)]
pub struct OptionSpec {
    pub name: &'static str,
    pub value: Value,
    pub scope: Scope,
    /// One sentence, with the default.
    pub help: &'static str,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Value {
    Flag,
    Number,
    Text,
    OneOf(&'static [&'static str]),
}

/// Who may set an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    /// It describes the wiring, or names a file or a command: not for a drop or an upload.
    Slot,
    Job,
}

pub const CALIBRATION: &str = "calibration";
pub const ENTRY: &str = "entry";
pub const EXIT: &str = "exit";
pub const LEAVE_OUT: &str = "leave-out-unwritable";

/// Listed by the protocols that can rewrite one page safely. `burn` acts on it, not the driver.
pub const REFLASH: OptionSpec = OptionSpec {
    name: "reflash",
    value: Value::Flag,
    scope: Scope::Slot,
    help: "Has a station's slot write only the pages that differ from its last passed image. \
           All is still read back. The default is false.",
};

/// The options of every protocol. `burn` acts on them, not the driver.
const COMMON: &[OptionSpec] = &[
    OptionSpec {
        name: CALIBRATION,
        value: Value::Text,
        scope: Scope::Job,
        help: "The words to write to a PIC that has lost its calibration, or `own` if it has not.",
    },
    OptionSpec {
        name: ENTRY,
        value: Value::Text,
        scope: Scope::Slot,
        help: "Steps or a preset that reach the bootloader, in place of the protocol's own reset.",
    },
    OptionSpec {
        name: EXIT,
        value: Value::Text,
        scope: Scope::Slot,
        help: "Steps or a preset that start the target after a pass; by default there are none.",
    },
    OptionSpec {
        name: LEAVE_OUT,
        value: Value::Flag,
        scope: Scope::Job,
        help: "Leaves out data that the device cannot write, which by default is refused.",
    },
];

impl Protocol {
    pub fn all_options(&self) -> impl Iterator<Item = &'static OptionSpec> {
        self.options.iter().chain(COMMON)
    }
}

/// Values are kept as text, since `--set` has nothing else.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Options(BTreeMap<String, String>);

impl Options {
    pub fn set(&mut self, name: &str, value: &str) {
        self.0.insert(name.trim().to_ascii_lowercase(), value.into());
    }

    /// These options, with those of `top` taking precedence.
    pub fn overlaid(&self, top: &Options) -> Options {
        Options(self.0.clone().into_iter().chain(top.0.clone()).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        number(self.text(name)?).ok()
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        match self.text(name)?.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        }
    }

    /// The option `timeout-ms` of a bootloader: how late a reply may be.
    pub fn timeout(&self, default_ms: u64) -> Result<Duration, Failure> {
        match self.number("timeout-ms").unwrap_or(default_ms) {
            ms @ 50..=60_000 => Ok(Duration::from_millis(ms)),
            ms => {
                let cause = format!("the option `timeout-ms` is {ms}");
                Err(Failure::new(Code::Usage, cause, "Give a number from 50 to 60000."))
            }
        }
    }

    /// Whether a `Value::OneOf` option has this value.
    pub fn is(&self, name: &str, choice: &str) -> bool {
        self.text(name).is_some_and(|value| value.trim().eq_ignore_ascii_case(choice))
    }

    /// Refuses an unknown option, a value of the wrong kind, and what `author` may not set.
    pub fn check(&self, protocol: &Protocol, author: Scope) -> Result<(), Failure> {
        for (name, value) in &self.0 {
            let Some(spec) = protocol.all_options().find(|spec| spec.name == name) else {
                let hint = suggest(name, protocol.all_options().map(|spec| spec.name));
                let cause = format!("{} has no option `{name}`", protocol.name);
                let next_step = format!("{hint}`burnd protocols {}` lists them.", protocol.name);
                return Err(Failure::new(Code::Usage, cause, next_step));
            };
            let wanted = match spec.value {
                _ if author == Scope::Job && spec.scope == Scope::Slot => {
                    let cause = format!("a job cannot set the option `{name}`");
                    return Err(Failure::new(Code::Usage, cause, "Set it in the slot's settings."));
                }
                Value::Flag if self.flag(name).is_none() => "true or false".into(),
                Value::Number if self.number(name).is_none() => "a number".into(),
                Value::OneOf(all) if !all.iter().any(|one| self.is(name, one)) => all.join(" or "),
                _ => continue,
            };
            let cause = format!("the option `{name}` is `{value}`");
            return Err(Failure::new(Code::Usage, cause, format!("Give {wanted}.")));
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for Options {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected text, a whole number, true or false")]
        enum Written {
            Flag(bool),
            Number(i64),
            Text(String),
        }
        let mut options = Options::default();
        for (name, value) in BTreeMap::<String, Written>::deserialize(from)? {
            match value {
                Written::Flag(flag) => options.set(&name, &flag.to_string()),
                Written::Number(number) => options.set(&name, &number.to_string()),
                Written::Text(text) => options.set(&name, &text),
            }
        }
        Ok(options)
    }
}
