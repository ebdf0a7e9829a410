//! Writing only the pages that differ from a slot's last passed image.
//!
//! That image is only a guess at what the chip holds. It decides what is written, never what is read.

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::attempt::Attempt;
use super::{Phase, compare};
use crate::chip::Chip;
use crate::image::{Image, ranges};
use crate::protocol::{Area, Erase, Outcome, Proof};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Reflash {
    /// The bytes that were not written, and read right.
    pub skipped: u64,
    /// Those that were thought to be right, and had to be written after all.
    pub repaired: u64,
}

/// Whether a page of the area can be rewritten alone, and the rest be read to check the guess.
pub(super) fn suits(chip: &Chip, area: &Area) -> bool {
    let is_paged = matches!(area.erase, Erase::Implicit | Erase::Sectors) && !area.from_start;
    // The test of a parallel chip's address lines must know what the cells hold.
    let is_checked = area.proof == Proof::ReadBack && !chip.parallel;
    is_paged && is_checked && area.seal.is_none() && area.region.start == chip.main().start
}

/// `cover` in the least pieces that can be rewritten.
fn pages(area: &Area, cover: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut pages = Vec::new();
    for Range { mut start, end } in cover.iter().cloned() {
        while start < end {
            let next = match area.erase {
                Erase::Sectors => area.region.sector_at(start).end,
                _ => start + area.write_unit,
            };
            pages.push(start..next.clamp(start + 1, end));
            start = next.clamp(start + 1, end);
        }
    }
    pages
}

/// Takes out of `cover`, and gives, the pages in which `last` is as `expected`.
pub(super) fn skip(
    area: &Area,
    cover: &mut Vec<Range<u64>>,
    expected: &Image,
    last: &Image,
) -> Vec<Range<u64>> {
    let is_same = |page: &Range<u64>| last.slice(page.clone()) == expected.slice(page.clone());
    let (mut same, mut changed): (Vec<_>, Vec<_>) =
        pages(area, cover).into_iter().partition(is_same);
    // Some drivers unlock or start a chip only when they write to it.
    if changed.is_empty() && !same.is_empty() {
        changed.push(same.remove(0));
    }
    *cover = ranges::join(changed, 0);
    ranges::join(same, 0)
}

impl Attempt<'_> {
    /// Reads the pages that were skipped, and gives those that are not as `expected`.
    pub fn wrong_guesses(
        &mut self,
        area: &Area,
        expected: &Image,
        skipped: &[Range<u64>],
    ) -> Outcome<Vec<Range<u64>>> {
        self.begin(Phase::Verify, ranges::total(skipped));
        let (found, mut wrong) = (self.fetch(area, skipped.to_vec())?, pages(area, skipped));
        wrong.retain(|page| {
            let wanted = expected.cropped(page.clone());
            compare::first_difference(&area.region, &wanted, &found, |a, b| a ^ b).is_some()
        });
        let repaired = ranges::total(&wrong);
        self.record.reflash =
            Some(Reflash { skipped: ranges::total(skipped) - repaired, repaired });
        Ok(ranges::join(wrong, 0))
    }
}
