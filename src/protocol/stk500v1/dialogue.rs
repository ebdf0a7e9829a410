//! The commands of Atmel's note AVR061 that the bootloaders know, and how to stay in step.
//!
//! The UART holds three bytes and is not read during a blink or a page write, so nothing is sent
//! until the last exchange has been answered or is overdue.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use crate::link::{Deadline, Link, LinkError, sleep};
use crate::protocol::{DriverError, Outcome, Session};

const GET_SYNC: u8 = 0x30;
const GET_PARAMETER: u8 = 0x41;
const LEAVE_PROGMODE: u8 = 0x51;
const LOAD_ADDRESS: u8 = 0x55;
const PROG_PAGE: u8 = 0x64;
const READ_PAGE: u8 = 0x74;
const READ_SIGN: u8 = 0x75;
const SW_MAJOR: u8 = 0x81;
const SW_MINOR: u8 = 0x82;
/// Ends every command.
const EOP: u8 = 0x20;
const INSYNC: u8 = 0x14;
const OK: u8 = 0x10;
const ACK: [u8; 2] = [INSYNC, OK];

/// The chip hears nothing for 65 ms after a reset. The bootloader's blink hides this wait.
const START_UP: Duration = Duration::from_millis(100);
/// A line is quiet after this: an FTDI adapter holds bytes back for 16 ms.
const QUIET: Duration = Duration::from_millis(40);
const EEPROM_BYTE_TIME: Duration = Duration::from_millis(4);
const CONNECT_TRIES: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Memory {
    Flash = b'F',
    Eeprom = b'E',
}

/// Major and minor. ATmegaBOOT is 1.x, and Optiboot's first release gave 3.3.
#[derive(Clone, Copy)]
pub struct Version(u8, u8);

impl Version {
    pub fn is_optiboot(self) -> bool {
        self.0 >= 3
    }

    /// Other versions lack EEPROM, or may have been built without it, or address it otherwise.
    pub fn has_eeprom(self) -> bool {
        matches!(self, Version(1, 16))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = match self.0 {
            1 => "ATmegaBOOT",
            _ if self.is_optiboot() => "Optiboot",
            _ => "STK500",
        };
        write!(f, "{name} {}.{}", self.0, self.1)
    }
}

pub struct Dialogue {
    timeout: Duration,
    /// The bootloader's version and signature, once it has answered.
    met: Option<(Version, u32)>,
}

impl Dialogue {
    pub fn new(timeout: Duration) -> Self {
        Dialogue { timeout, met: None }
    }

    pub fn version(&self) -> Option<Version> {
        self.met.map(|(version, _)| version)
    }

    /// Resets the board, and returns the bootloader's version and signature.
    pub fn open(&mut self, session: &mut Session) -> Outcome<(Version, u32)> {
        let mut heard = None;
        for attempt in 0..CONNECT_TRIES {
            session.advance(0)?;
            let link = &mut *session.link;
            // Every other try goes without a reset, for a board that is slow to start.
            let fresh = (attempt % 2 == 0 && reset(link)?) || attempt == 0;
            let in_step = if fresh { self.sync(link) } else { self.nudge(link) };
            match in_step.and_then(|()| self.introduce(link)) {
                Ok(met) => {
                    session.retries += attempt;
                    return Ok(*self.met.insert(met));
                }
                Err(DriverError::Link(LinkError::Timeout(bytes))) if bytes.is_empty() => {}
                Err(error) if error.is_transient() => heard = heard.or(Some(error)),
                Err(error) => return Err(error),
            }
        }
        Err(heard.unwrap_or(LinkError::Timeout(Vec::new()).into()))
    }

    pub fn read(&self, session: &mut Session, from: Memory, span: Range<u64>) -> Outcome<Vec<u8>> {
        // Addresses count words, even in EEPROM.
        let skip = (span.start % 2) as usize;
        let count = (span.end.next_multiple_of(2) - span.start) as usize + skip;
        let request = page_request(READ_PAGE, from, span.start, count, &[]);
        let bytes = self.transfer(session, "READ_PAGE", &request, count, self.timeout)?;
        Ok(bytes[skip..][..(span.end - span.start) as usize].to_vec())
    }

    pub fn write(&self, session: &mut Session, to: Memory, offset: u64, data: &[u8]) -> Outcome {
        let request = page_request(PROG_PAGE, to, offset, data.len(), data);
        let slow_bytes = if to == Memory::Eeprom { data.len() as u32 } else { 0 };
        let wait = self.timeout + EEPROM_BYTE_TIME * slow_bytes;
        self.transfer(session, "PROG_PAGE", &request, 0, wait).map(drop)
    }

    pub fn leave(&self, session: &mut Session) -> Outcome {
        if self.met.is_none() {
            return Ok(());
        }
        match self.ask(session.link, "LEAVE_PROGMODE", &[LEAVE_PROGMODE, EOP]) {
            // A bootloader that missed it leaves by itself.
            Err(error) if error.is_transient() => Ok(()),
            outcome => outcome.map(|[]| ()),
        }
    }

    /// Sends an address and a page command together, and returns the `count` bytes of the answer.
    fn transfer(
        &self,
        session: &mut Session,
        name: &str,
        request: &[u8],
        count: usize,
        wait: Duration,
    ) -> Outcome<Vec<u8>> {
        let addressed = std::cell::Cell::new(false);
        session.retrying(
            |Session { link, .. }| {
                addressed.set(false);
                link.send(request)?;
                answer(link, "LOAD_ADDRESS", 0, self.timeout)?;
                addressed.set(true);
                answer(link, name, count, wait)
            },
            |session| self.recover(session.link, addressed.get()),
        )
    }

    /// Gets back in step after a failed transfer: by talking if possible, else by a reset.
    fn recover(&self, link: &mut Link, addressed: bool) -> Outcome {
        let heard = link.byte(Duration::ZERO).is_ok();
        link.settle(QUIET, self.timeout)?;
        let talked = match self.version().is_some_and(Version::is_optiboot) {
            // This may finish a spoilt page, which is safe only at the address to be written again.
            true if addressed => self.nudge(link),
            true => self.sync(link),
            // ATmegaBOOT drops a command that ends wrongly. It must not finish one that is a byte
            // short: had that byte been the memory type, EEPROM data would go to flash.
            false if addressed && !heard => {
                link.send(&[GET_SYNC])?;
                self.sync(link).or_else(|_| self.sync(link))
            }
            false => self.sync(link),
        };
        match talked.and_then(|()| self.recognise(link)) {
            Err(error) if error.is_transient() && reset(link)? => {
                self.sync(link).and_then(|()| self.recognise(link))
            }
            outcome => outcome,
        }
    }

    fn sync(&self, link: &mut Link) -> Outcome {
        link.send(&[GET_SYNC, EOP])?;
        skip_to(link, "GET_SYNC", &ACK, self.timeout)
    }

    /// Ends a command that may be a byte short, at which a `GET_SYNC` would make Optiboot leave.
    ///
    /// It takes two `EOP`s for an empty command, so it answers either the first or the second.
    fn nudge(&self, link: &mut Link) -> Outcome {
        // Twice, since the first answer may be a late one to something else.
        for _ in 0..2 {
            let mut eop = || {
                link.send(&[EOP])?;
                skip_to(link, "GET_SYNC", &ACK, self.timeout / 4)
            };
            if eop().or_else(|_| eop()).is_err() {
                self.sync(link)?;
                return Ok(link.settle(QUIET, self.timeout).map(drop)?);
            }
            link.settle(QUIET, self.timeout)?;
        }
        Ok(())
    }

    fn introduce(&self, link: &mut Link) -> Outcome<(Version, u32)> {
        let [maker, size, part] = self.ask(link, "READ_SIGN", &[READ_SIGN, EOP])?;
        let [major] = self.ask(link, "GET_PARAMETER", &[GET_PARAMETER, SW_MAJOR, EOP])?;
        let [minor] = self.ask(link, "GET_PARAMETER", &[GET_PARAMETER, SW_MINOR, EOP])?;
        Ok((Version(major, minor), u32::from_be_bytes([0, maker, size, part])))
    }

    /// Asks for the signature again. Answers come in order, so no late one can follow this one.
    fn recognise(&self, link: &mut Link) -> Outcome {
        let [_, maker, size, part] = self.met.map_or(0, |(_, id)| id).to_be_bytes();
        link.send(&[READ_SIGN, EOP])?;
        skip_to(link, "READ_SIGN", &[INSYNC, maker, size, part, OK], self.timeout)
    }

    fn ask<const N: usize>(&self, link: &mut Link, name: &str, request: &[u8]) -> Outcome<[u8; N]> {
        link.send(request)?;
        let bytes = answer(link, name, N, self.timeout)?;
        Ok(std::array::from_fn(|index| bytes[index]))
    }
}

/// Returns false if the port has no modem lines.
fn reset(link: &mut Link) -> Outcome<bool> {
    let pulsed = link.reset_arduino()?;
    // Without modem lines, opening the port may itself have reset the board.
    sleep(START_UP);
    link.discard()?;
    Ok(pulsed)
}

fn page_request(command: u8, memory: Memory, offset: u64, count: usize, data: &[u8]) -> Vec<u8> {
    let (word, count) = (((offset / 2) as u16).to_le_bytes(), (count as u16).to_be_bytes());
    [&[LOAD_ADDRESS][..], &word, &[EOP, command], &count, &[memory as u8], data, &[EOP]].concat()
}

/// Reads `count` bytes between `INSYNC` and `OK`.
fn answer(link: &mut Link, name: &str, count: usize, wait: Duration) -> Outcome<Vec<u8>> {
    let mut bytes = vec![0; count + 2];
    link.receive(&mut bytes, wait)?;
    match bytes.as_slice() {
        [INSYNC, body @ .., OK] => Ok(body.to_vec()),
        _ => Err(DriverError::unexpected(name, "INSYNC to OK", &bytes)),
    }
}

/// Reads past a program's chatter and past stale answers, up to and including `wanted`.
fn skip_to(link: &mut Link, name: &str, wanted: &[u8], wait: Duration) -> Outcome {
    let (deadline, mut seen) = (Deadline::after(wait), Vec::new());
    // A page of stale data may be waiting even when the time is up.
    while !deadline.has_passed() || seen.len() < 512 {
        match link.byte(deadline.left()) {
            Ok(byte) => seen.push(byte),
            Err(LinkError::Timeout(_)) if !seen.is_empty() => break,
            Err(error) => return Err(error.into()),
        }
        if seen.ends_with(wanted) {
            return Ok(());
        }
    }
    Err(DriverError::unexpected(name, crate::text::reply(wanted), &seen))
}
