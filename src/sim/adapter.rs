//! The real-time half of a wire: it stamps the host's bytes with the time at which they reach the
//! device, and hands over the device's bytes when they are due.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFlags, eventfd};

use super::fault::Direction;
use super::line::{CHATTER, Line};
use super::pty::Pty;
use super::report::Report;
use super::{Halt, Setup, Uart};

/// Output is handed over in batches this long, as by a USB adapter, to save wake-ups.
const BATCH: Duration = Duration::from_millis(8);
const CHATTER_PERIOD: Duration = Duration::from_millis(20);
/// How long a device may work on a host's last commands after it is told to stop.
const LAST_WORDS: Duration = Duration::from_millis(200);
/// The most bytes queued each way. Beyond it the sender waits.
pub(super) const BACKLOG: usize = 4096;

/// What a device's thread shares with its handle.
pub(super) struct Shared {
    pub report: Mutex<Report>,
    stopped: Mutex<Option<Instant>>,
    /// A line that is to take the place of the present one.
    next_line: Mutex<Option<Line>>,
    bell: OwnedFd,
}

impl Shared {
    pub fn new() -> io::Result<Arc<Self>> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (report, stopped, next_line) = Default::default();
        Ok(Arc::new(Shared { report, stopped, next_line, bell }))
    }

    /// Returns once the device has the new line, or `is_gone`.
    #[cfg(test)]
    pub fn rewire(&self, line: Line, is_gone: impl Fn() -> bool) {
        let mut next = self.next_line.lock();
        *next = Some(line);
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        drop(next);
        while self.next_line.lock().is_some() && !is_gone() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn stop(&self) {
        self.stopped.lock().get_or_insert_with(Instant::now);
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.lock().is_some()
    }
}

pub(super) struct Adapter<'a> {
    pty: Pty,
    line: &'a mut Line,
    pub shared: &'a Shared,
    pub uart: Uart,
    pub fast: bool,
    latency: Duration,
    /// Opening the port resets the device.
    pub resets: bool,
    /// The host's bytes, each with the time at which the device has all of it.
    pub incoming: VecDeque<(Instant, u8)>,
    /// When the last byte from the host arrives.
    pub heard_until: Instant,
    /// The device's bytes, each with the time at which the host may have it.
    pub outgoing: VecDeque<(Instant, u8)>,
    /// When the host was last handed a byte of the device's.
    pub delivered: Instant,
    /// How many bytes the device has sent since the host last spoke.
    place: u64,
    greeted: bool,
    next_chatter: Instant,
}

impl<'a> Adapter<'a> {
    pub fn new(
        pty: Pty,
        line: &'a mut Line,
        shared: &'a Shared,
        uart: Uart,
        setup: &Setup,
    ) -> Self {
        let now = Instant::now();
        Adapter {
            pty,
            line,
            shared,
            uart,
            fast: setup.fast,
            latency: setup.latency,
            resets: uart.resets_on_open,
            incoming: VecDeque::new(),
            heard_until: now,
            outgoing: VecDeque::new(),
            delivered: now,
            place: 0,
            greeted: false,
            next_chatter: now,
        }
    }

    pub fn byte_time(&self) -> Duration {
        match self.fast {
            true => Duration::ZERO,
            false => Duration::from_secs(self.uart.frame_bits.into()) / self.uart.baud,
        }
    }

    /// Whether the device waits longer for its host than the real one does.
    pub fn is_patient(&self) -> bool {
        self.fast && !self.line.keeps_timeouts
    }

    /// Queues a byte whose last bit leaves the device at `sent`.
    pub fn send(&mut self, byte: u8, sent: Instant) {
        for byte in self.line.carry(byte, Direction::ToHost) {
            let due = sent + self.latency + self.line.delay();
            let due = self.outgoing.back().map_or(due, |&(last, _)| due.max(last));
            self.outgoing.push_back((due + self.line.gap(self.place), byte));
            self.place += 1;
        }
    }

    /// Moves what can move now. `idle` says that the firmware has nothing left to read.
    pub fn exchange(&mut self, idle: bool) -> Result<(), Halt> {
        if let Some(line) = self.shared.next_line.lock().take() {
            let _ = rustix::io::read(&self.shared.bell, &mut [0; 8]);
            *self.line = line;
        }
        // Taken first, so that whatever the host wrote before the stop is read below.
        let stopped = *self.shared.stopped.lock();
        let mut buffer = [0; BACKLOG];
        let room = BACKLOG.saturating_sub(self.incoming.len());
        // Read before the check for an open, so that a new host's bytes never count as the last one's.
        let count = self.pty.read(&mut buffer[..room]);
        let opened = self.pty.newly_opened();
        let reset = std::mem::take(&mut self.line.begins_with_reset) || (opened && self.resets);
        let now = Instant::now();
        if opened {
            self.outgoing.clear();
            self.greeted = false;
        }
        if reset {
            self.incoming.clear();
            self.heard_until = now;
        }
        self.receive(&mut buffer[..count], now);
        self.deliver(now);
        let mut report = self.shared.report.lock();
        (report.received, report.sent) = (self.line.to_device, self.line.to_host);
        let idle = idle && self.incoming.is_empty();
        match stopped {
            Some(since) if idle || now > since + LAST_WORDS => Err(Halt::Stop),
            _ if reset => Err(Halt::Reset),
            _ if self.line.hangs_up() => Err(Halt::HangUp),
            _ => Ok(()),
        }
    }

    /// Sleeps until `limit`, or until there may be something to exchange.
    pub fn sleep(&self, limit: Option<Instant>) {
        let now = Instant::now();
        let batch = if self.line.fragments() { Duration::ZERO } else { BATCH };
        let ends = self.outgoing.front().zip(self.outgoing.back());
        let due = ends.map(|(&(first, _), &(last, _))| last.min(first + batch));
        let overdue = due.is_some_and(|due| due <= now);
        let mut wanted = PollFlags::empty();
        wanted.set(PollFlags::IN, self.incoming.len() < BACKLOG);
        wanted.set(PollFlags::OUT, overdue);
        let chatter = self.chatters().then_some(self.next_chatter);
        let wake = [limit, due.filter(|_| !overdue), chatter].into_iter().flatten().min();
        self.pty.wait(wanted, &self.shared.bell, wake.map(|at| at.saturating_duration_since(now)));
    }

    fn chatters(&self) -> bool {
        self.line.chatters_for_ever() && self.pty.has_host()
    }

    fn receive(&mut self, bytes: &mut [u8], now: Instant) {
        if bytes.is_empty() {
            return;
        }
        if let Some(baud) = self.wrong_baud() {
            let own = self.uart.baud;
            let note = format!("the host sent at {baud} baud to a device at {own}");
            self.shared.report.lock().note(note);
            self.line.garble(bytes);
        }
        if !std::mem::replace(&mut self.greeted, true) {
            self.pty.write(&self.line.greeting().collect::<Vec<_>>());
        }
        self.place = 0;
        let byte_time = self.byte_time();
        for &byte in &*bytes {
            for byte in self.line.carry(byte, Direction::ToDevice) {
                self.heard_until = self.heard_until.max(now + self.latency) + byte_time;
                self.incoming.push_back((self.heard_until, byte));
            }
        }
    }

    fn deliver(&mut self, now: Instant) {
        if self.chatters() && now >= self.next_chatter {
            self.pty.write(CHATTER);
            self.next_chatter = now + CHATTER_PERIOD;
        }
        let due = self.outgoing.iter().take_while(|&&(due, _)| due <= now);
        let mut bytes: Vec<_> = due.map(|&(_, byte)| byte).collect();
        if bytes.is_empty() {
            return;
        }
        if self.wrong_baud().is_some() {
            self.line.garble(&mut bytes);
        }
        let taken = if self.pty.has_host() { self.pty.write(&bytes) } else { bytes.len() };
        self.outgoing.drain(..taken);
        self.delivered = now;
    }

    /// The host's rate, if it is further from the device's than the 4% or so that a UART bears.
    fn wrong_baud(&mut self) -> Option<u32> {
        let host = self.pty.baud().filter(|&baud| baud > 0)?;
        if self.uart.any_baud {
            self.uart.baud = host;
        }
        (host.abs_diff(self.uart.baud) > self.uart.baud / 25).then_some(host)
    }
}
