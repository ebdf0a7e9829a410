//! A board that runs U-Boot, with a little RAM and NOR flash where QEMU's `virt` board has them.

mod commands;
mod ymodem;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Device, Halt, Settings, Socket, Uart, Wire};
use crate::chip::{Chip, Kind};
use crate::failure::Failure;
use crate::image::ADDRESS_SPACE;

const FLASH: Range<u64> = 0x0400_0000..0x0420_0000;
const RAM: Range<u64> = 0x4000_0000..0x4100_0000;
const STACK: u64 = RAM.end - 0x10_0000;
const VERSION: &str = "U-Boot 2023.01 (burnd simulator)";
const BOOT_DELAY: Duration = Duration::from_secs(2);

struct Board {
    prompt: String,
    sector: u64,
    /// The RAM, when the chip in the socket is the flash.
    ram: Vec<u8>,
}

/// Gives a chip that stands for a whole address space the memory that this board has.
pub fn fitted(chip: Arc<Chip>) -> Arc<Chip> {
    if chip.family != "uboot" || chip.main().size != ADDRESS_SPACE {
        return chip;
    }
    let mut chip = Arc::unwrap_or_clone(chip);
    let region = &mut chip.regions[0];
    let range = if region.kind == Kind::Ram { RAM } else { FLASH };
    (region.start, region.size) = (range.start, range.end - range.start);
    Arc::new(chip)
}

pub fn build(_: &Chip, settings: &mut Settings) -> Result<Box<dyn Device>, Failure> {
    let prompt = settings.parsed("prompt", |text| Ok(text.into()))?.unwrap_or("=> ".into());
    let sector = settings.choice("sector-kib", &[("128", 128), ("64", 64), ("8", 8)])? << 10;
    Ok(Box::new(Board { prompt, sector, ram: vec![0; (RAM.end - RAM.start) as usize] }))
}

impl Device for Board {
    fn uart(&self) -> Uart {
        Uart { receive_buffer: 32, send_buffer: 32, ..Uart::avr(115_200) }
    }

    fn run(&mut self, wire: &mut Wire, socket: &Socket) -> Result<(), Halt> {
        let sector = self.sector;
        let read_only = (0..(FLASH.end - FLASH.start) / sector).map(|index| index < 2).collect();
        let mut shell = Shell { ram: &mut self.ram, wire, socket, sector, read_only };
        shell
            .print(&format!("\n\n{VERSION}\n\nDRAM:  16 MiB\nHit any key to stop autoboot:  2 "))?;
        if shell.wire.read_within(BOOT_DELAY)?.is_none() {
            return shell.print("\nStarting kernel ...\n");
        }
        shell.print("\x08\x08\x08 0\n")?;
        let mut last = String::new();
        loop {
            shell.print(&self.prompt)?;
            match shell.read_line()? {
                None => last.clear(),
                // An empty line repeats the last command.
                Some(line) if line.is_empty() => {}
                Some(line) => last = line,
            }
            shell.execute(&last)?;
        }
    }
}

/// U-Boot between two resets.
struct Shell<'a, 'w> {
    ram: &'a mut [u8],
    wire: &'a mut Wire<'w>,
    socket: &'a Socket,
    sector: u64,
    read_only: Vec<bool>,
}

impl Shell<'_, '_> {
    fn print(&mut self, text: &str) -> Result<(), Halt> {
        self.wire.write(text.replace('\n', "\r\n").as_bytes())
    }

    fn read_line(&mut self) -> Result<Option<String>, Halt> {
        let mut line = String::new();
        loop {
            match self.wire.read()? {
                0x03 => return self.print("<INTERRUPT>\n").map(|()| None),
                b'\r' | b'\n' => return self.print("\n").map(|()| Some(line)),
                0x18 => self.print(&"\x08 \x08".repeat(std::mem::take(&mut line).len()))?,
                byte @ b' '..=b'~' if line.len() < 512 => {
                    line.push(byte.into());
                    self.wire.write(&[byte])?;
                }
                _ => {}
            }
        }
    }

    fn is_own_ram(&self, address: u64) -> bool {
        RAM.contains(&address) && self.socket.entry().main().kind != Kind::Ram
    }

    fn peek(&self, address: u64) -> u8 {
        match self.is_own_ram(address) {
            true => self.ram[(address - RAM.start) as usize],
            false => self.socket.read(address),
        }
    }

    fn bytes(&self, address: u64, count: u64) -> Vec<u8> {
        (address..address + count).map(|at| self.peek(at)).collect()
    }

    /// A plain store, which flash ignores.
    fn store(&mut self, address: u64, bytes: &[u8]) {
        if address < RAM.end && address + bytes.len() as u64 > STACK {
            self.wire.note("U-Boot's own RAM was overwritten");
        }
        for (at, &byte) in (address..).zip(bytes) {
            if self.is_own_ram(at) {
                self.ram[(at - RAM.start) as usize] = byte;
            } else if RAM.contains(&at) {
                self.socket.overwrite(at, &[byte]);
            }
        }
    }
}
