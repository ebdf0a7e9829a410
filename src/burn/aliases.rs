//! Addresses that reach the same cell, in a chip that has no pin for each address line.
//!
//! A chip that is smaller than named, or a board's memory with a broken line, takes a sparse image
//! at the wrong place and reads it back well. Reading a few twins of the image nearly always rules
//! that out. Only where they read like the image must a cell be changed, to see if they follow.

use std::collections::BTreeMap;

use super::attempt::Attempt;
use super::{compare, lines};
use crate::failure::{Code, Difference};
use crate::image::{ADDRESS_SPACE, Image, ranges};
use crate::protocol::{Area, Erase, Outcome};

/// The bytes compared for each line: enough that other firmware does not match by chance.
const WINDOW: u64 = 8;
/// How far apart cells are tried, in search of one whose twin can be read.
const STRIDE: u64 = 256;

/// A word whose twins on `lines` read just as it does.
pub(super) struct Trial {
    address: u64,
    /// Its first byte in the image.
    held: u8,
    /// Another first byte, and no blank, so that a twin can come by it only through this word.
    value: u8,
    /// The word with that byte.
    pub image: Image,
    lines: Vec<u64>,
}

/// An area that stands for a whole address space has devices in it that a read would disturb.
fn area_at(areas: &[Area], address: u64) -> Option<&Area> {
    areas.iter().find(|area| area.readable.contains(&address) && area.region.size < ADDRESS_SPACE)
}

impl Attempt<'_> {
    /// The trials that reading cannot spare. The main memory has read back as `held`, of which
    /// only `wanted` may be changed.
    pub fn alias_trials(&mut self, held: &Image, wanted: &Image) -> Outcome<Vec<Trial>> {
        let (region, mut areas) = (self.chip.main(), self.driver.areas());
        areas.retain(|area| area.region.kind == region.kind);
        let word = |at: u64| ranges::widen(at..at + 1, region.start, region.word_bytes);
        let is_data = |&at: &u64| wanted.get(at) != Some(region.blank_at(at));
        let pieces = || wanted.ranges().flat_map(|range| ranges::pieces(range, STRIDE));
        let mut doubts = BTreeMap::<u64, Vec<u64>>::new();
        let start = areas.iter().map(|area| area.readable.start).min().unwrap_or(0);
        let end = areas.iter().map(|area| area.readable.end).max().unwrap_or(0);
        // A seal is written after the rest has been read, so the two show nothing of each other.
        let unsealed =
            areas.iter().find_map(|area| area.seal.clone()).map(|seal| held.without(seal));
        let unshown = lines::unshown(region, unsealed.as_ref().unwrap_or(held));
        for line in unshown.into_iter().filter(|line| start + line < end) {
            // Data first, since a blank's twin is most often blank too.
            let data = pieces().filter_map(|mut piece| piece.find(is_data));
            let mut cells = data.chain(pieces().map(|piece| piece.start)).map(|at| word(at).start);
            let with_twin = |at| Some((at, area_at(&areas, lines::twin(region, at, line))?));
            if let Some((address, area)) = cells.find_map(with_twin)
                && self.twins_are_alike(area, held, address, line)?
            {
                doubts.entry(address).or_default().push(line);
            }
        }
        let mut trials = Vec::new();
        for (address, lines) in doubts {
            if area_at(&areas, address).is_none_or(|area| area.erase == Erase::Impossible) {
                let line = lines::name(region, lines[0]);
                self.warn(format!("the chip reads alike at both levels of {line}, as one that is smaller than named would"));
                continue;
            }
            let mut image = held.cropped(word(address));
            let held = held.get(address).unwrap_or_default();
            let value = if held ^ 1 == region.blank_at(address) { held ^ 2 } else { held ^ 1 };
            image.put(address, &[value]);
            trials.push(Trial { address, held, value, image, lines });
        }
        Ok(trials)
    }

    fn twins_are_alike(&mut self, area: &Area, held: &Image, at: u64, line: u64) -> Outcome<bool> {
        let region = self.chip.main();
        let mut twins = Image::default();
        let window = held.cropped(at..at + WINDOW);
        let pairs = window.bytes().map(|(at, byte)| (lines::twin(region, at, line), byte));
        for (twin, byte) in pairs.filter(|(twin, _)| area.readable.contains(twin)) {
            if held.get(twin).is_none() {
                twins.put(twin, &[byte]);
            }
        }
        // Twice, since noise must not stand for a working line.
        for _ in 0..2 {
            let found = self.fetch(area, twins.ranges())?;
            if compare::first_difference(region, &twins, &found, |a, b| a ^ b).is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Fails if a twin has taken the value of `trial`, which has just been burnt.
    pub fn refuse_alias(&mut self, trial: &Trial) -> Outcome {
        let (region, areas) = (self.chip.main(), self.driver.areas());
        let &Trial { address, held: wanted, value, .. } = trial;
        // Each twice, for the same reason.
        for &line in trial.lines.iter().chain(&trial.lines) {
            let twin = lines::twin(region, address, line);
            let Some(area) = area_at(&areas, twin) else { continue };
            if self.fetch(area, std::iter::once(twin..twin + 1))?.get(twin) == Some(value) {
                let difference = Difference { address: twin, wanted, found: value, count: 1 };
                let cause = format!("a write to 0x{address:04X} also changed the chip");
                let next_step = format!(
                    "The chip ignores address bit {}: it is smaller than named, or faulty.",
                    lines::name(region, line)
                );
                return Err(compare::failure(Code::Mismatch, &cause, difference, &next_step).into());
            }
        }
        Ok(())
    }
}
