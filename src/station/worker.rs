//! The thread that runs one slot's jobs. It waits for no other slot.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::inputs::{BARCODE, Inputs};
use super::numbers::Ticket;
use super::run::{Ending, Run};
use super::slot::Ended;
use super::{Progress, Slot, Station, heap};
use crate::burn::{ChipState, Numbering, Order, Phase, Record, Socket, Task, Vault, Verdict};
use crate::failure::{Code, Failure};
use crate::pool::Serial;
use crate::protocol::Watcher;
use crate::recipe::{Firmware, SECRET};
use crate::store::Job;

/// How often an idle slot looks at its port, or tries a store that failed.
const TICK: Duration = Duration::from_secs(1);

/// Methods give `None` if the station stops while the store is failing.
pub(super) struct Worker<'a> {
    pub station: &'a Station,
    pub slot: &'a Slot,
    pub socket: Socket,
}

impl<'a> Worker<'a> {
    pub fn new(station: &'a Station, slot: &'a Slot) -> Self {
        let vault = Vault(station.store.folder().join("calibration"));
        let socket = Socket::new(
            slot.settings().target.clone(),
            station.supplies().catalogue.clone(),
            vault,
        );
        Worker { station, slot, socket }
    }

    pub fn run(mut self) -> Option<()> {
        loop {
            let run = self.next_job()?;
            self.work(&run)?;
            let conclude = || self.station.conclude(&run.job, run.ending());
            let result = if run.leave() { Some(self.insist(conclude)?) } else { None };
            self.slot.state.lock().running = None;
            result.into_iter().for_each(|result| self.station.announce(&run.job, result));
            if self.station.slots().into_iter().all(Slot::is_at_rest) {
                heap::trim();
            }
        }
    }

    fn next_job(&mut self) -> Option<Arc<Run>> {
        let slot = self.slot;
        loop {
            let settings = slot.settings();
            self.socket.aim(&settings.target, self.station.supplies().catalogue.clone());
            self.socket.tend();
            let is_offline = settings.hot_plug && !Path::new(&settings.target.port).exists();
            let mut state = slot.state.lock();
            if std::mem::replace(&mut state.is_offline, is_offline) != is_offline {
                state.last.take_if(|last| last.result == Verdict::Pass);
                drop(state);
                let news = if is_offline { "offline" } else { "online" };
                tracing::info!(slot = slot.name, "slot {} is {news}", slot.name);
                continue;
            }
            // A batch does its own waiting for a port.
            let can_start = |run: &mut Arc<Run>| !is_offline || run.job.plan.batch.is_some();
            if state.stopping {
                return None;
            } else if !Arc::ptr_eq(&settings, &slot.settings()) {
                continue;
            } else if state.queue.front_mut().is_some_and(can_start)
                && let Some(run) = state.queue.pop_front()
            {
                let progress = Progress::begin(Phase::Check, 0);
                state.last = None;
                state.running = Some((run.clone(), progress));
                slot.cancel.store(false, Ordering::Relaxed);
                return Some(run);
            } else if self.socket.holds_port() || settings.hot_plug {
                slot.wake.wait_for(&mut state, TICK);
            } else {
                slot.wake.wait(&mut state);
            }
        }
    }

    /// Burns this slot's share of the job's chips.
    fn work(&mut self, run: &Run) -> Option<()> {
        let (station, job, share) = (self.station, &run.job, run.share(self.slot));
        let inputs = station.store.bundle(job.id).and_then(|bundle| {
            let bundle = bundle.ok_or_else(|| Failure::internal("the job has no inputs"))?;
            let chip = station.chip(self.slot, job.chip.as_deref(), &job.name)?;
            Inputs::new(station, bundle, chip, job.given.clone())
        });
        let inputs = match inputs {
            Ok(inputs) if inputs.members() == job.plan.set => inputs,
            inputs => {
                let failure = inputs.err().unwrap_or_else(changed_catalogue);
                run.end(Ending::Failed(failure.clone()));
                return self.give_up(job, share[0], failure);
            }
        };
        if let Some(batch) = job.plan.batch {
            return self.batch(run, &inputs, batch);
        }
        for (turn, number) in share.into_iter().enumerate() {
            let index = number as usize - 1;
            let member = inputs.chips[index].member.as_ref();
            let mut prompt = member.filter(|_| turn > 0).map(|member| format!("Insert {member}"));
            loop {
                if prompt.is_some_and(|prompt| !self.slot.prompt(&prompt, true)) {
                    return self.give_up(job, number, self.unconfirmed(job));
                }
                let burnt = self.burnt(job, &inputs)?;
                let (record, _) =
                    self.attempt(job, &inputs, index, burnt.iter().collect(), None)?;
                self.keep(job, &record)?;
                prompt = record.reminder();
                if prompt.is_none() {
                    break;
                }
            }
            if self.slot.is_cancelled() {
                break;
            }
        }
        Some(())
    }

    /// The chips of the set that have passed, any of which may have been left in the socket.
    fn burnt(&self, job: &Job, inputs: &Inputs) -> Option<Vec<Firmware>> {
        if inputs.chips.len() == 1 {
            return Some(Vec::new());
        }
        let records = self.insist(|| self.station.chips(job))?;
        let serials = self.insist(|| self.station.serials_of_set(job))?;
        let chips = (1..).zip(inputs.for_unit(&serials).unwrap_or_default());
        let has_passed = |number| records.get(&number).is_some_and(|r| r.result == Verdict::Pass);
        Some(chips.filter(|(number, _)| has_passed(*number)).map(|(_, chip)| chip).collect())
    }

    /// Gives a record that is yet to be kept, and the unit's own firmware if it had any.
    pub fn attempt(
        &mut self,
        job: &Job,
        inputs: &Inputs,
        index: usize,
        burnt: Vec<&Firmware>,
        barcode: Option<Serial>,
    ) -> Option<(Record, Option<Firmware>)> {
        let (station, mut slot, name) = (self.station, self.slot, &self.slot.name);
        let recipe = &inputs.bundle.recipe;
        let shown = barcode.as_ref().map(|scanned| match recipe.is_secret(BARCODE) {
            true => SECRET.into(),
            false => scanned.value.clone(),
        });
        let issued = RefCell::default();
        let ticket = Ticket { station, job, slot: name, inputs, index, barcode, issued };
        ticket.prepare();
        let numbering = (!recipe.fields.is_empty()).then_some(&ticket as &dyn Numbering);
        let order = inputs.order(Task::Flash(&inputs.chips[index]));
        let order = Order { burnt, numbering, barcode: shown, ..order };

        let own = |record| Record { job: Some(job.id), slot: Some(name.clone()), ..record };
        slot.state.lock().last = None;
        let mut open = own(self.socket.target.record(&order));
        self.insist(|| station.store.begin_attempt(&open))?;
        tracing::info!(job = job.id, slot = name, chip = job.chip, "attempt started");
        let closed = catch_unwind(AssertUnwindSafe(|| self.socket.attempt(order, &mut slot)));
        let issued = ticket.issued.take();
        let record = closed.map(own).unwrap_or_else(|_| {
            issued.iter().for_each(|firmware| open.describe(firmware, &inputs.chip));
            let record = Record { chip_state: ChipState::Unknown, ..open };
            record.close(Err(Failure::internal("the driver crashed")))
        });
        Some((record, issued))
    }

    fn give_up(&self, job: &Job, number: u32, failure: Failure) -> Option<()> {
        let mut record = self.slot.record(Some(job.id), job.chip.as_deref());
        record.member = job.plan.set.get(number as usize - 1).cloned();
        self.keep(job, &record.close(Err(failure)))
    }

    /// No result is shown until it is on the disk.
    pub fn keep(&self, job: &Job, record: &Record) -> Option<()> {
        self.insist(|| self.station.store.close_attempt(record))?;
        self.station.meter.count(record);
        self.slot.state.lock().last = Ended::of(job.id, record);
        super::log(record);
        Some(())
    }

    fn unconfirmed(&self, job: &Job) -> Failure {
        let next_step = format!("`burnd retry {}` burns the chips that are left.", job.id);
        match self.slot.is_cancelled() {
            true => Failure::new(Code::Cancelled, "it was cancelled", next_step),
            false => Failure::new(Code::Interrupted, "the next chip was not confirmed", next_step),
        }
    }

    /// Repeats a call to the store until it works or the station stops. Meanwhile nothing is burnt.
    pub fn insist<T>(&self, mut call: impl FnMut() -> Result<T, Failure>) -> Option<T> {
        loop {
            let outcome = call();
            let trouble = outcome.as_ref().err().map(Failure::to_string);
            let mut state = self.slot.state.lock();
            let is_news = trouble.is_some() && state.trouble != trouble;
            state.trouble.clone_from(&trouble);
            let stopping = state.stopping;
            drop(state);
            if is_news {
                let slot = &self.slot.name;
                tracing::error!(slot, cause = trouble, "the slot is blocked");
            }
            if outcome.is_ok() || stopping {
                return outcome.ok();
            }
            thread::sleep(TICK);
        }
    }
}

fn changed_catalogue() -> Failure {
    let cause = "the chip's entry has changed since the job was accepted";
    Failure::new(Code::BadInput, cause, "Submit the job afresh.")
}
