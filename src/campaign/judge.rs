//! Compares the simulator's cells with what they should hold. It shares no code with `burn`.

use super::images::Bytes;
use crate::chip::Chip;
use crate::image::Image;

/// A chip's cells on either side of one burn.
pub struct Cells<'a> {
    pub chip: &'a Chip,
    pub before: Image,
    pub after: Image,
}

impl Cells<'_> {
    /// The bits at `address` that the factory has set, and that no image may replace.
    fn calibrated(&self, address: u64) -> u8 {
        let bits =
            self.chip.calibration.iter().map(|word| match address.checked_sub(word.address) {
                Some(index @ 0..2) => word.mask.to_le_bytes()[index as usize],
                _ => 0,
            });
        bits.fold(0, |all, bits| all | bits)
    }

    /// The first cell that does not hold its byte of `image`, or has lost its calibration.
    pub fn first_wrong(&self, image: &Bytes) -> Option<u64> {
        let wrong = image.iter().find(|&(&at, &byte)| {
            let stored = self.chip.region_at(at).unwrap().mask_at(at) & !self.calibrated(at);
            (self.after.get(at).unwrap() ^ byte) & stored != 0
        });
        let mut words = self.chip.calibration.iter().flat_map(|w| [w.address, w.address + 1]);
        let change = |at| self.before.get(at).unwrap() ^ self.after.get(at).unwrap();
        wrong.map(|(&at, _)| at).or_else(|| words.find(|&at| change(at) & self.calibrated(at) != 0))
    }

    /// Every cell that has changed, with its new value.
    pub fn changes(&self) -> Vec<(u64, u8)> {
        let mut changes = Vec::new();
        for ((start, old), (_, new)) in self.before.runs().zip(self.after.runs()) {
            let blocks = (start..).step_by(256).zip(old.chunks(256).zip(new.chunks(256)));
            for (start, (old, new)) in blocks.filter(|(_, (old, new))| old != new) {
                let cells = (start..).zip(old.iter().zip(new));
                changes.extend(cells.filter(|(_, (a, b))| a != b).map(|(at, (_, &b))| (at, b)));
            }
        }
        changes
    }

    /// The first cell outside `image` that is neither as it was nor erased.
    pub fn first_stray(&self, image: &Bytes) -> Option<u64> {
        let is_stray = |&(at, byte): &(u64, u8)| {
            let blank = self.chip.region_at(at).unwrap().blank_at(at);
            !image.contains_key(&at) && (byte ^ blank) & !self.calibrated(at) != 0
        };
        self.changes().into_iter().find(is_stray).map(|(at, _)| at)
    }
}
