//! What the tests share: a scratch folder to run commands in, and the devices to run them against.

mod avr;
mod bench;
mod daemon;
mod postgres;
mod python;
mod qemu;
mod sim;

pub use avr::*;
pub use bench::*;
pub use daemon::*;
pub use postgres::Postgres;
pub use python::python_tool;
pub use qemu::*;
pub use sim::Sim;
