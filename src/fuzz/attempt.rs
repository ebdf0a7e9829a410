//! A whole attempt against a tape.
//!
//! An input's first byte picks the scene. Its second gives the port modem lines (bit 7) and cancels
//! at that report of progress (the rest, unless zero). The tape follows.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use super::{CATALOGUE, PASS, Reach, profile, scenes};
use crate::burn::{Observer, Order, Phase, Record, Socket, Target, Task, Vault, Verdict};
use crate::chip::{Chip, Kind};
use crate::image::Image;
use crate::link::tape::{self, Port};
use crate::protocol::{Options, PROFILE, Protocol, Watcher};
use crate::recipe::Firmware;
use crate::sim::{Setup, Simulator};
use crate::text::number;

/// More than one page or packet of most devices.
const IMAGE_BYTES: u64 = 272;

pub struct Scene {
    protocol: &'static Protocol,
    task: &'static str,
    chip: Arc<Chip>,
    address: u64,
    options: Options,
    settings: Vec<(String, String)>,
    pub longest_wait: Duration,
}

impl Scene {
    pub fn new(protocol: &'static Protocol, words: &'static str) -> Scene {
        let mut words = words.split(' ');
        let (task, chip) = (words.next().unwrap(), CATALOGUE.get(words.next().unwrap()).unwrap());
        let (mut address, mut options, mut settings) =
            (chip.main().start, Options::default(), Vec::new());
        for word in words {
            match word.split_once('=').map(|(key, value)| (key.strip_prefix("sim:"), key, value)) {
                Some((Some(key), _, value)) => settings.push((key.into(), value.into())),
                Some((None, key, value)) => options.set(key, value),
                None => address = number(&word[1..]).unwrap(),
            }
        }
        let longest_wait = Port::PLAIN.longest_wait;
        Scene { protocol, task, chip, address, options, settings, longest_wait }
    }

    /// The text of the built-in profile that it names.
    pub fn profile(&self) -> Option<&'static str> {
        self.options.text(PROFILE).map(profile::text)
    }

    /// The tape of a passing attempt on the simulator.
    pub fn record(&self) -> Vec<u8> {
        let scratch = tempfile::tempdir().unwrap();
        let (link, settings) = (scratch.path().join("port"), self.settings.clone());
        let contents = if self.task == "flash" { Vec::new() } else { (0..64).collect() };
        let baud = Some(self.protocol.line.baud);
        let setup =
            Setup { link: link.clone(), fast: true, baud, contents, settings, ..Setup::default() };
        let chip = self.chip.clone();
        let _device = Simulator::start(self.protocol.name, chip, setup).unwrap();
        let (profile, mut onlooker) = (self.profile().map(str::as_bytes), Onlooker::new(0));
        let (record, tape) = tape::record(|| {
            self.attempt(link.to_str().unwrap(), profile, scratch.path(), &mut onlooker)
        });
        assert_eq!(record.result, Verdict::Pass, "{}: {:?}", self.chip.name, record.error);
        tape
    }

    pub fn play(&self, flags: u8, profile: Option<&[u8]>, tape: &[u8], scratch: &Path) -> Reach {
        let mut onlooker = Onlooker::new(flags & 0x7F);
        let attempt = || self.attempt("tape", profile, scratch, &mut onlooker);
        let port = Port { has_lines: flags & 0x80 != 0, longest_wait: self.longest_wait };
        let record = tape::play(tape, port, attempt);
        // What one input leaves in the vault would change the course of the next.
        let _ = fs::remove_dir_all(scratch.join("vault"));
        if record.result == Verdict::Pass { PASS } else { onlooker.reach }
    }

    fn attempt(
        &self,
        port: &str,
        profile: Option<&[u8]>,
        scratch: &Path,
        onlooker: &mut Onlooker,
    ) -> Record {
        let mut options = self.options.clone();
        if let Some(profile) = profile {
            let path = scratch.join("profile.toml");
            fs::write(&path, profile).unwrap();
            options.set(PROFILE, path.to_str().unwrap());
        }
        let target = Target::new(port, self.protocol, None, options).unwrap();
        let (firmware, mut found) = (self.firmware(), Image::default());
        let task = match self.task {
            "flash" => Task::Flash(&firmware),
            "erase" => Task::Erase,
            _ => Task::Read(self.address..self.address + IMAGE_BYTES, &mut found),
        };
        let mut socket = Socket::new(target, CATALOGUE.clone(), Vault(scratch.join("vault")));
        socket.attempt(Order::new(self.chip.clone(), task), onlooker)
    }

    /// Some program, and for a PIC something in every other region too.
    fn firmware(&self) -> Firmware {
        let main = self.chip.main();
        let mut image = Image::default();
        let program = self.address..self.address + IMAGE_BYTES;
        image.extend(program.map(|at| (at, (at * 7 + 1) as u8 & main.width_at(at))));
        let is_pic = matches!(self.protocol.name, "k150" | "ardpicprog");
        for region in self.chip.regions.iter().filter(|r| is_pic && r.kind != Kind::Program) {
            let mut word = region.blank(region.start..region.start + 2);
            word[0] &= if region.kind == Kind::Config { 0xFF } else { 0x05 };
            image.put(region.start, &word);
        }
        Firmware { image, ..Firmware::default() }
    }
}

struct Onlooker {
    /// The last phase that began.
    reach: Reach,
    reports: usize,
    cancel_at: usize,
}

impl Onlooker {
    fn new(cancel_at: u8) -> Self {
        Onlooker { reach: "check", reports: 0, cancel_at: cancel_at.into() }
    }
}

impl Watcher for Onlooker {
    fn advance(&mut self, _: u64) {
        self.reports += 1;
    }

    fn is_cancelled(&self) -> bool {
        (1..=self.reports).contains(&self.cancel_at)
    }

    fn ask(&mut self, _: &str) -> bool {
        true
    }
}

impl Observer for Onlooker {
    fn phase(&mut self, phase: Phase, _: u64) {
        self.reach = match phase {
            Phase::Connect => "connect",
            Phase::Read => "read",
            Phase::Erase => "erase",
            Phase::Probe | Phase::Write => "write",
            Phase::Verify => "verify",
            _ => self.reach,
        };
    }
}

pub fn seeds(protocol: &'static Protocol) -> Vec<Vec<u8>> {
    // Side by side, since they mostly wait for boards to start.
    thread::scope(|scope| {
        let record = |(number, words)| {
            scope.spawn(move || [vec![number, 0], Scene::new(protocol, words).record()].concat())
        };
        let threads: Vec<_> = (0..).zip(scenes::of(protocol).iter().copied()).map(record).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn run(protocol: &'static Protocol, input: &[u8], scratch: &Path) -> Reach {
    let [number, flags, tape @ ..] = input else { return "check" };
    let scenes = scenes::of(protocol);
    let scene = Scene::new(protocol, scenes[usize::from(*number) % scenes.len()]);
    scene.play(*flags, scene.profile().map(str::as_bytes), tape, scratch)
}
