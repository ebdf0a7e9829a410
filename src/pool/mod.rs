//! Where serial numbers come from. A pool only lists values: the ledger knows which are spent.
//!
//! A list may hold keys, so no error here shows a value.

mod counter;
mod definition;
mod list;
mod serial;
mod sheet;
mod sqtp;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

pub use definition::{Definition, LeaseSize};
pub use serial::{Serial, from_hex, is_decimal, number, to_hex};

use crate::failure::{Code, Failure};
use counter::Counter;
use list::List;

/// A `[pools.NAME]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct WrittenPool {
    start: Option<toml::Value>,
    step: Option<toml::Value>,
    last: Option<toml::Value>,
    csv: Option<PathBuf>,
    column: Option<String>,
    /// The list's values are MAC addresses, even those of digits alone.
    #[serde(default)]
    mac: bool,
    sqtp: Option<PathBuf>,
    lease_size: Option<LeaseSize>,
}

#[derive(Clone, Debug)]
pub struct Pool {
    source: Arc<Source>,
    /// In place of the line's.
    pub lease_size: Option<LeaseSize>,
}

#[derive(Debug)]
enum Source {
    Counter(Counter),
    List(List),
}

impl WrittenPool {
    /// Checks the table, and reads its file from `folder`.
    pub fn load(self, folder: &Path) -> Result<Pool, Failure> {
        let refuse = |cause: &str| Failure::new(Code::Config, cause, "Correct the pool's table.");
        if self.start.is_none() && (self.step.is_some() || self.last.is_some()) {
            return Err(refuse("`step` and `last` belong to a counter, which needs `start`"));
        }
        if self.csv.is_none() && (self.column.is_some() || self.mac) {
            return Err(refuse("`column` and `mac` belong to a list, which needs `csv`"));
        }
        let source = match (&self.start, &self.csv, &self.sqtp) {
            (Some(start), None, None) => {
                let counter = Counter::new(start, self.step.as_ref(), self.last.as_ref());
                Source::Counter(counter.map_err(|cause| refuse(&cause))?)
            }
            (None, Some(path), None) => Source::List(List::load(&folder.join(path), |text| {
                sheet::read(text, self.column.as_deref(), self.mac)
            })?),
            (None, None, Some(path)) => Source::List(List::load(&folder.join(path), sqtp::read)?),
            _ => return Err(refuse("a pool needs exactly one of `start`, `csv` and `sqtp`")),
        };
        Ok(Pool { source: Arc::new(source), lease_size: self.lease_size })
    }
}

impl Pool {
    /// `None` past the end. SQTP entries marked used are left out.
    pub fn get(&self, index: u64) -> Option<Serial> {
        (index < self.len()).then(|| match &*self.source {
            Source::Counter(counter) => counter.get(index),
            Source::List(list) => list.get(index as usize),
        })
    }

    /// Where to look for a free value. A list may have been edited, so it is searched from the top.
    pub fn resume(&self, last_issued: &str) -> u64 {
        match &*self.source {
            Source::Counter(counter) => counter.after(last_issued),
            Source::List(_) => 0,
        }
    }

    /// The entry that `value` spells.
    pub fn find(&self, value: &str) -> Option<Serial> {
        self.get(self.position(value)?)
    }

    pub fn position(&self, value: &str) -> Option<u64> {
        let key = serial::key(value.trim());
        let index = match &*self.source {
            Source::Counter(counter) => counter.after(&key).checked_sub(1)?,
            Source::List(list) => list.position(&key)? as u64,
        };
        self.get(index).filter(|serial| serial.key() == key).map(|_| index)
    }

    pub fn is_list(&self) -> bool {
        matches!(*self.source, Source::List(_))
    }

    /// How many values it has, or `u64::MAX` if more.
    pub fn len(&self) -> u64 {
        match &*self.source {
            Source::Counter(counter) => counter.len,
            Source::List(list) => list.len() as u64,
        }
    }
}
