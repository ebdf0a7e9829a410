//! The drop folder, through the daemon and judged by the simulator's memory.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::support::{Bench, Daemon, random_bytes, slot, wait_for};

const UNO: &str = "stk500v1 --chip atmega328p --fast";
/// With it, `long.hex` keeps the slot busy for minutes.
const SLOW_UNO: &str = "stk500v1 --chip atmega328p --fast --fault slow=100";
/// Longer than any test.
const PATIENT: u32 = 3600;

/// The slot `uno` and its folder.
impl Bench {
    fn station(&self, patience: u32) -> Daemon<'_> {
        let slot = slot("uno", "stk500v1", "atmega328p");
        self.serve(&format!("drop-patience = {patience}\n{slot}"))
    }

    fn image(&self, name: &str, seed: u64, size: usize) -> Vec<u8> {
        let bytes = random_bytes(seed, size);
        self.firmware(name, &[(0, &bytes)]);
        bytes
    }

    fn copy_in(&self, source: &str, name: &str) {
        self.write(&format!("drop/uno/{name}"), self.read(source));
    }

    fn rename_in(&self, source: &str, name: impl AsRef<Path>) {
        self.copy_in(source, ".new");
        fs::rename(self.path("drop/uno/.new"), self.path("drop/uno").join(name)).unwrap();
    }

    /// Waits for the record of a filed drop.
    fn filed(&self, name: &str) -> Value {
        let record = format!("drop/uno/{name}.json");
        wait_for(&record, || self.path(&record).exists());
        serde_json::from_slice(&self.read(&record)).unwrap()
    }

    #[track_caller]
    fn refused(&self, name: &str, reason: &str) {
        let record = self.filed(&format!("failed/{name}"));
        assert_eq!(record["error"]["code"], "bad-input", "{record}");
        assert!(record["error"].to_string().contains(reason), "{record}");
    }

    /// Returns once the daemon has seen all that is in the folder stay unchanged for a second.
    fn settle(&self) {
        self.write("drop/uno/marker.toml", "");
        wait_for("the marker to be filed", || !self.path("drop/uno/marker.toml").exists());
    }
}

/// The ids of the jobs called `name`, the oldest first.
fn jobs(daemon: &Daemon, name: &str) -> Vec<u64> {
    let answer = daemon.get("/v1/jobs");
    let all = answer.as_array().unwrap().iter().rev();
    all.filter(|job| job["name"] == name).map(|job| job["id"].as_u64().unwrap()).collect()
}

fn occupy_slot(bench: &Bench, daemon: &Daemon) {
    bench.image("long.hex", 99, 32000);
    bench.rename_in("long.hex", "long.hex");
    wait_for("the long job", || jobs(daemon, "long.hex") == [1]);
    daemon.reaches(1, "write");
}

#[test]
fn a_drop_is_burnt_and_filed_and_nothing_filed_is_overwritten() {
    let bench = Bench::new();
    let (sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    let image = bench.image("app.hex", 1, 700);
    let ignored = [".a.hex", "a.hex~", "a.TMP", "a.hex.part", "~$a.hex", "THUMBS.DB", "a.filepart"];
    ignored.iter().for_each(|name| bench.copy_in("app.hex", name));
    bench.copy_in("app.hex", "app.hex");
    assert_eq!(bench.filed("done/app.hex"), daemon.record(1));
    assert!(sim.memory().starts_with(&image));
    assert_eq!(bench.read("drop/uno/done/app.hex"), bench.read("app.hex"));
    assert!(ignored.iter().all(|name| bench.path("drop/uno").join(name).exists()));

    bench.write("drop/uno/done/app.3.hex.json", "mine");
    for (job, name) in [(2, "done/app.2.hex"), (3, "done/app.3-2.hex")] {
        sim.swap_chip();
        bench.rename_in("app.hex", "app.hex");
        assert_eq!(bench.filed(name)["job"], job);
        assert!(sim.memory().starts_with(&image));
    }
    assert_eq!(bench.filed("done/app.hex")["job"], 1);
    assert_eq!(bench.text("drop/uno/done/app.3.hex.json"), "mine");
    assert_eq!(fs::read_dir(bench.path("drop/uno/done")).unwrap().count(), 7);
}

#[test]
fn a_slow_copy_is_taken_only_when_whole() {
    let bench = Bench::new();
    let (sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    let image = bench.image("app.hex", 2, 700);
    let text = bench.text("app.hex");
    let line = text.find('\n').unwrap() + 1;
    let cuts = [0, 1, line, line + 20, text.rfind(':').unwrap(), text.len() - 2];
    for cut in cuts {
        bench.write(&format!("drop/uno/cut{cut}.hex"), &text[..cut]);
        let reserved = File::create(bench.path(format!("drop/uno/reserved{cut}.hex"))).unwrap();
        reserved.set_len(text.len() as u64).unwrap();
        reserved.write_all_at(&text.as_bytes()[..cut], 0).unwrap();
    }
    bench.settle();
    for name in cuts.iter().flat_map(|cut| [format!("cut{cut}.hex"), format!("reserved{cut}.hex")])
    {
        assert!(jobs(&daemon, &name).is_empty(), "{name}");
        sim.swap_chip();
        bench.copy_in("app.hex", &name);
        bench.filed(&format!("done/{name}"));
        assert!(sim.memory().starts_with(&image));
    }
}

#[test]
fn a_file_that_looks_whole_waits_for_its_writer() {
    let bench = Bench::new();
    let (sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    let image = bench.image("app.srec", 3, 700);
    let text = bench.text("app.srec");
    let lines: Vec<_> = text.split_inclusive('\n').filter(|line| !line.starts_with("S5")).collect();
    let mut file = File::create(bench.path("drop/uno/app.srec")).unwrap();
    writeln!(file, "{}S5030001FB", lines[..2].concat()).unwrap();
    // A folder waits as long as a count record does.
    bench.write("drop/uno/clock/job.toml", "files = [{ path = 'app.srec' }]");
    bench.copy_in("app.srec", "clock/app.srec");
    bench.filed("done/clock");
    assert!(jobs(&daemon, "app.srec").is_empty());
    sim.swap_chip();
    file.write_all(lines[2..].concat().as_bytes()).unwrap();
    drop(file);
    bench.filed("done/app.srec");
    assert!(sim.memory().starts_with(&image));
}

#[test]
fn a_raw_binary_is_not_burnt_until_its_folder_is_renamed_into_place() {
    let bench = Bench::new();
    let (sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    let image = random_bytes(4, 600);
    bench.write(
        "drop/uno/new/JOB.TOML",
        r"files = [{ path = 'out\app.bin', format = 'bin', offset = 0 }]",
    );
    bench.write("drop/uno/new/Out/App.BIN", &image[..300]);
    bench.settle();
    bench.write("drop/uno/new/Out/App.BIN", &image);
    assert!(jobs(&daemon, "new").is_empty());
    fs::rename(bench.path("drop/uno/new"), bench.path("drop/uno/release")).unwrap();
    bench.filed("done/release");
    assert!(sim.memory().starts_with(&image));
    assert_eq!(bench.read("drop/uno/done/release/Out/App.BIN"), image);
}

#[test]
fn bad_drops_fail_with_the_reason_and_leave_the_chip_alone() {
    let bench = Bench::new();
    bench.image("app.hex", 5, 700);
    let text = bench.text("app.hex");
    let job = |name: &str, path: &str| {
        bench.write(&format!("drop/uno/{name}/job.toml"), format!("[[files]]\npath = '{path}'"));
    };
    bench.write("drop/uno/empty.hex", "");
    bench.write("drop/uno/cut.hex", &text[..text.rfind(':').unwrap()]);
    bench.write("drop/uno/Job.toml", "");
    bench.copy_in("app.hex", "bare/app.hex");
    File::create(bench.path("drop/uno/huge.hex")).unwrap().set_len(1 << 32).unwrap();
    bench.tool("mkfifo", "drop/uno/pipe.hex").exits(0);
    symlink(bench.path("app.hex"), bench.path("drop/uno/link.hex")).unwrap();
    job("missing", "app.hex");
    job("outside", "../../../app.hex");
    job("linked", "app.hex");
    symlink(bench.path("app.hex"), bench.path("drop/uno/linked/app.hex")).unwrap();
    job("through", "up/app.hex");
    symlink(bench.path(""), bench.path("drop/uno/through/up")).unwrap();
    job("twins", "app.hex");
    ["twins/App.hex", "twins/APP.hex"].iter().for_each(|name| bench.copy_in("app.hex", name));
    let (sim, _daemon) = (bench.sim("uno", UNO), bench.station(2));
    for (name, reason) in [
        ("empty.hex", "the file is empty"),
        ("cut.hex", "cut short"),
        ("Job.toml", "Drop a folder"),
        ("bare", "has no job.toml"),
        ("huge.hex", "larger than the limit"),
        ("pipe.hex", "not a regular file"),
        ("link.hex", "symbolic link"),
        ("missing", "app.hex: cannot read it"),
        ("outside", "outside the job's folder"),
        ("linked", "symbolic link"),
        ("through", "symbolic link"),
        ("twins", "letter case"),
    ] {
        bench.refused(name, reason);
        fs::symlink_metadata(bench.path("drop/uno/failed").join(name)).unwrap();
    }
    assert!(sim.memory().iter().all(|&byte| byte == 0xFF));
}

#[test]
fn a_drop_is_one_job_until_its_bytes_change() {
    let bench = Bench::new();
    let (sim, daemon) = (bench.sim("uno", SLOW_UNO), bench.station(PATIENT));
    occupy_slot(&bench, &daemon);
    bench.image("old.hex", 6, 100);
    let image = bench.image("new.hex", 7, 100);
    bench.write("gone/job.toml", "files = [{ path = 'out/old.hex' }]");
    bench.write("gone/out/old.hex", bench.read("old.hex"));
    fs::rename(bench.path("gone"), bench.path("drop/uno/gone")).unwrap();
    for _ in 0..2 {
        bench.copy_in("old.hex", "app.hex");
        bench.settle();
    }
    let file = File::options().append(true).open(bench.path("drop/uno/app.hex")).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    drop(file);
    bench.settle();
    assert_eq!(jobs(&daemon, "app.hex").len(), 1);

    fs::remove_dir_all(bench.path("drop/uno/gone")).unwrap();
    bench.copy_in("new.hex", "app.hex");
    wait_for("a second job", || jobs(&daemon, "app.hex").len() == 2);
    bench.burnd("cancel 1").exits(0);
    assert_eq!(bench.filed("failed/long.hex")["result"], "cancelled");
    let second = format!("done/app.{}.hex", jobs(&daemon, "app.hex")[1]);
    for (name, source) in [("done/app.hex", "old.hex"), (&second, "new.hex")] {
        bench.filed(name);
        assert_eq!(bench.read(&format!("drop/uno/{name}")), bench.read(source));
    }
    bench.filed("done/gone");
    assert_eq!(bench.read("drop/uno/done/gone/out/old.hex"), bench.read("old.hex"));
    assert!(sim.memory().starts_with(&image));
}

#[test]
fn a_kill_neither_repeats_a_drop_nor_loses_one() {
    let bench = Bench::new();
    let (sim, daemon) = (bench.sim("uno", SLOW_UNO), bench.station(PATIENT));
    occupy_slot(&bench, &daemon);
    let image = bench.image("app.hex", 8, 100);
    bench.rename_in("app.hex", "queued.hex");
    wait_for("a queued job", || jobs(&daemon, "queued.hex") == [2]);
    drop((daemon, sim));
    for (name, age) in [("a.hex", 10), ("b.hex", 20)] {
        bench.copy_in("app.hex", name);
        let file = File::open(bench.path("drop/uno").join(name)).unwrap();
        file.set_modified(SystemTime::now() - Duration::from_secs(age)).unwrap();
    }
    let (sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    assert_eq!(bench.filed("failed/long.hex")["result"], "interrupted");
    for (name, job) in [("queued.hex", 2), ("b.hex", 3), ("a.hex", 4)] {
        assert_eq!(bench.filed(&format!("done/{name}"))["job"], job);
        assert_eq!(jobs(&daemon, name), [job]);
    }
    assert_eq!(jobs(&daemon, "long.hex"), [1]);
    assert!(sim.memory().starts_with(&image));
}

#[test]
fn filing_follows_no_link_and_is_taken_up_where_it_stopped() {
    let bench = Bench::new();
    let (_sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    bench.image("app.hex", 9, 100);
    fs::create_dir(bench.path("elsewhere")).unwrap();
    symlink(bench.path("elsewhere"), bench.path("drop/uno/done")).unwrap();
    bench.rename_in("app.hex", "app.hex");
    let record = daemon.record(1);
    wait_for("the complaint", || daemon.log().contains("done: it is a symbolic link"));
    bench.settle();
    daemon.stop();
    assert_eq!(fs::read_dir(bench.path("elsewhere")).unwrap().count(), 0);
    fs::remove_file(bench.path("drop/uno/done")).unwrap();
    bench.tool("cp", "-r state unfiled").exits(0);
    let daemon = bench.station(PATIENT);
    assert_eq!(bench.filed("done/app.hex"), record);
    daemon.stop();

    // As if killed after the record was given its name, and just before.
    for left in ["app.hex.json", ".burnd-1-0.json"] {
        let done = bench.path("drop/uno/done");
        fs::rename(done.join("app.hex.json"), done.join(left)).unwrap();
        fs::remove_dir_all(bench.path("state")).unwrap();
        bench.tool("cp", "-r unfiled state").exits(0);
        let daemon = bench.station(PATIENT);
        bench.settle();
        assert_eq!(bench.filed("done/app.hex"), record);
        assert_eq!(fs::read_dir(done).unwrap().count(), 2);
        assert_eq!(jobs(&daemon, "app.hex"), [1]);
    }
}

#[test]
fn the_scan_alone_finds_a_drop_and_a_lost_folder_is_made_again() {
    let bench = Bench::new();
    let (sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    let image = bench.image("app.hex", 10, 100);
    // Nothing watches the other folder, so this drop raises no event.
    bench.write("other/uno/app.hex", bench.read("app.hex"));
    let (cwd, flags) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
    rustix::fs::renameat_with(cwd, bench.path("other"), cwd, bench.path("drop"), flags).unwrap();
    bench.filed("done/app.hex");
    assert!(sim.memory().starts_with(&image));

    for folder in ["drop/uno", "drop"] {
        wait_for("the folder to go", || fs::remove_dir_all(bench.path(folder)).is_ok());
        wait_for("the folder to come back", || bench.path("drop/uno").is_dir());
        bench.copy_in("app.hex", "app.hex");
        bench.filed("done/app.hex");
    }

    bench.write("elsewhere/app.hex", bench.read("app.hex"));
    let link = bench.path("link");
    symlink(bench.path("elsewhere"), &link).unwrap();
    rustix::fs::renameat_with(cwd, link, cwd, bench.path("drop/uno"), flags).unwrap();
    wait_for("the complaint", || daemon.log().contains("uno: it is a symbolic link"));
    assert_eq!(jobs(&daemon, "app.hex").len(), 3);
}

#[test]
fn any_name_will_do() {
    let bench = Bench::new();
    let (_sim, _daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    bench.image("app.hex", 11, 100);
    bench.rename_in("app.hex", "é".repeat(125) + "x.hex");
    bench.filed(&format!("done/{}.1.hex", "é".repeat(122)));
    bench.rename_in("app.hex", "a\\b \"c\"\n.hex");
    bench.filed("done/a\\b \"c\"\n.hex");
    bench.rename_in("app.hex", OsStr::from_bytes(b"gr\xFCn.hex"));
    let record = bench.path(OsStr::from_bytes(b"drop/uno/done/gr\xFCn.hex.json"));
    wait_for("the record", || record.exists());
}

#[test]
fn a_split_pair_is_one_job_and_a_half_waits_for_the_other() {
    let (bench, image) = (Bench::new(), random_bytes(20, 300));
    let (sim, daemon) = (bench.sim("uno", UNO), bench.station(PATIENT));
    bench.pair(["low", "high"], 0, &image);
    bench.rename_in("high", "APP.HXH");
    bench.settle();
    assert!(jobs(&daemon, "APP.HXH").is_empty());
    bench.copy_in("low", "app.hxl");
    bench.filed("done/app.hxl");
    assert!(sim.memory().starts_with(&image));
    assert_eq!(bench.read("drop/uno/done/APP.HXH"), bench.read("high"));
    drop(daemon);

    let _daemon = bench.station(1);
    bench.rename_in("low", "lone.hxl");
    bench.refused("lone.hxl", "lone.hxh");
}

#[test]
fn a_job_folder_that_cannot_be_moved_is_named_with_its_cure_and_burnt_once() {
    let bench = Bench::new();
    let _sim = bench.sim("uno", UNO);
    bench.image("app.hex", 1, 100);
    bench.write("drop/uno/release/app.hex", bench.read("app.hex"));
    bench.write("drop/uno/release/job.toml", "files = [{ path = 'app.hex' }]");
    bench.tool("chmod", "a-w drop/uno/release").exits(0);
    // Root may write anywhere, unless it gives that up.
    let is_root = rustix::process::geteuid().is_root();
    let wrapper = if is_root { "setpriv --bounding-set=-all --inh-caps=-all" } else { "" };
    let settings = format!("drop-patience = 1\n{}", slot("uno", "stk500v1", "atmega328p"));
    let daemon = bench.serve_under(wrapper, &settings);

    wait_for("the complaint", || daemon.log().contains("held up"));
    let log = daemon.log();
    assert!(log.contains("uno/release: job 1 has ended") && log.contains("chmod"), "{log}");
    bench.tool("chmod", "u+w drop/uno/release").exits(0);
    assert_eq!(bench.filed("done/release")["job"], 1);
    assert_eq!(jobs(&daemon, "release"), [1]);
}
