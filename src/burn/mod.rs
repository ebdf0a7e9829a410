//! One attempt on one unit. All verification is here, so that no driver can skip it.

mod aliases;
mod attempt;
mod calibration;
mod compare;
mod flash;
mod inspect;
mod lines;
mod plan;
mod progress;
mod record;
mod reflash;
mod socket;
mod unit;
mod vault;

pub use progress::{OPERATOR_WAIT, Observer, Phase};
pub use record::{ChipState, Record, Verdict};
pub use socket::{Order, Socket, Target, Task};
pub use unit::Numbering;
pub use vault::Vault;
