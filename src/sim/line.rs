//! What the faults of the line do to the bytes that cross it.

use std::time::Duration;

use fastrand::Rng;

use super::fault::{Direction, Fault};

/// What a sketch that still runs might print.
pub(super) const CHATTER: &[u8] = b"temperature 21.5 C\r\n";

const FRAGMENT_GAP: Duration = Duration::from_millis(2);

pub(super) struct Line {
    faults: Vec<Fault>,
    rng: Rng,
    pub to_host: u64,
    pub to_device: u64,
    /// Even a fast device gives up on its host in the real time, as recovery may count on.
    pub keeps_timeouts: bool,
    /// Someone presses the device's reset button as it gets this line.
    pub begins_with_reset: bool,
}

impl Line {
    pub fn new(faults: &[Fault], seed: u64) -> Self {
        let (faults, rng) = (faults.to_vec(), Rng::with_seed(seed));
        Line {
            faults,
            rng,
            to_host: 0,
            to_device: 0,
            keeps_timeouts: false,
            begins_with_reset: false,
        }
    }

    /// What comes out at the far end for one byte put in: nothing, a byte or two.
    pub fn carry(&mut self, byte: u8, way: Direction) -> impl Iterator<Item = u8> + use<> {
        let before = self.to_host + self.to_device;
        let count = match way {
            Direction::ToHost => &mut self.to_host,
            Direction::ToDevice => &mut self.to_device,
        };
        *count += 1;
        let this = (*count, way);
        let (mut extra, mut byte, mut lost) = (None, byte, false);
        for fault in &self.faults {
            match *fault {
                Fault::Drop(nth, way) if (nth, way) == this => lost = true,
                Fault::Corrupt(nth, way) if (nth, way) == this => byte ^= 1 << self.rng.u8(..8),
                Fault::Extra(nth, way) if (nth, way) == this => extra = Some(self.rng.u8(..)),
                Fault::Silence { after } | Fault::HangUp { after } if before >= after => {
                    lost = true;
                }
                _ => {}
            }
        }
        extra.into_iter().chain((!lost).then_some(byte))
    }

    /// Whether the adapter is to vanish now. It does so once for each such fault.
    pub fn hangs_up(&mut self) -> bool {
        let crossed = self.to_host + self.to_device;
        let due = |fault: &Fault| matches!(*fault, Fault::HangUp { after } if crossed > after);
        self.faults.iter().position(due).map(|index| self.faults.remove(index)).is_some()
    }

    /// Makes bytes what a UART at another rate would take them for.
    pub fn garble(&mut self, bytes: &mut [u8]) {
        bytes.iter_mut().for_each(|byte| *byte ^= self.rng.u8(1..));
    }

    /// How late every reply is.
    pub fn delay(&self) -> Duration {
        let delays = self.faults.iter().map(|fault| match *fault {
            Fault::Slow(delay) => delay,
            _ => Duration::ZERO,
        });
        delays.sum()
    }

    pub fn fragments(&self) -> bool {
        self.faults.contains(&Fault::Fragment)
    }

    /// The pause ahead of a byte that has `place` bytes of its reply before it.
    pub fn gap(&mut self, place: u64) -> Duration {
        let splits = self.fragments() && (place == 1 || self.rng.u8(..16) == 0);
        if splits { FRAGMENT_GAP } else { Duration::ZERO }
    }

    pub fn chatters_for_ever(&self) -> bool {
        self.faults.contains(&Fault::Chatter(None))
    }

    /// The stray text that answers the first byte of each host.
    pub fn greeting(&self) -> impl Iterator<Item = u8> + use<> {
        let length = self.faults.iter().find_map(|fault| match *fault {
            Fault::Chatter(length) => Some(length.map_or(CHATTER.len(), usize::from)),
            _ => None,
        });
        CHATTER.iter().copied().cycle().take(length.unwrap_or(0))
    }
}
