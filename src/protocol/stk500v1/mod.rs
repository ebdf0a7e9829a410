//! Arduino's bootloaders, Optiboot and ATmegaBOOT, which speak a part of STK500 version 1.

mod dialogue;

use std::ops::Range;
use std::sync::Arc;

use serde::Deserialize;

use self::dialogue::{Dialogue, Memory, Version};
use super::{
    Area, Device, Driver, Erase, Gaps, Identity, OptionSpec, Outcome, Protocol, REFLASH, Scope,
    Session, Setup, Value, boot_section,
};
use crate::chip::{Chip, Kind};
use crate::failure::{Code, Failure};
use crate::link::Line;
use crate::text::span;

pub const PROTOCOL: Protocol = Protocol {
    name: "stk500v1",
    summary: "Arduino bootloaders: Optiboot and ATmegaBOOT",
    device: Device::Bootloader,
    line: Line::plain(115_200),
    experimental: false,
    options: &[
        REFLASH,
        OptionSpec {
            name: "boot-size",
            value: Value::Number,
            scope: Scope::Slot,
            help: "Bytes at the top of flash that are never written. The default is Optiboot's \
                   size on the chip, or ATmegaBOOT's at 57600 baud and below.",
        },
        OptionSpec {
            name: "timeout-ms",
            value: Value::Number,
            scope: Scope::Slot,
            help: "How late a reply may be, from 50 to 60000. The default is 700.",
        },
    ],
    prepare,
};

/// Longer than any start-up blink, and shorter than the second after which a bootloader leaves.
const TIMEOUT_MS: u64 = 700;
/// The most that one command moves: Optiboot counts in a byte, and ATmegaBOOT's buffer ends there.
const BLOCK: u64 = 256;
/// EEPROM takes 3.4 ms a byte, so a small block keeps progress and cancelling prompt.
const EEPROM_BLOCK: u64 = 32;
/// What a 16-bit word address reaches.
const REACH: u64 = 0x2_0000;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Facts {
    /// The boot section that Optiboot needs.
    boot_size: u64,
    /// The one that ATmegaBOOT needs.
    old_boot_size: u64,
}

struct Stk500v1 {
    chip: Arc<Chip>,
    facts: Facts,
    boot_size: u64,
    dialogue: Dialogue,
    /// The boot section as it was before the first write, until it has been compared.
    boot_before: Option<Vec<u8>>,
}

fn prepare(Setup { chip, options, baud }: Setup) -> Result<Box<dyn Driver>, Failure> {
    let (facts, flash): (Facts, _) = (chip.facts(PROTOCOL.name)?, chip.main());
    let fits = |size| boot_section::fits(flash, size);
    let reachable = flash.size <= REACH && flash.page > 1 && BLOCK.is_multiple_of(flash.page);
    if !(reachable && fits(facts.boot_size) && fits(facts.old_boot_size)) {
        let cause = "it needs at most 128 KiB of flash, pages of 2 to 256 bytes, and boot sizes \
                     of whole pages";
        return Err(Failure::new(Code::Config, cause, "Correct the chip's entry.")
            .within(format!("{}.protocols.stk500v1", chip.name)));
    }
    let usual = if baud <= 57_600 { facts.old_boot_size } else { facts.boot_size };
    let boot_size = boot_section::size(options, flash, facts.boot_size, usual)?;
    let timeout = options.timeout(TIMEOUT_MS)?;
    let dialogue = Dialogue::new(timeout);
    Ok(Box::new(Stk500v1 { chip, facts, boot_size, dialogue, boot_before: None }))
}

impl Stk500v1 {
    fn boot_section(&self) -> Range<u64> {
        let end = self.chip.main().range().end;
        end - self.boot_size..end
    }

    /// The memory that holds `address`, and the offset in it.
    fn locate(&self, address: u64) -> Outcome<(Memory, u64)> {
        let mut regions = self.areas().into_iter().map(|area| area.region);
        match regions.find(|region| region.range().contains(&address)) {
            Some(r) if r.kind == Kind::Eeprom => Ok((Memory::Eeprom, address - r.start)),
            Some(r) => Ok((Memory::Flash, address - r.start)),
            None => {
                let cause = format!("this bootloader cannot reach {address:#X}");
                Err(Failure::new(Code::BadInput, cause, "Leave the EEPROM data out.").into())
            }
        }
    }

    fn read_boot_section(&mut self, session: &mut Session) -> Outcome<Vec<u8>> {
        let (memory, start) = self.locate(self.boot_section().start)?;
        let mut bytes = Vec::new();
        for block in blocks(start, self.boot_size as usize, BLOCK) {
            bytes.extend(self.dialogue.read(session, memory, block)?);
        }
        Ok(bytes)
    }

    /// Commands carry no checksum, so noise can send a page anywhere. A stray page in the image
    /// fails the read-back; this finds one in the bootloader, which shows only at the next reset.
    fn check_boot_section(&mut self, session: &mut Session) -> Outcome {
        let Some(before) = self.boot_before.take() else { return Ok(()) };
        for _ in 0..2 {
            let after = self.read_boot_section(session)?;
            let changed = before.iter().zip(&after).filter(|(old, new)| old != new).count();
            // A write replaces a whole page, so one odd byte is noise in either reading.
            session.retries += u32::from(changed > 0);
            if changed <= 1 {
                return Ok(());
            }
        }
        let place = span(&self.boot_section());
        let cause = format!("the bootloader at {place} reads differently since the write");
        let next_step = "Change the cable. If the board no longer answers, restore its bootloader \
                         with an ISP programmer and set its lock bits.";
        Err(Failure::new(Code::Protocol, cause, next_step).into())
    }
}

/// Cuts `count` bytes from `start` at multiples of `size`, so that no block crosses 64 KiB.
fn blocks(start: u64, count: usize, size: u64) -> impl Iterator<Item = Range<u64>> {
    let end = start + count as u64;
    (start / size..end.div_ceil(size))
        .map(move |index| (index * size).max(start)..((index + 1) * size).min(end))
        .filter(|block| !block.is_empty())
}

impl Driver for Stk500v1 {
    fn areas(&self) -> Vec<Area> {
        let flash = self.chip.main();
        let mut areas = vec![Area {
            writable: flash.start..self.boot_section().start,
            reserved_for: "the bootloader lives there".into(),
            ..Area::whole(flash, Erase::Implicit, Gaps::Blank)
        }];
        // Optiboot ignores the memory type: it would write, and read back, flash instead.
        if self.dialogue.version().is_none_or(Version::has_eeprom) {
            areas.extend(self.chip.region(Kind::Eeprom).map(|eeprom| Area {
                write_unit: 2,
                ..Area::whole(eeprom, Erase::Implicit, Gaps::Keep)
            }));
        }
        areas
    }

    fn connect(&mut self, session: &mut Session) -> Outcome<Identity> {
        let (version, id) = self.dialogue.open(session)?;
        if !version.is_optiboot() {
            self.boot_size = self.boot_size.max(self.facts.old_boot_size);
        }
        Ok(Identity { firmware: version.to_string(), id: Some(id) })
    }

    fn erase(&mut self, session: &mut Session, range: Range<u64>) -> Outcome {
        // The bootloaders acknowledge the erase command and do nothing.
        self.write(session, range.start, &vec![0xFF; (range.end - range.start) as usize])
    }

    fn write(&mut self, session: &mut Session, address: u64, data: &[u8]) -> Outcome {
        let (memory, start) = self.locate(address)?;
        if self.boot_before.is_none() {
            self.boot_before = Some(self.read_boot_section(session)?);
        }
        let size = if memory == Memory::Flash { self.chip.main().page } else { EEPROM_BLOCK };
        for block in blocks(start, data.len(), size) {
            let bytes = &data[(block.start - start) as usize..(block.end - start) as usize];
            let retries = session.retries;
            self.dialogue.write(session, memory, block.start, bytes)?;
            if session.retries > retries {
                session.warn(
                    "a page had to be sent again, so memory outside the image may have changed",
                );
            }
            session.advance(bytes.len())?;
        }
        Ok(())
    }

    fn read(&mut self, session: &mut Session, address: u64, data: &mut [u8]) -> Outcome {
        let (memory, start) = self.locate(address)?;
        self.check_boot_section(session)?;
        for block in blocks(start, data.len(), BLOCK) {
            let at = (block.start - start) as usize;
            let bytes = self.dialogue.read(session, memory, block)?;
            data[at..at + bytes.len()].copy_from_slice(&bytes);
            session.advance(bytes.len())?;
        }
        Ok(())
    }

    fn disconnect(&mut self, session: &mut Session, start: bool) -> Outcome {
        // Nothing can hold a bootloader: after a second of silence it starts the program anyway.
        if start { self.dialogue.leave(session) } else { Ok(()) }
    }
}
