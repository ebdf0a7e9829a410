//! Drivers. They move bytes and describe their limits; `burn` decides and verifies.
//!
//! A protocol is one module that exports `PROTOCOL`, and one line of `ALL`.

mod boot_section;
mod driver;
mod error;
mod options;
mod session;
mod xmodem;

mod ardpicprog;
mod dataio;
mod firestarter;
mod k150;
mod mcc16;
mod monitor;
mod serprog;
mod stk500v1;
mod stk500v2;
mod stm32;
mod tommyprom;
mod uboot;

use std::sync::Arc;

use serde::Serialize;

pub use driver::{Area, Driver, Erase, Gaps, Identity, Proof};
pub use error::{DriverError, Outcome};
pub use monitor::{PROFILE, locate_profile};
pub use options::{
    CALIBRATION, ENTRY, EXIT, LEAVE_OUT, OptionSpec, Options, REFLASH, Scope, Value,
};
pub use session::{Session, Watcher};

use crate::chip::Chip;
use crate::failure::{Code, Failure};
use crate::link::Line;
use crate::text::suggest;

#[rustfmt::skip]
pub const ALL: &[&Protocol] = &[
    &ardpicprog::PROTOCOL,
    &dataio::PROTOCOL,
    &firestarter::PROTOCOL,
    &k150::PROTOCOL,
    &mcc16::PROTOCOL,
    &monitor::PROTOCOL,
    &serprog::PROTOCOL,
    &stk500v1::PROTOCOL,
    &stk500v2::PROTOCOL,
    &stm32::PROTOCOL,
    &tommyprom::PROTOCOL,
    &uboot::PROTOCOL,
];

#[derive(Debug)]
pub struct Protocol {
    pub name: &'static str,
    pub summary: &'static str,
    pub device: Device,
    /// The usual settings. A user may change the rate.
    pub line: Line,
    /// Nothing but our own simulator has judged it.
    pub experimental: bool,
    pub options: &'static [OptionSpec],
    /// Makes a driver for one attempt, or refuses the chip or an option. It has no port yet.
    pub prepare: fn(Setup) -> Result<Box<dyn Driver>, Failure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Device {
    /// Its port is closed after each attempt, so that a test rig can use the console.
    Bootloader,
    /// Its port stays open between jobs, since opening resets many of them.
    Programmer,
}

pub struct Setup<'a> {
    /// It lists the protocol.
    pub chip: Arc<Chip>,
    /// Each is one of the protocol's, with a value of its kind.
    pub options: &'a Options,
    pub baud: u32,
}

pub fn find(name: &str) -> Result<&'static Protocol, Failure> {
    let named = ALL.iter().find(|protocol| protocol.name.eq_ignore_ascii_case(name.trim()));
    named.copied().ok_or_else(|| {
        let hint = suggest(name, ALL.iter().map(|protocol| protocol.name));
        let next_step = format!("{hint}`burnd protocols` lists the protocols.");
        Failure::new(Code::Usage, format!("`{name}` is not a protocol"), next_step)
    })
}

impl Protocol {
    pub fn driver(&self, setup: Setup) -> Result<Box<dyn Driver>, Failure> {
        setup.chip.facts::<toml::Table>(self.name)?;
        setup.options.check(self, Scope::Slot)?;
        (self.prepare)(setup)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chip::Catalogue;

    #[test]
    fn every_chip_suits_the_protocols_that_it_lists() {
        for chip in Catalogue::load(None).unwrap().chips() {
            for name in chip.protocols.keys() {
                let protocol = find(name).unwrap();
                let (options, baud) = (&Options::default(), protocol.line.baud);
                match protocol.driver(Setup { chip: chip.clone(), options, baud }) {
                    Ok(driver) => assert!(!driver.areas().is_empty(), "{} {name}", chip.name),
                    // It may need an option; a flawed entry is `config`.
                    Err(failure) => assert_eq!(failure.code, Code::Usage, "{failure}"),
                }
            }
        }
    }
}
