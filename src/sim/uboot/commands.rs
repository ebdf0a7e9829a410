//! The commands that move and show memory.

use std::ops::Range;
use std::time::Duration;

use super::{FLASH, RAM, STACK, Shell, VERSION};
use crate::chip::Kind;
use crate::sim::Halt;

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
const ERASE_TIME: Duration = Duration::from_millis(500);
const BYTE_TIME: Duration = Duration::from_micros(4);
const LOAD_ADDRESS: u64 = 0x4020_0000;
/// No command needs to cover more than the RAM.
const MOST: u64 = RAM.end - RAM.start;

impl Shell<'_, '_> {
    pub(super) fn execute(&mut self, line: &str) -> Result<(), Halt> {
        let words: Vec<_> = line.split_whitespace().collect();
        let number = |word: &&str| u32::from_str_radix(word.trim_start_matches("0x"), 16).ok();
        let numbers: Vec<_> = words.iter().skip(1).filter_map(number).map(u64::from).collect();
        let reply = match (&words[..], &numbers[..]) {
            ([], _) => String::new(),
            (["version"], _) => format!("{VERSION}\n"),
            (["printenv", "loadaddr"], _) => format!("loadaddr={LOAD_ADDRESS:#x}\n"),
            (["bdinfo"], _) => format!(
                "-> start    = {:#010x}\n-> size     = {MOST:#010x}\nsp start    = {STACK:#010x}\n",
                RAM.start
            ),
            (["flinfo"], _) => self.flash_info(),
            (["loady", ..], at) => self.load(at.first().copied().unwrap_or(LOAD_ADDRESS))?,
            (["md.b", ..], &[at, count @ ..=MOST]) => self.dump(at, count, 1),
            (["md" | "md.l", ..], &[at, count @ ..=MOST]) => self.dump(at, count, 4),
            (["mw.b", ..], &[at, value, count @ ..=MOST]) => {
                self.store(at, &vec![value as u8; count as usize]);
                String::new()
            }
            (["cmp.b", ..], &[a, b, count @ ..=MOST]) => {
                let same = (0..count).take_while(|n| self.peek(a + n) == self.peek(b + n)).count();
                format!("Total of {same} byte(s) were the same\n")
            }
            (["crc32", ..], &[at, count @ 1..=MOST]) => {
                let sum = CRC.checksum(&self.bytes(at, count));
                format!("crc32 for {at:08x} ... {:08x} ==> {sum:08x}\n", at + count - 1)
            }
            (["cp.b", ..], &[from, to, count @ 1..=MOST]) => self.copy(from, to, count)?,
            (["protect" | "erase", ..], &[first, last]) => {
                match sectors(first, last, self.sector) {
                    None => "Error: start and/or end address not on sector boundary\n".into(),
                    Some(sectors) if words[0] == "erase" => self.erase(sectors)?,
                    Some(sectors) => {
                        let (on, count) = (words[1] == "on", sectors.len());
                        self.read_only[sectors].fill(on);
                        format!("{}Protected {count} sectors\n", if on { "" } else { "Un-" })
                    }
                }
            }
            ([name, ..], _) => format!("Unknown command '{name}' - try 'help'\n"),
        };
        self.print(&reply)
    }

    fn flash_info(&self) -> String {
        if self.socket.entry().main().kind == Kind::Ram {
            return "\nBank # 1: missing or unknown FLASH type\n".into();
        }
        let (size, count) = ((FLASH.end - FLASH.start) >> 20, self.read_only.len());
        let mut text = format!(
            "\nBank # 1: CFI conformant flash (16 x 16)  Size: {size} MB in {count} Sectors\n\n  \
             Sector Start Addresses:"
        );
        for (index, &read_only) in self.read_only.iter().enumerate() {
            text += if index % 5 == 0 { "\n" } else { "" };
            let start = FLASH.start + index as u64 * self.sector;
            text += &format!("  {start:08X}   {} ", if read_only { "RO" } else { "  " });
        }
        text + "\n"
    }

    fn dump(&self, address: u64, count: u64, width: usize) -> String {
        let (mut text, bytes) = (String::new(), self.bytes(address, count * width as u64));
        for (at, row) in (address..).step_by(16).zip(bytes.chunks(16)) {
            let word = |word: &[u8]| word.iter().rev().map(|byte| format!("{byte:02x}")).collect();
            let words = row.chunks(width).map(word).collect::<Vec<String>>().join(" ");
            let shown = |&byte: &u8| if matches!(byte, b' '..=b'~') { byte.into() } else { '.' };
            let (shown, columns) = (row.iter().map(shown).collect::<String>(), 31 + 16 / width);
            text += &format!("{at:08x}: {words:columns$}  {shown}\n");
        }
        text
    }

    fn erase(&mut self, sectors: Range<usize>) -> Result<String, Halt> {
        let locked = self.read_only[sectors.clone()].iter().filter(|&&locked| locked).count();
        if locked > 0 {
            self.print(&format!("- Warning: {locked} protected sectors will not be erased!"))?;
        }
        self.print("\n")?;
        for index in sectors.clone() {
            if !self.read_only[index] {
                let start = FLASH.start + index as u64 * self.sector;
                self.socket.erase(start..start + self.sector);
                self.wire.busy(ERASE_TIME)?;
                self.print(".")?;
            }
        }
        Ok(format!(" done\nErased {} sectors\n", sectors.len()))
    }

    fn copy(&mut self, from: u64, to: u64, count: u64) -> Result<String, Halt> {
        let bytes = self.bytes(from, count);
        if !FLASH.contains(&to) {
            self.store(to, &bytes);
            return Ok(String::new());
        }
        self.print("Copy to Flash... ")?;
        let index = |at: u64| ((at - FLASH.start) / self.sector) as usize;
        let outcome = match self.read_only.get(index(to)..=index(to + count - 1)) {
            None => "Outside available Flash\n",
            Some(flags) if flags.contains(&true) => "Can't write to protected Flash sectors\n",
            Some(_) => {
                let fits = |&(at, &byte): &(u64, &u8)| self.peek(at) & byte == byte;
                let good = (to..).zip(&bytes).take_while(fits).count();
                self.socket.program(to, &bytes[..good]);
                self.wire.busy(BYTE_TIME * good as u32)?;
                if good == bytes.len() { "done\n" } else { "Flash not Erased\n" }
            }
        };
        Ok(outcome.into())
    }
}

/// The sectors from the one that begins at `first` to the one that ends at `last`.
fn sectors(first: u64, last: u64, sector: u64) -> Option<Range<usize>> {
    let index = |at: u64| ((at - FLASH.start) / sector) as usize;
    let within = FLASH.start <= first && first <= last && last < FLASH.end;
    (within && (first | (last + 1)).is_multiple_of(sector)).then(|| index(first)..index(last + 1))
}
