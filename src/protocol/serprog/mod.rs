//! serprog, flashrom's serial protocol: a bridge to a bus, over which go the chip's own commands.

mod bridge;
mod jedec;
mod spi;

use std::ops::Range;
use std::time::Duration;

use serde::Deserialize;

use self::bridge::{Bridge, Needs, Request};
use self::jedec::Jedec;
use self::spi::Spi;
use super::{
    Area, Device, Driver, DriverError, Erase, Gaps, Identity, OptionSpec, Outcome, Protocol,
    REFLASH, Scope, Session, Setup, Value,
};
use crate::chip::Region;
use crate::failure::{Code, Failure};
use crate::image::ranges;
use crate::link::{Deadline, Line};
use crate::text::span;

pub const PROTOCOL: Protocol = Protocol {
    name: "serprog",
    summary: "flashrom's serial protocol, for SPI NOR and parallel JEDEC flash",
    device: Device::Programmer,
    line: Line::plain(115_200),
    experimental: false,
    options: &[
        REFLASH,
        OptionSpec {
            name: "unprotect",
            value: Value::Flag,
            scope: Scope::Job,
            help: "Clears an SPI chip's block protection; by default a protected chip is refused.",
        },
        OptionSpec {
            name: "spi-hz",
            value: Value::Number,
            scope: Scope::Slot,
            help: "The highest SPI clock, in Hz; by default the programmer's own.",
        },
    ],
    prepare,
};

/// How long a chip may stay busy, and as much again for each 64 KiB that it erases.
const BUSY_WAIT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Facts {
    /// Where the two writes go that open a parallel chip's commands.
    unlock: Option<[u64; 2]>,
}

/// A family's command set.
trait Commands {
    fn needs(&self) -> Needs;
    fn id(&self) -> Vec<Request>;
    fn read(&self, address: u64, count: usize) -> Request;
    fn is_busy(&self, bridge: &Bridge, session: &mut Session) -> Outcome<bool>;
    /// `program` stays between multiples of this.
    fn program_size(&self, bridge: &Bridge) -> u64;
    fn program(&self, address: u64, data: &[u8]) -> Vec<Request>;
    /// The biggest erase that fits the start of `range`, and where it ends.
    fn erase(&self, range: Range<u64>) -> (u64, Vec<Request>);
    fn check_protection(&self, bridge: &Bridge, s: &mut Session, range: Range<u64>) -> Outcome;
    /// What would clear the chip's protection, if there is any to clear.
    fn unprotect(&self, bridge: &Bridge, session: &mut Session) -> Outcome<Vec<Request>>;
}

struct Serprog {
    region: Region,
    commands: Box<dyn Commands>,
    bridge: Bridge,
    spi_hz: Option<u32>,
    unprotect: bool,
    has_erased: bool,
}

fn prepare(Setup { chip, options, .. }: Setup) -> Result<Box<dyn Driver>, Failure> {
    let (region, facts) = (chip.main().clone(), chip.facts::<Facts>(PROTOCOL.name)?);
    let flawed = |cause: &str| {
        Err(Failure::new(Code::Config, cause, "Correct the chip's entry.").within(&chip.name))
    };
    if region.start != 0 || region.size > 1 << 24 || region.word_bytes != 1 {
        return flawed("serprog needs at most 16 MiB of bytes, from address 0");
    }
    let jedec = |program_us, has_sector_protection| {
        let unlock = facts.unlock.unwrap_or([0x5555, 0x2AAA]);
        Box::new(Jedec { region: region.clone(), unlock, program_us, has_sector_protection })
    };
    let commands: Box<dyn Commands> = match chip.family.as_str() {
        "25" => Box::new(Spi(region.clone())),
        "39sf" => jedec(20, false),
        "29f" => jedec(300, true),
        _ => return flawed("serprog drives only the families 25, 39sf and 29f"),
    };
    let spi_hz = options.number("spi-hz").map(|hz| u32::try_from(hz).unwrap_or(u32::MAX));
    if spi_hz == Some(0) {
        return Err(Failure::new(Code::Usage, "the option `spi-hz` is 0", "Give a rate in Hz."));
    }
    Ok(Box::new(Serprog {
        region,
        commands,
        bridge: Bridge::default(),
        spi_hz: spi_hz.filter(|_| !chip.parallel),
        unprotect: options.flag("unprotect").unwrap_or(false),
        has_erased: false,
    }))
}

fn protected(cause: String, next_step: &str) -> DriverError {
    Failure::new(Code::Protocol, cause, next_step).into()
}

impl Serprog {
    fn await_chip(&self, session: &mut Session, erasing: u64) -> Outcome {
        let deadline = Deadline::after(BUSY_WAIT * (1 + (erasing >> 16) as u32));
        // The time is taken first, so that a host that was held up looks once more.
        while let (late, true) =
            (deadline.has_passed(), self.commands.is_busy(&self.bridge, session)?)
        {
            if late {
                let next_step = "Reseat the chip and check its supply, or take another.";
                return Err(Failure::new(Code::Protocol, "the chip stays busy", next_step).into());
            }
        }
        Ok(())
    }

    /// Sends a command that changes the chip, and waits for its end. Returns false if the line
    /// failed on the way, when the caller must see whether it took.
    ///
    /// It is never repeated. Damaged, it may have hit another address, and a pass would hide that.
    fn change(&self, session: &mut Session, requests: &[Request], erasing: u64) -> Outcome<bool> {
        let sent = self.bridge.exchange(session.link, requests);
        let answered = sent.is_ok();
        match sent {
            Err(error) if error.is_transient() => {
                session.retries += 1;
                self.bridge.recover(session).map_err(|_| error)?;
            }
            sent => drop(sent?),
        }
        self.await_chip(session, erasing).map(|()| answered)
    }

    /// Fails unless the chip holds `wanted`, after a command to `verb` it.
    fn confirm(&self, session: &mut Session, verb: &str, address: u64, wanted: &[u8]) -> Outcome {
        let reads = ranges::pieces(0..wanted.len() as u64, self.bridge.longest_read as u64)
            .map(|at| self.commands.read(address + at.start, (at.end - at.start) as usize));
        let found = self.bridge.ask_surely(session, &reads.collect::<Vec<_>>())?;
        let mut cells = (address..).zip(wanted.iter().zip(&found));
        let Some((at, (wanted, found))) = cells.find(|(_, (wanted, found))| wanted != found) else {
            return Ok(());
        };
        let cause = format!("0x{at:04X} reads 0x{found:02X}, not 0x{wanted:02X}, after {verb}");
        let next_step = "Check the chip, its write protection and the cable. \
            A damaged command may have changed bytes outside the image.";
        Err(Failure::new(Code::Mismatch, cause, next_step).into())
    }

    /// Makes sure that a cell is not blank, so that an erase that goes astray is noticed.
    fn mark(&self, session: &mut Session, address: u64) -> Outcome {
        if self.bridge.ask_surely(session, &[self.commands.read(address, 1)])? != [0xFF] {
            return Ok(());
        }
        self.change(session, &self.commands.program(address, &[0]), 0)?;
        self.confirm(session, "a test write", address, &[0])
    }
}

impl Driver for Serprog {
    fn areas(&self) -> Vec<Area> {
        vec![Area::whole(&self.region, Erase::Sectors, Gaps::Keep)]
    }

    fn connect(&mut self, session: &mut Session) -> Outcome<Identity> {
        let firmware = self.bridge.open(session, &self.commands.needs(), self.spi_hz)?;
        // A chip that is still erasing for the last host gives no id.
        self.await_chip(session, 0)?;
        let id = self.bridge.ask_surely(session, &self.commands.id())?;
        let id = id.iter().fold(0, |id, &byte| id << 8 | u32::from(byte));
        Ok(Identity { firmware, id: Some(id) })
    }

    fn erase(&mut self, session: &mut Session, mut range: Range<u64>) -> Outcome {
        if std::mem::take(&mut self.unprotect) {
            let requests = self.commands.unprotect(&self.bridge, session)?;
            self.change(session, &requests, 0)?;
            self.commands.check_protection(&self.bridge, session, range.clone())?;
            if !requests.is_empty() {
                session.warn("block protection was cleared, and stays off");
            }
        }
        self.commands.check_protection(&self.bridge, session, range.clone())?;
        self.has_erased = true;
        while !range.is_empty() {
            let (end, requests) = self.commands.erase(range.clone());
            let length = end - range.start;
            self.mark(session, end - 1)?;
            self.change(session, &requests, length)?;
            let verb = format!("erasing {}", span(&(range.start..end)));
            self.confirm(session, &verb, end - 1, &[0xFF])?;
            session.advance(length as usize)?;
            range.start = end;
        }
        Ok(())
    }

    fn write(&mut self, session: &mut Session, address: u64, data: &[u8]) -> Outcome {
        let size = self.commands.program_size(&self.bridge);
        for piece in ranges::pieces(address..address + data.len() as u64, size) {
            let bytes = &data[(piece.start - address) as usize..(piece.end - address) as usize];
            if bytes.iter().any(|&byte| byte != 0xFF) {
                let answered =
                    self.change(session, &self.commands.program(piece.start, bytes), 0)?;
                // A lone byte tests the socket and is written again, so the read-back won't judge it.
                if !answered || data.len() == 1 {
                    self.confirm(session, "writing", piece.start, bytes)?;
                }
            }
            session.advance(bytes.len())?;
        }
        Ok(())
    }

    fn read(&mut self, session: &mut Session, address: u64, data: &mut [u8]) -> Outcome {
        let size = self.bridge.longest_read;
        for (address, piece) in (address..).step_by(size).zip(data.chunks_mut(size)) {
            let request = [self.commands.read(address, piece.len())];
            let mut found = self.bridge.ask(session, &request)?;
            // A damaged opcode or address can read as blank, which `burn` believes at once.
            let has_blank = found.chunks(128).any(|run| run.iter().all(|&byte| byte == 0xFF));
            if !self.has_erased && has_blank && self.bridge.ask(session, &request)? != found {
                session.retries += 1;
                found = self.bridge.ask_surely(session, &request)?;
            }
            piece.copy_from_slice(&found);
            session.advance(piece.len())?;
        }
        Ok(())
    }

    fn disconnect(&mut self, session: &mut Session, _start: bool) -> Outcome {
        self.bridge.close(session)
    }
}
