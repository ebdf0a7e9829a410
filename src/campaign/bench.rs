//! Chooses a chip, a variant of the device, and the options that a user would give for them.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;

use crate::burn::Target;
use crate::chip::{Catalogue, Chip, Kind, Region};
use crate::protocol::{Erase, Options, Protocol, REFLASH, Setup};
use crate::sim;

pub static CATALOGUE: LazyLock<Arc<Catalogue>> =
    LazyLock::new(|| Arc::new(Catalogue::load(None).unwrap()));

/// A chip above this size is chosen the less often the larger it is, to save time.
const SMALL: u64 = 0x8000;

pub struct Bench {
    pub chip: Arc<Chip>,
    /// The chip as the board has it, where the catalogue's stands for a whole address space.
    pub fitted: Arc<Chip>,
    pub target: Target,
    pub setup: sim::Setup,
    /// Where an image may lie. The main memory is first.
    pub places: Vec<Place>,
    /// An image must begin where the main memory's place does.
    pub is_anchored: bool,
    /// It waits for ever for the rest of a command, and the port has no line to reset it by.
    pub may_need_reset: bool,
}

pub struct Place {
    pub region: Region,
    pub range: Range<u64>,
    pub is_write_once: bool,
    /// All below an image is written too.
    pub from_start: bool,
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Bench {
    pub fn choose(rng: &mut Rng, protocol: &'static Protocol, folder: &Path) -> Bench {
        let chip = choose_chip(rng, protocol.name);
        let link = folder.join("port");
        let target = Target::new(link.to_str().unwrap(), protocol, None, Options::default());
        let mut bench = Bench {
            fitted: chip.clone(),
            chip,
            target: target.unwrap(),
            setup: sim::Setup { link, fast: true, ..Default::default() },
            places: Vec::new(),
            is_anchored: false,
            may_need_reset: false,
        };
        let bounds = bench.vary(rng, folder);
        let can_reflash = protocol.options.iter().any(|option| option.name == REFLASH.name);
        if can_reflash && !bench.chip.parallel && rng.u8(..3) == 0 {
            bench.target.options.set(REFLASH.name, "true");
        }
        let Target { options, baud, .. } = &bench.target;
        let driver = protocol.driver(Setup { chip: bench.chip.clone(), options, baud: *baud });
        for area in driver.unwrap().areas() {
            let range = area.writable.start.max(bounds.start)..area.writable.end.min(bounds.end);
            if !range.is_empty() {
                let region = bench.fitted.region_at(range.start).unwrap().clone();
                let is_write_once = area.erase == Erase::Impossible;
                let from_start = area.from_start;
                bench.places.push(Place { region, range, is_write_once, from_start });
            }
        }
        bench
    }

    /// The K150's protocol has no room for the high byte of a user ID.
    pub fn hides(&self, address: u64) -> bool {
        let region = self.fitted.region_at(address).unwrap();
        let is_high_id = region.kind == Kind::UserId && address % region.word_bytes == 1;
        is_high_id && self.target.protocol.name == "k150"
    }

    pub fn reflashes(&self) -> bool {
        self.target.options.flag(REFLASH.name).is_some()
    }

    /// Gives the simulator one of `values` for `key`.
    fn variant(&mut self, rng: &mut Rng, key: &str, values: &[&'static str]) -> &'static str {
        let value = pick(rng, values);
        self.setup.settings.push((key.into(), value.into()));
        value
    }

    fn option(&mut self, rng: &mut Rng, key: &str, values: &[&str]) {
        self.target.options.set(key, pick(rng, values));
    }

    /// Returns the addresses that this variant of the device lets a host write.
    fn vary(&mut self, rng: &mut Rng, folder: &Path) -> Range<u64> {
        const EITHER: &[&str] = &["true", "false"];
        let chip = self.chip.clone();
        let (main, family) = (chip.main(), chip.family.as_str());
        match self.target.protocol.name {
            "ardpicprog" => drop(self.variant(rng, "auto-reset", EITHER)),
            "dataio" => {
                let formats: &[_] = match self.variant(rng, "model", &["unisite", "29b"]) {
                    "29b" => &["83", "88", "82", "87"],
                    _ => &["83", "88", "99", "82", "87", "95"],
                };
                self.option(rng, "transfer-format", formats);
                self.variant(rng, "verify", &["on", "off"]);
                let order = self.variant(rng, "ram-order", &["low-first", "high-first"]);
                self.option(rng, "ram-order", &[order]);
                let unit = self.variant(rng, "block-unit", &["words", "bytes"]);
                self.option(rng, "block-unit", &[unit]);
                self.option(rng, "device-code", &["93A2"]);
                // The default for programming is five minutes.
                self.option(rng, "timeout-ms", &["2000"]);
            }
            "firestarter" => {
                // The driver refuses what an older firmware cannot do.
                let versions: &[_] =
                    match (family, chip.protocols["firestarter"]["pins"].as_integer()) {
                        ("28c", _) => &["2.0", "3.1", "3.2"],
                        (_, Some(24)) => &["3.0", "3.1", "3.2"],
                        _ => &["2.0", "3.0", "3.1", "3.2"],
                    };
                self.variant(rng, "version", versions);
            }
            "k150" => {
                self.variant(rng, "dialect", &["p18a", "p018"]);
                let needs_icsp = chip.protocols["k150"].contains_key("icsp-only");
                self.option(rng, "icsp", if needs_icsp { &["true"] } else { EITHER });
            }
            "mcc16" => {
                self.variant(rng, "packet", &["64", "256"]);
                self.variant(rng, "checksum", EITHER);
                self.variant(rng, "start", &["0x3000"]);
                let page: u64 = self.variant(rng, "page", &["2048", "4096"]).parse().unwrap();
                self.target.options.set("erase-all", &(rng.u8(..12) == 0).to_string());
                self.is_anchored = true;
                return 0x3000..main.size / page * page;
            }
            "monitor" => {
                let dialect = self.variant(rng, "dialect", &["plain", "terse"]);
                let path = folder.join("profile.toml");
                std::fs::write(&path, profile(dialect)).unwrap();
                self.option(rng, "profile", &[path.to_str().unwrap()]);
            }
            "serprog" => {
                self.may_need_reset = self.variant(rng, "auto-reset", EITHER) == "false";
                self.variant(rng, "buffer", &["128", "1020", "4096"]);
                if family == "25" && self.variant(rng, "protection", &["off", "on"]) == "on" {
                    self.option(rng, "unprotect", &["true"]);
                }
            }
            "stk500v1" => {
                if self.variant(rng, "bootloader", &["optiboot", "atmegaboot"]) == "optiboot" {
                    return main.range();
                }
                (self.target.baud, self.setup.baud) = (57_600, Some(57_600));
            }
            "stk500v2" => {}
            "stm32" => {
                self.variant(rng, "size-register", &["readable", "hidden"]);
                self.may_need_reset = true;
            }
            "tommyprom" => {
                let versions: &[_] = match family {
                    "28c" => &["3.7", "3.7", "2.7", "2.6", "2.5", "2.1"],
                    _ => &["3.7"],
                };
                self.variant(rng, "version", versions);
                self.variant(rng, "xmodem", &["checksum", "crc"]);
                self.variant(rng, "auto-reset", EITHER);
                if chip.protocols["tommyprom"].contains_key("data-protection") {
                    self.variant(rng, "locked", EITHER);
                    self.option(rng, "lock", EITHER);
                }
            }
            "uboot" => {
                self.variant(rng, "prompt", &["=> ", "board# "]);
                self.variant(rng, "sector-kib", &["8"]);
                self.option(rng, "verify", &["read-back", "crc32"]);
                // Only the start of the board's memory has cells. Two sectors are read-only.
                let start = if main.kind == Kind::Ram { 0x4000_0000 } else { 0x0400_0000 };
                let region = &mut Arc::make_mut(&mut self.fitted).regions[0];
                (region.start, region.size) = (start, 0x4_0000);
                return start + 0x4000..region.range().end;
            }
            other => panic!("the campaign has no bench for {other}"),
        }
        0..u64::MAX
    }
}

fn choose_chip(rng: &mut Rng, protocol: &str) -> Arc<Chip> {
    let suits = |chip: &&Arc<Chip>| match (protocol, chip.family.as_str()) {
        // A mask ROM cannot be burnt.
        (_, "23") => false,
        ("monitor", family) => ["25", "27c", "28c", "29f", "39sf"].contains(&family),
        _ => chip.protocols.contains_key(protocol),
    };
    let chips: Vec<_> = CATALOGUE.chips().filter(suits).collect();
    loop {
        let chip = pick(rng, &chips);
        // What is erased at once must be read back.
        let size = match protocol {
            "uboot" => 1,
            "serprog" | "stm32" => 4 * chip.main().sector_at(chip.main().start).count() as u64,
            "firestarter" | "monitor" => chip.main().size * (chip.main().size / SMALL).max(1),
            _ => chip.main().size,
        };
        // A simulator's memory is copied for each burn.
        if rng.u64(..size) < SMALL && (protocol == "uboot" || rng.u64(..chip.main().size) < 1 << 19)
        {
            return chip.clone();
        }
    }
}

/// The profiles are those that the manual shows.
fn profile(dialect: &str) -> &'static str {
    let manual = include_str!("../../docs/protocols/monitor.md");
    let mut blocks = manual.split("```").filter_map(|block| block.strip_prefix("toml\n"));
    blocks.find(|block| block.starts_with(&format!("# {dialect}.toml"))).unwrap()
}
