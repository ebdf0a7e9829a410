//! What other threads have to tell the thread of one slot's folder.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::mem;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use notify::event::{AccessKind, AccessMode, EventKind, ModifyKind, RenameMode};
use parking_lot::{Condvar, Mutex};

use super::names;

/// Every slot's bell, by its folder. The lock is never held across a call to the file system.
pub type Bells = Mutex<HashMap<PathBuf, Arc<Bell>>>;

pub struct Bell {
    pub folder: PathBuf,
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    rung: bool,
    stopped: bool,
    watch_lost: bool,
    job_ended: bool,
    awaits_job: bool,
    hints: Hints,
    /// Pairs the two halves of the rename of a file that is being written.
    moving: Option<usize>,
}

/// What events tell and a scan cannot.
#[derive(Default)]
pub struct Hints {
    /// Renamed into place and not written to since.
    pub renamed: HashSet<OsString>,
    /// Written to and not closed since.
    pub open: HashSet<OsString>,
}

impl Bell {
    pub fn new(folder: PathBuf) -> Self {
        Bell { folder, state: Mutex::default(), wake: Condvar::new() }
    }

    /// Asks for a scan.
    pub fn ring(&self) {
        self.state.lock().rung = true;
        self.wake.notify_one();
    }

    pub fn job_ended(&self) {
        let mut state = self.state.lock();
        state.job_ended = true;
        if state.awaits_job {
            self.wake.notify_one();
        }
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.ring();
    }

    pub fn is_stopped(&self) -> bool {
        self.state.lock().stopped
    }

    /// Waits for a ring or, if `awaits_job`, for the end of a job.
    pub fn wait(&self, timeout: Duration, awaits_job: bool) {
        let mut state = self.state.lock();
        state.awaits_job = awaits_job;
        let is_quiet = |state: &mut State| !(state.rung || (awaits_job && state.job_ended));
        self.wake.wait_while_for(&mut state, is_quiet, timeout);
        (state.rung, state.job_ended) = (false, false);
    }

    /// Each rename is reported once.
    pub fn hints(&self) -> Hints {
        let hints = &mut self.state.lock().hints;
        Hints { renamed: mem::take(&mut hints.renamed), open: hints.open.clone() }
    }

    /// Events were missed, or the folder has gone.
    pub fn lose_watch(&self) {
        let mut state = self.state.lock();
        (state.watch_lost, state.hints) = (true, Hints::default());
    }

    pub fn take_watch_lost(&self) -> bool {
        mem::take(&mut self.state.lock().watch_lost)
    }

    /// Notes an event for one name. `tracker` is the same for both halves of a rename.
    pub fn hear(&self, name: &OsStr, kind: EventKind, tracker: Option<usize>) {
        let mut state = self.state.lock();
        let State { hints: Hints { renamed, open }, moving, .. } = &mut *state;
        let is_drop = !names::is_ignored(name);
        match kind {
            EventKind::Modify(ModifyKind::Data(_)) => {
                renamed.remove(name);
                if !open.insert(name.into()) {
                    return;
                }
            }
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => _ = open.remove(name),
            EventKind::Create(_) => _ = renamed.remove(name),
            EventKind::Modify(ModifyKind::Name(RenameMode::To)) => {
                if tracker.is_some() && tracker == *moving {
                    renamed.remove(name);
                    open.insert(name.into());
                } else if is_drop {
                    open.remove(name);
                    renamed.insert(name.into());
                }
            }
            // No scan now: it would make the folder again under the feet of `rm -r`.
            EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(RenameMode::From)) => {
                renamed.remove(name);
                if open.remove(name) {
                    *moving = tracker;
                }
                return;
            }
            _ => return,
        }
        drop(state);
        if is_drop {
            self.ring();
        }
    }
}
