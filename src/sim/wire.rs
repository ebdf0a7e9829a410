//! A device's UART and clock, as its firmware sees them.
//!
//! The clock is virtual. Firmware runs ahead of real time through what it has already been sent,
//! and the thread sleeps once for a batch of bytes, not once for each.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::adapter::{Adapter, BACKLOG};

/// How far firmware may run ahead of real time while it is busy.
const LEAD: Duration = Duration::from_millis(20);
/// The least that a device without timing waits before it gives up on its host.
const FAST_PATIENCE: Duration = Duration::from_secs(10);
/// A host discards input just after it opens a port. Without timing, a banner would be in it.
const FAST_BOOT: Duration = Duration::from_millis(250);

/// Why firmware must stop where it is. Pass it up with `?`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    Reset,
    HangUp,
    Stop,
}

#[derive(Clone, Copy, Debug)]
pub struct Uart {
    pub baud: u32,
    /// It takes up the host's rate, as a device with automatic detection or native USB does.
    pub any_baud: bool,
    /// 10 for 8N1, 11 with parity.
    pub frame_bits: u32,
    /// The bytes that it holds while the firmware does not read. More are lost.
    pub receive_buffer: usize,
    /// The bytes that the firmware can write without waiting.
    pub send_buffer: u32,
    pub resets_on_open: bool,
}

impl Uart {
    /// The bare UART of an AVR on a board that DTR resets. Other devices change what differs.
    pub const fn avr(baud: u32) -> Self {
        Uart {
            baud,
            any_baud: false,
            frame_bits: 10,
            receive_buffer: 3,
            send_buffer: 2,
            resets_on_open: true,
        }
    }
}

pub struct Wire<'a> {
    adapter: Adapter<'a>,
    /// The device's time.
    now: Instant,
    /// When the transmitter falls idle.
    sent_until: Instant,
    received: VecDeque<u8>,
    hazard: Option<&'static str>,
}

impl<'a> Wire<'a> {
    pub(super) fn new(adapter: Adapter<'a>) -> Self {
        let now = Instant::now();
        Wire { adapter, now, sent_until: now, received: VecDeque::new(), hazard: None }
    }

    /// The next byte, however long it takes.
    pub fn read(&mut self) -> Result<u8, Halt> {
        loop {
            if let Some(byte) = self.listen(Duration::from_secs(3600))? {
                return Ok(byte);
            }
        }
    }

    /// The next byte, or `None` when the firmware gives up on its host. `--fast` makes it patient.
    pub fn read_within(&mut self, timeout: Duration) -> Result<Option<u8>, Halt> {
        self.listen(if self.adapter.is_patient() { timeout.max(FAST_PATIENCE) } else { timeout })
    }

    /// As `read_within`, but `--fast` leaves the time alone: for a wait that is meant to run out,
    /// such as that between two prompts.
    pub fn listen(&mut self, time: Duration) -> Result<Option<u8>, Halt> {
        self.catch_up()?;
        if let Some(byte) = self.received.pop_front() {
            return Ok(Some(byte));
        }
        let mut deadline = self.now + time;
        while self.adapter.incoming.is_empty() {
            self.adapter.exchange(true)?;
            // A host cannot answer what a loaded machine or a slow line has not yet handed it.
            let handed = self.adapter.outgoing.back().map_or(self.adapter.delivered, |last| last.0);
            deadline = deadline.max(handed + time);
            if !self.adapter.incoming.is_empty() || Instant::now() >= deadline {
                break;
            }
            self.adapter.sleep(Some(deadline));
        }
        // A byte stamped late may only have been seen late, so it is in time if it is here at all.
        let next = self.adapter.incoming.pop_front();
        self.now = self.now.max(next.map_or(deadline, |(arrival, _)| arrival));
        Ok(next.map(|(_, byte)| byte))
    }

    /// Sends bytes, and waits as long as they overfill the send buffer.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Halt> {
        let byte_time = self.adapter.byte_time();
        let buffered = byte_time * self.adapter.uart.send_buffer;
        for &byte in bytes {
            self.sent_until = self.sent_until.max(self.now) + byte_time;
            self.now = self.now.max(self.sent_until.checked_sub(buffered).unwrap_or(self.now));
            self.adapter.send(byte, self.sent_until);
            if self.adapter.outgoing.len() >= BACKLOG {
                self.run_until(None, |adapter| adapter.outgoing.len() < BACKLOG / 2)?;
            }
        }
        Ok(())
    }

    /// Works without reading, as while a cell is written. With `--fast` it takes no time.
    pub fn busy(&mut self, time: Duration) -> Result<(), Halt> {
        if self.adapter.fast {
            return Ok(());
        }
        self.now += time;
        match self.now > Instant::now() + LEAD {
            true => self.run_until(Some(self.now), |_| false),
            false => Ok(()),
        }
    }

    /// Reports something that the host should not have done.
    pub fn note(&self, text: impl Into<String>) {
        self.adapter.shared.report.lock().note(text.into());
    }

    /// Marks a state that the host must not leave the device in. The text, such as "the programming
    /// voltage was left on", is reported if a reset or a stop comes before a call with `None`.
    pub fn set_hazard(&mut self, hazard: Option<&'static str>) {
        self.hazard = hazard;
    }

    /// Runs `firmware` from one power-on to whatever ends it.
    pub(super) fn power(&mut self, firmware: impl FnOnce(&mut Self) -> Result<(), Halt>) -> Halt {
        self.now = Instant::now();
        self.sent_until = self.now;
        self.received.clear();
        self.adapter.resets = self.adapter.uart.resets_on_open;
        let halt = match self.boot().and_then(|()| firmware(self)) {
            Ok(()) => self.run_application(),
            Err(halt) => halt,
        };
        // Unplugging cuts the power, and is no fault of the host's.
        if let Some(hazard) = self.hazard.take().filter(|_| halt != Halt::HangUp) {
            self.note(hazard);
        }
        halt
    }

    fn boot(&mut self) -> Result<(), Halt> {
        if self.adapter.fast {
            self.run_until(Some(self.now + FAST_BOOT), |adapter| !adapter.incoming.is_empty())?;
            self.now = Instant::now();
        }
        Ok(())
    }

    /// A pseudo-terminal carries no reset pulse, so the next open stands for one.
    fn run_application(&mut self) -> Halt {
        self.adapter.resets = true;
        loop {
            self.received.clear();
            self.adapter.incoming.clear();
            if let Err(halt) = self.read() {
                return halt;
            }
        }
    }

    /// Puts what came while the firmware was not reading into the receive buffer.
    fn catch_up(&mut self) -> Result<(), Halt> {
        if self.adapter.fast {
            return Ok(());
        }
        // The host may yet send bytes that arrive before the device's present.
        let now = self.now;
        if self.adapter.heard_until < now && now > Instant::now() {
            self.run_until(Some(now), |adapter| adapter.heard_until >= now)?;
        }
        while let Some(&(arrival, byte)) = self.adapter.incoming.front()
            && arrival <= now
        {
            self.adapter.incoming.pop_front();
            if self.received.len() < self.adapter.uart.receive_buffer {
                self.received.push_back(byte);
            } else {
                self.adapter.shared.report.lock().overruns += 1;
            }
        }
        Ok(())
    }

    /// Keeps the line moving in real time until `limit` or `done`.
    fn run_until(
        &mut self,
        limit: Option<Instant>,
        done: impl Fn(&Adapter) -> bool,
    ) -> Result<(), Halt> {
        loop {
            self.adapter.exchange(self.received.is_empty() && self.hazard.is_none())?;
            if done(&self.adapter) || limit.is_some_and(|limit| Instant::now() >= limit) {
                return Ok(());
            }
            self.adapter.sleep(limit);
        }
    }
}
