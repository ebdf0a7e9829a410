//! A slot's settings, its queue, and what it is doing now.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::{Condvar, Mutex};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::run::Run;
use crate::burn::{OPERATOR_WAIT, Observer, Phase, Record, Target, Verdict};
use crate::chip::Chip;
use crate::failure::Failure;
use crate::link::Deadline;
use crate::pool::Serial;
use crate::protocol::Watcher;
use crate::store::JobId;

#[derive(Clone, Debug)]
pub struct SlotSettings {
    pub name: String,
    pub target: Target,
    /// For jobs that name none.
    pub chip: Option<Arc<Chip>>,
    /// Jobs wait while its port is away, instead of failing.
    pub hot_plug: bool,
}

pub(super) struct Slot {
    pub name: String,
    settings: Mutex<Arc<SlotSettings>>,
    /// Never held across a call to a port or the store.
    pub state: Mutex<State>,
    pub wake: Condvar,
    pub cancel: AtomicBool,
}

#[derive(Default)]
pub(super) struct State {
    pub queue: VecDeque<Arc<Run>>,
    /// What the operator is asked to do. Confirming takes it away.
    pub prompt: Option<String>,
    pub answer: Option<Answer>,
    pub is_offline: bool,
    pub is_paused: bool,
    /// The last unit offered to a batch had already passed.
    pub has_left_over: bool,
    pub running: Option<(Arc<Run>, Progress)>,
    pub phase_began: Option<Instant>,
    pub last: Option<Ended>,
    /// Why the slot cannot go on.
    pub trouble: Option<String>,
    pub stopping: bool,
}

#[derive(Default)]
pub(super) struct Answer {
    pub barcode: Option<Serial>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Progress {
    pub phase: Phase,
    /// Bytes of this phase. The total is zero where it is not known.
    pub done: u64,
    pub total: u64,
    /// Until this phase ends, at the pace so far.
    pub seconds_left: Option<u64>,
}

/// The result of the unit that is in the slot, as far as the slot knows.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Ended {
    pub job: JobId,
    pub result: Verdict,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub ended_at: Timestamp,
    pub serials: BTreeMap<String, String>,
    pub error: Option<Failure>,
}

impl Ended {
    pub(super) fn of(job: JobId, record: &Record) -> Option<Ended> {
        let Record { result, ended_at, serials, error, .. } = record.clone();
        Some(Ended { job, result, ended_at, serials, error })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct BatchCount {
    pub passed: u32,
    /// Null for a batch that runs until it is stopped.
    pub count: Option<u32>,
}

impl Progress {
    pub(super) fn begin(phase: Phase, total: u64) -> Self {
        Progress { phase, done: 0, total, seconds_left: None }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SlotStatus {
    pub name: String,
    pub port: String,
    pub protocol: String,
    pub chip: Option<String>,
    /// `idle`, `busy`, `waiting`, `paused`, `offline` or `blocked`.
    pub state: String,
    pub job: Option<JobId>,
    pub job_name: Option<String>,
    pub batch: Option<BatchCount>,
    pub progress: Option<Progress>,
    pub prompt: Option<String>,
    pub queued: usize,
    pub last: Option<Ended>,
    pub trouble: Option<String>,
}

impl Slot {
    /// A slot is never freed, so that any thread may hold one. Only a reload makes another.
    pub fn new(settings: SlotSettings) -> &'static Slot {
        let (name, settings) = (settings.name.clone(), Mutex::new(Arc::new(settings)));
        let (state, wake, cancel) = Default::default();
        Box::leak(Box::new(Slot { name, settings, state, wake, cancel }))
    }

    pub fn settings(&self) -> Arc<SlotSettings> {
        self.settings.lock().clone()
    }

    /// The worker takes the settings up between jobs.
    pub fn change(&self, settings: SlotSettings) {
        *self.settings.lock() = Arc::new(settings);
        let _state = self.state.lock();
        self.wake.notify_all();
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// Shows a prompt, unless the last one has been answered meanwhile.
    pub fn show(&self, text: &str, is_paused: bool) {
        let mut state = self.state.lock();
        if state.answer.is_none() && state.prompt.as_deref() != Some(text) {
            (state.prompt, state.is_paused) = (Some(text.into()), is_paused);
            drop(state);
            tracing::info!(slot = self.name, prompt = text, "waiting for the operator");
        }
    }

    /// Gives the answer if it comes within `wait`. It may return sooner without one.
    pub fn answer(&self, wait: Duration) -> Option<Answer> {
        let mut state = self.state.lock();
        if state.answer.is_none() {
            self.wake.wait_for(&mut state, wait);
        }
        state.answer.take()
    }

    pub fn ask_nothing(&self) {
        let mut state = self.state.lock();
        (state.prompt, state.answer) = (None, None);
    }

    /// Waits for the operator to confirm. `between_chips`, a station that stops does not wait.
    pub fn prompt(&self, text: &str, between_chips: bool) -> bool {
        let (deadline, mut answer) = (Deadline::after(OPERATOR_WAIT), None);
        let is_moot = || self.is_cancelled() || between_chips && self.state.lock().stopping;
        self.show(text, false);
        while answer.is_none() && !is_moot() && !deadline.has_passed() {
            answer = self.answer(Duration::from_secs(1));
        }
        self.ask_nothing();
        answer.is_some()
    }

    pub fn is_at_rest(&self) -> bool {
        let state = self.state.lock();
        state.running.is_none() && state.queue.is_empty()
    }

    pub fn status(&self) -> SlotStatus {
        let settings = self.settings();
        let (SlotSettings { target, chip, .. }, state) = (&*settings, self.state.lock());
        let run = state.running.as_ref().map(|(run, _)| run);
        SlotStatus {
            name: self.name.clone(),
            port: target.port.clone(),
            protocol: target.protocol.name.into(),
            chip: chip.as_ref().map(|chip| chip.name.clone()),
            state: match (&state.trouble, &state.running) {
                (Some(_), _) => "blocked".into(),
                _ if state.prompt.is_some() && state.is_paused => "paused".into(),
                _ if state.prompt.is_some() => "waiting".into(),
                (None, Some(_)) => "busy".into(),
                (None, None) if state.is_offline => "offline".into(),
                (None, None) => "idle".into(),
            },
            job: run.map(|run| run.job.id),
            progress: state.running.as_ref().map(|(_, at)| *at).filter(|_| state.prompt.is_none()),
            job_name: run.map(|run| run.job.name.clone()),
            batch: run.and_then(|run| {
                let count = run.job.plan.batch?.count.map(u32::from);
                Some(BatchCount { passed: run.passed(), count })
            }),
            prompt: state.prompt.clone(),
            queued: state.queue.len(),
            last: state.last.clone(),
            trouble: state.trouble.clone(),
        }
    }

    /// An open record for a job that has not reached the port.
    pub fn record(&self, job: Option<JobId>, chip: Option<&str>) -> Record {
        let (slot, chip) = (Some(self.name.clone()), chip.map(String::from));
        Record { job, slot, chip, ..Record::begin("flash", &self.settings().target) }
    }
}

impl Watcher for &Slot {
    fn advance(&mut self, bytes: u64) {
        let mut state = self.state.lock();
        let spent = state.phase_began.map_or(0, |began| began.elapsed().as_millis() as u64);
        if let Some((_, progress)) = &mut state.running {
            progress.done = progress.total.min(progress.done + bytes);
            let left = (spent * (progress.total - progress.done)).checked_div(progress.done);
            progress.seconds_left = left.filter(|_| spent >= 500).map(|ms| ms.div_ceil(1000));
        }
    }

    fn is_cancelled(&self) -> bool {
        self.cancel.load(Ordering::Relaxed)
    }

    fn ask(&mut self, prompt: &str) -> bool {
        self.prompt(prompt, false)
    }
}

impl Observer for &Slot {
    fn phase(&mut self, phase: Phase, total: u64) {
        let mut state = self.state.lock();
        state.phase_began = Some(Instant::now());
        if let Some((_, progress)) = &mut state.running {
            *progress = Progress::begin(phase, total);
        }
    }
}
