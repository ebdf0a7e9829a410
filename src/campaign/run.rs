//! One run: a sound burn, the same burn with faults, and a sound one again, all on one device.

use std::time::{Duration, Instant};
use std::{fmt, thread};

use fastrand::Rng;

use super::bench::{Bench, CATALOGUE, pick};
use super::faults::{self, Traffic};
use super::images::{self, Bytes};
use super::judge::Cells;
use crate::burn::{ChipState, Observer, Order, Phase, Record, Socket, Task, Vault, Verdict};
use crate::image::Image;
use crate::protocol::{Device, Protocol, Watcher};
use crate::recipe::Firmware;
use crate::sim::{Fault, Simulator};

/// For the device to act on the last bytes of a burn that broke off.
const SETTLING: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// A pass, though the cell at this address is wrong.
    FalsePass(u64),
    /// The record says `untouched`, though the cell at this address has changed.
    Touched(u64),
    /// A burn without faults put data at this address, outside the image.
    Stray(u64),
    /// A burn without faults did not pass.
    Refused(String),
    /// Nor did one after the faults were over.
    Unusable(String),
    Hang,
    Panic,
}

impl Flaw {
    pub fn may_be_load(&self) -> bool {
        matches!(self, Flaw::Refused(_) | Flaw::Unusable(_) | Flaw::Hang)
    }
}

#[derive(Default)]
pub struct Run {
    pub seed: u64,
    pub protocol: &'static str,
    pub chip: String,
    /// What was chosen and what came of it, for whoever looks into a flaw.
    pub story: Vec<String>,
    pub burns: u64,
    pub faults: Vec<Fault>,
    /// A fault of the line was reached, or one of the chip kept the burn from passing.
    pub was_bitten: bool,
    /// The burn with faults passed.
    pub passed: bool,
    /// It passed, and had put data outside the image.
    pub strayed: bool,
    /// The device had to be reset by hand afterwards.
    pub was_reset: bool,
    pub is_repeat: bool,
    pub flaw: Option<Flaw>,
}

impl Run {
    pub fn new(seed: u64, protocol: &Protocol) -> Run {
        Run { seed, protocol: protocol.name, ..Run::default() }
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let flaw = self.flaw.as_ref().map_or("no flaw".into(), |flaw| format!("{flaw:X?}"));
        write!(f, "seed {}, {} with {}: {flaw}", self.seed, self.protocol, self.chip)?;
        self.story.iter().try_for_each(|line| write!(f, "\n    {line}"))
    }
}

/// Confirms every prompt, and never cancels.
struct Operator;

impl Watcher for Operator {
    fn advance(&mut self, _: u64) {}

    fn is_cancelled(&self) -> bool {
        false
    }

    fn ask(&mut self, _: &str) -> bool {
        true
    }
}

impl Observer for Operator {
    fn phase(&mut self, _: Phase, _: u64) {}
}

struct Rig<'a> {
    bench: &'a Bench,
    simulator: Simulator,
    slot: Socket,
    run: Run,
}

pub fn run(seed: u64, protocol: &'static Protocol) -> Run {
    let (mut rng, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let bench = Bench::choose(&mut rng, protocol, folder.path());
    let simulator = Simulator::start(protocol.name, bench.fitted.clone(), bench.setup.clone());
    let vault = Vault(folder.path().join("vault"));
    let mut rig = Rig {
        bench: &bench,
        simulator: simulator.unwrap(),
        slot: Socket::new(bench.target.clone(), CATALOGUE.clone(), vault),
        run: Run { chip: bench.chip.name.clone(), ..Run::new(seed, protocol) },
    };
    rig.run.story.push(format!("{:?}, {:?}", bench.setup.settings, bench.target.options));
    rig.run.flaw = rig.play(&mut rng).err();
    if rig.simulator.stop().notes.iter().any(|note| note.contains("crashed")) {
        rig.run.flaw = Some(Flaw::Panic);
    }
    rig.run
}

impl<'a> Rig<'a> {
    fn play(&mut self, rng: &mut Rng) -> Result<(), Flaw> {
        let bench = self.bench;
        let (shape, mut image) = images::image(rng, bench);
        let mut earlier = images::earlier(rng, bench, &image);
        let ranges: Vec<_> = sparse(&image).ranges().collect();
        self.run.story.push(format!("{shape:?} at {ranges:X?}, over {} bytes", earlier.len()));
        let mut traffic = self.burn_soundly(&image, &earlier, Flaw::Refused)?;
        if bench.reflashes() {
            // The slot now takes the chip to hold the image. It may have been changed or swapped.
            let last = image.clone();
            if rng.u8(..3) > 0 {
                earlier.extend(images::edited(rng, &last));
            }
            image = images::edited(rng, &last);
            traffic = self.burn_soundly(&image, &earlier, Flaw::Refused)?;
            self.burn_soundly(&last, &earlier, Flaw::Refused)?;
        }

        let mut faults = Vec::new();
        for _ in 0..pick(rng, &[0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2]) {
            faults.push(match rng.u8(..5) {
                0 | 1 => faults::of_chip(rng, bench, &image),
                _ => faults::of_line(rng, traffic),
            });
        }
        if !faults.is_empty() {
            self.burn_with(&faults, rng.u64(..), &image, &earlier)?;
        }
        // Another image, so that nothing left over from the last can help.
        let (_, image) = images::image(rng, bench);
        let mut outcome = self.burn_soundly(&image, &Bytes::new(), Flaw::Unusable);
        if bench.may_need_reset && matches!(outcome, Err(Flaw::Unusable(_))) {
            self.press_reset();
            outcome = self.burn_soundly(&image, &Bytes::new(), Flaw::Unusable);
        }
        outcome.map(drop)
    }

    fn press_reset(&mut self) {
        self.simulator.press_reset();
        self.run.was_reset = true;
    }

    fn burn_soundly(
        &mut self,
        image: &Bytes,
        earlier: &Bytes,
        flaw: fn(String) -> Flaw,
    ) -> Result<Traffic, Flaw> {
        let (record, cells, traffic) = self.burn(image, earlier, &[])?;
        match (record.error, cells.first_stray(image)) {
            (Some(error), _) => Err(flaw(error.message)),
            (None, Some(address)) => Err(Flaw::Stray(address)),
            (None, None) => Ok(traffic),
        }
    }

    fn burn_with(
        &mut self,
        faults: &[Fault],
        seed: u64,
        image: &Bytes,
        earlier: &Bytes,
    ) -> Result<(), Flaw> {
        self.run.faults = faults.to_vec();
        self.run.story.push(format!("{faults:X?}"));
        self.simulator.rewire(faults, seed, true);
        let (record, cells, traffic) = self.burn(image, earlier, faults)?;
        let passed = record.result == Verdict::Pass;
        self.run.passed = passed;
        self.run.was_bitten = faults.iter().any(|&fault| traffic.met(fault).unwrap_or(!passed));
        self.run.strayed = passed && cells.first_stray(image).is_some();
        let asks = record.warnings.iter().any(|warning| warning.contains("reset the programmer"));
        if asks && self.bench.setup.settings.contains(&("auto-reset".into(), "false".into())) {
            self.press_reset();
        }
        Ok(())
    }

    /// Burns `image` into a chip that holds `earlier`, and holds the record to the cells.
    /// It leaves the line sound.
    fn burn(
        &mut self,
        image: &Bytes,
        earlier: &Bytes,
        faults: &[Fault],
    ) -> Result<(Record, Cells<'a>, Traffic), Flaw> {
        self.simulator.insert(&sparse(earlier), faults);
        let (before, started) = (self.simulator.image(), Instant::now());
        let firmware = Firmware { image: sparse(image), ..Firmware::default() };
        let order = Order::new(self.bench.chip.clone(), Task::Flash(&firmware));
        let record = self.slot.attempt(order, &mut Operator);
        thread::sleep(SETTLING);
        let report = self.simulator.report();
        // A programmer may still have a transfer to give up on. A bootloader starts afresh.
        let is_programmer = self.bench.target.protocol.device == Device::Programmer;
        self.simulator.rewire(&[], 0, is_programmer && !faults.is_empty());
        self.run.burns += 1;
        self.run.story.push(format!(
            "{} in {:.1?}, {:?}, {} retries, {} bytes out and {} in: {} {:?}",
            record.result,
            started.elapsed(),
            record.chip_state,
            record.retries,
            report.received,
            report.sent,
            record.error.as_ref().map_or("", |error| &error.message),
            record.warnings,
        ));
        let cells = Cells { chip: &self.bench.fitted, before, after: self.simulator.image() };
        if record.result == Verdict::Pass
            && let Some(address) = cells.first_wrong(image)
        {
            return Err(Flaw::FalsePass(address));
        }
        if record.chip_state == ChipState::Untouched
            && let Some(&(address, _)) = cells.changes().first()
        {
            return Err(Flaw::Touched(address));
        }
        Ok((record, cells, Traffic { to_host: report.sent, to_device: report.received }))
    }
}

fn sparse(bytes: &Bytes) -> Image {
    let mut image = Image::default();
    image.extend(bytes.iter().map(|(&at, &byte)| (at, byte)));
    image
}
