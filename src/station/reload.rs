//! Taking up new settings. A running job keeps the port and the chip that it began with.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;

use super::worker::Worker;
use super::{Slot, SlotSettings, Station};
use crate::chip::Catalogue;
use crate::failure::Failure;
use crate::pool::Pool;
use crate::recipe::Shelf;
use crate::store::JobState;

/// What every slot draws on.
pub struct Supplies {
    pub catalogue: Arc<Catalogue>,
    /// Names that stand for several slots.
    pub groups: BTreeMap<String, Vec<String>>,
    pub pools: BTreeMap<String, Pool>,
    pub shelf: Shelf,
}

impl Station {
    pub fn supplies(&self) -> Arc<Supplies> {
        self.supplies.lock().clone()
    }

    pub(super) fn slots(&self) -> Vec<&'static Slot> {
        self.slots.lock().clone()
    }

    pub fn reload(
        self: &Arc<Self>,
        slots: Vec<SlotSettings>,
        supplies: Supplies,
    ) -> Result<(), Failure> {
        let _door = self.door.lock();
        let mut cursors = self.cursors.lock();
        match &self.line {
            Some(line) => line.share(&supplies.pools)?,
            None => self.meter.recount(&self.store, &supplies.pools)?,
        }
        *self.supplies.lock() = Arc::new(supplies);
        cursors.clear();
        drop(cursors);

        let (mut old, mut new, mut added) = (self.slots(), Vec::new(), Vec::new());
        for settings in slots {
            match old.iter().position(|slot| slot.is(&settings.name)) {
                Some(at) => {
                    old[at].change(settings);
                    new.push(old.remove(at));
                }
                None => {
                    new.push(Slot::new(settings));
                    added.extend(new.last().copied());
                }
            }
        }
        for slot in old {
            let mut state = slot.state.lock();
            state.stopping = state.running.is_none() && state.queue.is_empty();
            slot.wake.notify_all();
            if !state.stopping {
                drop(state);
                tracing::warn!(slot = slot.name, "it has jobs, so it stays until the next reload");
                new.push(slot);
            }
        }
        *self.slots.lock() = new;
        for job in self.store.open_jobs()? {
            let was_stranded = job.plan.slots.iter().any(|name| added.iter().any(|s| s.is(name)));
            if was_stranded && job.state == JobState::Queued {
                // It waits on if it names yet another slot that is not set up.
                let _ = self.enqueue(job);
            }
        }
        added.into_iter().try_for_each(|slot| self.employ(slot))
    }

    pub(super) fn employ(self: &Arc<Self>, slot: &'static Slot) -> Result<(), Failure> {
        let station = self.clone();
        let work = move || _ = Worker::new(&station, slot).run();
        let worker = thread::Builder::new().name(format!("slot {}", slot.name)).spawn(work);
        self.workers.lock().push(worker.map_err(Failure::internal)?);
        Ok(())
    }
}
