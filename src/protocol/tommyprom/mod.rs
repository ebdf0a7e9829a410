//! TommyPROM, an Arduino programmer for parallel memories: a text prompt, and XMODEM for data.

mod console;
mod firmware;
mod transfer;
mod vpp;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use self::firmware::{Family, Firmware, Method};
use self::vpp::Vpp;
use super::xmodem::BLOCK;
use super::{
    Area, Device, Driver, DriverError, Erase, Gaps, Identity, OptionSpec, Outcome, Protocol, Scope,
    Session, Setup, Value,
};
use crate::chip::Chip;
use crate::failure::{Code, Failure};
use crate::image::ranges;
use crate::link::{Line, sleep};

pub const PROTOCOL: Protocol = Protocol {
    name: "tommyprom",
    summary: "TommyPROM, an Arduino programmer for parallel EEPROMs, EPROMs and flash",
    device: Device::Programmer,
    line: Line::plain(115_200),
    experimental: false,
    options: &[
        OptionSpec {
            name: "lock",
            value: Value::Flag,
            scope: Scope::Job,
            help: "Turns the chip's software data protection on after writing; by default it stays off.",
        },
        OptionSpec {
            name: "vpp-prompt",
            value: Value::Flag,
            scope: Scope::Slot,
            help: "Asks the operator to switch a 27-series chip's programming voltage; on by default.",
        },
    ],
    prepare,
};

/// The firmware does not wait out the 10 ms write cycle that a protection code starts.
const PROTECTION_CYCLE: Duration = Duration::from_millis(20);
/// The most that one erase or blank check covers, since the board is silent until it is done.
const STRIDE: u64 = 0x2000;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Facts {
    /// It knows the lock and unlock codes. Any other chip would store them as data.
    #[serde(default)]
    data_protection: bool,
}

struct TommyProm {
    chip: Arc<Chip>,
    family: &'static Family,
    facts: Facts,
    firmware: Firmware,
    lock: bool,
    unlocked: bool,
    vpp: Vpp,
}

fn prepare(Setup { chip, options, .. }: Setup) -> Result<Box<dyn Driver>, Failure> {
    let (family, facts) = (Family::of(&chip)?, chip.facts::<Facts>(PROTOCOL.name)?);
    let lock = options.flag("lock").unwrap_or(false);
    if lock && !facts.data_protection {
        let cause = format!("the {} has no software data protection", chip.name);
        return Err(Failure::new(Code::Usage, cause, "Leave out the option `lock`."));
    }
    if chip.main().start != 0 || !chip.main().size.is_multiple_of(BLOCK as u64) {
        let cause = format!("tommyprom needs whole blocks of {BLOCK} bytes from address 0");
        let failure = Failure::new(Code::Config, cause, "Correct the chip's entry.");
        return Err(failure.within(&chip.name));
    }
    if let Method::Flash { sector } = family.method
        && ranges::pieces(chip.main().range(), sector).any(|s| chip.main().sector_at(s.start) != s)
    {
        let cause = format!("tommyprom erases this family in sectors of {sector} bytes");
        let failure = Failure::new(Code::Config, cause, "Correct the chip's entry.");
        return Err(failure.within(&chip.name));
    }
    let by_hand = family.method == Method::Eprom { switches_vpp: false };
    let prompts = by_hand && options.flag("vpp-prompt").unwrap_or(true);
    let vpp = if prompts { Vpp::Off } else { Vpp::Unattended };
    let firmware = Firmware::default();
    Ok(Box::new(TommyProm { chip, family, facts, firmware, lock, unlocked: false, vpp }))
}

/// Runs a command that is safe to repeat, until its answer holds one of `endings`.
fn run(session: &mut Session, line: &str, endings: &[&str]) -> Outcome<String> {
    let request = |session: &mut Session| {
        let answer = console::run(session.link, line)?;
        if !endings.iter().any(|ending| answer.contains(ending)) {
            return Err(DriverError::unexpected(line, "its outcome", answer.as_bytes()));
        }
        Ok(answer)
    };
    session.retrying(request, |session| console::attention(session.link).map(drop))
}

/// A mask ROM's chip selects may be active high or low. In its build, `U` tries them all.
fn select_rom(session: &mut Session) -> Outcome {
    const NONE: &str = "No valid CS";
    if run(session, "U", &["Setting CS bits", NONE])?.contains(NONE) {
        let cause = "no setting of the chip selects gives any data";
        return Err(Failure::new(Code::NoTarget, cause, "Insert or reseat the chip.").into());
    }
    Ok(())
}

impl TommyProm {
    fn protect(&mut self, session: &mut Session, on: bool) -> Outcome {
        let (letter, wanted) = if on { ('L', "the lock code") } else { ('U', "the unlock code") };
        let request = |session: &mut Session| {
            let line = console::command(session.link, letter, "")?;
            // Newer versions add the outcome; older ones end the sentence there.
            if !line.contains(wanted) || !(line.ends_with(": OK") || line.ends_with("mode.")) {
                return Err(DriverError::unexpected(&letter.to_string(), "OK", line.as_bytes()));
            }
            console::finish(session.link)
        };
        session.retrying(request, |session| console::attention(session.link).map(drop))?;
        sleep(PROTECTION_CYCLE);
        self.unlocked = !on;
        Ok(())
    }

    fn unlock(&mut self, session: &mut Session) -> Outcome {
        if self.facts.data_protection && !self.unlocked {
            self.protect(session, false)?;
        }
        Ok(())
    }

    /// The part of a failed block that the firmware got to. It stops after the first page whose
    /// last byte is wrong, and the rest must not count as bad cells.
    fn tried(
        &mut self,
        session: &mut Session,
        block: Range<u64>,
        wanted: &[u8],
    ) -> Outcome<Range<u64>> {
        let mut found = [0; BLOCK];
        self.vpp.remove(session)?;
        transfer::read(session, &self.firmware, block.start, &mut found)?;
        let paged = self.family.method == Method::Eeprom;
        let page = if paged { self.chip.main().page as usize } else { 1 };
        let mut ends = (page..BLOCK).step_by(page);
        let end = ends.find(|end| found.get(end - 1) != wanted.get(end - 1)).unwrap_or(BLOCK);
        Ok(block.start..block.start + end as u64)
    }

    fn owes_lock(&self) -> bool {
        self.lock && self.unlocked
    }
}

impl Driver for TommyProm {
    fn areas(&self) -> Vec<Area> {
        let erase = match self.family.method {
            Method::Eeprom => Erase::Implicit,
            Method::Flash { .. } => Erase::Sectors,
            Method::Eprom { .. } | Method::Rom => Erase::Impossible,
        };
        let mut whole = Area::whole(self.chip.main(), erase, Gaps::Keep);
        if self.family.method == Method::Rom {
            whole.writable = 0..0;
            whole.reserved_for = format!("the {} is read-only", self.chip.name);
        }
        // All of a block is programmed, padding too.
        vec![Area { write_unit: BLOCK as u64, request_cost: 4 * BLOCK as u64, ..whole }]
    }

    fn connect(&mut self, session: &mut Session) -> Outcome<Identity> {
        self.firmware = console::attention(session.link)?;
        // The heading has no checksum, so a refusal takes two readings.
        if self.family.admit(&self.firmware, &self.chip).is_err() {
            self.firmware = console::attention(session.link)?;
            self.family.admit(&self.firmware, &self.chip)?;
            session.retries += 1;
        }
        if self.family.method == Method::Rom {
            select_rom(session)?;
        }
        Ok(Identity { firmware: self.firmware.to_string(), id: None })
    }

    fn erase(&mut self, session: &mut Session, range: Range<u64>) -> Outcome {
        // An EEPROM has no erase command: blanks are written like any other data.
        if self.family.method == Method::Eeprom {
            return self.write(session, range.start, &self.chip.main().blank(range));
        }
        self.unlock(session)?;
        // The firmware's own erasing would miss a sector that is to stay blank, and the sector that
        // was written last.
        for part in ranges::pieces(range, STRIDE) {
            run(session, &format!("E{:x} {:x}", part.start, part.end - 1), &["OK"])?;
            session.advance((part.end - part.start) as usize)?;
        }
        Ok(())
    }

    /// A flash build erases each sector as it enters it. As calls ascend, all that this can cost is
    /// the unit that tested the socket, which is written again in its turn.
    fn write(&mut self, session: &mut Session, address: u64, data: &[u8]) -> Outcome {
        self.unlock(session)?;
        self.vpp.apply(session)?;
        let wait = match self.family.method {
            Method::Eprom { .. } => transfer::EPROM_BLOCK_WAIT,
            _ => transfer::BLOCK_WAIT,
        };
        match transfer::write(session, address, data, wait) {
            Err(DriverError::NotTaken(block)) => {
                let wanted = &data[(block.start - address) as usize..];
                Err(DriverError::NotTaken(self.tried(session, block, wanted)?))
            }
            outcome => outcome,
        }
    }

    fn read(&mut self, session: &mut Session, address: u64, data: &mut [u8]) -> Outcome {
        self.vpp.remove(session)?;
        // Ahead of the read-back, which then shows it if the chip has stored the code as data.
        if self.owes_lock() {
            self.protect(session, true)?;
        }
        transfer::read(session, &self.firmware, address, data)
    }

    fn finds_blank(&mut self, session: &mut Session, range: Range<u64>) -> Outcome<bool> {
        const BLANK: &str = "Block is erased";
        self.vpp.confirm_off(session)?;
        if !self.firmware.has_erase() {
            return Ok(false);
        }
        for part in ranges::pieces(range, STRIDE) {
            let line = format!("B{:x} {:x}", part.start, part.end - 1);
            if !run(session, &line, &[BLANK, "Block is not erased"])?.contains(BLANK) {
                return Ok(false);
            }
            session.advance(0)?;
        }
        Ok(true)
    }

    /// The socket is always powered. A failed write leaves the programming voltage and the lock.
    fn disconnect(&mut self, session: &mut Session, _start: bool) -> Outcome {
        self.vpp.leave(session);
        if self.owes_lock() {
            console::attention(session.link)?;
            self.protect(session, true)?;
        }
        Ok(())
    }
}
