//! Fuzzing of all that reads a device's replies or a user's lists, jobs and profiles.
//!
//! `tests/fuzz` links the unit tests with libFuzzer, which calls the entry below.

mod attempt;
mod findings;
mod job;
mod lists;
mod mutate;
mod profile;
mod quick;
mod scenes;
mod server;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::{env, fs};

use parking_lot::Mutex;

use crate::chip::Catalogue;
use crate::protocol::{self, Protocol};

static CATALOGUE: LazyLock<Arc<Catalogue>> =
    LazyLock::new(|| Catalogue::load(None).unwrap().into());

/// How far an input got.
type Reach = &'static str;
/// The reach of an input with which nothing is wrong.
const PASS: Reach = "pass";

#[derive(Clone, Copy)]
enum Subject {
    Driver(&'static Protocol),
    Server,
    Job,
    Sqtp,
    Csv,
    Profile,
}

impl Subject {
    fn named(name: &str) -> Subject {
        match name {
            "rfc2217" => Subject::Server,
            "job" => Subject::Job,
            "sqtp" => Subject::Sqtp,
            "csv" => Subject::Csv,
            "profile" => Subject::Profile,
            _ => Subject::Driver(protocol::find(name).unwrap()),
        }
    }

    /// Sound inputs, each of which passes.
    fn seeds(self) -> Vec<Vec<u8>> {
        match self {
            Subject::Driver(protocol) => attempt::seeds(protocol),
            Subject::Server => server::seeds(),
            Subject::Job => job::seeds(),
            Subject::Sqtp => lists::sqtp_seeds(),
            Subject::Csv => lists::csv_seeds(),
            Subject::Profile => profile::seeds(),
        }
    }

    /// A finding is a panic. `scratch` is a folder to keep files in.
    fn run(self, input: &[u8], scratch: &Path) -> Reach {
        match self {
            Subject::Driver(protocol) => attempt::run(protocol, input, scratch),
            Subject::Server => server::run(input),
            Subject::Job => job::run(input),
            Subject::Sqtp => lists::sqtp(input, scratch),
            Subject::Csv => lists::csv(input, scratch),
            Subject::Profile => profile::run(input, scratch),
        }
    }
}

fn setting(name: &str) -> String {
    env::var(name).expect("tests/fuzz sets it")
}

static SUBJECT: LazyLock<Subject> = LazyLock::new(|| Subject::named(&setting("FUZZ_TARGET")));
static SCRATCH: LazyLock<String> = LazyLock::new(|| setting("FUZZ_SCRATCH"));
static REACHED: Mutex<BTreeMap<Reach, u64>> = Mutex::new(BTreeMap::new());

fn plant_seeds() {
    let Some(corpus) = env::var_os("FUZZ_CORPUS") else { return };
    for (number, seed) in SUBJECT.seeds().iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).unwrap();
    }
}

fn run_and_tally(input: &[u8]) {
    let mut reached = REACHED.lock();
    *reached.entry(SUBJECT.run(input, Path::new(&*SCRATCH))).or_default() += 1;
    // libFuzzer ends the process without a word to us.
    if reached.values().sum::<u64>().is_multiple_of(64) {
        fs::write(Path::new(&*SCRATCH).join("reached"), format!("{reached:?}\n")).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| run_and_tally(input));

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    let mut rng = fastrand::Rng::with_seed(seed.into());
    // Most of libFuzzer's own changes only break TOML's syntax.
    let share = if matches!(*SUBJECT, Subject::Job | Subject::Profile) { 5 } else { 2 };
    if rng.u8(..share) == 0 {
        return libfuzzer_sys::fuzzer_mutate(data, size, most);
    }
    let mut input = data[..size].to_vec();
    mutate::mutate(&mut input, &mut rng);
    input.truncate(most);
    data[..input.len()].copy_from_slice(&input);
    input.len()
});
