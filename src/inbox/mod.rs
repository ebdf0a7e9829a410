//! The drop folder. Each slot's folder has its own thread, so one that stalls holds up no other.

mod bell;
mod dir;
mod filing;
mod names;
mod reading;
mod retention;
mod stamp;
mod tray;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use bell::{Bell, Bells};
pub use retention::remove_drops;
use tray::Tray;
use watch::Watch;

use crate::failure::{Code, Failure};
use crate::station::Station;

#[derive(Clone, Debug)]
pub struct InboxSettings {
    /// It has a folder for each slot.
    pub folder: PathBuf,
    /// How long a drop that is not whole may stay unchanged before it fails.
    pub patience: Duration,
}

/// Watches until it is dropped.
pub struct Inbox {
    root: PathBuf,
    patience: Duration,
    station: Arc<Station>,
    bells: Arc<Bells>,
    watch: Arc<Watch>,
}

impl Inbox {
    /// Fails if a slot's folder cannot be opened.
    pub fn start(settings: InboxSettings, station: Arc<Station>) -> Result<Inbox, Failure> {
        // Events name their folder by the path that was watched.
        let root = std::path::absolute(&settings.folder).map_err(Failure::internal)?;
        let bells = Arc::<Bells>::default();
        let watch = Arc::new(Watch::new(bells.clone()));
        let inbox = Inbox { root, patience: settings.patience, station, bells, watch };
        let told = Arc::downgrade(&inbox.bells);
        inbox.station.on_job_end(move || {
            if let Some(bells) = told.upgrade() {
                bells.lock().values().for_each(|bell| bell.job_ended());
            }
        });
        let mut trays = Vec::new();
        for slot in inbox.station.status() {
            let (mut tray, bell) = inbox.tray(slot.name)?;
            inbox.bells.lock().insert(bell.folder.clone(), bell.clone());
            tray.open().map_err(|error| {
                let cause = format!("{}: cannot take drops there: {error}", bell.folder.display());
                Failure::new(Code::Config, cause, "Check drop-dir and its owner.")
            })?;
            trays.push(tray);
        }
        for tray in trays {
            spawn(move || tray.run())?;
        }
        let patrolled = Arc::downgrade(&inbox.bells);
        spawn(move || watch::patrol(&patrolled))?;
        Ok(inbox)
    }

    /// Takes up a change in the station's slots, and disturbs no folder that stays. It opens none:
    /// a new slot's thread does, and tries again for as long as that fails.
    pub fn follow_slots(&self) {
        let slots: Vec<_> = self.station.status().into_iter().map(|slot| slot.name).collect();
        let is_gone = |folder: &Path| !slots.iter().any(|slot| self.root.join(slot) == folder);
        self.bells.lock().extract_if(|folder, _| is_gone(folder)).for_each(|(_, bell)| bell.stop());
        for slot in slots {
            let folder = self.root.join(&slot);
            if self.bells.lock().contains_key(&folder) {
                continue;
            }
            let started = self.tray(slot.clone()).and_then(|(tray, bell)| {
                self.bells.lock().insert(folder.clone(), bell);
                spawn(move || tray.run())
            });
            if let Err(failure) = started {
                self.bells.lock().remove(&folder);
                let cause = failure.to_string();
                tracing::error!(
                    slot,
                    cause,
                    "its drop folder is not watched until the next reload"
                );
            }
        }
    }

    fn tray(&self, slot: String) -> Result<(Tray, Arc<Bell>), Failure> {
        let bell = Arc::new(Bell::new(self.root.join(&slot)));
        let (station, watch) = (self.station.clone(), self.watch.clone());
        Ok((Tray::new(slot, self.patience, station, bell.clone(), watch)?, bell))
    }
}

/// The threads are not joined: one may hang on a mount, and each is safe to kill at any point.
impl Drop for Inbox {
    fn drop(&mut self) {
        self.bells.lock().drain().for_each(|(_, bell)| bell.stop());
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    thread::Builder::new().name("inbox".into()).spawn(work).map(drop).map_err(Failure::internal)
}
