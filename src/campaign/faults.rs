//! Random faults, placed where a burn will meet them.

use std::time::Duration;

use fastrand::Rng;

use super::bench::{Bench, pick};
use super::images::Bytes;
use crate::sim::{Direction, Fault};

/// The bytes that crossed the line in one burn.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub to_host: u64,
    pub to_device: u64,
}

/// A fault of the chip, in a cell of the image if it is of one cell.
pub fn of_chip(rng: &mut Rng, bench: &Bench, image: &Bytes) -> Fault {
    let cells: Vec<_> = image.iter().filter(|&(&at, _)| !bench.hides(at)).collect();
    let (&address, &byte) = pick(rng, &cells);
    let (main, bit) = (bench.fitted.main(), rng.u8(..8));
    match rng.u8(..16) {
        0..4 => Fault::StuckBit { address, bit, high: byte >> bit & 1 == 0 },
        4..9 => {
            let lines = (main.size / main.word_bytes).ilog2() as u8;
            // No host can see data go to a bootloader's own pages, if that will not read them.
            let twin = |line| bench.places[0].range.start ^ (main.word_bytes << line);
            let can_show =
                |&line: &u8| !bench.is_anchored || bench.places[0].range.contains(&twin(line));
            let lines: Vec<_> = (0..lines).filter(can_show).collect();
            Fault::StuckAddress { line: pick(rng, &lines), high: rng.bool() }
        }
        9..12 => Fault::LyingWrite(Some(address)),
        12 => Fault::LyingWrite(None),
        13 | 14 => Fault::EmptySocket { echo: rng.bool() },
        _ if bench.places[0].is_write_once => Fault::NotBlank(Some(address)),
        _ if bench.chip.ids.is_empty() => Fault::LyingWrite(None),
        _ => Fault::WrongId(None),
    }
}

/// A fault of the line, at one of the bytes that a sound burn moves.
pub fn of_line(rng: &mut Rng, traffic: Traffic) -> Fault {
    let way = pick(rng, &[Direction::ToHost, Direction::ToDevice]);
    let (nth, after) = (place(rng, traffic.going(way)), place(rng, traffic.total()) - 1);
    match rng.u8(..20) {
        0..4 => Fault::Drop(nth, way),
        4..10 => Fault::Corrupt(nth, way),
        10..14 => Fault::Extra(nth, way),
        14 | 15 => Fault::Silence { after },
        16..19 => Fault::HangUp { after },
        _ if rng.bool() => Fault::Chatter(Some(rng.u16(1..200))),
        _ => Fault::Slow(Duration::from_millis(rng.u64(1..10))),
    }
}

/// From 1 to `count`. The two ends get more than their share, since the middle is mostly data.
fn place(rng: &mut Rng, count: u64) -> u64 {
    // One draw whatever the count, so that a few bytes more or less change no later choice.
    let (share, end) = (rng.f64(), rng.u8(..8));
    let within = |count: u64| (share * count as f64) as u64;
    match end {
        0 => 1 + within(count.min(200)),
        1 => count.max(1) - within(count.min(200)),
        _ => 1 + within(count),
    }
}

impl Traffic {
    fn going(self, way: Direction) -> u64 {
        if way == Direction::ToHost { self.to_host } else { self.to_device }
    }

    fn total(self) -> u64 {
        self.to_host + self.to_device
    }

    /// Whether it reached `fault`, if that is one of the line.
    pub fn met(self, fault: Fault) -> Option<bool> {
        match fault {
            Fault::Drop(nth, way) | Fault::Corrupt(nth, way) | Fault::Extra(nth, way) => {
                Some(self.going(way) >= nth)
            }
            Fault::Silence { after } | Fault::HangUp { after } => Some(self.total() > after),
            Fault::Chatter(_) | Fault::Slow(_) | Fault::Fragment => Some(true),
            _ => None,
        }
    }
}
