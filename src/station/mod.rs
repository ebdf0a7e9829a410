//! One daemon's slots, each with its queue and its own worker.

mod accept;
mod batch;
mod heap;
mod inputs;
mod meter;
mod numbers;
mod reload;
mod run;
mod slot;
mod worker;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use parking_lot::Mutex;

pub use accept::{Submission, Taken, Unit};
pub use meter::{Counts, DURATIONS, Meter};
pub use reload::Supplies;
use run::Ending;
use slot::Slot;
pub use slot::{Progress, SlotSettings, SlotStatus};

use crate::burn::{ChipState, Record, Verdict};
use crate::failure::{Code, Failure};
use crate::line::{Line, LineSettings};
use crate::store::{Job, JobId, JobState, Store};

pub struct StationSettings {
    /// At least one.
    pub slots: Vec<SlotSettings>,
    pub supplies: Supplies,
    pub job_size_limit: u64,
    pub line: Option<LineSettings>,
}

pub struct Station {
    pub store: Arc<Store>,
    pub line: Option<Arc<Line>>,
    pub meter: Meter,
    /// The most bytes that the files of one job may have.
    pub job_size_limit: u64,
    supplies: Mutex<Arc<Supplies>>,
    cursors: Mutex<numbers::Cursors>,
    /// Never empty.
    slots: Mutex<Vec<&'static Slot>>,
    /// Held from storing a job to queueing it, so that jobs run in the order of their ids.
    door: Mutex<()>,
    workers: Mutex<Vec<JoinHandle<()>>>,
    listeners: Mutex<Vec<Box<dyn Fn() + Send>>>,
}

/// Why a request was turned down.
#[derive(Debug)]
pub enum Refusal {
    NotFound(Failure),
    /// The job is not in a state that allows it.
    Conflict(Failure),
    /// The queue is full or the station is stopping, so it may work later.
    Busy(Failure),
    Fault(Failure),
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Refusal::Fault(failure)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        use Refusal::{Busy, Conflict, Fault, NotFound};
        let (NotFound(failure) | Conflict(failure) | Busy(failure) | Fault(failure)) = refusal;
        failure
    }
}

impl Station {
    /// Takes up where the last run left off. No job runs until `start`.
    pub fn open(store: Store, settings: StationSettings) -> Result<Arc<Station>, Failure> {
        let (store, pools) = (Arc::new(store), &settings.supplies.pools);
        let station = Station {
            line: settings.line.map(|line| Line::join(line, store.clone(), pools)).transpose()?,
            meter: Meter::default(),
            store,
            job_size_limit: settings.job_size_limit,
            supplies: Mutex::new(Arc::new(settings.supplies)),
            cursors: Mutex::default(),
            slots: Mutex::new(settings.slots.into_iter().map(Slot::new).collect()),
            door: Mutex::default(),
            workers: Mutex::default(),
            listeners: Mutex::default(),
        };
        // A line keeps its own count of what is left.
        if station.line.is_none() {
            station.meter.recount(&station.store, &station.supplies().pools)?;
        }
        station.recover()?;
        Ok(Arc::new(station))
    }

    fn recover(&self) -> Result<(), Failure> {
        let stopped = |id: JobId| {
            let next_step = format!("Check the socket, then run `burnd retry {id}`.");
            Failure::new(Code::Interrupted, "the daemon or its host stopped meanwhile", next_step)
        };
        for record in self.store.open_attempts()? {
            let failure = stopped(record.job.unwrap_or_default());
            let record = Record { chip_state: ChipState::Unknown, ..record }.close(Err(failure));
            self.store.close_attempt(&record)?;
            self.meter.count(&record);
            log(&record);
        }
        for job in self.store.open_jobs()? {
            // Never run again unasked: another chip may be in the socket by now.
            if job.state == JobState::Running {
                self.announce(&job, self.conclude(&job, Ending::Failed(stopped(job.id)))?);
            } else if self.enqueue(job.clone()).is_err() {
                tracing::warn!(
                    job = job.id,
                    slot = job.slot,
                    "it waits for a slot that is not set up"
                );
            }
        }
        Ok(())
    }

    pub fn start(self: &Arc<Self>) -> Result<(), Failure> {
        self.slots().into_iter().try_for_each(|slot| self.employ(slot))
    }

    /// Takes and starts no more jobs. Those that are queued stay queued for the next run.
    pub fn wind_down(&self) {
        for slot in self.slots() {
            slot.state.lock().stopping = true;
            slot.wake.notify_all();
        }
    }

    /// Cancels the attempts under way.
    pub fn abort(&self) {
        for slot in self.slots() {
            let _state = slot.state.lock();
            slot.cancel.store(true, Ordering::Relaxed);
            slot.wake.notify_all();
        }
    }

    /// After `wind_down`, whether every attempt has ended.
    pub fn has_stopped(&self) -> bool {
        self.workers.lock().iter().all(JoinHandle::is_finished)
    }

    /// Calls `listener`, which must not block, whenever a job has ended.
    pub fn on_job_end(&self, listener: impl Fn() + Send + 'static) {
        self.listeners.lock().push(Box::new(listener));
    }

    /// It reads no disk and no port, so it answers whatever hangs.
    pub fn status(&self) -> Vec<SlotStatus> {
        self.slots().into_iter().map(Slot::status).collect()
    }

    pub fn job(&self, id: JobId) -> Result<Job, Refusal> {
        self.store.job(id)?.ok_or_else(|| {
            let cause = format!("there is no job {id}");
            Refusal::NotFound(Failure::new(Code::Usage, cause, "`burnd jobs` lists the jobs."))
        })
    }

    fn slot(&self, name: &str) -> Result<&Slot, Refusal> {
        self.slots().into_iter().find(|slot| slot.is(name)).ok_or_else(|| {
            let names: Vec<_> = self.slots().into_iter().map(|slot| slot.name.as_str()).collect();
            let next_step = format!("The slots are: {}.", names.join(", "));
            let cause = format!("there is no slot `{name}`");
            Refusal::NotFound(Failure::new(Code::Usage, cause, next_step))
        })
    }

    fn slots_named(&self, names: &[impl AsRef<str>]) -> Result<Vec<&Slot>, Refusal> {
        let mut slots: Vec<&Slot> = Vec::new();
        let supplies = self.supplies();
        let names = names.iter().map(|name| name.as_ref().trim()).flat_map(|name| {
            let group = supplies.groups.iter().find(|(group, _)| group.eq_ignore_ascii_case(name));
            group.map_or(vec![name], |(_, slots)| slots.iter().map(String::as_str).collect())
        });
        for name in names {
            if slots.iter().any(|slot| slot.is(name)) {
                return Err(accept::conflict(
                    format!("slot {name} is named twice"),
                    "Name it once.",
                ));
            }
            slots.push(self.slot(name)?);
        }
        Ok(slots)
    }

    fn announce(&self, job: &Job, result: Verdict) {
        tracing::info!(job = job.id, slot = job.slot, %result, "job {} ended: {result}", job.id);
        self.listeners.lock().iter().for_each(|listener| listener());
    }
}

fn log(record: &Record) {
    let Record { job, slot, result, seconds, .. } = record;
    match &record.error {
        None => tracing::info!(job, slot, %result, seconds, "attempt ended: {result}"),
        // As a field it is escaped, so a file's name cannot forge a line of the log.
        Some(Failure { code, message, .. }) => {
            tracing::warn!(job, slot, %result, %code, cause = message, "attempt ended: {result}, {code}");
        }
    }
}
