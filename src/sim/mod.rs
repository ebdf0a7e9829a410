//! Simulated devices, each on a pseudo-terminal.
//!
//! A simulator is one module that exports a `build` function, and one line of `SIMULATORS`. It is
//! written as firmware is: blocking code over a [`Wire`] and the chip in a [`Socket`]. Pacing and
//! faults come with those two.
//!
//! Nothing here imports from `protocol`, so that one misreading cannot hide on both sides.

mod adapter;
mod ardpicprog;
mod dataio;
mod fault;
mod firestarter;
mod k150;
mod line;
mod mcc16;
mod monitor;
mod pic;
mod pty;
mod report;
mod serprog;
mod settings;
mod simulator;
mod socket;
mod stk500v1;
mod stk500v2;
mod stm32;
#[cfg(test)]
mod tests;
mod tommyprom;
mod uboot;
mod wire;

#[cfg(test)]
pub use fault::Direction;
pub use fault::Fault;
pub use simulator::{Setup, Simulator};

use settings::Settings;
use socket::Socket;
use wire::{Halt, Uart, Wire};

use crate::chip::Chip;
use crate::failure::Failure;

/// Makes a device for a chip that lists its protocol. Settings that it does not ask for are refused.
type Build = fn(&Chip, &mut Settings) -> Result<Box<dyn Device>, Failure>;

const SIMULATORS: &[(&str, Build)] = &[
    // One line each, in alphabetical order.
    ("ardpicprog", ardpicprog::build),
    ("dataio", dataio::build),
    ("firestarter", firestarter::build),
    ("k150", k150::build),
    ("mcc16", mcc16::build),
    ("monitor", monitor::build),
    ("serprog", serprog::build),
    ("stk500v1", stk500v1::build),
    ("stk500v2", stk500v2::build),
    ("stm32", stm32::build),
    ("tommyprom", tommyprom::build),
    ("uboot", uboot::build),
];

/// A programmer, or a board with a bootloader.
trait Device: Send {
    fn uart(&self) -> Uart;

    /// The firmware, from power-on. It starts again after each [`Halt`], so what a reset clears
    /// belongs in local variables.
    ///
    /// `Ok` means that it has left for the application: the device is then mute until the port is
    /// next opened.
    fn run(&mut self, wire: &mut Wire, chip: &Socket) -> Result<(), Halt>;
}
