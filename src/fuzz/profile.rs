//! A monitor's profile, read and then used for an attempt.
//!
//! An input is the profile, and after the first `TURN` the tape.

use std::path::Path;
use std::time::Duration;

use super::Reach;
use super::attempt::Scene;
use crate::link::tape::TURN;
use crate::protocol;

const SCENES: [&str; 2] = [
    "flash at28c16 profile=terse sim:dialect=terse allow-unverified=true",
    "flash at28c16 profile=plain allow-unverified=true",
];

pub fn text(name: &str) -> &'static str {
    match name {
        "plain" => include_str!("seeds/plain.toml"),
        _ => include_str!("seeds/terse.toml"),
    }
}

fn scene(words: &'static str) -> Scene {
    Scene::new(protocol::find("monitor").unwrap(), words)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed =
        |scene: Scene| [scene.profile().unwrap().as_bytes(), &TURN, &scene.record()].concat();
    SCENES.map(scene).map(seed).into()
}

pub fn run(input: &[u8], scratch: &Path) -> Reach {
    let (profile, tape) = input.split_at(memchr::memmem::find(input, &TURN).unwrap_or(input.len()));
    let tape = tape.strip_prefix(&TURN).unwrap_or_default();
    let mut scene = scene(SCENES[0]);
    // A profile may ask for waits of many hours.
    scene.longest_wait = Duration::MAX;
    scene.play(0, Some(profile), tape, scratch)
}
