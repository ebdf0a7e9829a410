//! An emulated Arduino that runs one of Debian's real bootloaders: `tests/rigs/avr_board.c`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::OnceLock;

use super::{Bench, wait_for};

/// Where `arduino-core-avr` puts its sources and images.
pub const BOOTLOADERS: &str = "/usr/share/arduino/hardware/arduino/avr/bootloaders";

/// For `timeout-ms`, since an emulator on a busy machine answers late.
pub const EMULATOR_TIMEOUT_MS: u32 = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bootloader {
    /// An Uno.
    Optiboot,
    /// An old Nano.
    AtmegaBoot,
    /// The first Mega, whose flash reaches past 64 KiB.
    AtmegaBoot1280,
    /// A Mega 2560.
    Stk500v2,
}

impl Bootloader {
    pub fn chip(self) -> &'static str {
        match self {
            Bootloader::AtmegaBoot1280 => "atmega1280",
            Bootloader::Stk500v2 => "atmega2560",
            _ => "atmega328p",
        }
    }

    pub fn baud(self) -> u32 {
        if matches!(self, Bootloader::Optiboot | Bootloader::Stk500v2) { 115_200 } else { 57_600 }
    }

    pub fn image(self) -> PathBuf {
        match self {
            Bootloader::Optiboot => built().join("optiboot.hex"),
            Bootloader::Stk500v2 => {
                format!("{BOOTLOADERS}/stk500v2/stk500boot_v2_mega2560.hex").into()
            }
            _ => {
                let chip = self.chip().trim_end_matches('p');
                format!("{BOOTLOADERS}/atmega/ATmegaBOOT_168_{chip}.hex").into()
            }
        }
    }
}

/// The folder that holds the rig and Optiboot, which are built once in each run.
fn built() -> &'static Path {
    static BUILT: OnceLock<&Path> = OnceLock::new();
    BUILT.get_or_init(|| {
        let bench = Bench::new();
        bench.tool(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/rigs/build-avr"), "").exits(0);

        // Renamed into place, since another run may be using the last ones.
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
        for name in ["avr_board", "optiboot.hex"] {
            let fresh = folder.join(format!("{name}.{}", std::process::id()));
            // Not `fs::copy`: a fork in another thread would hold the program open for writing.
            let mut copy = bench.command("cp", name);
            assert!(copy.arg(&fresh).status().unwrap().success());
            fs::rename(fresh, folder.join(name)).unwrap();
        }
        folder
    })
}

/// It is reset whenever its port is opened, and keeps its memories until it is dropped.
pub struct AvrBoard {
    pub port: String,
    bootloader: Bootloader,
    process: Child,
}

/// A board after a host has closed its port.
pub struct AvrState {
    pub flash: Vec<u8>,
    pub eeprom: Vec<u8>,
    /// Both count from the board's start.
    pub overruns: u64,
    pub page_writes: u64,
}

impl Bench {
    pub fn avr_board(&self, name: &str, bootloader: Bootloader) -> AvrBoard {
        self.flawed_avr_board(name, bootloader, "")
    }

    /// `flaws` are the rig's options, such as `-s 0x100` for a stuck bit.
    pub fn flawed_avr_board(&self, name: &str, bootloader: Bootloader, flaws: &str) -> AvrBoard {
        let port = self.path(name).display().to_string();
        let mut rig = self.command(built().join("avr_board").to_str().unwrap(), flaws);
        rig.arg(bootloader.chip()).arg(bootloader.image()).arg(&port);
        let process = rig.stdout(File::create(format!("{port}.log")).unwrap()).spawn().unwrap();
        let mut board = AvrBoard { port, bootloader, process };
        wait_for("the board's port", || {
            assert_eq!(board.process.try_wait().unwrap(), None, "the rig has ended");
            Path::new(&board.port).exists()
        });
        board
    }
}

impl AvrBoard {
    /// The options with which `flash` and its kin reach it.
    pub fn target(&self) -> String {
        let (port, chip, baud) = (&self.port, self.bootloader.chip(), self.bootloader.baud());
        let version = if self.bootloader == Bootloader::Stk500v2 { 2 } else { 1 };
        format!("--port {port} --protocol stk500v{version} --chip {chip} --baud {baud}")
    }

    /// Waits until the port has been closed `count` times in all, and looks at the board.
    pub fn after_sessions(&self, count: usize) -> AvrState {
        let file = |suffix| fs::read(format!("{}.{suffix}", self.port)).unwrap();
        let figures = |name: &str| -> Vec<u64> {
            let log = String::from_utf8(file("log")).unwrap();
            log.split_whitespace().filter_map(|w| w.strip_prefix(name)?.parse().ok()).collect()
        };
        wait_for("the port to be closed", || figures("overruns=").len() >= count);
        assert_eq!(figures("overruns=").len(), count, "the port was opened too often");
        AvrState {
            flash: file("flash"),
            eeprom: file("eeprom"),
            overruns: figures("overruns=").iter().sum(),
            page_writes: figures("page_writes=").iter().sum(),
        }
    }
}

impl Drop for AvrBoard {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
