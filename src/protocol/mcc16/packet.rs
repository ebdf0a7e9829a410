//! Requests and replies. Callers give image addresses; the wire has half of each.

use std::ops::Range;
use std::time::Duration;

use crate::failure::{Code, Failure};
use crate::link::LinkError;
use crate::protocol::{DriverError, Outcome, Session};

pub const HEADER: usize = 11;
const KEY: u32 = 0x00AA_0055;
const DONE: u8 = 0x01;
const UNKNOWN_COMMAND: u8 = 0xFF;
const BAD_ADDRESS: u8 = 0xFE;
const BAD_LENGTH: u8 = 0xFD;
const CHECK_FAILED: u8 = 0xFC;
/// No command, no valid address, and data that programs no bit.
const FILLER: u8 = 0xFF;
/// The packet size of a usual build, for use until the device has told its own.
const USUAL_PACKET: usize = 256;
const MOST_CHATTER: usize = 4096;
const QUIET: Duration = Duration::from_millis(100);
/// Several times what a page takes to erase.
const PAGE_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Command {
    ReadVersion = 0x00,
    ReadFlash = 0x01,
    WriteFlash = 0x02,
    EraseFlash = 0x03,
    ResetDevice = 0x09,
    SelfVerify = 0x0A,
    GetMemoryAddressRange = 0x0B,
}

/// What a bootloader says of itself, in image bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Build {
    pub version: u16,
    pub packet: usize,
    pub page: u64,
    pub write_unit: u64,
    pub range: Range<u64>,
}

#[derive(Clone, Copy)]
pub struct Packets {
    pub wait: Duration,
    pub largest: usize,
}

fn header(command: Command, length: usize, address: u64) -> Vec<u8> {
    let key = if matches!(command, Command::WriteFlash | Command::EraseFlash) { KEY } else { 0 };
    let (length, address) = ((length as u16).to_le_bytes(), ((address / 2) as u32).to_le_bytes());
    [&[command as u8][..], &length, &key.to_le_bytes(), &address].concat()
}

/// Filler that is safe as a write's length too. One of 0xFFF5 or more overflows the bootloader's
/// check, and it would then take 64 KiB into its buffer.
fn filler(count: usize) -> Vec<u8> {
    (0..count).map(|index| if index < 2 { FILLER - 1 } else { FILLER }).collect()
}

impl Packets {
    pub fn new(wait: Duration) -> Self {
        Packets { wait, largest: USUAL_PACKET }
    }

    /// Asks twice, since nothing else would show a damaged size or address.
    pub fn greet(self, session: &mut Session) -> Outcome<Build> {
        // Filler goes first: a version request is all zeros, which an unfinished write would burn.
        session.link.discard()?;
        session.link.send(&filler(HEADER))?;
        session.link.until(&filler(HEADER), MOST_CHATTER, self.wait)?;
        session.link.byte(self.wait)?;
        let build = self.describe(session)?;
        if build != self.describe(session)? {
            return Err(DriverError::Garbled("the bootloader's sizes differ each time".into()));
        }
        Ok(build)
    }

    fn describe(self, session: &mut Session) -> Outcome<Build> {
        let request = header(Command::ReadVersion, 0, 0);
        session.link.send(&request)?;
        let reply: [u8; HEADER + 26] = session.link.array(self.wait)?;
        if reply[..HEADER] != request {
            return Err(DriverError::unexpected("ReadVersion", "its echo", &reply));
        }
        let field = |at: usize| u16::from_le_bytes([reply[HEADER + at], reply[HEADER + at + 1]]);
        self.order(session, Command::GetMemoryAddressRange, 0, 0, &[])?;
        let mut address = || session.link.array(self.wait).map(u32::from_le_bytes).map(u64::from);
        let (first, last) = (address()?, address()?);
        Ok(Build {
            version: field(0),
            packet: field(2).into(),
            page: u64::from(field(10)) * 2,
            write_unit: field(12).into(),
            range: first * 2..(last + 2) * 2,
        })
    }

    /// The receiver has no timeout, so it is in step only just after it has answered.
    pub fn resync(self, session: &mut Session) -> Outcome {
        session.link.send(&filler(self.largest))?;
        let backlog = session.link.line().wire_time(self.largest);
        session.link.settle(QUIET + backlog, self.wait + backlog * 2)?;
        for _ in 0..HEADER {
            session.link.send(&[FILLER])?;
            match session.link.array::<{ HEADER + 1 }>(QUIET) {
                Err(LinkError::Timeout(_)) => {}
                reply => return Ok(reply.map(drop)?),
            }
        }
        Err(LinkError::Timeout(Vec::new()).into())
    }

    pub fn read(self, session: &mut Session, address: u64, data: &mut [u8]) -> Outcome {
        let request = |session: &mut Session| {
            self.order(session, Command::ReadFlash, data.len(), address, &[])?;
            Ok(session.link.receive(data, self.wait)?)
        };
        session.retrying(request, |session| self.resync(session))
    }

    /// Whether the build has the read command, which is an option of the generator.
    pub fn can_read(self, session: &mut Session, address: u64) -> Outcome<bool> {
        let request = |session: &mut Session| match self.exchange(
            session,
            Command::ReadFlash,
            4,
            address,
            &[],
        )? {
            UNKNOWN_COMMAND => Ok(false),
            DONE => Ok(session.link.array::<4>(self.wait).map(|_| true)?),
            status => Err(refusal(Command::ReadFlash, address, status)),
        };
        session.retrying(request, |session| self.resync(session))
    }

    pub fn write(self, session: &mut Session, address: u64, data: &[u8]) -> Outcome {
        self.order(session, Command::WriteFlash, data.len(), address, data)
    }

    pub fn erase(self, session: &mut Session, address: u64, pages: u16) -> Outcome {
        let patient = Packets { wait: self.wait + PAGE_WAIT * pages.into(), ..self };
        patient.order(session, Command::EraseFlash, pages.into(), address, &[])
    }

    /// Whether the bootloader would start the application.
    pub fn accepts_application(self, session: &mut Session) -> Outcome<bool> {
        let request =
            |session: &mut Session| match self.exchange(session, Command::SelfVerify, 0, 0, &[])? {
                DONE | UNKNOWN_COMMAND => Ok(true),
                CHECK_FAILED => Ok(false),
                status => Err(refusal(Command::SelfVerify, 0, status)),
            };
        session.retrying(request, |session| self.resync(session))
    }

    pub fn reset(self, session: &mut Session) -> Outcome {
        self.order(session, Command::ResetDevice, 0, 0, &[])
    }

    fn order(
        self,
        session: &mut Session,
        command: Command,
        length: usize,
        address: u64,
        data: &[u8],
    ) -> Outcome {
        match self.exchange(session, command, length, address, data)? {
            DONE => Ok(()),
            status => Err(refusal(command, address, status)),
        }
    }

    /// Gives the status. The echo of the header is the only sign of a damaged request.
    fn exchange(
        self,
        session: &mut Session,
        command: Command,
        length: usize,
        address: u64,
        data: &[u8],
    ) -> Outcome<u8> {
        let request = header(command, length, address);
        session.link.send(&[&request, data].concat())?;
        let reply: [u8; HEADER + 1] = session.link.array(self.wait)?;
        let status = reply[HEADER];
        let own_length = status != DONE || command == Command::GetMemoryAddressRange;
        let echoes = |part: Range<usize>| reply[part.clone()] == request[part];
        if echoes(0..1) && (own_length || echoes(1..3)) && echoes(3..HEADER) {
            return Ok(status);
        }
        Err(DriverError::unexpected(&format!("{command:?}"), "its echo", &reply))
    }
}

fn refusal(command: Command, address: u64, status: u8) -> DriverError {
    let reason = match status {
        UNKNOWN_COMMAND => "it has no such command",
        BAD_ADDRESS => "bad address",
        BAD_LENGTH => "bad length",
        _ => return DriverError::unexpected(&format!("{command:?}"), "a status", &[status]),
    };
    let cause = format!("the bootloader refused {command:?} at 0x{address:04X}: {reason}");
    let next_step = "Check how it was built. Some builds refuse the last page of their own range.";
    Failure::new(Code::Protocol, cause, next_step).into()
}
