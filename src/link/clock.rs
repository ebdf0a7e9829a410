//! The time that deadlines and pauses go by. A test can stop it for its thread and move it by hand.

use std::thread;
use std::time::{Duration, Instant};

#[cfg(test)]
thread_local! {
    pub(super) static STOPPED: std::cell::Cell<Option<Instant>> = const { std::cell::Cell::new(None) };
}

pub(super) fn now() -> Instant {
    #[cfg(test)]
    if let Some(now) = STOPPED.get() {
        return now;
    }
    Instant::now()
}

/// Pauses by the clock of [`Deadline`](super::Deadline).
pub fn sleep(time: Duration) {
    #[cfg(test)]
    if let Some(now) = STOPPED.get() {
        return STOPPED.set(Some(now + time));
    }
    thread::sleep(time);
}
