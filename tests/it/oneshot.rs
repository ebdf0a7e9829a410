//! The commands that open a port themselves, and the checks that every driver gets.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

const EEPROM: &str = "--port socket --protocol tommyprom --chip at28c256";

#[test]
fn no_image_hides_a_stuck_address_line() {
    let bench = Bench::new();
    let short = random_bytes(1, 200);
    for (image, line) in
        [(&short[..], "14:1"), (&short, "8:0"), (&short, "3:1"), (&[0; 256], "0:0")]
    {
        bench.firmware("rom.hex", &[(0, image)]);
        let fault = format!("tommyprom --chip at28c256 --fast --fault stuck-address={line}");
        let _sim = bench.sim("socket", &fault);
        let name = format!("line A{} ", &line[..line.len() - 2]);
        bench.burnd(&format!("flash rom.hex {EEPROM}")).exits(8).says(&name);
        assert_ne!(bench.burnd(&format!("verify rom.hex {EEPROM}")).status, 0, "{line}");
    }
}

#[test]
fn no_image_hides_that_a_serial_chip_ignores_an_address_bit() {
    let bench = Bench::new();
    let short = random_bytes(1, 200);
    for (device, image, line) in [
        ("serprog --chip w25x10", &short[..], "16:1"),
        ("serprog --chip w25x10", &[0; 4096], "0:0"),
        ("stk500v1 --chip atmega328p", &short, "9:1"),
    ] {
        bench.firmware("rom.hex", &[(0, image)]);
        let _sim = bench.sim("port", &format!("{device} --fast --fault stuck-address={line}"));
        bench.burnd(&format!("flash rom.hex --port port --protocol {device}")).exits(8);
    }
}

#[test]
fn a_chip_that_holds_a_copy_of_the_image_passes_and_keeps_it() {
    let (bench, half) = (Bench::new(), random_bytes(1, 0x1_0000));
    bench.write("both.bin", half.repeat(2));
    bench.firmware("rom.hex", &[(0x80, &half[0x80..0x180])]);
    let sim = bench.sim("port", "serprog --chip w25x10 --fast --load both.bin");
    let ran = bench.burnd("flash rom.hex --port port --protocol serprog --chip w25x10 --json");
    assert_eq!(ran.exits(0).json()["verification"]["bytes"], 0x1000);
    assert!(sim.memory() == half.repeat(2));
}

#[test]
fn a_blank_image_passes_only_where_a_chip_is_shown_to_be() {
    let bench = Bench::new();
    bench.firmware("blank.hex", &[(0, &[0xFF; 256])]);
    let sim = bench.sim("socket", "tommyprom --chip at28c256 --fast --fault empty-socket");
    for command in ["flash", "verify"] {
        bench.burnd(&format!("{command} blank.hex {EEPROM}")).exits(5).says("could not be shown");
    }
    sim.swap_chip();
    bench.burnd(&format!("flash blank.hex {EEPROM}")).exits(0);
    assert!(sim.memory().iter().all(|&byte| byte == 0xFF));
}

#[test]
fn a_noisy_read_gives_the_chips_true_contents() {
    let (bench, rom) = (Bench::new(), random_bytes(2, 4096));
    bench.write("rom.bin", &rom);
    let _sim =
        bench.sim("uno", "stk500v1 --chip atmega328p --fast --load rom.bin --fault corrupt=999");
    let read = "read --port uno --protocol stk500v1 --chip atmega328p --length 4096 -o out.bin";
    assert_eq!(bench.burnd(&format!("{read} --json")).exits(0).json()["retries"], 1);
    assert_eq!(bench.read("out.bin"), rom);
}

#[test]
fn ctrl_c_ends_an_attempt_with_a_record() {
    let bench = Bench::new();
    bench.firmware("app.hex", &[(0, &[0; 30_000])]);
    let sim = bench.sim("uno", "stk500v1 --chip atmega328p --fast --latency 100");
    let flash = "flash app.hex --port uno --protocol stk500v1 --chip atmega328p --json";
    let child = bench.command(BURND, flash).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
    let child = child.unwrap();
    wait_for("the first page", || sim.memory()[0] == 0);
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = child.wait_with_output().unwrap();
    let record: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!([&record["result"], &record["chip_state"]], ["cancelled", "incomplete"]);
}

#[test]
fn a_mistyped_name_gets_a_suggestion() {
    let bench = Bench::new();
    bench.burnd("identify --port p --protocol stk500 --chip m328p").exits(2).says("`stk500v");
    bench
        .burnd("identify --port p --protocol STK500v1 --chip atmega382p")
        .exits(2)
        .says("`atmega328p`");
    bench.burnd("chips ATmega328P").exits(0).says("0x0000-0x7FFF").says("0x1E950F");
    bench.burnd("protocols stk500v1").exits(0).says("boot-size=N");
}
