//! The slot option `reflash`, judged by the pages that real Optiboot writes and by simulators' cells.

use serde_json::{Value, json};

use crate::support::*;

fn burn(bench: &Bench, start: u32, image: &[u8], status: i32) -> Value {
    bench.firmware("app.hex", &[(start, image)]);
    bench.burnd("submit app.hex --slot a --wait --json").exits(status).json()
}

#[test]
fn real_optiboot_writes_the_changed_page_and_those_that_were_guessed_wrong() {
    let (bench, mut app) = (Bench::new(), random_bytes(1, 0x800));
    let board = bench.avr_board("a", Bootloader::Optiboot);
    let options = format!("options = {{ reflash = true, timeout-ms = {EMULATOR_TIMEOUT_MS} }}");
    let _daemon = bench.serve(&(slot("a", "stk500v1", "atmega328p") + &options));
    assert!(burn(&bench, 0, &app, 0)["reflash"].is_null());
    assert_eq!(board.after_sessions(1).page_writes, 16);

    app[0x300] ^= 1;
    let record = burn(&bench, 0, &app, 0);
    assert_eq!(record["reflash"], json!({ "skipped": 0x780, "repaired": 0 }));
    assert_eq!(record["verification"]["bytes"], 0x800);
    let state = board.after_sessions(2);
    assert!(state.page_writes == 17 && state.flash.starts_with(&app));

    // Someone else changes two pages.
    bench.firmware("other.hex", &[(0x80, &[0]), (0x7FF, &[0])]);
    let other =
        format!("flash other.hex {} --set timeout-ms={EMULATOR_TIMEOUT_MS}", board.target());
    bench.burnd(&other).exits(0);
    assert_eq!(board.after_sessions(3).page_writes, 19);
    app[0x400] ^= 1;
    let record = burn(&bench, 0, &app, 0);
    assert_eq!(record["reflash"], json!({ "skipped": 0x680, "repaired": 0x100 }));
    assert_eq!(record["verification"]["bytes"], 0x800);
    let state = board.after_sessions(4);
    assert!(state.page_writes == 22 && state.overruns == 0 && state.flash.starts_with(&app));
}

#[test]
fn sectors_are_reflashed_and_another_chip_is_repaired() {
    for (protocol, chip, start, sector) in
        [("stm32", "stm32f103xb", 0x0800_0000, 0x400), ("serprog", "w25x10", 0, 0x1000)]
    {
        let (bench, mut app) = (Bench::new(), random_bytes(2, 4 * sector));
        let sim = bench.sim("a", &format!("{protocol} --chip {chip} --fast --fault not-blank"));
        let _daemon = bench.serve(&(slot("a", protocol, chip) + "options.reflash = true"));
        burn(&bench, start, &app, 0);
        app[2 * sector] ^= 0xFF;
        let skips = json!({ "skipped": 3 * sector, "repaired": 0 });
        for _ in 0..2 {
            assert_eq!(burn(&bench, start, &app, 0)["reflash"], skips, "{protocol}");
            assert!(sim.memory().starts_with(&app), "{protocol}");
        }
        sim.swap_chip();
        assert_eq!(burn(&bench, start, &app, 0)["reflash"]["repaired"], 3 * sector, "{protocol}");
        assert!(sim.memory().starts_with(&app), "{protocol}");
    }
}

#[test]
fn a_bad_cell_fails_whether_its_page_was_skipped_or_written() {
    let (bench, mut app) = (Bench::new(), [0; 0x200]);
    let _daemon = bench.serve(&(slot("a", "stk500v1", "atmega328p") + "options.reflash = true"));
    for bad in [0x10, 0x110] {
        let sim = bench.sim("a", "stk500v1 --chip atmega328p --fast");
        assert!(burn(&bench, 0, &app, 0)["reflash"].is_null());
        bench.write("old.bin", sim.memory());
        sim.stop();
        let faulty =
            format!("stk500v1 --chip atmega328p --fast --load old.bin --fault stuck-bit={bad}:0");
        let sim = bench.sim("a", &faulty);
        app[0x100] += 1;
        assert_eq!(burn(&bench, 0, &app, 8)["error"]["address"], bad);
        sim.stop();
    }
}

#[test]
fn only_a_slot_whose_protocol_rewrites_pages_takes_the_option() {
    let bench = Bench::new();
    for (protocol, chip, cause) in [
        ("stk500v2", "atmega2560", "has no option `reflash`"),
        ("serprog", "sst39sf010a", "cannot be reflashed"),
    ] {
        bench.configure(&(slot("a", protocol, chip) + "options.reflash = true"));
        bench.burnd("check-config --config burnd.toml").exits(78).says(cause);
    }
    bench.firmware("app.hex", &[(0, &[1])]);
    let _daemon = bench.serve(&slot("a", "stk500v1", "atmega328p"));
    bench.burnd("submit app.hex --slot a --set reflash=true").says("a job cannot set");
}
