//! A port for tests that plays a tape of what a device said, on a stopped clock.
//!
//! Any bytes are a tape. They are the device's output, but for `MARK` and the code that follows it.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::clock::{self, STOPPED, sleep};
use super::rfc2217::Rfc2217;
use super::serial::Serial;
use super::{Address, Deadline, Line, LinkError, Signal, Transport};

/// With any code but these five, it stands for itself.
const MARK: u8 = 0xF5;
/// The device waits for the host's next write.
pub const TURN: [u8; 2] = [MARK, b'T'];
/// The device is silent until the host stops waiting.
pub const PAUSE: [u8; 2] = [MARK, b'P'];
/// The rest of the tape repeats for ever, each piece as late as `TRICKLE` and the host allow.
pub const LOOP: [u8; 2] = [MARK, b'L'];
/// The adapter is pulled out.
pub const GONE: [u8; 2] = [MARK, b'G'];
/// The XOR of the turn's bytes so far, so that a changed reply keeps a good checksum.
const XOR: [u8; 2] = [MARK, b'X'];

const TRICKLE: Duration = Duration::from_secs(1);
const CALL_TIME: Duration = Duration::from_micros(100);
/// A host that listens for longer, and asks nothing, has no deadline worth the name.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// A host that goes on for longer is in an endless loop.
const MOST_CALLS: u32 = 2_000_000;

#[derive(Clone, Copy)]
pub struct Port {
    pub has_lines: bool,
    pub longest_wait: Duration,
}

impl Port {
    pub const PLAIN: Port = Port { has_lines: false, longest_wait: LONGEST_WAIT };
}

enum Deck {
    Play(Vec<u8>, Port),
    Record(Arc<Mutex<Vec<u8>>>),
}

thread_local! {
    static DECK: RefCell<Option<Deck>> = const { RefCell::new(None) };
}

/// Runs `host` on a stopped clock. Each port that it opens plays `tape`, whatever its name.
pub fn play<T>(tape: &[u8], port: Port, host: impl FnOnce() -> T) -> T {
    DECK.set(Some(Deck::Play(tape.into(), port)));
    STOPPED.set(Some(Instant::now()));
    let outcome = host();
    STOPPED.set(None);
    DECK.set(None);
    outcome
}

/// Runs `host`, and gives the tape of the local port that it opens.
pub fn record<T>(host: impl FnOnce() -> T) -> (T, Vec<u8>) {
    let tape = Arc::<Mutex<Vec<u8>>>::default();
    DECK.set(Some(Deck::Record(tape.clone())));
    let outcome = host();
    DECK.set(None);
    (outcome, tape.lock().clone())
}

/// The tape that says `bytes`.
fn saying(bytes: &[u8]) -> Vec<u8> {
    bytes
        .iter()
        .flat_map(|&byte| std::iter::repeat_n(byte, 1 + usize::from(byte == MARK)))
        .collect()
}

/// `None` unless this thread is playing or recording.
pub(super) fn open(port: &str, line: Line) -> Option<Result<Box<dyn Transport>, LinkError>> {
    DECK.with_borrow(|deck| {
        Some(match deck.as_ref()? {
            Deck::Record(tape) => Serial::open(port, line)
                .map(|port| Box::new(Recorder { port, tape: tape.clone(), turn: Vec::new() }) as _),
            Deck::Play(tape, kind) => {
                let player = Player::new(tape.clone(), line, *kind);
                match Address::parse(port).unwrap().filter(|address| address.rfc2217) {
                    Some(address) => {
                        Rfc2217::open(player, &address, line).map(|p| Box::new(p) as _)
                    }
                    None => Ok(Box::new(player) as _),
                }
            }
        })
    })
}

struct Player {
    tape: Vec<u8>,
    line: Line,
    port: Port,
    at: usize,
    repeat_from: Option<usize>,
    /// Writes whose `TURN` has not been reached.
    turns: usize,
    xor: u8,
    calls: u32,
    last_write: Instant,
}

impl Player {
    fn new(tape: Vec<u8>, line: Line, port: Port) -> Self {
        let (repeat_from, last_write) = (None, clock::now());
        Player { tape, line, port, at: 0, repeat_from, turns: 0, xor: 0, calls: 0, last_write }
    }

    fn count_call(&mut self) {
        self.calls += 1;
        assert!(self.calls < MOST_CALLS, "the host is in an endless loop");
        assert!(
            clock::now() - self.last_write < self.port.longest_wait,
            "the host waits without a deadline"
        );
        sleep(CALL_TIME);
    }

    /// Takes what the device says before it next waits, or the tape ends.
    fn take(&mut self, buffer: &mut [u8]) -> Result<usize, LinkError> {
        let mut count = 0;
        while count < buffer.len() && self.at < self.tape.len() {
            let pair = [self.tape[self.at], self.tape.get(self.at + 1).copied().unwrap_or(0)];
            match pair {
                TURN | PAUSE | LOOP | GONE if count > 0 => break,
                GONE => return Err(LinkError::Gone),
                TURN if self.turns == 0 => break,
                TURN => (self.turns, self.xor) = (self.turns - 1, 0),
                PAUSE if self.turns == 0 => {
                    self.at += 2;
                    break;
                }
                // The host has not waited for it.
                PAUSE => {}
                LOOP => self.repeat_from = Some(self.at + 2),
                [byte, _] => {
                    buffer[count] = if pair == XOR { self.xor } else { byte };
                    self.xor ^= buffer[count];
                    count += 1;
                }
            }
            self.at += 1 + usize::from(pair[0] == MARK);
        }
        if self.at >= self.tape.len() {
            self.at = self.repeat_from.unwrap_or(self.at);
        }
        Ok(count)
    }
}

impl Transport for Player {
    fn read(&mut self, buffer: &mut [u8], deadline: Deadline) -> Result<usize, LinkError> {
        self.count_call();
        let count = self.take(buffer)?;
        sleep(match count {
            0 => deadline.left(),
            _ if self.repeat_from.is_some() => deadline.left().min(TRICKLE),
            _ => deadline.left().min(self.line.wire_time(count)),
        });
        Ok(count)
    }

    fn write(&mut self, bytes: &[u8], _: Deadline) -> Result<(), LinkError> {
        self.count_call();
        if !bytes.is_empty() {
            (self.turns, self.last_write) = (self.turns + 1, clock::now());
        }
        Ok(())
    }

    fn signal(&mut self, _: Signal, _: bool) -> Result<bool, LinkError> {
        Ok(self.port.has_lines)
    }
}

struct Recorder {
    port: Serial,
    tape: Arc<Mutex<Vec<u8>>>,
    /// What has come since the last mark.
    turn: Vec<u8>,
}

impl Recorder {
    fn mark(&mut self, mark: [u8; 2]) {
        let (mut tape, turn) = (self.tape.lock(), std::mem::take(&mut self.turn));
        let is_summed = tape.ends_with(&TURN) && turn.iter().fold(0, |xor, byte| xor ^ byte) == 0;
        match turn.split_last().filter(|_| is_summed && turn.len() > 6) {
            Some((_, body)) => tape.extend(saying(body).into_iter().chain(XOR)),
            None => tape.extend(saying(&turn)),
        }
        tape.extend(mark);
    }
}

impl Transport for Recorder {
    fn read(&mut self, buffer: &mut [u8], deadline: Deadline) -> Result<usize, LinkError> {
        let count = self.port.read(buffer, deadline)?;
        self.turn.extend(&buffer[..count]);
        if count == 0 {
            self.mark(PAUSE);
        }
        Ok(count)
    }

    fn write(&mut self, bytes: &[u8], deadline: Deadline) -> Result<(), LinkError> {
        if !bytes.is_empty() {
            self.mark(TURN);
        }
        self.port.write(bytes, deadline)
    }

    fn signal(&mut self, signal: Signal, asserted: bool) -> Result<bool, LinkError> {
        self.port.signal(signal, asserted)
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.mark(PAUSE);
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Link, Sequences};
    use super::*;

    fn link() -> Link {
        Link::open("tape", Line::plain(9600), Sequences::default()).unwrap()
    }

    #[test]
    #[should_panic = "without a deadline"]
    fn a_host_that_listens_to_chatter_for_ever_is_caught() {
        play(&[&LOOP[..], b"."].concat(), Port::PLAIN, || {
            let mut link = link();
            while link.byte(TRICKLE).is_ok() {}
        });
    }

    #[test]
    #[should_panic = "endless loop"]
    fn a_host_that_asks_for_ever_is_caught() {
        play(&[], Port::PLAIN, || {
            let mut link = link();
            while link.send(b"?").is_ok() {}
        });
    }
}
