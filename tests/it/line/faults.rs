//! The database and the network fail, and stations are killed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::{self, sleep};
use std::time::Duration;

use rustix::process::Signal;

use super::*;

#[test]
fn three_stations_repeat_no_number_and_lose_no_record_through_outages_and_kills() {
    let (mut postgres, names) = (Postgres::new(), ["one", "two", "three"]);
    let (benches, url) = (names.map(|_| station()), postgres.url());
    let sims = benches.each_ref().map(|bench| bench.sim("a", &format!("{AVR} --latency 1")));
    let serve = |at: usize| benches[at].serve(&on_line(names[at], &url, POOL));
    // They start together, so that they all find the tables missing.
    let mut daemons = thread::scope(|scope| {
        [0, 1, 2].map(|at| scope.spawn(move || serve(at))).map(|it| Some(it.join().unwrap()))
    });
    let (mut rng, mut units) = (fastrand::Rng::with_seed(10), BTreeMap::new());
    let mut unload = |at: usize| {
        let serial = number(&sims[at].memory());
        assert!(serial == u32::MAX || units.insert(serial, names[at]).is_none(), "{serial} twice");
        sims[at].swap_chip();
    };
    let (mut kills, mut outages) = (0, 0);
    for _ in 0..400 {
        let at = rng.usize(..3);
        let daemon = daemons[at].as_ref().unwrap();
        // Each batch waits for a signal, so a chip is only changed while its slot is at rest.
        let rest = || {
            let mut state = Value::Null;
            wait_for("the slot to rest", || {
                let slot = daemon.get("/v1/slots")[0].take();
                state = slot["state"].clone();
                slot["prompt"].is_string() || slot["state"] == "idle" && slot["queued"] == 0
            });
            state
        };
        if rest() == "idle" {
            let batch = "POST /v1/jobs?recipe=widget&slot=a&count=1000&trigger=signal";
            assert_eq!(daemon.http(batch, b"").0, 201);
            rest();
        }
        unload(at);
        daemon.http("POST /v1/slots/a/confirm", b"");
        let (event, moment) = (rng.u32(..40), Duration::from_micros(rng.u64(..150_000)));
        if event < 8 {
            sleep(moment);
            daemons[at] = None;
            daemons[at] = Some(serve(at));
            kills += 1;
        } else if event < 10 && postgres.is_running() {
            sleep(moment);
            postgres.stop(if rng.bool() { Signal::INT } else { Signal::QUIT });
            outages += 1;
        } else if event < 11 && !postgres.is_running() {
            postgres.start();
        }
    }
    if !postgres.is_running() {
        postgres.start();
    }

    let mut local = Vec::new();
    for at in 0..3 {
        daemons[at].take().unwrap().stop();
        unload(at);
        settled(daemons[at].insert(serve(at)));
        local.extend(records(&benches[at], "").into_iter().map(|record| (names[at], record)));
    }
    let (mut issued, mut passes) = (BTreeSet::new(), 0);
    for (name, record) in &local {
        let serial = record["serials"]["boards"].as_str().map(|text| text.parse::<u32>().unwrap());
        assert!(serial.is_none_or(|serial| issued.insert(serial)), "repeated: {record}");
        if record["result"] == "pass" {
            assert_eq!(units.get(&serial.unwrap()), Some(name), "false pass: {record}");
            passes += 1;
        }
    }
    assert!(units.keys().all(|serial| issued.contains(serial)), "a unit's number is on no record");
    assert!(kills >= 50 && outages >= 5 && passes >= 100, "{kills}, {outages}, {passes}");

    let central = postgres.sql("SELECT station, record FROM burnd.records");
    let central = central.lines().map(|row| row.split_once('|').unwrap());
    let mut central: Vec<(_, Value)> =
        central.map(|(name, json)| (name, serde_json::from_str(json).unwrap())).collect();
    for list in [&mut central, &mut local] {
        list.sort_by_key(|(name, record)| (name.to_string(), record["id"].as_u64()));
    }
    assert_eq!(central, local);
    assert_eq!(postgres.sql("SELECT count(*) FROM burnd.numbers"), issued.len().to_string());
    let overlaps = "SELECT count(*) FROM burnd.leases a, burnd.leases b
        WHERE a.first < b.first AND a.last >= b.first";
    assert_eq!(postgres.sql(overlaps), "0");
}

#[test]
fn a_station_burns_on_until_its_lease_runs_out_and_then_catches_up() {
    let (mut postgres, bench) = (Postgres::new(), station());
    let (sim, settings) = (bench.sim("a", AVR), on_line("one", &postgres.url(), POOL));
    let daemon = bench.serve(&settings);
    assert_eq!(settled(&daemon), 5);
    postgres.stop(Signal::INT);
    assert_eq!([burn(&bench), burn(&bench)], [1000, 1001]);
    drop(daemon);

    let daemon = bench.serve(&settings);
    assert_eq!([burn(&bench), burn(&bench), burn(&bench)], [1002, 1003, 1004]);
    let empty = submit(&bench, "", 9).says("has run out").says("Connection refused").json();
    assert_eq!((&empty["chip_state"], number(&sim.memory())), (&"untouched".into(), 1004));
    assert_eq!(daemon.get("/v1/line")["backlog"], 6);
    bench.burnd("submit app.hex --slot a --wait").exits(0);

    postgres.start();
    assert_eq!(burn(&bench), 1005);
    settled(&daemon);
    assert_eq!(postgres.sql("SELECT count(*) FROM burnd.records"), "8");
}

/// A network that can lose the answers on the connections that are open, without closing any.
fn relay(to: u16) -> (u16, Arc<AtomicU32>) {
    let (listener, cuts) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicU32::new(0)));
    let (port, count) = (listener.local_addr().unwrap().port(), cuts.clone());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let Ok(mut server) = TcpStream::connect(("127.0.0.1", to)) else { return };
            let (mut asking, mut asked) =
                (client.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || std::io::copy(&mut asking, &mut asked));
            let (born, cuts) = (count.load(Ordering::SeqCst), count.clone());
            thread::spawn(move || {
                let mut bytes = [0; 65536];
                while let Ok(length @ 1..) = server.read(&mut bytes) {
                    let is_commit = bytes[..length].windows(7).any(|it| it == b"COMMIT\0");
                    if is_commit && cuts.load(Ordering::SeqCst) > born {
                        sleep(Duration::from_secs(240));
                        return;
                    }
                    let _ = client.write_all(&bytes[..length]);
                }
            });
        }
    });
    (port, cuts)
}

#[test]
fn a_commit_whose_answer_is_lost_repeats_no_record_and_holds_up_no_burn() {
    let (postgres, bench) = (Postgres::new(), station());
    let (_sim, (port, cuts)) = (bench.sim("a", AVR), relay(postgres.port));
    let daemon = bench.serve(&on_line("one", &format!("postgres://burnd@127.0.0.1:{port}"), POOL));
    assert_eq!(burn(&bench), 1000);
    assert_eq!(settled(&daemon), 9);
    cuts.fetch_add(1, Ordering::SeqCst);
    bench.burnd("submit app.hex --slot a --wait").exits(0);
    wait_for("the commit", || postgres.sql("SELECT count(*) FROM burnd.records") == "2");
    assert_eq!(burn(&bench), 1001);

    assert_eq!(settled(&daemon), 8);
    assert!(daemon.log().contains("no answer in"), "{}", daemon.log());
    assert_eq!(postgres.sql("SELECT job FROM burnd.records ORDER BY job"), "1\n2\n3");
}
