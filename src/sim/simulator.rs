//! Starts a device on its own thread, and gives the handle by which it is watched and stopped.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::adapter::{Adapter, Shared};
use super::line::Line;
use super::pty::Pty;
use super::report::Report;
use super::{Device, Fault, Halt, SIMULATORS, Settings, Socket, Uart, Wire};
use crate::chip::Chip;
use crate::failure::{Code, Failure};
use crate::image::Image;
use crate::text::suggest;

/// How long an adapter that has hung up stays away.
const UNPLUGGED: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// Where to put a symbolic link to the pseudo-terminal.
    pub link: PathBuf,
    /// No time for the wire or the cells, and so no overruns.
    pub fast: bool,
    /// The device's rate, if not its usual one. Never zero.
    pub baud: Option<u32>,
    /// The adapter's delay, each way.
    pub latency: Duration,
    /// What the main memory begins with.
    pub contents: Vec<u8>,
    pub settings: Vec<(String, String)>,
    pub faults: Vec<Fault>,
    /// Decides whatever is random in a fault.
    pub seed: u64,
}

/// A running device. Dropping it stops the device and removes the link.
pub struct Simulator {
    socket: Socket,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Simulator {
    /// The link is ready when this returns.
    pub fn start(protocol: &str, chip: Arc<Chip>, setup: Setup) -> Result<Self, Failure> {
        let (name, device) = build(protocol, &chip, &setup)?;
        let socket = Socket::new(chip, &setup.contents, &setup.faults, setup.seed)?;
        let link = setup.link.display().to_string();
        let unusable = |error: io::Error| {
            let next_step = match Errno::from_io_error(&error) {
                Some(Errno::MFILE) => "Raise `ulimit -n` and fs.inotify.max_user_instances.",
                _ => "Give a new name in a folder that you may write to.",
            };
            Failure::new(Code::Port, format!("cannot make the link: {error}"), next_step)
                .within(&link)
        };
        let uart = device.uart();
        let uart = Uart { baud: setup.baud.unwrap_or(uart.baud), ..uart };
        let shared = Shared::new().map_err(unusable)?;
        let pty = Pty::create(&setup.link, uart.baud).map_err(unusable)?;
        let board = Board { device, uart, socket: socket.clone(), shared: shared.clone(), setup };
        let thread = thread::Builder::new().name(format!("sim {name}"));
        let thread = thread.spawn(move || board.run(pty)).map_err(unusable)?;
        Ok(Simulator { socket, shared, thread: Some(thread) })
    }

    /// What the main memory holds now.
    pub fn memory(&self) -> Vec<u8> {
        self.socket.memory()
    }

    /// What every region holds now, at image addresses.
    pub fn image(&self) -> Image {
        self.socket.image()
    }

    /// Puts a sound, blank chip in the socket, as an operator would.
    pub fn swap_chip(&self) {
        self.socket.swap();
    }

    /// Stops the device and removes the link. The memory can still be read.
    pub fn stop(&mut self) -> Report {
        self.shared.stop();
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            self.shared.report.lock().note("the simulator crashed, which is a bug".into());
        }
        self.shared.report.lock().clone()
    }
}

/// For the fault campaign, whose faults come and go while the device runs.
#[cfg(test)]
impl Simulator {
    /// Puts in a chip that holds `contents` and its calibration, and has just these faults.
    pub fn insert(&self, contents: &Image, faults: &[Fault]) {
        self.socket.insert(contents, faults);
    }

    /// Gives the line just these faults, and counts its bytes afresh. It waits out a hang-up.
    pub fn rewire(&self, faults: &[Fault], seed: u64, keeps_timeouts: bool) {
        let mut line = Line::new(faults, seed);
        line.keeps_timeouts = keeps_timeouts;
        self.connect(line);
    }

    pub fn press_reset(&self) {
        let mut line = Line::new(&[], 0);
        line.begins_with_reset = true;
        self.connect(line);
    }

    fn connect(&self, line: Line) {
        self.shared.rewire(line, || self.thread.as_ref().is_none_or(JoinHandle::is_finished));
    }

    pub fn report(&self) -> Report {
        self.shared.report.lock().clone()
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        self.stop();
    }
}

fn build(
    protocol: &str,
    chip: &Chip,
    setup: &Setup,
) -> Result<(&'static str, Box<dyn Device>), Failure> {
    let found = SIMULATORS.iter().find(|(name, _)| name.eq_ignore_ascii_case(protocol));
    let Some(&(name, build)) = found else {
        let names: Vec<_> = SIMULATORS.iter().map(|&(name, _)| name).collect();
        let hint = suggest(protocol, names.iter().copied());
        let next_step = format!("{hint}The simulators are: {}.", names.join(", "));
        let cause = format!("no simulator is called `{protocol}`");
        return Err(Failure::new(Code::Usage, cause, next_step));
    };
    chip.facts::<toml::Table>(name)?;
    let mut settings = Settings::new(&setup.settings);
    let device = build(chip, &mut settings)?;
    settings.finish(name)?;
    Ok((name, device))
}

/// What the device's thread owns.
struct Board {
    device: Box<dyn Device>,
    uart: Uart,
    socket: Socket,
    shared: Arc<Shared>,
    setup: Setup,
}

impl Board {
    fn run(mut self, pty: Pty) {
        let mut line = Line::new(&self.setup.faults, self.setup.seed);
        let mut plugged = Some(pty);
        while let Some(pty) = plugged {
            let halt = self.serve(pty, &mut line);
            plugged = if halt == Halt::HangUp { self.plug_in_again() } else { None };
        }
    }

    fn serve(&mut self, pty: Pty, line: &mut Line) -> Halt {
        let mut wire = Wire::new(Adapter::new(pty, line, &self.shared, self.uart, &self.setup));
        loop {
            match wire.power(|wire| self.device.run(wire, &self.socket)) {
                Halt::Reset => {}
                halt => return halt,
            }
        }
    }

    fn plug_in_again(&self) -> Option<Pty> {
        let back = Instant::now() + UNPLUGGED;
        while Instant::now() < back {
            if self.shared.is_stopped() {
                return None;
            }
            thread::sleep(UNPLUGGED / 50);
        }
        let failed = |error| format!("the link could not be made again: {error}");
        let pty = Pty::create(&self.setup.link, self.uart.baud);
        pty.map_err(|error| self.shared.report.lock().note(failed(error))).ok()
    }
}
