//! Taking turns with the board, and leaving it idle: only then is the programming voltage off.

use std::time::Duration;

use super::message::{self, Generation, LARGEST_BLOCK, Message, Refusal};
use crate::failure::{Code, Failure};
use crate::link::{Deadline, sleep};
use crate::protocol::{DriverError, Outcome, Session};

/// The white space makes the frame's CRC white space too, so that 2.x reads it as plain JSON.
const VERSION_QUERY: &[u8] = b"{\"state\":13}\r\r";
/// 2.x answers only after a second of silence.
const READY_WAIT: Duration = Duration::from_millis(2500);
pub const STEP_WAIT: Duration = Duration::from_secs(12);
/// The Uno's UART is off for some 50 ms after a command.
const DEAF: Duration = Duration::from_millis(100);
/// Longer than the board waits for its host.
const GIVES_UP: Duration = Duration::from_millis(1300);
const UNO_BLOCK: usize = 512;

pub struct Board {
    pub version: String,
    pub generation: Generation,
    pub block: usize,
    /// How long 3.1 says that a block may take to write.
    pub block_time: Duration,
    /// The end address that the last progress message gave.
    pub checked: u64,
    /// A command is under way, and its next message is due by then.
    busy: Option<Deadline>,
    listens: Deadline,
}

impl From<Refusal> for DriverError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Voltage(text) => {
                let cause = format!("the programming voltage is too high for the chip: {text}");
                let next_step = "Turn the shield's trimmer down to the chip's voltage.";
                Failure::new(Code::Protocol, cause, next_step).into()
            }
            Refusal::Other(text) => DriverError::Garbled(format!("the programmer says: {text}")),
            other => out_of_turn(&Message::Refusal(other)),
        }
    }
}

pub fn out_of_turn(message: &Message) -> DriverError {
    DriverError::Garbled(match message {
        Message::Chunk(data) => format!("the programmer sent {} bytes out of turn", data.len()),
        _ => format!("the programmer sent {message:?} out of turn"),
    })
}

/// The error for a message that is not the one that was due.
pub fn unwanted(message: Message) -> DriverError {
    match message {
        Message::Refusal(refusal) => refusal.into(),
        _ => out_of_turn(&message),
    }
}

fn settle(session: &mut Session) -> Outcome {
    session.link.settle(GIVES_UP, 2 * GIVES_UP)?;
    Ok(())
}

impl Board {
    pub fn unknown() -> Self {
        Board {
            version: String::new(),
            generation: Generation::V2,
            block: UNO_BLOCK,
            block_time: Duration::ZERO,
            checked: 0,
            busy: None,
            listens: Deadline::after(DEAF),
        }
    }

    /// Asks for the version, which only an idle board gives.
    pub fn greet(&mut self, session: &mut Session) -> Outcome {
        // A question that comes while the Uno's bootloader runs is lost.
        session.retrying(|session| self.ask_version(session), settle)
    }

    fn ask_version(&mut self, session: &mut Session) -> Outcome {
        self.send_command(session, &message::frame(VERSION_QUERY))?;
        let deadline = Deadline::after(READY_WAIT);
        let ready = match self.next_by(session, deadline)? {
            Message::Ready(parameters) => Some(parameters),
            Message::Text(_) => None,
            other => return Err(unwanted(other)),
        };
        let mut version = String::new();
        if let Some([high, low, rest @ ..]) = ready.as_deref() {
            self.block = usize::from(u16::from_be_bytes([*high, *low])).clamp(1, LARGEST_BLOCK);
            if let [_revision, length, rest @ ..] = rest {
                let text = rest.get(..usize::from(*length)).unwrap_or_default();
                version = String::from_utf8_lossy(text).replace(char::is_control, "?");
            }
        }
        if version.is_empty() {
            version = match self.next_by(session, deadline)? {
                Message::Text(line) => line.trim_start_matches("FW: ").into(),
                other => return Err(unwanted(other)),
            };
        } else {
            session.link.settle(DEAF, GIVES_UP)?;
        }
        self.listens = Deadline::after(DEAF);
        let known = Generation::of(&version).filter(|&g| (g == Generation::V2) == ready.is_none());
        self.generation = known.ok_or_else(|| {
            let cause = format!("Firestarter firmware {version} is not one that burnd knows");
            Failure::new(Code::Protocol, cause, "Install firmware 2.0, 3.0, 3.1 or 3.2.")
        })?;
        self.version = version;
        Ok(())
    }

    /// 2.x ends a command at a second of silence, or when its buffer is full. Filling the buffer
    /// puts the terminator on the next field, which in this build is a byte that is zero already.
    fn takes_padding(&self) -> bool {
        self.version == "2.0.6:uno"
    }

    /// The bytes that could be read in the time that a command takes to start and end.
    pub fn request_cost(&self) -> u64 {
        if self.generation == Generation::V2 && !self.takes_padding() { 8192 } else { 2048 }
    }

    fn send_command(&mut self, session: &mut Session, bytes: &[u8]) -> Outcome {
        sleep(self.listens.left());
        session.link.discard()?;
        Ok(session.link.send(bytes)?)
    }

    /// Sends a command, and goes through its checks of the voltage to its main phase.
    pub fn begin(&mut self, session: &mut Session, code: u8, members: &str) -> Outcome {
        self.prepare(session, code, members)?;
        Ok(session.link.send(b"OK")?)
    }

    /// As `begin`, but stops short of the main phase.
    pub fn prepare(&mut self, session: &mut Session, code: u8, members: &str) -> Outcome {
        self.leave(session)?;
        let mut command = self.generation.command(&format!(r#"{{"cmd":{code},{members}}}"#));
        if self.takes_padding() {
            command.resize(UNO_BLOCK, b' ');
        }
        // Nothing happens to the chip before the first `OK`, so this is safe to repeat.
        session.retrying(|session| self.offer(session, code, &command), settle)?;
        self.checked = 0;
        session.link.send(b"OK")?;
        self.expect(session, Message::Init)
    }

    fn offer(&mut self, session: &mut Session, code: u8, command: &[u8]) -> Outcome {
        self.send_command(session, command)?;
        match self.next_by(session, Deadline::after(READY_WAIT))? {
            Message::Ready(parameters) => {
                if let [_, _, _, length, rest @ ..] = &parameters[..]
                    && let Some(&[high, low, ..]) = rest.get(usize::from(*length)..)
                {
                    self.block_time = Duration::from_secs(u16::from_be_bytes([high, low]).into());
                }
            }
            // A 2.x command has no checksum, and one bit turns a read into an erase.
            Message::Text(line) if line.ends_with(&format!("Cmd: 0x{code:02x}")) => {}
            other => return Err(unwanted(other)),
        }
        Ok(())
    }

    /// The next message of a command that is not a warning or progress.
    pub fn next(&mut self, session: &mut Session, wait: Duration) -> Outcome<Message> {
        let deadline = Deadline::after(wait);
        self.busy = Some(deadline);
        self.next_by(session, deadline)
    }

    fn next_by(&mut self, session: &mut Session, mut deadline: Deadline) -> Outcome<Message> {
        // Enough for the blank check of the largest chip, and for progress in a slow block.
        for _ in 0..2048 {
            match message::receive(session.link, deadline)? {
                Message::Warning(text) => session.warn(format!("the programmer warns: {text}")),
                Message::Progress(total) => {
                    self.checked = total;
                    deadline = Deadline::after(deadline.left().max(READY_WAIT));
                }
                message => {
                    if matches!(message, Message::Refusal(_)) {
                        self.fall_idle();
                    }
                    return Ok(message);
                }
            }
        }
        Err(DriverError::Garbled("the programmer reports progress without end".into()))
    }

    pub fn expect(&mut self, session: &mut Session, wanted: Message) -> Outcome {
        let message = self.next(session, STEP_WAIT)?;
        if message == wanted { Ok(()) } else { Err(unwanted(message)) }
    }

    /// Closes a command whose main phase has ended.
    pub fn finish(&mut self, session: &mut Session) -> Outcome {
        session.link.send(b"OK")?;
        self.expect(session, Message::End)?;
        session.link.send(b"OK")?;
        self.fall_idle();
        Ok(())
    }

    fn fall_idle(&mut self) {
        (self.busy, self.listens) = (None, Deadline::after(DEAF));
    }

    /// Waits for the board to drop a command that was broken off. It sends nothing, since any byte
    /// might complete a damaged block.
    pub fn leave(&mut self, session: &mut Session) -> Outcome {
        let Some(due) = self.busy else { return Ok(()) };
        let deadline = Deadline::after(due.left() + 2 * GIVES_UP);
        while !deadline.has_passed() {
            match message::receive(session.link, deadline) {
                Ok(Message::Refusal(_)) => break,
                Err(error) if !error.is_transient() => return Err(error),
                _ => {}
            }
        }
        self.fall_idle();
        Ok(())
    }

    /// Returns once the board has switched the socket off and listens again.
    pub fn rest(&mut self, session: &mut Session) -> Outcome {
        self.leave(session)?;
        sleep(self.listens.left());
        Ok(())
    }
}
