//! The mcc16 simulator judged by mcbootflash, and the driver judged by the simulator's dump.

use crate::support::{Bench, Ran, Sim, random_bytes, wait_for};

/// Its flash is small, so that the tests are quick.
const SMALL: &str = "dspic33ep32gs202";
const START: usize = 0x3000;
const PAGE: usize = 0x1000;
const BLANK: [u8; 4] = [0xFF, 0xFF, 0xFF, 0];

fn code(seed: u64, bytes: usize) -> Vec<u8> {
    let mut code = random_bytes(seed, bytes);
    code.iter_mut().skip(3).step_by(4).for_each(|phantom| *phantom = 0);
    code
}

/// A unit that holds an old application of two pages. `app.hex` has a new one.
fn unit<'a>(bench: &'a Bench, args: &str) -> Sim<'a> {
    bench.write("old.bin", code(1, START + 2 * PAGE));
    bench.firmware("app.hex", &[(START as u32, &code(2, 600))]);
    bench.sim("pic", &format!("mcc16 --chip {SMALL} --load old.bin --fast {args}"))
}

fn burnd(bench: &Bench, args: &str) -> Ran {
    bench.burnd(&format!("{args} --port pic --protocol mcc16 --chip {SMALL} --json"))
}

fn holds_the_application(sim: &Sim) -> bool {
    sim.memory()[START..][..PAGE] == [code(2, 600), BLANK.repeat((PAGE - 600) / 4)].concat()
}

fn stays_in_its_bootloader(sim: &Sim) -> bool {
    sim.memory()[START..][..4] == BLANK
}

fn is_untouched(bench: &Bench, sim: &Sim) -> bool {
    sim.memory().starts_with(&bench.read("old.bin"))
}

#[test]
fn mcbootflash_leaves_the_same_memory_but_for_the_page_that_it_does_not_erase() {
    let (bench, chip, last_page) = (Bench::new(), "pic24ep256gp204", 0x54000);
    let old = code(1, last_page + PAGE);
    bench.write("old.bin", &old);
    let (low, high) = (code(2, 5004), code(3, 500));
    // As a compiler leaves it, with a reset vector and a configuration word.
    let runs = [(0, &low[..8]), (0x3000, &low), (0x21004, &high), (0x55FE0, &high[..4])];
    bench.firmware("app.hex", &runs);
    let start = |name| bench.sim(name, &format!("mcc16 --chip {chip} --load old.bin --fast"));
    let (theirs, ours) = (start("theirs"), start("ours"));
    let args = "app.hex --port theirs --baudrate 460800 --timeout 60 --checksum --reset";
    bench.python("mcbootflash-10.1.1", "mcbootflash", args).exits(0).says("Self verify OK");
    let options = "--set erase-all=true --set leave-out-unwritable=true --json";
    let flash = format!("flash app.hex --port ours --protocol mcc16 --chip {chip} {options}");
    bench.burnd(&flash).exits(0).says("left_out");
    let (theirs, ours) = (theirs.memory(), ours.memory());
    assert!(ours[..last_page] == theirs[..last_page]);
    assert!(ours[START..].starts_with(&low) && ours[0x21004..].starts_with(&high));
    assert!(ours[..START] == old[..START]);
    assert!(ours[last_page..][..PAGE] == BLANK.repeat(PAGE / 4));
    assert!(theirs[last_page..][..PAGE] == old[last_page..]);
}

#[test]
fn sizes_come_from_the_bootloader_and_other_pages_are_kept() {
    for args in ["", "--set packet=20", "--set packet=1024 --set checksum=false"] {
        let bench = Bench::new();
        let sim = unit(&bench, args);
        assert!(burnd(&bench, "flash app.hex").exits(0).json()["chip_id"].is_null());
        assert!(holds_the_application(&sim), "{args}");
        assert!(sim.memory()[START + PAGE..].starts_with(&bench.read("old.bin")[START + PAGE..]));
        burnd(&bench, "verify app.hex").exits(0);
        burnd(&bench, "erase").exits(0);
        assert!(sim.memory()[START..].chunks(4).all(|word| word == BLANK));
    }
}

#[test]
fn half_a_write_unit_is_filled_with_a_blank_instruction() {
    let bench = Bench::new();
    let sim = unit(&bench, "");
    bench.firmware("app.hex", &[(START as u32, &[1, 2, 3, 0])]);
    burnd(&bench, "flash app.hex").exits(0);
    assert_eq!(sim.memory()[START..][..8], [[1, 2, 3, 0], BLANK].concat());
}

#[test]
fn an_image_that_does_not_suit_the_bootloader_changes_nothing() {
    let bench = Bench::new();
    let sim = unit(&bench, "");
    let word = &code(2, 4)[..];
    // The bootloader, the page of the configuration words, those words, and no memory at all.
    for stray in [0, 0x2FFC, 0xA000, 0xAF00, 0x20000] {
        bench.firmware("app.hex", &[(START as u32, word), (stray, word)]);
        burnd(&bench, "flash app.hex").exits(3);
    }
    bench.firmware("app.hex", &[((START + PAGE) as u32, word)]);
    burnd(&bench, "flash app.hex").exits(3).says("first page");
    assert!(is_untouched(&bench, &sim));
}

#[test]
fn a_range_beyond_the_named_chip_is_refused() {
    let bench = Bench::new();
    let _sim = bench.sim("pic", "mcc16 --chip pic24ep256gp204 --fast");
    bench.firmware("app.hex", &[(START as u32, &code(2, 8))]);
    burnd(&bench, "flash app.hex").exits(6).says("does not fit");
}

#[test]
fn a_build_that_cannot_read_is_refused_before_the_erase() {
    let bench = Bench::new();
    let sim = unit(&bench, "--set read=false");
    burnd(&bench, "flash app.hex").exits(10).says("read command");
    assert!(is_untouched(&bench, &sim));
}

#[test]
fn a_build_that_hides_its_last_instruction_never_passes_with_that_page() {
    let bench = Bench::new();
    let sim = unit(&bench, "--set reaches-end=false");
    burnd(&bench, "flash app.hex --set erase-all=true").exits(5).says("last page");
    assert!(stays_in_its_bootloader(&sim));
    burnd(&bench, "flash app.hex").exits(0);
}

#[test]
fn a_bad_chip_fails_and_stays_in_its_bootloader() {
    let in_seal = format!("stuck-bit=0x3004:0:{}", !code(2, 8)[4] & 1);
    for fault in ["stuck-bit=0x3800:2:0", &in_seal, "lying-write", "lying-write=0x3101"] {
        let bench = Bench::new();
        let sim = unit(&bench, &format!("--fault {fault}"));
        burnd(&bench, "flash app.hex").exits(8);
        assert!(stays_in_its_bootloader(&sim), "{fault}");
    }
}

#[test]
fn a_first_instruction_that_lands_on_verified_blanks_fails() {
    let bench = Bench::new();
    let _sim = unit(&bench, "--fault stuck-address=5:1");
    bench.firmware("app.hex", &[(START as u32, &code(2, 4))]);
    burnd(&bench, "flash app.hex").exits(8);
}

#[test]
fn an_interrupted_job_leaves_the_unit_in_its_bootloader_and_can_be_run_again() {
    // In the erase's reply, in two writes, and early and late in the reading back.
    for bytes in [225, 300, 800, 1200, 5000] {
        let bench = Bench::new();
        let sim = unit(&bench, &format!("--fault hang-up={bytes}"));
        assert_ne!(burnd(&bench, "flash app.hex").status, 0, "{bytes}");
        assert!(stays_in_its_bootloader(&sim), "{bytes}");
        wait_for("the port to come back", || bench.path("pic").exists());
        burnd(&bench, "flash app.hex").exits(0);
        assert!(holds_the_application(&sim), "{bytes}");
    }
}

#[test]
fn chatter_and_damage_that_changes_no_cell_are_overcome() {
    let faults = ["chatter=300", "fragment", "drop=15:to-device", "corrupt=35", "drop=165"];
    for fault in faults.into_iter().chain(["drop=190", "drop=1000"]) {
        let bench = Bench::new();
        let sim = unit(&bench, &format!("--fault {fault}"));
        let ran = burnd(&bench, "flash app.hex");
        assert!(ran.status == 0 && holds_the_application(&sim), "{fault}: {ran:?}");
    }
}

#[test]
fn damaged_data_fails_and_the_next_job_finds_the_bootloader() {
    let writes = ["drop=200", "corrupt=86", "corrupt=201", "extra=200"];
    let writes = writes.map(|fault| format!("{fault}:to-device"));
    for fault in writes.into_iter().chain(["extra=1000".into()]) {
        let bench = Bench::new();
        let sim = unit(&bench, &format!("--fault {fault}"));
        assert_ne!(burnd(&bench, "flash app.hex").status, 0, "{fault}");
        assert!(stays_in_its_bootloader(&sim), "{fault}");
        burnd(&bench, "flash app.hex").exits(0);
        assert!(holds_the_application(&sim), "{fault}");
    }
}

#[test]
fn a_write_that_broke_off_after_its_first_byte_does_not_deafen_the_bootloader() {
    let bench = Bench::new();
    let sim = unit(&bench, "");
    std::fs::write(bench.path("pic"), [2]).unwrap();
    burnd(&bench, "flash app.hex").exits(0);
    assert!(holds_the_application(&sim));
}

#[test]
fn silence_and_endless_chatter_end_in_an_error() {
    for fault in ["silence", "chatter --fault silence"] {
        let bench = Bench::new();
        let sim = unit(&bench, &format!("--fault {fault}"));
        burnd(&bench, "flash app.hex").exits(5);
        assert!(is_untouched(&bench, &sim));
    }
}
