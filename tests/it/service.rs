//! The daemon as a service: notifications, socket activation, reloading and hot-plug.

use std::fs::File;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

const AVR: &str = "stk500v1 --chip atmega328p --fast";

fn avr(name: &str) -> String {
    slot(name, "stk500v1", "atmega328p")
}

fn reload(bench: &Bench, daemon: &Daemon, from: &str, to: &str, answer: &str) {
    let before = daemon.log().matches(answer).count();
    bench.write("burnd.toml", bench.text("burnd.toml").replace(from, to));
    daemon.signal(Signal::HUP);
    wait_for(answer, || daemon.log().matches(answer).count() > before);
}

#[test]
fn systemd_hears_of_readiness_life_and_stopping_and_lends_its_socket() {
    let bench = Bench::new();
    bench.write(
        "burnd.toml",
        format!("state-dir = 'state'\napi.socket = 'unused.sock'\n{}", avr("left")),
    );
    let manager = UnixDatagram::bind(bench.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(240))).unwrap();
    let hears = |text: &str| {
        let mut message = [0; 512];
        while !String::from_utf8_lossy(&message).contains(text) {
            message = [0; 512];
            manager.recv(&mut message).unwrap();
        }
    };
    let (socket, notify) = (bench.path("api.sock"), bench.path("notify"));
    let lend = format!(
        "-l {} -E NOTIFY_SOCKET={} -E WATCHDOG_USEC=400000",
        socket.display(),
        notify.display()
    );
    bench.write("serve", format!("WATCHDOG_PID=$$ exec {BURND} serve --config burnd.toml"));
    let mut command = bench.command("systemd-socket-activate", &format!("{lend} /bin/sh serve"));
    let mut daemon = command.stderr(File::create(bench.path("log")).unwrap()).spawn().unwrap();
    wait_for("the socket", || bench.text("log").contains("Listening"));

    bench.burnd("status").exits(0).says("left");
    ["READY=1", "STATUS=0 of 1 slots busy", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(hears);
    kill_process(Pid::from_child(&daemon), Signal::TERM).unwrap();
    ["STOPPING=1", "EXTEND_TIMEOUT_USEC="].into_iter().for_each(hears);
    assert!(daemon.wait().unwrap().success());
    assert!(socket.exists() && !bench.path("unused.sock").exists());
}

#[test]
fn a_reload_disturbs_no_running_job_and_bad_settings_change_nothing() {
    let (bench, app) = (Bench::new(), random_bytes(1, 4096));
    bench.firmware("app.hex", &[(0, &app)]);
    let sims = [("left", " --latency 40"), ("moved", ""), ("right", "")];
    let [left, moved, right] = sims.map(|(name, more)| bench.sim(name, &format!("{AVR}{more}")));
    let daemon = bench.serve(&(avr("left") + &avr("spare")));
    bench.burnd("submit app.hex --slot left").exits(0);
    wait_for("the job", || daemon.get("/v1/jobs/1")["state"] != "queued");

    reload(&bench, &daemon, "port = 'left'", "prot = 'moved'", "Did you mean `port`?");
    assert!(daemon.get("/v1/slots")[0]["port"].as_str().unwrap().ends_with("left"));
    bench.write(
        "burnd.toml",
        bench.text("burnd.toml").replace("spare", "right").replace("'state'", "'x'"),
    );
    reload(&bench, &daemon, "prot =", "port =", "settings reloaded");
    assert!(daemon.log().contains("takes a restart key=\"state-dir\""));
    assert_eq!(daemon.record(1)["result"], "pass");

    bench.burnd("submit app.hex --slot spare").exits(2).says("left, right");
    bench.burnd("submit app.hex --slot left --wait").exits(0);
    bench.write("drop/right/app.hex", bench.read("app.hex"));
    assert_eq!(daemon.record(3)["result"], "pass");
    assert!([left, moved, right].iter().all(|sim| sim.memory().starts_with(&app)));
    daemon.stop();
}

#[test]
fn a_new_slot_whose_folder_cannot_be_made_holds_up_no_other_and_recovers() {
    let bench = Bench::new();
    bench.firmware("app.hex", &[(0, &[1, 2])]);
    let _sims = ["left", "right"].map(|name| bench.sim(name, AVR));
    let daemon = bench.serve(&(avr("left") + &avr("spare")));
    let burns_a_drop = |slot: &str| {
        bench.write(&format!("drop/{slot}/app.hex"), bench.read("app.hex"));
        wait_for(slot, || bench.path(format!("drop/{slot}/done/app.hex.json")).exists());
    };

    bench.write("drop/right", "a file in the folder's place");
    reload(&bench, &daemon, "spare", "right", "reloaded");
    assert!(daemon.log().contains("settings reloaded"), "{}", daemon.log());
    wait_for("the cause", || daemon.log().contains("drop/right: it is not a folder"));
    burns_a_drop("left");

    std::fs::remove_file(bench.path("drop/right")).unwrap();
    burns_a_drop("right");
    assert_eq!(daemon.get("/v1/jobs").as_array().unwrap().len(), 2);
}

#[test]
fn a_reload_extends_a_pool() {
    let bench = Bench::new();
    bench.firmware("app.hex", &[(0, &[1, 2])]);
    let field = "fields = [{ pool = 'p', address = 8, encoding = 'u16-le' }]";
    bench.write("job.toml", format!("files = [{{ path = 'app.hex' }}]\n{field}"));
    let _sim = bench.sim("left", AVR);
    let daemon = bench.serve(&format!("pools.p = {{ start = 5, last = 5 }}\n{}", avr("left")));
    bench.burnd("submit job.toml --slot left --wait").exits(0).says("p 5");
    bench.burnd("submit job.toml --slot left --wait").exits(9);
    reload(&bench, &daemon, "start = 5, last = 5", "start = 1, last = 9", "settings reloaded");
    bench.burnd("submit job.toml --slot left --wait").exits(0).says("p 6");
}

#[test]
fn jobs_wait_for_an_unplugged_slot_which_comes_back_under_another_number() {
    let (bench, app) = (Bench::new(), random_bytes(2, 300));
    bench.firmware("app.hex", &[(0, &app)]);
    let daemon = bench.serve(&(avr("left") + "hot-plug = true"));
    for job in [1, 2] {
        wait_for("the slot to be offline", || daemon.get("/v1/slots")[0]["state"] == "offline");
        bench.burnd("submit app.hex --slot left").exits(0);
        let slot = daemon.get("/v1/slots")[0].take();
        assert_eq!((&slot["queued"], slot["last"].is_null()), (&1.into(), true), "{slot}");
        let _taken = (job == 2).then(|| bench.sim("other", AVR));
        let sim = bench.sim("left", AVR);
        assert_eq!(daemon.record(job)["result"], "pass");
        assert!(sim.memory().starts_with(&app));
        sim.stop();
    }
}
