//! A 25-series SPI NOR flash.

use std::time::Duration;

use crate::sim::Socket;

const BUSY: u8 = 0x01;
const WRITE_ENABLED: u8 = 0x02;
const BLOCK_PROTECT: u8 = 0x1C;
const STATUS_PROTECT: u8 = 0x80;

pub struct Spi {
    status: u8,
    /// WP# is low.
    locked: bool,
    swaps: u64,
}

fn address(chip: &Socket, bytes: [u8; 3], offset: u64) -> u64 {
    let [high, middle, low] = bytes;
    (u64::from(u32::from_be_bytes([0, high, middle, low])) + offset) % chip.entry().main().size
}

impl Spi {
    pub fn new(protected: bool, locked: bool) -> Self {
        let status = (BLOCK_PROTECT * u8::from(protected)) | (STATUS_PROTECT * u8::from(locked));
        Spi { status, locked, swaps: 0 }
    }

    /// The `nth` byte that the chip shifts out after `sent`.
    pub fn output(&self, chip: &Socket, sent: &[u8], nth: u32) -> u8 {
        match *sent {
            [0x05, ..] if chip.id() == u32::MAX => 0xFF,
            [0x05, ..] => self.status,
            _ if self.status & BUSY != 0 => 0xFF,
            [0x9F] if nth < 3 => chip.id().to_be_bytes()[1 + nth as usize],
            [0x03, a, b, c, ref skipped @ ..] | [0x0B, a, b, c, _, ref skipped @ ..] => {
                chip.read(address(chip, [a, b, c], skipped.len() as u64 + u64::from(nth)))
            }
            _ => 0xFF,
        }
    }

    /// Carries out a command as chip select rises, and returns how long it takes.
    pub fn deselect(&mut self, chip: &Socket, sent: &[u8], received: u32) -> Duration {
        if std::mem::replace(&mut self.swaps, chip.swaps()) != self.swaps {
            self.status &= !(BUSY | WRITE_ENABLED);
        }
        // However fast the run, it is busy until it has been asked once.
        if self.status & BUSY != 0 {
            if sent.first() == Some(&0x05) {
                self.status &= !(BUSY | WRITE_ENABLED);
            }
            return Duration::ZERO;
        }
        match sent {
            _ if received > 0 => {}
            [0x06] => self.status |= WRITE_ENABLED,
            [0x04] => self.status &= !WRITE_ENABLED,
            _ if self.status & WRITE_ENABLED == 0 => {}
            _ => {
                if let Some(milliseconds) = self.change(chip, sent) {
                    self.status |= BUSY;
                    return Duration::from_millis(milliseconds);
                }
            }
        }
        Duration::ZERO
    }

    fn change(&mut self, chip: &Socket, sent: &[u8]) -> Option<u64> {
        let main = chip.entry().main();
        let has_small_sectors = main.sector_at(0).end == 0x1000;
        let erase = |at, size: u64, milliseconds| {
            let start = address(chip, at, 0) / size * size;
            chip.erase(start..start + size);
            Some(milliseconds)
        };
        match *sent {
            [0x01, status] | [0x01, status, _] if !self.locked => {
                self.status = status & !(BUSY | WRITE_ENABLED);
                Some(10)
            }
            _ if self.status & BLOCK_PROTECT != 0 => None,
            [0x02, a, b, c, ref data @ ..] if !data.is_empty() => {
                let start = address(chip, [a, b, c], 0);
                // The page buffer wraps, so the last bytes sent win.
                let overrun = data.len().saturating_sub(main.page as usize);
                for (at, &byte) in (start..).zip(data).skip(overrun) {
                    chip.program(start - start % main.page + at % main.page, &[byte]);
                }
                Some(1)
            }
            [0x20, a, b, c] if has_small_sectors => erase([a, b, c], 0x1000, 45),
            [0x52, a, b, c] if has_small_sectors => erase([a, b, c], 0x8000, 120),
            [0xD8, a, b, c] if has_small_sectors => erase([a, b, c], 0x10000, 150),
            [0xD8, a, b, c] => {
                chip.erase(main.sector_at(address(chip, [a, b, c], 0)));
                Some(150)
            }
            [0x60 | 0xC7] => erase([0; 3], main.size, 500),
            _ => None,
        }
    }
}
