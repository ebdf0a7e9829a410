//! The line to a device. No call waits without a deadline, and none waits for output to drain.

pub mod adapters;
mod address;
mod clock;
mod error;
mod reset;
mod rfc2217;
mod sequence;
mod serial;
#[cfg(test)]
pub mod tape;
mod tcp;
mod telnet;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

pub use address::Address;
pub use clock::sleep;
pub use error::LinkError;
pub use reset::{Signal, Step};
pub use sequence::Sequences;

use crate::failure::Failure;

/// How long a port may refuse output, beyond the time that the bytes take on the wire.
const SEND_WAIT: Duration = Duration::from_secs(5);

/// The character format. There are always eight data bits and one stop bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    pub baud: u32,
    pub even_parity: bool,
    pub xon_xoff: bool,
}

impl Line {
    /// No parity and no flow control.
    pub const fn plain(baud: u32) -> Self {
        Line { baud, even_parity: false, xon_xoff: false }
    }

    /// An adapter that cannot make a rate takes another without a word. A UART bears about 3%.
    fn check_baud(&self, actual: u32) -> Result<(), LinkError> {
        if actual.abs_diff(self.baud) > self.baud / 32 {
            return Err(LinkError::Unusable(format!(
                "it runs at {actual}, not {} baud",
                self.baud
            )));
        }
        Ok(())
    }

    pub fn wire_time(&self, bytes: usize) -> Duration {
        let bits = bytes as u64 * (10 + u64::from(self.even_parity));
        Duration::from_micros(bits * 1_000_000 / u64::from(self.baud.max(1)))
    }
}

/// One limit for an exchange of several calls, so that a device that trickles cannot outlast it.
#[derive(Clone, Copy, Debug)]
pub struct Deadline(Instant);

impl Deadline {
    pub fn after(wait: Duration) -> Self {
        Deadline(clock::now() + wait)
    }

    pub fn left(self) -> Duration {
        self.0.saturating_duration_since(clock::now())
    }

    pub fn has_passed(self) -> bool {
        self.left().is_zero()
    }
}

/// What carries the bytes.
trait Transport: Send {
    /// Reads what has arrived, waiting until `deadline` for the first byte. Zero means none came.
    fn read(&mut self, buffer: &mut [u8], deadline: Deadline) -> Result<usize, LinkError>;
    fn write(&mut self, bytes: &[u8], deadline: Deadline) -> Result<(), LinkError>;
    /// Returns false if the port has no such line.
    fn signal(&mut self, signal: Signal, asserted: bool) -> Result<bool, LinkError>;
}

/// An open port. Each `wait` is the device's own time: the link adds the time on the wire.
pub struct Link {
    transport: Box<dyn Transport>,
    line: Line,
    input: VecDeque<u8>,
    /// When the last byte sent will have left the port.
    sent_by: Instant,
    sequences: Sequences,
    /// Whether the entry sequence moved a modem line, until something is sent after it.
    entered: Option<bool>,
}

impl Link {
    /// Opens a local port or a URL.
    pub fn open(port: &str, line: Line, sequences: Sequences) -> Result<Link, Failure> {
        #[cfg(test)]
        if let Some(transport) = tape::open(port, line) {
            return Ok(Link { sequences, ..Link::over(transport?, line) });
        }
        let transport = match Address::parse(port)? {
            Some(address) => tcp::open(&address, line)?,
            None => {
                adapters::refuse_twins(port)?;
                Box::new(serial::Serial::open(port, line)?)
            }
        };
        Ok(Link { sequences, ..Link::over(transport, line) })
    }

    fn over(transport: Box<dyn Transport>, line: Line) -> Link {
        Link {
            transport,
            line,
            input: VecDeque::new(),
            sent_by: clock::now(),
            sequences: Sequences::default(),
            entered: None,
        }
    }

    pub fn line(&self) -> Line {
        self.line
    }

    pub fn send(&mut self, bytes: &[u8]) -> Result<(), LinkError> {
        self.entered = None;
        // USB devices may run far above the nominal rate, so a backlog is not believed for long.
        let now = clock::now();
        let backlog = self.sent_by.saturating_duration_since(now).min(self.line.wire_time(4096));
        self.sent_by = now + backlog + self.line.wire_time(bytes.len());
        self.transport.write(bytes, Deadline(self.sent_by + SEND_WAIT))
    }

    /// Fills `buffer`. After a timeout, the bytes that did arrive are still there to be read.
    pub fn receive(&mut self, buffer: &mut [u8], wait: Duration) -> Result<(), LinkError> {
        let (count, deadline) = (buffer.len(), self.deadline(wait, buffer.len()));
        while self.input.len() < count {
            self.gather(deadline)?;
        }
        buffer.iter_mut().zip(self.input.drain(..count)).for_each(|(slot, byte)| *slot = byte);
        Ok(())
    }

    pub fn array<const N: usize>(&mut self, wait: Duration) -> Result<[u8; N], LinkError> {
        let mut bytes = [0; N];
        self.receive(&mut bytes, wait).map(|()| bytes)
    }

    pub fn byte(&mut self, wait: Duration) -> Result<u8, LinkError> {
        self.array(wait).map(|[byte]| byte)
    }

    /// Reads up to and including `end`, which must come within `most` bytes.
    pub fn until(&mut self, end: &[u8], most: usize, wait: Duration) -> Result<Vec<u8>, LinkError> {
        let (first_by, mut from) = (self.deadline(wait, 1), 0);
        loop {
            let input = self.input.make_contiguous();
            if let Some(at) = memchr::memmem::find(&input[from..input.len().min(most)], end) {
                return Ok(self.input.drain(..from + at + end.len()).collect());
            } else if input.len() >= most {
                return Err(LinkError::Endless(self.input.drain(..most).collect()));
            }
            // Searching it all again would take quadratic time over an answer that trickles.
            from = input.len().saturating_sub(end.len());
            self.gather(Deadline(first_by.0 + self.line.wire_time(self.input.len())))?;
        }
    }

    /// Drops what has arrived so far.
    pub fn discard(&mut self) -> Result<(), LinkError> {
        self.settle(Duration::ZERO, Duration::from_millis(100)).map(drop)
    }

    /// Drops input until none has come for `quiet`. Returns false if it still comes after `most`.
    pub fn settle(&mut self, quiet: Duration, most: Duration) -> Result<bool, LinkError> {
        self.input.clear();
        let limit = Deadline::after(most);
        while self.transport.read(&mut [0; 1024], Deadline::after(quiet))? > 0 {
            if limit.has_passed() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn deadline(&self, wait: Duration, bytes: usize) -> Deadline {
        Deadline(self.sent_by.max(clock::now()) + wait + self.line.wire_time(bytes))
    }

    fn gather(&mut self, deadline: Deadline) -> Result<(), LinkError> {
        let mut buffer = [0; 4096];
        match self.transport.read(&mut buffer, deadline)? {
            0 => Err(LinkError::Timeout(self.input.iter().copied().collect())),
            count => {
                self.input.extend(&buffer[..count]);
                Ok(())
            }
        }
    }
}
