//! The tasks that change a chip.

use std::ops::Range;

use super::attempt::Attempt;
use super::plan::{self, Part, Stage};
use super::vault::Saved;
use super::{ChipState, Phase, compare, lines, reflash};
use crate::chip::{Chip, Kind};
use crate::failure::{Code, Failure};
use crate::image::{Image, ranges};
use crate::protocol::{Area, DriverError, Erase, Gaps, Outcome, Proof};
use crate::recipe::Firmware;

/// A part, once the chip has been read.
struct Work {
    part: Part,
    /// What the part's cover must hold in the end.
    expected: Image,
    /// What the cover holds when writing begins, if that is known.
    held: Image,
    /// Address lines that reading back will not show to work.
    unshown: Vec<u64>,
    /// Pages that are thought to be right already, and so are not in the part's cover.
    skipped: Vec<Range<u64>>,
}

/// The areas that `erase` makes blank.
pub(super) fn erasable<'a>(chip: &Chip, areas: &'a [Area]) -> Result<Vec<&'a Area>, Failure> {
    let is_memory = |area: &Area| matches!(area.region.kind, Kind::Program | Kind::Eeprom);
    let can = |area: &&Area| area.erase != Erase::Impossible && !area.writable.is_empty();
    let erasable: Vec<_> = areas.iter().filter(can).filter(|area| is_memory(area)).collect();
    if erasable.is_empty() {
        let cause = format!("this programmer cannot erase the {}", chip.name);
        return Err(Failure::new(Code::Usage, cause, "If it has a window, use a UV eraser."));
    }
    Ok(erasable)
}

impl Attempt<'_> {
    pub fn flash(&mut self, firmware: &Firmware) -> Outcome {
        // The device has spoken, and may allow less than it was thought to.
        let (areas, named) = (self.driver.areas(), |f: Failure| f.within(&firmware.name));
        let image = self.trim(firmware).map_err(named)?;
        plan::plan(self.chip, &areas, &image).map_err(named)?;
        let config = areas.iter().find(|area| area.region.kind == Kind::Config);
        if config.is_some_and(|area| image.within(area.region.range()).next().is_none()) {
            self.warn("the file has no configuration, so the chip's is left erased".into());
        }
        let mut works = self.burn(image.clone())?;
        self.require_presence(&firmware.image)?;
        if !self.chip.parallel && self.try_aliases(&works)? {
            (self.record.verification, self.record.reflash) = Default::default();
            works = self.burn(image)?;
        }
        for Work { part, expected, unshown, .. } in &works {
            if let Some(&line) = self.sample(&part.area, expected, unshown)?.first() {
                return Err(lines::unproven(&part.area.region, line).into());
            }
        }
        let main = works.into_iter().find(|work| reflash::suits(self.chip, &work.part.area));
        if let (Some(last), Some(work)) = (&mut self.last_passed, main) {
            **last = work.expected;
        }
        Ok(())
    }

    /// Shows that no two addresses reach one cell. True if the image had to be spoilt for that.
    fn try_aliases(&mut self, works: &[Work]) -> Outcome<bool> {
        let (mut held, mut wanted) = (Image::default(), Image::default());
        for work in works.iter().filter(|w| w.part.area.region.kind == self.chip.main().kind) {
            held.overlay(&work.expected);
            wanted.overlay(&work.part.wanted);
        }
        let trials = self.alias_trials(&held, &wanted)?;
        for trial in &trials {
            self.burn(trial.image.clone())?;
            self.record.chip_state = ChipState::Incomplete;
            self.refuse_alias(trial)?;
        }
        Ok(!trials.is_empty())
    }

    pub fn erase(&mut self) -> Outcome {
        let (areas, mut blank) = (self.driver.areas(), Image::default());
        for Area { region, writable, .. } in erasable(self.chip, &areas)? {
            blank.put(writable.start, &region.blank(writable.clone()));
        }
        self.burn(blank)?;
        self.doubt_presence();
        Ok(())
    }

    fn burn(&mut self, mut image: Image) -> Outcome<Vec<Work>> {
        let saved = self.save_calibration(&mut image)?;
        let outcome = self.burn_in_stages(&image);
        if outcome.is_ok() || self.record.chip_state == ChipState::Untouched {
            // An earlier attempt's copy goes only once the chip is known to hold the values.
            let count = if outcome.is_ok() { saved.len() } else { 1 };
            saved.into_iter().rev().take(count).for_each(Saved::discard);
        }
        outcome
    }

    fn burn_in_stages(&mut self, image: &Image) -> Outcome<Vec<Work>> {
        let parts = plan::plan(self.chip, &self.driver.areas(), image)?;
        let works = parts.into_iter().map(|part| self.survey(part));
        let mut works = works.collect::<Outcome<Vec<_>>>()?;
        if self.observer.is_cancelled() {
            return Err(DriverError::Cancelled);
        }
        // From here on the chip may differ from it, until it passes again.
        let guess = self.last_passed.as_deref_mut().map(std::mem::take).unwrap_or_default();
        for Work { part, expected, skipped, .. } in &mut works {
            if !guess.is_empty() && reflash::suits(self.chip, &part.area) {
                *skipped = reflash::skip(&part.area, &mut part.cover, expected, &guess);
            }
        }
        self.clear(&works)?;
        let last = works.last().map(|work| work.part.stage);
        for works in works.chunk_by_mut(|a, b| a.part.stage == b.part.stage) {
            let stage = works[0].part.stage;
            if stage == Stage::Config && self.chip.protection.iter().any(|bits| bits.is_on(image)) {
                let verification = &mut self.record.verification;
                verification.before_lock = Some(verification.regions.clone());
            }
            // All is written before any is read back, so that a later write cannot undo an earlier.
            works.iter_mut().try_for_each(|work| self.write(work))?;
            works.iter_mut().try_for_each(|work| self.repair(work))?;
            if Some(stage) == last && self.record.chip_state == ChipState::Incomplete {
                self.record.chip_state = ChipState::Written;
            }
            works.iter().try_for_each(|work| self.verify_work(work))?;
        }
        Ok(works)
    }

    /// Reads the skipped pages. If any is wrong it is written, and nothing counts as read.
    fn repair(&mut self, work: &mut Work) -> Outcome {
        if work.skipped.is_empty() {
            return Ok(());
        }
        let wrong = self.wrong_guesses(&work.part.area, &work.expected, &work.skipped)?;
        if !wrong.is_empty() {
            (work.part.cover, work.skipped) = (wrong, Vec::new());
            self.clear(std::slice::from_ref(work))?;
            self.write(work)?;
        }
        Ok(())
    }

    /// Reads back all that `repair` has not, since the last write.
    fn verify_work(&mut self, Work { part, expected, skipped, .. }: &Work) -> Outcome {
        if skipped.is_empty() {
            return self.read_back(&part.area, expected);
        }
        let mut written = Image::default();
        part.cover.iter().for_each(|range| written.overlay(&expected.cropped(range.clone())));
        self.read_back(&part.area, &written)?;
        self.record.verification.bytes += ranges::total(skipped);
        Ok(())
    }

    /// Reads what must be kept, and refuses cells that cannot reach their bits. Changes nothing.
    fn survey(&mut self, part: Part) -> Outcome<Work> {
        let Part { area, wanted, cover, .. } = &part;
        let region = &area.region;
        let to_read = match (area.erase, area.gaps) {
            (Erase::Impossible, _) => {
                self.begin(Phase::Read, 0);
                let all = area.writable.clone();
                let is_blank = self.drive(|driver, session| driver.finds_blank(session, all))?;
                if is_blank { Vec::new() } else { cover.clone() }
            }
            (_, Gaps::Keep) => cover.iter().flat_map(|range| wanted.gaps(range.clone())).collect(),
            (_, Gaps::Blank) => Vec::new(),
        };
        let mut blank = Image::default();
        cover.iter().for_each(|range| blank.put(range.start, &region.blank(range.clone())));
        let mut expected = blank.clone();
        if !to_read.is_empty() {
            self.begin(Phase::Read, ranges::total(&to_read));
            let found = self.fetch_surely(area, &to_read)?;
            to_read.into_iter().for_each(|range| expected.overlay(&found.cropped(range)));
        }
        let held = match area.erase {
            Erase::Implicit => Image::default(),
            Erase::Sectors | Erase::Chip => blank,
            Erase::Impossible => expected.clone(),
        };
        if area.erase == Erase::Impossible
            && let Some(at) = compare::first_difference(region, wanted, &held, |w, h| w & !h)
        {
            let cause = "the chip is not blank, and a bit would have to go from 0 to 1";
            let next_step = "Erase it under a UV lamp, or take a blank chip.";
            return Err(compare::failure(Code::NotBlank, cause, at, next_step).into());
        }
        expected.overlay(wanted);
        let can_probe = self.chip.parallel && area.proof != Proof::None;
        let unshown = if can_probe { lines::unshown(region, &expected) } else { vec![] };
        Ok(Work { part, expected, held, unshown, skipped: Vec::new() })
    }

    fn clear(&mut self, works: &[Work]) -> Outcome {
        let by = |erase| works.iter().map(|work| &work.part).filter(move |p| p.area.erase == erase);
        let chip = by(Erase::Chip).take(1).map(|part| part.area.writable.clone());
        // A seal is erased with the rest of its area, and in ascending order.
        let sectors = self.chip.regions.iter().flat_map(|region| {
            let parts = by(Erase::Sectors).filter(|part| part.area.region.start == region.start);
            ranges::join(parts.flat_map(|part| part.cover.clone()), 0)
        });
        let ranges: Vec<_> = chip.chain(sectors).collect();
        if !ranges.is_empty() {
            self.begin(Phase::Erase, ranges::total(&ranges));
            self.record.chip_state = ChipState::Incomplete;
        }
        ranges.into_iter().try_for_each(|r| self.drive(|driver, session| driver.erase(session, r)))
    }

    fn write(&mut self, work: &mut Work) -> Outcome {
        let Work { part, expected, held, unshown, .. } = work;
        let area = &part.area;
        // A write-once chip is probed whatever the image, to stop before a bad socket spoils it.
        let write_once = self.chip.parallel && area.erase == Erase::Impossible;
        if (write_once || !unshown.is_empty()) && self.probe(area, expected, held)? {
            unshown.clear();
        }
        let runs = due(part, expected, held);
        self.begin(Phase::Write, ranges::total(&runs));
        for run in runs {
            let data = expected.slice(run.clone()).ok_or_else(|| Failure::internal("a gap"))?;
            self.record.chip_state = ChipState::Incomplete;
            let outcome = self.drive(|driver, session| driver.write(session, run.start, data));
            if let Err(DriverError::NotTaken(range)) = &outcome {
                self.read_back(area, &expected.cropped(0..range.end))?;
            }
            outcome?;
        }
        Ok(())
    }

    /// Refuses to take an empty socket for a chip that holds an image of blanks.
    pub(super) fn require_presence(&self, image: &Image) -> Result<(), Failure> {
        let is_blank = |(address, byte)| {
            let region = self.chip.region_at(address).unwrap_or(self.chip.main());
            (byte ^ region.blank_at(address)) & region.mask_at(address) == 0
        };
        if self.present || self.chip.main().kind == Kind::Ram || !image.bytes().all(is_blank) {
            return Ok(());
        }
        let cause = "presence could not be shown: the chip gives no id and the image is all blank, \
            so an empty socket would read the same";
        Err(Failure::new(Code::NoTarget, cause, "Check that this is the image you meant."))
    }
}

/// The units that do not yet hold what they should.
fn due(part: &Part, expected: &Image, held: &Image) -> Vec<Range<u64>> {
    let Area { write_unit, from_start, request_cost, writable, erase, .. } = &part.area;
    // Writing through a short stretch that is already right is quicker than asking again.
    let bridge = if *erase == Erase::Implicit { 0 } else { *request_cost };
    let in_range = |range: &Range<u64>| {
        let units = ranges::pieces(range.clone(), *write_unit);
        let due = units.filter(|unit| held.slice(unit.clone()) != expected.slice(unit.clone()));
        ranges::join(
            due.map(|unit| if *from_start { writable.start..unit.end } else { unit }),
            bridge,
        )
    };
    part.cover.iter().flat_map(in_range).collect()
}
