//! Records between the host and the unit's RAM. They are based at 0 and have no gaps.

use std::io::Cursor;
use std::time::Duration;

use super::remote::{Pace, Remote, answer};
use crate::failure::Failure;
use crate::format::{self, Format, LineEnd, ReadOptions, WriteOptions};
use crate::image::Image;
use crate::link::sleep;
use crate::protocol::{DriverError, Outcome, Session};

/// No prompt says that the unit is ready for records. It needs at least 20 ms.
const READY: Duration = Duration::from_millis(50);

/// One of Data I/O's translation formats.
#[derive(Clone, Copy)]
pub struct Translation {
    code: u8,
    format: Format,
    address_bits: u8,
}

impl Translation {
    pub fn named(code: Option<&str>) -> Self {
        let (code, format, address_bits) = match code.map(str::trim) {
            Some("88") => (88, Format::Ihex, 20),
            Some("99") => (99, Format::Ihex, 32),
            Some("82") => (82, Format::Srec, 16),
            Some("87") => (87, Format::Srec, 24),
            Some("95") => (95, Format::Srec, 32),
            _ => (83, Format::Ihex, 16),
        };
        Translation { code, format, address_bits }
    }

    /// The bytes that it can address.
    pub fn reach(self) -> u64 {
        1 << self.address_bits
    }

    /// The leading 0 is the control code for plain XON/XOFF.
    pub fn select(self, remote: &Remote, session: &mut Session) -> Outcome {
        remote.order(session, &format!("0{}A", self.code), Pace::Quick)
    }

    pub fn download(self, remote: &Remote, session: &mut Session, ram: &[u8]) -> Outcome {
        let options = WriteOptions {
            address_bits: Some(self.address_bits),
            line_end: LineEnd::Crlf,
            ..WriteOptions::default()
        };
        let mut file = Vec::new();
        format::write(&mut file, &Image::contiguous(0, ram.to_vec()), self.format, &options)?;
        remote.send(session, "I")?;
        sleep(READY);
        session.link.discard()?;
        // No source says that a unit takes a count record, and the sum does its work.
        let is_count = |record: &[u8]| record.starts_with(b"S5") || record.starts_with(b"S6");
        for record in file.split_inclusive(|&byte| byte == b'\n').filter(|r| !is_count(r)) {
            // A unit that has given up takes further records for commands.
            if !session.link.settle(Duration::ZERO, Duration::ZERO)? {
                return Err(remote.complaint(session)?.into_error("I"));
            }
            session.advance(0)?;
            session.link.send(record)?;
        }
        let answer = answer("I", &remote.line(session, Pace::Slow)?)?;
        remote.conclude(session, "I", answer)
    }

    /// The block in RAM, which should have no more than `most` bytes.
    pub fn upload(self, remote: &Remote, session: &mut Session, most: usize) -> Outcome<Vec<u8>> {
        remote.send(session, "O")?;
        let mut file = Vec::new();
        let mut line = remote.line(session, Pace::Slow)?;
        while matches!(line.first(), Some(b':' | b'S')) {
            file.extend(line.iter().chain(b"\n"));
            // Enough for a record to each byte.
            if file.len() > most * 20 + 1024 {
                return Err(DriverError::Garbled("`O` sent more than the block".into()));
            }
            line = remote.line(session, Pace::Quick)?;
        }
        remote.conclude(session, "O", answer("O", &line)?)?;
        let options = ReadOptions { format: Some(self.format), ..ReadOptions::default() };
        let image = format::read("the unit's records", Cursor::new(file), &options)
            .map_err(|error| DriverError::Garbled(Failure::from(error).message))?
            .image;
        let ram = image.slice(0..image.len()).map(<[u8]>::to_vec);
        ram.ok_or_else(|| DriverError::Garbled("`O` sent records that leave a gap".into()))
    }
}
