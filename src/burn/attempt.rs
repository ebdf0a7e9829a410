//! The conversation with a connected device, and the steps that every task shares.

use std::ops::Range;

use super::progress::Stopwatch;
use super::{ChipState, Observer, Order, Phase, Record, Task, Vault, plan};
use crate::chip::{Catalogue, Chip};
use crate::failure::{Code, Failure};
use crate::image::{Image, ranges};
use crate::link::Link;
use crate::protocol::{Area, Driver, DriverError, Outcome, Session};
use crate::recipe::Firmware;
use crate::text::{size, span};

/// How finely two reads are compared, and so how much is read again when they differ.
const PIECE: u64 = 256;

pub(super) struct Attempt<'a> {
    pub chip: &'a Chip,
    pub driver: Box<dyn Driver>,
    pub vault: &'a Vault,
    pub link: &'a mut Link,
    pub observer: &'a mut dyn Observer,
    pub stopwatch: &'a mut Stopwatch,
    pub record: &'a mut Record,
    /// The socket is known to hold a chip.
    pub present: bool,
    /// With the option `reflash`, the main memory as the slot last passed it, or nothing.
    pub last_passed: Option<&'a mut Image>,
}

impl Attempt<'_> {
    pub fn run(mut self, order: Order, catalogue: &Catalogue) -> Result<(), Failure> {
        let Order { task, burnt, numbering, .. } = order;
        let leaves_program = !matches!(task, Task::Erase | Task::Peek(..));
        let outcome = self.identify(catalogue).and_then(|()| match task {
            Task::Flash(firmware) => {
                burnt.iter().try_for_each(|other| self.refuse_if_left(other))?;
                let own = numbering.map(|numbering| self.number(numbering)).transpose()?;
                let firmware = own.as_ref().unwrap_or(firmware);
                self.flash(firmware).map_err(|error| located(error, firmware))
            }
            Task::Verify(firmware) => self.verify(firmware).map_err(|e| located(e, firmware)),
            Task::Read(range, image) => self.read(range).map(|found| image.overlay(&found)),
            Task::Peek(ranges, image) => self.peek(&ranges).map(|found| image.overlay(&found)),
            Task::Erase => self.erase(),
            Task::BlankCheck => self.blank_check(),
            Task::Identify => {
                self.doubt_presence();
                Ok(())
            }
        });
        self.begin(Phase::Finish, 0);
        let start = leaves_program && outcome.is_ok();
        if let Err(error) = self.drive(|driver, session| driver.disconnect(session, start))
            && outcome.is_ok()
        {
            let cause = Failure::from(error).message;
            self.warn(format!("the device was not shut down or started at the end: {cause}"));
        }
        if start && let Err(cause) = self.link.leave() {
            self.warn(format!("the exit sequence did not finish: {cause}"));
        }
        outcome.map_err(|error| match error {
            DriverError::Link(error) => Failure::from(error).within(&self.record.port),
            error => error.into(),
        })
    }

    pub fn begin(&mut self, phase: Phase, bytes: u64) {
        self.stopwatch.turn_to(phase);
        self.observer.phase(phase, bytes);
    }

    pub fn warn(&mut self, warning: String) {
        if !self.record.warnings.contains(&warning) {
            self.record.warnings.push(warning);
        }
    }

    /// Calls the driver, and adds what it has to report to the record.
    pub fn drive<T>(
        &mut self,
        call: impl FnOnce(&mut dyn Driver, &mut Session) -> Outcome<T>,
    ) -> Outcome<T> {
        let mut session = Session::new(self.link, self.observer);
        let outcome = call(&mut *self.driver, &mut session);
        let Session { retries, warnings, .. } = session;
        if matches!(outcome, Err(DriverError::Spoilt(_))) {
            self.record.chip_state = ChipState::Unknown;
        }
        self.record.retries += retries;
        warnings.into_iter().for_each(|warning| self.warn(warning));
        outcome
    }

    fn identify(&mut self, catalogue: &Catalogue) -> Outcome {
        self.link.enter()?;
        let identity = self.drive(|driver, session| driver.connect(session))?;
        self.record.device = Some(identity.firmware).filter(|name| !name.is_empty());
        self.record.chip_id = identity.id.map(|id| format!("0x{id:04X}"));
        let (Some(id), Some(wanted)) = (identity.id, self.chip.ids.first()) else { return Ok(()) };
        if self.chip.has_id(id) {
            self.present = true;
            return Ok(());
        }
        let name = &self.chip.name;
        // A bus that nothing drives reads as zeros, as ones, or as the last byte that it carried.
        let [_, _, high, low] = id.to_be_bytes();
        if (id & id.wrapping_add(1)) == 0 || (self.chip.parallel && high == low) {
            let cause = format!("the id reads 0x{id:04X}, as it does when there is no chip");
            return Err(Failure::new(Code::NoTarget, cause, "Insert or reseat the chip.").into());
        }
        let kin = |other: &Chip| other.protocols.contains_key(&self.record.protocol);
        let found = catalogue.chips().find(|other| kin(other) && other.has_id(id));
        let found = found.map_or(String::new(), |other| format!(" ({})", other.name));
        let cause = format!("the chip's id is 0x{id:04X}{found}, not 0x{wanted:04X} ({name})");
        let next_step = "Check the chip's marking and the name given for it.";
        Err(Failure::new(Code::WrongChip, cause, next_step).into())
    }

    pub fn doubt_presence(&mut self) {
        if !self.present {
            let doubt = "presence could not be shown: the chip gives no id, \
                and an empty socket reads like a blank chip";
            self.warn(doubt.into());
        }
    }

    /// The image as it is to be burnt or compared, now that the device has said what it can reach.
    pub fn trim(&mut self, firmware: &Firmware) -> Result<Image, Failure> {
        let (areas, whole) = (self.driver.areas(), &firmware.image);
        let (image, left_out) = plan::trim(self.chip, &areas, whole, &self.record.options)?;
        if let Some(id) = self.chip.id_word().filter(|id| whole.within(id.clone()).next().is_some())
        {
            self.warn(format!("the file has the device id at {}, which is not written", span(&id)));
        }
        if let Some(first) = left_out.first() {
            let bytes = size(ranges::total(&left_out));
            self.warn(format!("{bytes} that cannot be written are left out, from {}", span(first)));
        }
        self.record.left_out = left_out;
        Ok(image)
    }

    pub fn read_word(&mut self, address: u64) -> Outcome<u16> {
        let area = self.driver.areas().into_iter().find(|a| a.region.range().contains(&address));
        let unreachable = || {
            let cause = format!("this programmer cannot read the word at 0x{address:04X}");
            Failure::new(Code::Usage, cause, "Use another protocol for this chip.")
        };
        let word = address..address + 2;
        let found = self.fetch_surely(&area.ok_or_else(unreachable)?, &[word])?;
        Ok(found.word(address).ok_or_else(unreachable)?)
    }

    /// Reads `wanted`, and what lies between its ranges where that is quicker than asking twice.
    pub fn fetch(
        &mut self,
        area: &Area,
        wanted: impl IntoIterator<Item = Range<u64>>,
    ) -> Outcome<Image> {
        let region = &area.region;
        let words = wanted.into_iter().map(|r| ranges::widen(r, region.start, region.word_bytes));
        let mut found = Image::default();
        for range in ranges::join(words, area.request_cost) {
            let mut data = vec![0; (range.end - range.start) as usize];
            self.drive(|driver, session| driver.read(session, range.start, &mut data))?;
            found.put(range.start, &data);
        }
        Ok(found)
    }

    /// Reads what there is nothing to compare with, until two reads of it agree.
    ///
    /// Most protocols have no checksum. Noise does not make a whole piece blank, so those are
    /// read once.
    pub fn fetch_surely(&mut self, area: &Area, wanted: &[Range<u64>]) -> Outcome<Image> {
        let mut found = self.fetch(area, wanted.iter().cloned())?;
        let mut doubtful: Vec<_> =
            wanted.iter().flat_map(|range| ranges::pieces(range.clone(), PIECE)).collect();
        doubtful.retain(|at| found.slice(at.clone()) != Some(&area.region.blank(at.clone())));
        for round in 0..3 {
            if doubtful.is_empty() {
                break;
            }
            self.record.retries += u32::from(round > 0);
            self.begin(Phase::Read, ranges::total(&doubtful));
            let again = self.fetch(area, doubtful.clone())?;
            doubtful.retain(|piece| found.slice(piece.clone()) != again.slice(piece.clone()));
            doubtful.iter().for_each(|piece| found.overlay(&again.cropped(piece.clone())));
        }
        let Some(piece) = doubtful.first() else { return Ok(found) };
        let cause = format!("{} reads differently each time", span(piece));
        let code = if self.present { Code::Protocol } else { Code::NoTarget };
        Err(Failure::new(code, cause, "Insert or reseat the chip, and check the cable.").into())
    }
}

/// Gives a wrong byte its address in the image, where that is not its address in the chip.
fn located(mut error: DriverError, firmware: &Firmware) -> DriverError {
    if let (DriverError::Failed(failure), Some(placement)) = (&mut error, firmware.placement)
        && let Some(difference) = &mut failure.difference
    {
        difference.address = placement.image_address(difference.address);
        failure.message += &format!(", which is 0x{:04X} in the whole image", difference.address);
    }
    error
}
