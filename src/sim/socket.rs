//! The chip that a device holds: its cells, its id and its faults.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::{Fault, pic, uboot};
use crate::chip::{Chip, Region};
use crate::failure::{Code, Failure};
use crate::image::Image;
use crate::text::span;

/// The most bytes of memory that a simulated chip may have.
const SIZE_LIMIT: u64 = 256 << 20;

/// Addresses are image addresses. Where the chip has no memory, reads give 0xFF and writes are lost.
#[derive(Clone)]
pub struct Socket {
    chip: Arc<Chip>,
    state: Arc<Mutex<State>>,
}

struct State {
    /// The cells of each region, in the chip's order.
    cells: Vec<Vec<u8>>,
    faults: Vec<Fault>,
    /// The last byte driven on the data bus, which an empty socket may give back.
    bus: u8,
    /// How many chips have been in the socket before this one.
    swaps: u64,
}

impl Socket {
    /// A chip whose main memory begins with `contents`, and is otherwise blank.
    pub(super) fn new(
        chip: Arc<Chip>,
        contents: &[u8],
        faults: &[Fault],
        seed: u64,
    ) -> Result<Self, Failure> {
        let chip = uboot::fitted(chip);
        check(&chip, contents, faults)?;
        let mut state = State { cells: blank(&chip), faults: faults.to_vec(), bus: 0xFF, swaps: 0 };
        state.calibrate(&chip);
        let main = chip.main();
        for (address, &byte) in main.range().zip(contents) {
            state.store(&chip, address, |_, _| byte);
        }
        let mut rng = Rng::with_seed(seed);
        for fault in faults {
            match *fault {
                Fault::NotBlank(Some(address)) => state.store(&chip, address, |_, blank| !blank),
                Fault::NotBlank(None) => {
                    main.range().for_each(|at| state.store(&chip, at, |_, _| rng.u8(..)));
                }
                Fault::StuckBit { address, .. } => state.store(&chip, address, |old, _| old),
                _ => {}
            }
        }
        Ok(Socket { chip, state: Arc::new(Mutex::new(state)) })
    }

    /// The chip's entry in the catalogue.
    pub fn entry(&self) -> &Chip {
        &self.chip
    }

    /// It changes with the chip, which forgets what it was in the middle of.
    pub fn swaps(&self) -> u64 {
        self.state.lock().swaps
    }

    /// The signature or device id, maker's byte highest. All ones if the chip has none.
    pub fn id(&self) -> u32 {
        let state = self.state.lock();
        if let Some(byte) = state.floating() {
            return u32::from_le_bytes([byte; 4]);
        }
        let own = self.chip.ids.first().copied().unwrap_or(u32::MAX);
        let mut near = (0..32).map(|bit| own ^ (1 << bit));
        let wrong = state.faults.iter().find_map(|fault| match fault {
            Fault::WrongId(id) => id.or_else(|| near.find(|&id| !self.chip.has_id(id))),
            _ => None,
        });
        wrong.unwrap_or(own)
    }

    pub fn read(&self, address: u64) -> u8 {
        let state = self.state.lock();
        let cell = locate(&self.chip, state.decode(&self.chip, address));
        let held = cell.map_or(0xFF, |(index, offset)| state.cells[index][offset]);
        state.floating().unwrap_or(held)
    }

    /// Writes as to EEPROM or RAM: each cell takes the new value.
    pub fn overwrite(&self, address: u64, bytes: &[u8]) {
        self.write(address, bytes, |new, _, _| new);
    }

    /// Writes as to flash or EPROM: a bit can leave its blank state, and cannot return to it.
    pub fn program(&self, address: u64, bytes: &[u8]) {
        self.write(address, bytes, |new, old, blank| blank ^ ((old ^ blank) | (new ^ blank)));
    }

    /// Makes blank whatever memory lies in `range`.
    pub fn erase(&self, range: Range<u64>) {
        let mut state = self.state.lock();
        if state.floating().is_some() {
            return;
        }
        for region in &self.chip.regions {
            for address in range.start.max(region.start)..range.end.min(region.range().end) {
                let address = state.decode(&self.chip, address);
                state.store(&self.chip, address, |_, blank| blank);
            }
        }
    }

    fn write(&self, address: u64, bytes: &[u8], result: fn(u8, u8, u8) -> u8) {
        let mut state = self.state.lock();
        for (address, &new) in (address..).zip(bytes) {
            state.bus = new;
            let address = state.decode(&self.chip, address);
            let lost = state.faults.iter().any(|fault| match fault {
                Fault::LyingWrite(at) => at.is_none_or(|at| at == address),
                fault => matches!(fault, Fault::EmptySocket { .. }),
            });
            if !lost {
                state.store(&self.chip, address, |old, blank| result(new, old, blank));
            }
        }
    }

    /// Puts in a sound, blank chip. A bad address line is the socket's fault, and stays.
    pub(super) fn swap(&self) {
        let mut state = self.state.lock();
        state.swaps += 1;
        state.cells = blank(&self.chip);
        state.faults.retain(|fault| matches!(fault, Fault::StuckAddress { .. }));
        state.calibrate(&self.chip);
    }

    #[cfg(test)]
    pub(super) fn insert(&self, contents: &Image, faults: &[Fault]) {
        let mut state = self.state.lock();
        state.swaps += 1;
        (state.cells, state.faults) = (blank(&self.chip), faults.to_vec());
        contents.bytes().for_each(|(at, byte)| state.store(&self.chip, at, |_, _| byte));
        state.calibrate(&self.chip);
        for fault in faults {
            match *fault {
                Fault::NotBlank(Some(at)) => state.store(&self.chip, at, |_, blank| !blank),
                Fault::StuckBit { address, .. } => state.store(&self.chip, address, |old, _| old),
                _ => {}
            }
        }
    }

    /// What the cells of every region hold, whatever a read through the socket would give.
    pub(super) fn image(&self) -> Image {
        let mut image = Image::default();
        for (region, cells) in self.chip.regions.iter().zip(&self.state.lock().cells) {
            image.put(region.start, cells);
        }
        image
    }

    /// What the cells of the main memory hold.
    pub(super) fn memory(&self) -> Vec<u8> {
        let main = locate(&self.chip, self.chip.main().start);
        main.map(|(index, _)| self.state.lock().cells[index].clone()).unwrap_or_default()
    }
}

impl State {
    /// Trims the chip as its maker does.
    fn calibrate(&mut self, chip: &Chip) {
        for bits in &chip.calibration {
            let (mask, value) = (bits.mask.to_le_bytes(), pic::factory_value(bits).to_le_bytes());
            for (at, (mask, value)) in (bits.address..).zip(mask.into_iter().zip(value)) {
                self.store(chip, at, |old, _| old & !mask | value);
            }
        }
    }

    /// What the data bus reads if no chip drives it.
    fn floating(&self) -> Option<u8> {
        self.faults.iter().find_map(|fault| match *fault {
            Fault::EmptySocket { echo } => Some(if echo { self.bus } else { 0xFF }),
            _ => None,
        })
    }

    /// The address that reaches the chip's pins.
    fn decode(&self, chip: &Chip, address: u64) -> u64 {
        self.faults.iter().fold(address, |address, fault| match *fault {
            Fault::StuckAddress { line, high } if chip.main().range().contains(&address) => {
                let Region { start, word_bytes, .. } = *chip.main();
                let (offset, bit) = (address - start, word_bytes << line);
                start + if high { offset | bit } else { offset & !bit }
            }
            _ => address,
        })
    }

    /// Sets a cell to `value(old, blank)`, but for bits that are stuck or do not exist.
    fn store(&mut self, chip: &Chip, at: u64, value: impl FnOnce(u8, u8) -> u8) {
        let Some((index, offset)) = locate(chip, at) else { return };
        let (mask, blank) = (chip.regions[index].mask_at(at), chip.regions[index].blank_at(at));
        let cell = &mut self.cells[index][offset];
        *cell = value(*cell, blank) & mask | blank & !mask;
        for fault in &self.faults {
            if let Fault::StuckBit { address, bit, high } = *fault
                && address == at
            {
                *cell = *cell & !(1 << bit) | u8::from(high) << bit;
            }
        }
    }
}

/// The index of the region that holds `address`, and the offset in it.
fn locate(chip: &Chip, address: u64) -> Option<(usize, usize)> {
    let index = chip.regions.iter().position(|region| region.range().contains(&address))?;
    Some((index, (address - chip.regions[index].start) as usize))
}

fn blank(chip: &Chip) -> Vec<Vec<u8>> {
    let cells = |region: &Region| {
        let period = region.word_bytes * region.blanks.len().max(1) as u64;
        let pattern = region.blank(region.start..region.start + period);
        let mut cells = pattern.repeat(region.size.div_ceil(period) as usize);
        cells.truncate(region.size as usize);
        cells
    };
    chip.regions.iter().map(cells).collect()
}

/// Refuses contents that do not fit, and faults that could never show.
fn check(chip: &Chip, contents: &[u8], faults: &[Fault]) -> Result<(), Failure> {
    let (name, main) = (&chip.name, chip.main());
    if chip.regions.iter().map(|region| region.size).sum::<u64>() > SIZE_LIMIT {
        let cause = format!("the {name} has more than the 256 MiB that a simulator can hold");
        return Err(Failure::new(Code::Usage, cause, "Choose a smaller chip."));
    }
    if contents.len() as u64 > main.size {
        let cause = format!("the file to load is larger than the {name}'s {} bytes", main.size);
        return Err(Failure::new(Code::BadInput, cause, "Give raw bytes, as --dump writes them."));
    }
    for fault in faults {
        match *fault {
            Fault::StuckBit { address, .. }
            | Fault::NotBlank(Some(address))
            | Fault::LyingWrite(Some(address))
                if chip.region_at(address).is_none() =>
            {
                let spans: Vec<_> = chip.regions.iter().map(|r| span(&r.range())).collect();
                let cause = format!("--fault: the {name} has no memory at {address:#X}");
                let next_step = format!("Give an address in {}.", spans.join(" or "));
                return Err(Failure::new(Code::Usage, cause, next_step));
            }
            Fault::StuckAddress { line, .. } if main.word_bytes << line >= main.size => {
                let cause = format!("--fault: the {name} has no address line {line}");
                return Err(Failure::new(Code::Usage, cause, "Give a lower line."));
            }
            _ => {}
        }
    }
    Ok(())
}
