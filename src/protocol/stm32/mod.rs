//! The ROM bootloader of STM32 chips on a UART, as ST's AN3155 describes it.

mod dialogue;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use self::dialogue::{BLOCK, Dialogue, Reading};
use super::{
    Area, Device, Driver, DriverError, Erase, Gaps, Identity, OptionSpec, Outcome, Protocol,
    REFLASH, Scope, Session, Setup, Value,
};
use crate::chip::Chip;
use crate::failure::{Code, Failure};
use crate::link::Line;
use crate::text::span;

const UNPROTECT: &str = "remove-read-protection";

pub const PROTOCOL: Protocol = Protocol {
    name: "stm32",
    summary: "The ROM bootloader of STM32 chips, on a UART",
    device: Device::Bootloader,
    line: Line { even_parity: true, ..Line::plain(115_200) },
    experimental: false,
    options: &[
        REFLASH,
        OptionSpec {
            name: UNPROTECT,
            value: Value::Flag,
            scope: Scope::Job,
            help: "Lets `flash` and `erase` unlock a read-protected chip, which erases all of it. \
                   By default such a chip is refused.",
        },
        OptionSpec {
            name: "go",
            value: Value::Flag,
            scope: Scope::Job,
            help: "Starts the program once it is written and verified. The default is true.",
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

const TIMEOUT_MS: u64 = 700;
/// Above the worst case of every family: 40 ms for a 1 KiB page, 4 s for a 128 KiB sector.
const ERASE_PER_KIB: Duration = Duration::from_millis(80);

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Facts {
    /// Where the chip gives its flash size in KiB.
    size_register: u32,
}

struct Stm32 {
    chip: Arc<Chip>,
    size_register: u64,
    dialogue: Dialogue,
    may_unprotect: bool,
    go: bool,
    protected: bool,
    written: bool,
}

fn prepare(Setup { chip, options, .. }: Setup) -> Result<Box<dyn Driver>, Failure> {
    let (facts, flash): (Facts, _) = (chip.facts(PROTOCOL.name)?, chip.main());
    let sectors: u64 = flash.sectors.iter().map(|&(count, _)| count.min(1 << 16)).sum();
    // Sector numbers from 0xFFF0 up are the codes for erasing banks.
    let fits = (1..0xFFF0).contains(&sectors) && [4, 8, 16, 32].contains(&flash.page);
    if !fits || chip.ids.is_empty() || facts.size_register % 2 != 0 {
        let cause = "it needs ids, sectors, a page of 4, 8, 16 or 32 and an even size-register";
        return Err(Failure::new(Code::Config, cause, "Correct the chip's entry.")
            .within(format!("{}.protocols.stm32", chip.name)));
    }
    let timeout = options.timeout(TIMEOUT_MS)?;
    Ok(Box::new(Stm32 {
        chip,
        size_register: facts.size_register.into(),
        dialogue: Dialogue::new(timeout),
        may_unprotect: options.flag(UNPROTECT) == Some(true),
        go: options.flag("go") != Some(false),
        protected: false,
        written: false,
    }))
}

impl Driver for Stm32 {
    fn areas(&self) -> Vec<Area> {
        let flash = self.chip.main();
        // Wider units have ECC: one that is written with blanks is lost to the program's own use.
        let request_cost = if flash.page > 4 { 0 } else { 12 };
        vec![Area { request_cost, ..Area::whole(flash, Erase::Sectors, Gaps::Blank) }]
    }

    fn connect(&mut self, session: &mut Session) -> Outcome<Identity> {
        self.dialogue.greet(session)?;
        let id = self.agreed(session, Dialogue::id)?;
        if self.chip.has_id(id) {
            self.examine(session)?;
        }
        if self.protected && !self.may_unprotect {
            return Err(protected());
        }
        let version = self.dialogue.version;
        let firmware = format!("STM32 bootloader {}.{}", version >> 4, version & 0xF);
        Ok(Identity { firmware, id: Some(id) })
    }

    fn erase(&mut self, session: &mut Session, range: Range<u64>) -> Outcome {
        // Only a task that changes the chip comes here, and only once the id is known to be right.
        if self.protected {
            self.unprotect(session).map_err(|error| {
                let failure = Failure::from(error).within("removing read protection");
                DriverError::Spoilt(failure)
            })?;
        }
        let flash = self.chip.main();
        let next = |last: &Range<u64>| (last.end < range.end).then(|| flash.sector_at(last.end));
        let all = std::iter::successors(Some(flash.sector_at(flash.start)), next);
        let due: Vec<_> = (0..).zip(all).filter(|(_, sector)| sector.end > range.start).collect();
        for batch in due.chunks(self.dialogue.erase_batch()) {
            let list: Vec<u16> = batch.iter().map(|&(number, _)| number).collect();
            let range = batch[0].1.start..batch[batch.len() - 1].1.end;
            let bytes = range.end - range.start;
            let time = ERASE_PER_KIB * bytes.div_ceil(1024) as u32;
            self.dialogue.retrying(session, |dialogue, session| {
                let done = dialogue.erase(session, &list, time)?;
                done.then_some(()).ok_or_else(|| {
                    let range = span(&range);
                    DriverError::Garbled(format!(
                        "the bootloader refuses to erase {range}, which may be write-protected"
                    ))
                })
            })?;
            session.advance(bytes as usize)?;
        }
        Ok(())
    }

    fn write(&mut self, session: &mut Session, address: u64, data: &[u8]) -> Outcome {
        self.written = true;
        for (at, block) in (address..).step_by(BLOCK).zip(data.chunks(BLOCK)) {
            let (range, mut tried) = (at..at + block.len() as u64, false);
            self.dialogue.retrying(session, |dialogue, session| {
                // Flash takes one write for each erase, and perhaps only the ACK was lost.
                if std::mem::replace(&mut tried, true) {
                    match fetch(dialogue, session, at, block.len())? {
                        held if held == block => return Ok(()),
                        held if held.iter().all(|&byte| byte == 0xFF) => {}
                        _ => return Err(DriverError::NotTaken(range.clone())),
                    }
                }
                let refusal = || format!("the bootloader refuses to write {}", span(&range));
                let taken = dialogue.write(session, at, block)?;
                taken.then_some(()).ok_or_else(|| DriverError::Garbled(refusal()))
            })?;
            session.advance(block.len())?;
        }
        Ok(())
    }

    fn read(&mut self, session: &mut Session, address: u64, data: &mut [u8]) -> Outcome {
        if self.protected {
            return Err(protected());
        }
        for (at, block) in (address..).step_by(BLOCK).zip(data.chunks_mut(BLOCK)) {
            let found = self.dialogue.retrying(session, |d, s| fetch(d, s, at, block.len()))?;
            block.copy_from_slice(&found);
            session.advance(block.len())?;
        }
        Ok(())
    }

    fn disconnect(&mut self, session: &mut Session, start: bool) -> Outcome {
        if !(start && self.written && self.go) {
            return Ok(());
        }
        let vectors = self.chip.main().start;
        if self.dialogue.retrying(session, |d, s| fetch(d, s, vectors, 4))? == [0xFF; 4] {
            session.warn("the program was not started: flash does not begin with a vector table");
            return Ok(());
        }
        // Never repeated: if only the ACK was lost, the bytes would go to the running program.
        self.dialogue.go(session, vectors)
    }
}

impl Stm32 {
    /// Asks until two answers in a row agree, since replies have no checksum.
    fn agreed<T: PartialEq>(
        &mut self,
        session: &mut Session,
        ask: impl Fn(&mut Dialogue, &mut Session) -> Outcome<T>,
    ) -> Outcome<T> {
        self.dialogue.retrying(session, |dialogue, session| {
            let answer = ask(dialogue, session)?;
            let differs = || DriverError::Garbled("the bootloader's answers differ".into());
            (ask(dialogue, session)? == answer).then_some(answer).ok_or_else(differs)
        })
    }

    fn peek(&mut self, session: &mut Session, address: u64, count: usize) -> Outcome<Reading> {
        self.agreed(session, |dialogue, session| dialogue.read(session, address, count))
    }

    /// Finds whether the chip is protected and, if not, that it is of the size named.
    fn examine(&mut self, session: &mut Session) -> Outcome {
        let (register, flash) = (self.size_register, self.chip.main().range());
        let (mut reading, mut offset) = (self.peek(session, register, 2)?, 0);
        if reading == Reading::NoSuchMemory {
            // An F4 gives the register only as part of a whole block.
            offset = register as usize % BLOCK;
            reading = self.peek(session, register - offset as u64, BLOCK)?;
        }
        self.protected = reading == Reading::Protected;
        let named = (flash.end - flash.start) / 1024;
        let found = match reading {
            Reading::Protected => {
                session.warn("the chip was found read-protected");
                return Ok(());
            }
            Reading::Data(bytes) => match u16::from_le_bytes([bytes[offset], bytes[offset + 1]]) {
                0 | 0xFFFF => None,
                size if u64::from(size) == named => return Ok(()),
                size => Some(format!("{size} KiB of")),
            },
            Reading::NoSuchMemory => None,
        };
        let found = match found {
            Some(found) => found,
            None if self.peek(session, flash.end - 4, 4)? == Reading::NoSuchMemory => "less".into(),
            None => {
                session.warn("the chip does not give its flash size, so only its id was checked");
                return Ok(());
            }
        };
        let name = &self.chip.name;
        let cause = format!("the chip has {found} flash, not the {named} KiB of the {name}");
        let next_step = "Parts of several sizes share this id: name the one that is fitted.";
        Err(Failure::new(Code::WrongChip, cause, next_step).into())
    }

    fn unprotect(&mut self, session: &mut Session) -> Outcome {
        self.dialogue.unprotect(session)?;
        self.examine(session)?;
        if self.protected {
            let next_step = "Switch the board off and on, and try again.";
            return Err(Failure::new(Code::Protocol, "it is still on", next_step).into());
        }
        session.warn("read protection was removed, which erased the whole chip");
        Ok(())
    }
}

/// Reads flash that is known to be readable, so that a NACK is taken for noise.
fn fetch(dialogue: &mut Dialogue, session: &mut Session, at: u64, n: usize) -> Outcome<Vec<u8>> {
    match dialogue.read(session, at, n)? {
        Reading::Data(data) => Ok(data),
        _ => Err(DriverError::Garbled(format!("the bootloader refuses to read at 0x{at:08X}"))),
    }
}

fn protected() -> DriverError {
    let next_step = format!("To unlock it, which erases it, flash or erase with {UNPROTECT}=true.");
    Failure::new(Code::Protocol, "the chip is read-protected", next_step).into()
}
