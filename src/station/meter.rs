//! Counts since the daemon started. They are kept in memory, so reading them waits for no disk.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::burn::{Phase, Record};
use crate::failure::Failure;
use crate::pool::Pool;
use crate::recipe::Serials;
use crate::store::Store;

/// The upper bounds, in seconds, by which attempts are sorted.
pub const DURATIONS: [f64; 10] = [0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 900.0];

#[derive(Clone, Default)]
pub struct SlotCounts {
    pub results: BTreeMap<String, u64>,
    pub codes: BTreeMap<String, u64>,
    pub retries: u64,
    /// The attempts that went to the port, their seconds, and how many were within each bound.
    pub timed: u64,
    pub seconds: f64,
    pub within: [u64; DURATIONS.len()],
}

#[derive(Clone, Default)]
pub struct Counts {
    pub slots: BTreeMap<String, SlotCounts>,
    /// By pool, the values that can still be drawn.
    pub left: BTreeMap<String, u64>,
}

#[derive(Default)]
pub struct Meter(Mutex<Counts>);

impl Meter {
    pub(super) fn recount(
        &self,
        store: &Store,
        pools: &BTreeMap<String, Pool>,
    ) -> Result<(), Failure> {
        let mut left = BTreeMap::new();
        for (name, pool) in pools {
            let spent = match pool.is_list() {
                true => store.count_issued(name, |key| pool.position(key).is_some())?,
                false => store.last_drawn(name)?.map_or(0, |last| pool.resume(&last)),
            };
            left.insert(name.clone(), pool.len().saturating_sub(spent));
        }
        self.0.lock().left = left;
        Ok(())
    }

    pub fn read(&self) -> Counts {
        self.0.lock().clone()
    }

    pub(super) fn count(&self, record: &Record) {
        let mut counts = self.0.lock();
        let slot = counts.slots.entry(record.slot.clone().unwrap_or_default()).or_default();
        *slot.results.entry(record.result.to_string()).or_default() += 1;
        if let Some(error) = &record.error {
            *slot.codes.entry(error.code.to_string()).or_default() += 1;
        }
        slot.retries += u64::from(record.retries);
        if record.phases.contains_key(&Phase::Connect) {
            slot.timed += 1;
            slot.seconds += record.seconds;
            for (count, bound) in slot.within.iter_mut().zip(DURATIONS) {
                *count += u64::from(record.seconds <= bound);
            }
        }
    }

    /// Notes values that are new to the ledger. Only those `drawn` move a counter on.
    pub(super) fn spend(&self, pools: &BTreeMap<String, Pool>, serials: &Serials, drawn: &[&str]) {
        for (name, left) in &mut self.0.lock().left {
            let Some((pool, serial)) = pools.get(name).zip(serials.get(name)) else { continue };
            if pool.is_list() {
                *left = left.saturating_sub(pool.find(&serial.value).is_some().into());
            } else if drawn.contains(&name.as_str()) {
                *left = pool.len().saturating_sub(pool.resume(&serial.value));
            }
        }
    }
}
