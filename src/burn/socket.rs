//! From an order to a closed record: the checks, the port, and leaving the device safe.

use std::ops::Range;
use std::sync::Arc;

use super::attempt::Attempt;
use super::calibration::Given;
use super::progress::Stopwatch;
use super::{Numbering, Observer, Phase, Record, Vault, plan, reflash, unit};
use crate::chip::{Catalogue, Chip, Kind};
use crate::failure::{Code, Failure};
use crate::image::Image;
use crate::link::{Address, Line, Link, Sequences};
use crate::protocol::{Device, Driver, ENTRY, EXIT, Options, Protocol, REFLASH, Scope, Setup};
use crate::recipe::Firmware;

/// Where a unit is, and how to talk to it.
#[derive(Clone, Debug)]
pub struct Target {
    pub port: String,
    pub protocol: &'static Protocol,
    pub baud: u32,
    pub options: Options,
}

pub struct Order<'a> {
    pub chip: Arc<Chip>,
    /// Laid over the target's.
    pub options: Options,
    pub task: Task<'a>,
    /// What other chips of the job hold. A chip that holds one of these was left in the socket.
    pub burnt: Vec<&'a Firmware>,
    /// Replaces the firmware of a `Flash` with the unit's own.
    pub numbering: Option<&'a dyn Numbering>,
    pub barcode: Option<String>,
}

impl<'a> Order<'a> {
    pub fn new(chip: Arc<Chip>, task: Task<'a>) -> Self {
        Order {
            chip,
            options: Options::default(),
            task,
            burnt: Vec::new(),
            numbering: None,
            barcode: None,
        }
    }
}

pub enum Task<'a> {
    Flash(&'a Firmware),
    Verify(&'a Firmware),
    /// Adds what the chip has within the range to the image.
    Read(Range<u64>, &'a mut Image),
    /// The same for a few short ranges, leaving the target as it is.
    Peek(Vec<Range<u64>>, &'a mut Image),
    Erase,
    BlankCheck,
    Identify,
}

impl Task<'_> {
    fn name(&self) -> &'static str {
        match self {
            Task::Flash(_) => "flash",
            Task::Verify(_) => "verify",
            Task::Read(..) | Task::Peek(..) => "read",
            Task::Erase => "erase",
            Task::BlankCheck => "blank-check",
            Task::Identify => "identify",
        }
    }
}

impl Target {
    pub fn new(
        port: &str,
        protocol: &'static Protocol,
        baud: Option<u32>,
        options: Options,
    ) -> Result<Self, Failure> {
        options.check(protocol, Scope::Slot)?;
        Address::parse(port)?;
        sequences(&options)?;
        match baud.unwrap_or(protocol.line.baud) {
            baud @ 50..=12_000_000 => Ok(Target { port: port.into(), protocol, baud, options }),
            baud => {
                let next_step = format!("The usual rate is {}.", protocol.line.baud);
                Err(Failure::new(Code::Usage, format!("{baud} is not a baud rate"), next_step))
            }
        }
    }

    /// Refuses all that can be refused without the port.
    pub fn check(&self, order: &Order) -> Result<Box<dyn Driver>, Failure> {
        let options = &self.options.overlaid(&order.options);
        let setup = Setup { chip: order.chip.clone(), options, baud: self.baud };
        let driver = self.protocol.driver(setup)?;
        let (chip, areas) = (&order.chip, driver.areas());
        Given::parse(chip, options)?;
        if self.reflashes() && !areas.iter().any(|area| reflash::suits(chip, area)) {
            let cause = format!("the {} cannot be reflashed a page at a time", chip.name);
            return Err(Failure::new(Code::Usage, cause, "Leave the option `reflash` out."));
        }
        match &order.task {
            Task::Flash(firmware) | Task::Verify(firmware) => {
                let plan =
                    if matches!(order.task, Task::Flash(_)) { plan::plan } else { plan::share };
                plan::trim(chip, &areas, &firmware.image, options)
                    .and_then(|(image, _)| plan(chip, &areas, &image))
                    .map_err(|failure| failure.within(&firmware.name))?;
            }
            Task::Erase | Task::BlankCheck if chip.main().kind == Kind::Ram => {
                let cause = format!("{} is RAM, which has no blank state", chip.name);
                return Err(Failure::new(Code::Usage, cause, "Burn an image of the wanted value."));
            }
            Task::Erase => drop(super::flash::erasable(chip, &areas)?),
            Task::Read(..) | Task::Peek(..) | Task::BlankCheck | Task::Identify => {}
        }
        Ok(driver)
    }

    fn reflashes(&self) -> bool {
        self.options.flag(REFLASH.name) == Some(true)
    }

    /// The record of `order` as it stands before the attempt.
    pub fn record(&self, order: &Order) -> Record {
        let mut record = Record::begin(order.task.name(), self);
        record.chip = Some(order.chip.name.clone());
        record.barcode.clone_from(&order.barcode);
        record.options = self.options.overlaid(&order.options);
        if let Task::Flash(firmware) | Task::Verify(firmware) = &order.task {
            record.describe(firmware, &order.chip);
            record.warnings.clone_from(&firmware.warnings);
        }
        record
    }
}

fn sequences(options: &Options) -> Result<Sequences, Failure> {
    Sequences::parse(options.text(ENTRY), options.text(EXIT))
}

/// A target, with its port while that is open.
pub struct Socket {
    pub target: Target,
    /// To name a wrong chip.
    catalogue: Arc<Catalogue>,
    vault: Vault,
    link: Option<Link>,
    last_passed: Image,
}

impl Socket {
    pub fn new(target: Target, catalogue: Arc<Catalogue>, vault: Vault) -> Self {
        Socket { target, catalogue, vault, link: None, last_passed: Image::default() }
    }

    pub fn attempt(&mut self, order: Order, observer: &mut dyn Observer) -> Record {
        let mut stopwatch = Stopwatch::start();
        let mut record = self.target.record(&order);
        let (chip, secrets) = match &order.task {
            Task::Flash(firmware) | Task::Verify(firmware) => {
                (order.chip.clone(), &firmware.secrets[..])
            }
            _ => (order.chip.clone(), &[][..]),
        };
        let outcome = self.target.check(&order).and_then(|driver| {
            stopwatch.turn_to(Phase::Connect);
            observer.phase(Phase::Connect, 0);
            let mut link = self.open().map_err(|failure| failure.within(&self.target.port))?;
            let attempt = Attempt {
                chip: &chip,
                driver,
                vault: &self.vault,
                link: &mut link,
                observer,
                stopwatch: &mut stopwatch,
                record: &mut record,
                // A bootloader that answers is the chip.
                present: self.target.protocol.device == Device::Bootloader,
                last_passed: self.target.reflashes().then_some(&mut self.last_passed),
            };
            let outcome = attempt.run(order, &self.catalogue);
            let in_step = outcome.as_ref().err().is_none_or(|failure| {
                matches!(failure.code, Code::WrongChip | Code::NotBlank | Code::Mismatch)
            });
            // Opening the port afresh resets a programmer that has lost its way.
            if self.target.protocol.device == Device::Programmer && in_step {
                self.link = Some(link);
            }
            outcome
        });
        record.phases = stopwatch.stop();
        record.close(outcome.map_err(|failure| unit::redact(failure, secrets)))
    }

    /// Takes up new settings. A kept port stays open unless they concern it.
    pub fn aim(&mut self, target: &Target, catalogue: Arc<Catalogue>) {
        let line = |t: &Target| (t.port.clone(), t.protocol.name, t.baud, t.options.clone());
        self.link.take_if(|_| line(target) != line(&self.target));
        (self.target, self.catalogue) = (target.clone(), catalogue);
    }

    /// Closes a kept port whose adapter has gone, or it would come back under a new number.
    pub fn tend(&mut self) {
        self.link.take_if(|link| link.discard().is_err());
    }

    pub fn holds_port(&self) -> bool {
        self.link.is_some()
    }

    fn open(&mut self) -> Result<Link, Failure> {
        self.tend();
        let Target { port, protocol, baud, options, .. } = &self.target;
        match self.link.take() {
            Some(link) => Ok(link),
            None => Link::open(port, Line { baud: *baud, ..protocol.line }, sequences(options)?),
        }
    }
}
