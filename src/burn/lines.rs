//! Address lines of parallel chips.
//!
//! With a line stuck, two addresses reach one cell: data goes to the wrong place and reads back
//! well. A line is shown to work only by two addresses that differ in it alone and read
//! differently. Here a line is the bit that it sets in an offset into the region.

use super::attempt::Attempt;
use super::{ChipState, Phase, compare};
use crate::chip::Region;
use crate::failure::{Code, Difference, Failure};
use crate::image::{Image, ranges};
use crate::protocol::{Area, DriverError, Erase, Outcome};

/// How many cells are tried for each line when the chip may only be read.
const SAMPLES: usize = 8;

fn all(region: &Region) -> impl Iterator<Item = u64> {
    (0..32).map(|bit| region.word_bytes << bit).take_while(|&line| line < region.size)
}

/// The address that differs from `address` in `line` alone.
pub(super) fn twin(region: &Region, address: u64, line: u64) -> u64 {
    region.start + ((address - region.start) ^ line)
}

fn shows(region: &Region, image: &Image, line: u64) -> bool {
    let level = |address: u64| (address - region.start) / line;
    // This spares a search of all of a large image for each line above it.
    image.extent().is_some_and(|extent| level(extent.start) != level(extent.end - 1))
        && image.bytes().any(|(at, b)| image.get(twin(region, at, line)).is_some_and(|t| t != b))
}

/// The lines that reading `expected` back cannot show to work.
pub(super) fn unshown(region: &Region, expected: &Image) -> Vec<u64> {
    all(region).filter(|&line| !shows(region, expected, line)).collect()
}

/// The line that explains a mismatch, if just one does.
pub(super) fn stuck(region: &Region, expected: &Image, found: &Image) -> Option<u64> {
    let mut dead = unshown(region, found);
    dead.retain(|&line| shows(region, expected, line));
    dead.pop().filter(|_| dead.is_empty())
}

/// Whether this is what an empty socket gives: one value throughout, or each cell's own address.
pub(super) fn floats(found: &Image) -> bool {
    let first = found.bytes().next().map(|(_, byte)| byte);
    found.bytes().all(|(_, byte)| Some(byte) == first)
        || found.bytes().all(|(address, byte)| byte == address as u8)
}

pub(super) fn name(region: &Region, line: u64) -> String {
    format!("A{}", (line / region.word_bytes).trailing_zeros())
}

pub(super) fn advice(region: &Region, line: u64) -> String {
    let line = name(region, line);
    format!(
        "Address line {line} is stuck or missing: check the chip's type, its pins and the socket."
    )
}

/// A cell that must lose a bit, and its value with that one bit lost.
///
/// It prefers a bit that the cell's twins must lose too, so that the chip is not spoilt if a
/// stuck line sends the pulse to one of them.
fn witness(region: &Region, expected: &Image, held: &Image) -> Option<(u64, u8)> {
    let mut fallback = None;
    for (address, wanted) in expected.bytes() {
        let before = held.get(address)?;
        let lose = |bits: u8| (address, before & !(1 << bits.trailing_zeros()));
        let due = before & !wanted;
        if due == 0 {
            continue;
        }
        fallback.get_or_insert(lose(due));
        let harmless = all(region).try_fold(due, |bits, line| {
            Some(bits & !expected.get(twin(region, address, line)).unwrap_or(0)).filter(|&b| b != 0)
        });
        if let Some(bits) = harmless {
            return Some(lose(bits));
        }
    }
    fallback
}

impl Attempt<'_> {
    /// Changes one cell and reads its twins. Returns whether that has shown every line to work.
    ///
    /// `held` is what the cells of `expected` hold, where that is known.
    pub fn probe(&mut self, area: &Area, expected: &Image, held: &Image) -> Outcome<bool> {
        let region = &area.region;
        let chosen = match area.erase {
            // The last cell of a unit, or a stuck low line would let its twin write over it.
            Erase::Implicit => expected
                .ranges()
                .next()
                .map(|run| (run.end.min(run.start + area.write_unit) - 1, None)),
            _ => witness(region, expected, held).map(|(address, value)| (address, Some(value))),
        };
        let Some((address, value)) = chosen else { return Ok(false) };
        self.begin(Phase::Probe, 0);
        let unit = ranges::widen(address..address + 1, region.start, area.write_unit);
        let mut twins: Vec<_> = all(region).map(|l| (l, twin(region, address, l))).collect();
        twins.retain(|(_, twin)| region.range().contains(twin));
        let cells = || twins.iter().map(|&(_, twin)| twin..twin + 1).chain([unit.clone()]);

        let unknown = cells().filter(|cells| held.slice(cells.clone()).is_none());
        let mut before = self.fetch(area, unknown)?;
        cells().for_each(|cells| before.overlay(&held.cropped(cells)));
        let mut data = before.slice(unit.clone()).unwrap_or_default().to_vec();
        let Some(cell) = data.get_mut((address - unit.start) as usize) else { return Ok(false) };
        let old = std::mem::replace(cell, value.unwrap_or(!*cell));
        self.record.chip_state = ChipState::Incomplete;
        match self.drive(|driver, session| driver.write(session, unit.start, &data)) {
            // The real write will show why.
            Ok(()) | Err(DriverError::NotTaken(_)) => {}
            Err(error) => return Err(error),
        }

        // Noise on the line must not stand for a working address line, so this is read twice.
        let after = self.fetch_surely(area, &ranges::join(cells(), 0))?;
        let Some(new) = after.get(address).filter(|&new| new != old) else { return Ok(false) };
        let followed = |twin| after.get(twin) == Some(new) && before.get(twin) != Some(new);
        let dead: Vec<_> = twins.iter().filter(|&&(_, twin)| followed(twin)).collect();
        let Some(&&(line, twin)) = dead.first() else {
            self.present = true;
            return Ok(true);
        };
        if dead.len() > twins.len() / 2 && !self.present {
            let cause = "every address reads as the last byte written, as in an empty socket";
            return Err(Failure::new(Code::NoTarget, cause, "Insert or reseat the chip.").into());
        }
        let wanted = before.get(twin).unwrap_or(old);
        let difference = Difference { address: twin, wanted, found: new, count: dead.len() as u64 };
        let cause = format!("a write to 0x{address:04X} also changed the chip");
        Err(compare::failure(Code::Mismatch, &cause, difference, &advice(region, line)).into())
    }

    /// Tries to show `lines` by reading twins outside `expected`, which the chip is known to hold.
    ///
    /// Returns those with no such twin to try. A line whose twins all read alike is an error.
    pub fn sample(&mut self, area: &Area, expected: &Image, lines: &[u64]) -> Outcome<Vec<u64>> {
        let region = &area.region;
        let pairs_for = |line| {
            let mut seen = [false; 256];
            let pairs = expected.bytes().map(|(at, byte)| (twin(region, at, line), byte));
            let outside = |twin| region.range().contains(&twin) && expected.get(twin).is_none();
            pairs
                .filter(|&(twin, byte)| outside(twin) && byte != region.blank_at(twin))
                .filter(|&(_, byte)| !std::mem::replace(&mut seen[usize::from(byte)], true))
                .take(SAMPLES)
                .collect::<Vec<_>>()
        };
        let samples: Vec<_> = lines.iter().map(|&line| (line, pairs_for(line))).collect();
        let twins = samples.iter().flat_map(|(_, pairs)| pairs).map(|&(twin, _)| twin..twin + 1);
        let found = self.fetch_surely(area, &ranges::join(twins, 0))?;
        let mut untried = Vec::new();
        for (line, pairs) in samples {
            if pairs.is_empty() {
                untried.push(line);
            } else if pairs.iter().all(|&(twin, byte)| found.get(twin) == Some(byte)) {
                return Err(unproven(region, line).into());
            }
        }
        Ok(untried)
    }
}

pub(super) fn unproven(region: &Region, line: u64) -> Failure {
    let cause = format!(
        "the chip reads as the image, but alike at both levels of address line {}, \
        as it would if that line were stuck",
        name(region, line)
    );
    Failure::new(Code::Unverified, cause, "Check the socket, or burn a blank chip in it.")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn region() -> Region {
        toml::from_str("size = 8").unwrap()
    }

    #[test]
    fn a_short_or_doubled_image_does_not_show_the_top_line() {
        for bytes in [&[1, 2, 3, 4][..], &[1, 2, 3, 4, 1, 2, 3, 4]] {
            assert_eq!(unshown(&region(), &Image::contiguous(0, bytes.to_vec())), [4]);
        }
        assert_eq!(unshown(&region(), &Image::contiguous(0, vec![0; 8])), [1, 2, 4]);
    }

    #[test]
    fn the_witness_is_harmless_whichever_line_is_stuck() {
        let bytes = vec![0xF0, 0xFF, 0xFF, 0xBF, 0xFF, 0x3F, 0xB0, 0x0F];
        let blank = Image::contiguous(0, vec![0xFF; 8]);
        // Only bit 6 of cell 7 is also clear in cells 3, 5 and 6.
        assert_eq!(witness(&region(), &Image::contiguous(0, bytes), &blank), Some((7, 0xBF)));
    }
}
