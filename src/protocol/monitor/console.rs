//! Typing at a monitor and reading its answers.

use std::time::Duration;

use super::profile::{Pattern, Profile};
use crate::failure::{Code, Failure};
use crate::link::{Deadline, LinkError, sleep};
use crate::protocol::{DriverError, Outcome, Session};
use crate::text::reply;

const XON: u8 = 0x11;
const XOFF: u8 = 0x13;
/// The most that is sent between two looks for an XOFF.
const BURST: usize = 8;
/// The most text in an answer, beside the data of a dump.
const TALK: usize = 16384;
/// The most that may come unasked. A serial server or a USB device can far outrun its nominal rate.
const FLOOD: usize = 1 << 19;
/// A whole answer may take this many of its longest silences, beside its time on the wire.
const SILENCES: u32 = 20;
const WAKE_EVERY: Duration = Duration::from_millis(500);
/// Silence for this long after a prompt shows that no other is on its way.
const QUIET: Duration = Duration::from_millis(150);

pub(super) struct Console<'a> {
    profile: &'a Profile,
    /// What has come and is not yet accounted for, without flow control and padding.
    heard: Vec<u8>,
    /// The monitor has sent XOFF.
    held: bool,
    pub patience: Duration,
    /// The most bytes that an answer may have.
    pub most: usize,
}

impl<'a> Console<'a> {
    pub fn new(profile: &'a Profile) -> Self {
        let patience = Duration::from_millis(profile.timeout_ms.map_or(3000, |ms| ms.get().into()));
        Console { profile, heard: Vec::new(), held: false, patience, most: TALK }
    }

    /// Gets a prompt with nothing behind it, from whatever the monitor was doing.
    pub fn wake(&mut self, session: &mut Session) -> Outcome {
        let profile = self.profile;
        let cancel = profile.cancel.as_deref().unwrap_or("\x03");
        let wake = profile.wake.as_ref().map_or(self.line_end(), |wake| &wake.0);
        let (deadline, mut last) = (Deadline::after(self.patience * 3), Vec::new());
        while !deadline.has_passed() {
            // An XON may have been lost.
            self.held = false;
            self.heard.clear();
            // A half-typed command must not be run by the line end that wakes the monitor.
            self.send(session, if cancel == wake { "" } else { cancel })?;
            self.send(session, wake)?;
            let again = Deadline::after(WAKE_EVERY);
            while !again.has_passed() && self.prompt_at().is_none() {
                self.hear(session, again.left())?;
            }
            if self.prompt_at().is_some() && session.link.settle(QUIET, self.patience)? {
                self.heard.clear();
                self.held = false;
                return Ok(());
            } else if !self.heard.is_empty() {
                last = self.heard.split_off(self.heard.len().saturating_sub(100));
            }
        }
        if last.is_empty() {
            return Err(LinkError::Timeout(last).into());
        }
        let prompt = reply(profile.prompt.0.as_bytes());
        let cause = format!("the prompt {prompt} did not come, but {}", reply(&last));
        let next_step = "Check the baud rate, and the profile's `prompt` and `wake`.";
        Err(Failure::new(Code::NoTarget, cause, next_step).into())
    }

    /// Types a command. Where there is an echo, a command that was misheard is never entered.
    pub fn enter(&mut self, session: &mut Session, command: &str) -> Outcome {
        session.link.discard()?;
        self.heard.clear();
        self.send(session, command)?;
        if self.profile.echo {
            // Whatever came before the echo is no answer to this command.
            self.expect(session, command, command)?;
        }
        self.send(session, self.line_end())
    }

    /// Sends a record, and waits as the profile says before the next may follow.
    pub fn record(&mut self, session: &mut Session, record: &str, is_last: bool) -> Outcome {
        let (load, what) = (&self.profile.load, "a record");
        self.send(session, record)?;
        self.send(session, self.line_end())?;
        if is_last {
            return Ok(());
        }
        if load.echo {
            self.expect(session, what, record)?;
        }
        if let Some(ack) = &load.ack {
            self.expect(session, what, &ack.0)?;
        }
        sleep(Duration::from_millis(load.line_delay_ms.into()));
        if !load.echo && load.ack.is_none() {
            // A monitor that has left its loader would take the other records for commands.
            self.catch_up(session)?;
            if self.prompt_at().is_some() {
                self.complaint(what, &self.heard)?;
                return Err(DriverError::unexpected(what, "taken in silence", &self.heard));
            }
            self.heard.drain(..self.heard.len().saturating_sub(TALK / 2));
        }
        Ok(())
    }

    /// Waits for `text`, and drops all up to its end.
    pub fn expect(&mut self, session: &mut Session, what: &str, text: &str) -> Outcome {
        let (wanted, by) = (text.as_bytes(), self.limit(session));
        loop {
            if let Some(at) = memchr::memmem::find(&self.heard, wanted) {
                self.complaint(what, &self.heard[..at])?;
                self.heard.drain(..at + wanted.len());
                return Ok(());
            }
            let prompt = self.profile.prompt.0.as_bytes();
            let gave_up = self.prompt_at().is_some_and(|at| at > 0 && self.heard[at..] == *prompt);
            if gave_up || !self.more(session, by)? {
                return Err(self.instead(what, text));
            }
        }
    }

    /// All that comes before the next prompt.
    pub fn answer(&mut self, session: &mut Session, what: &str) -> Outcome<Vec<u8>> {
        let by = self.limit(session);
        loop {
            let start = self.heard.len().checked_sub(self.profile.prompt.0.len());
            if let Some(at) = start.filter(|&at| self.is_prompt(at)) {
                self.heard.truncate(at);
                return Ok(std::mem::take(&mut self.heard));
            } else if !self.more(session, by)? {
                return Err(self.instead(what, &self.profile.prompt.0));
            }
        }
    }

    /// Waits for the prompt, which must follow no complaint, and `done` if there is one.
    pub fn conclude(
        &mut self,
        session: &mut Session,
        what: &str,
        done: Option<&Pattern>,
    ) -> Outcome {
        let answer = self.answer(session, what)?;
        self.complaint(what, &answer)?;
        match done.map(|done| done.0.as_bytes()) {
            Some(done) if memchr::memmem::find(&answer, done).is_none() => {
                Err(DriverError::unexpected(what, reply(done), &answer))
            }
            _ => Ok(()),
        }
    }

    /// Fails if `text` has one of the profile's error patterns.
    pub fn complaint(&self, what: &str, text: &[u8]) -> Outcome {
        let text = String::from_utf8_lossy(text);
        let said = |patterns: &[Pattern]| {
            let at = patterns.iter().find_map(|pattern| text.find(&pattern.0))?;
            let start = text[..at].rfind(['\r', '\n']).map_or(0, |end| end + 1);
            let line = text[start..].trim_start().split(['\r', '\n']).next().unwrap_or_default();
            Some(format!("the monitor answered {what} with {}", reply(line.as_bytes())))
        };
        if let Some(cause) = said(&self.profile.retry_on) {
            return Err(DriverError::Garbled(cause));
        }
        let next_step = "Look that up in its manual, and check the chip and the profile.";
        said(&self.profile.errors)
            .map_or(Ok(()), |cause| Err(Failure::new(Code::Protocol, cause, next_step).into()))
    }

    fn instead(&self, what: &str, wanted: &str) -> DriverError {
        // The text column of a dump that was cut short may hold any pattern.
        let complaint = (self.most == TALK).then(|| self.complaint(what, &self.heard).err());
        complaint.flatten().unwrap_or_else(|| match self.heard.is_empty() {
            true => LinkError::Timeout(Vec::new()).into(),
            false => DriverError::unexpected(what, reply(wanted.as_bytes()), &self.heard),
        })
    }

    fn line_end(&self) -> &'a str {
        self.profile.line_end.as_ref().map_or("\r", |end| &end.0)
    }

    /// A prompt counts only at the start of a line, since data may hold the same text.
    fn is_prompt(&self, at: usize) -> bool {
        self.heard[at..].starts_with(self.profile.prompt.0.as_bytes())
            && matches!(self.heard[..at].last(), None | Some(b'\r' | b'\n'))
    }

    fn prompt_at(&self) -> Option<usize> {
        // Only the end is searched, or a long answer would take quadratic time.
        let from = self.heard.len().saturating_sub(self.profile.prompt.0.len() + 256);
        (from..self.heard.len()).rfind(|&at| self.is_prompt(at))
    }

    fn send(&mut self, session: &mut Session, text: &str) -> Outcome {
        let Profile { xon_xoff, char_delay_ms, .. } = *self.profile;
        let burst = if xon_xoff { BURST } else { usize::MAX };
        for piece in text.as_bytes().chunks(if char_delay_ms > 0 { 1 } else { burst }) {
            if xon_xoff {
                self.catch_up(session)?;
                let by = self.limit(session);
                while self.held {
                    if !self.more(session, by)? {
                        return Err(DriverError::Garbled("no XON followed an XOFF".into()));
                    }
                }
            }
            session.link.send(piece)?;
            if char_delay_ms > 0 {
                let gap = Duration::from_millis(char_delay_ms.into());
                sleep(session.link.line().wire_time(1) + gap);
            }
        }
        Ok(())
    }

    /// Takes in what comes until all that was sent has left the port.
    fn catch_up(&mut self, session: &mut Session) -> Outcome {
        let deadline = Deadline::after(self.patience);
        for _ in self.heard.len()..FLOOD {
            if !self.hear(session, Duration::ZERO)? {
                return Ok(());
            } else if deadline.has_passed() {
                break;
            }
        }
        // Going on would cost as much again for each burst.
        Err(DriverError::Garbled("the monitor talks without a pause".into()))
    }

    /// When an answer must have ended, or one that trickles could hold the slot for hours.
    fn limit(&self, session: &Session) -> Deadline {
        Deadline::after(self.patience * SILENCES + session.link.line().wire_time(2 * self.most))
    }

    /// Waits for a byte of text or an XON. False if none comes, or the answer is too long.
    fn more(&mut self, session: &mut Session, by: Deadline) -> Outcome<bool> {
        if by.has_passed() {
            return Ok(false);
        }
        let (deadline, before) = (Deadline::after(self.patience), (self.heard.len(), self.held));
        while self.heard.len() < self.most && self.hear(session, deadline.left())? {
            if self.heard.len() > before.0 || (before.1 && !self.held) {
                return Ok(true);
            } else if deadline.has_passed() {
                break;
            }
        }
        Ok(false)
    }

    fn hear(&mut self, session: &mut Session, wait: Duration) -> Outcome<bool> {
        match session.link.byte(wait) {
            Ok(byte @ (XON | XOFF)) => self.held = byte == XOFF,
            // Padding for a printing terminal.
            Ok(0 | 0x7F) => {}
            Ok(byte) => self.heard.push(byte),
            Err(LinkError::Timeout(_)) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }
}
