//! A short run of every target with a seeded mutator, which needs no libFuzzer.

use std::collections::BTreeSet;
use std::panic::{self, AssertUnwindSafe};

use fastrand::Rng;

use super::mutate::mutate;
use super::{PASS, Subject};
use crate::protocol;

const RUNS: usize = 40;

fn fuzz(name: &str) {
    let (subject, scratch) = (Subject::named(name), tempfile::tempdir().unwrap());
    let seeds = subject.seeds();
    for (number, seed) in seeds.iter().enumerate() {
        assert_eq!(subject.run(seed, scratch.path()), PASS, "seed {number} of {name}");
    }
    let (mut rng, mut reached) = (Rng::with_seed(1), BTreeSet::from([PASS]));
    for seed in seeds.iter().cycle().take(RUNS) {
        let mut input = seed.clone();
        (0..rng.u8(1..3)).for_each(|_| mutate(&mut input, &mut rng));
        let reach = panic::catch_unwind(AssertUnwindSafe(|| subject.run(&input, scratch.path())));
        reached.insert(reach.unwrap_or_else(|_| panic!("{name}: {}", input.escape_ascii())));
    }
    assert!(reached.len() > 1, "no change made a difference to {name}");
}

#[test]
fn drivers_bear_changed_replies() {
    std::thread::scope(|scope| {
        for protocol in protocol::ALL {
            scope.spawn(|| fuzz(protocol.name));
        }
    });
}

#[test]
fn readers_bear_changed_input() {
    ["rfc2217", "job", "sqtp", "csv", "profile"].into_iter().for_each(fuzz);
}
