//! The fault campaign: every driver against its simulator, judged by the simulator's cells.
//!
//! A seed decides all of a run. `docs/fault-campaign.md` has the method, and `tests/campaign` runs
//! a long one.

mod bench;
mod faults;
mod images;
mod judge;
mod run;
mod tally;
mod tests;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use self::run::{Flaw, Run};
use crate::protocol::{self, Protocol};

/// Far above the longest chain of timeouts that a driver may wait out.
const DEADLINE: Duration = Duration::from_secs(300);

/// Seeds take the drivers in turn.
fn protocol_of(seed: u64) -> &'static Protocol {
    protocol::ALL[(seed % protocol::ALL.len() as u64) as usize]
}

/// Makes a run for each seed, `width` at a time, since most of a run is waiting.
///
/// A busy machine can make a sound burn time out, so a run that only failed to pass or to end in
/// time is made again once the crowd has gone. No other flaw gets a second chance.
fn campaign(seeds: Vec<u64>, width: usize, driver: fn(u64) -> &'static Protocol) -> Vec<Run> {
    let mut runs = crowd(seeds, width, driver);
    let doubtful = runs.extract_if(.., |run| run.flaw.as_ref().is_some_and(Flaw::may_be_load));
    let again = crowd(doubtful.map(|run| run.seed).collect(), width.div_ceil(4), driver);
    runs.extend(again.into_iter().map(|run| Run { is_repeat: true, ..run }));
    runs.sort_by_key(|run| run.seed);
    runs
}

fn crowd(seeds: Vec<u64>, width: usize, driver: fn(u64) -> &'static Protocol) -> Vec<Run> {
    let width = width.min(seeds.len());
    let (seeds, runs) = (Mutex::new(seeds.into_iter()), Mutex::new(Vec::new()));
    let next = || seeds.lock().next();
    let work = || {
        while let Some(seed) = next() {
            let run = watched(seed, driver(seed));
            if run.flaw.is_some() {
                eprintln!("{run}");
            }
            let mut runs = runs.lock();
            runs.push(run);
            if runs.len() % 500 == 0 {
                eprintln!("{} runs made", runs.len());
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..width {
            scope.spawn(work);
            // A start all at once would starve the first runs.
            thread::sleep(Duration::from_millis(40));
        }
    });
    runs.into_inner()
}

/// Makes one run on a thread of its own, which is left behind if it hangs.
fn watched(seed: u64, protocol: &'static Protocol) -> Run {
    let (sender, receiver) = mpsc::channel();
    let thread = thread::Builder::new().name(format!("seed {seed}"));
    thread.spawn(move || sender.send(run::run(seed, protocol)).is_ok()).unwrap();
    receiver.recv_timeout(DEADLINE).unwrap_or_else(|error| {
        let flaw = if error == RecvTimeoutError::Timeout { Flaw::Hang } else { Flaw::Panic };
        Run { flaw: Some(flaw), ..Run::new(seed, protocol) }
    })
}
