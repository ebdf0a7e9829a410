//! A station or the database is put back from a copy.

use std::fs;

use rustix::process::Signal;

use super::*;

#[test]
fn a_restored_station_reissues_nothing_even_while_the_database_is_away() {
    let (mut postgres, bench) = (Postgres::new(), station());
    let (_sim, settings) = (bench.sim("a", AVR), on_line("one", &postgres.url(), POOL));
    let mut used = Vec::new();
    for restore in ["cp -a copy/. state", "tar -xpf copy.tar", "cp saved.db state/burnd.db"] {
        let daemon = bench.serve(&settings);
        used.push(burn(&bench));
        settled(&daemon);
        bench.tool("rm", "-rf copy saved.db").exits(0);
        bench.burnd("backup -o saved.db").exits(0);
        daemon.stop();
        bench.tool("cp", "-a state copy").exits(0);
        bench.tool("tar", "-cf copy.tar state").exits(0);

        let daemon = bench.serve(&settings);
        used.push(burn(&bench));
        settled(&daemon);
        postgres.stop(Signal::INT);
        // The database never hears of this one.
        used.push(burn(&bench));
        daemon.stop();
        bench.tool("rm", "-f state/burnd.db-wal state/burnd.db-shm").exits(0);
        let (program, args) = restore.split_once(' ').unwrap();
        bench.tool(program, args).exits(0);

        let daemon = bench.serve(&settings);
        submit(&bench, "", 9).says("may be from a backup");
        postgres.start();
        let next = burn(&bench);
        assert!(used.iter().all(|&earlier| earlier < next), "{restore}: {next} after {used:?}");
        submit(&bench, &format!("--serial boards={}", used[used.len() - 2]), 3).says("was issued");
        used.push(next);
        settled(&daemon);
    }
    // Records from after a restore have the ids of earlier ones, and all are kept.
    assert_eq!(postgres.sql("SELECT count(*) FROM burnd.records WHERE result = 'pass'"), "9");
}

/// A snapshot of the whole disk keeps even the change times, so only the database can tell.
fn forge_seal(bench: &Bench) {
    let stamp = bench.tool("stat", "-c %.9Z state/seal").exits(0).stdout;
    let (seconds, nanos) = stamp.trim().split_once('.').unwrap();
    let seal =
        format!("{} {seconds}.{}", bench.text("state/seal").trim(), nanos.parse::<u32>().unwrap());
    let database = rusqlite::Connection::open(bench.path("state/burnd.db")).unwrap();
    database.execute("UPDATE line SET seal = ?", [seal]).unwrap();
}

#[test]
fn a_snapshot_or_a_clone_is_found_out_by_the_database() {
    let (postgres, bench, clone) = (Postgres::new(), station(), station());
    let (_sim, settings) = (bench.sim("a", AVR), on_line("one", &postgres.url(), POOL));
    bench.serve(&settings).stop();
    bench.tool("cp", "-a state copy").exits(0);
    let daemon = bench.serve(&settings);
    assert_eq!([burn(&bench), burn(&bench)], [1000, 1001]);
    settled(&daemon);
    daemon.stop();
    fs::remove_dir_all(bench.path("state")).unwrap();
    bench.tool("cp", "-a copy state").exits(0);
    forge_seal(&bench);
    let daemon = bench.serve(&settings);
    assert!(!daemon.log().contains("from a backup") && daemon.log().contains("behind the line"));
    assert_eq!(burn(&bench), 1010);

    bench.tool("cp", &format!("-a copy {}", clone.path("state").display())).exits(0);
    refused(&clone, &settings).says("a copy of this state folder, is connected");
    forge_seal(&clone);
    let (_sim, twin) = (clone.sim("a", AVR), clone.serve(&settings));
    submit(&clone, "", 9).says("refuses this station");
    twin.stop();
    assert_eq!((burn(&bench), settled(&daemon)), (1011, 8));
    let _renamed = clone.serve(&on_line("two", &postgres.url(), POOL));
    assert_eq!(burn(&clone), 1020);
}

#[test]
fn a_restored_database_leases_nothing_until_every_station_has_reported() {
    let (mut postgres, one, two) = (Postgres::new(), station(), station());
    let _sims = [one.sim("a", AVR), two.sim("a", AVR)];
    let settings = ["one", "two"].map(|name| on_line(name, &postgres.url(), POOL));
    let (first, second) = (one.serve(&settings[0]), two.serve(&settings[1]));
    postgres.stop(Signal::INT);
    postgres.as_owner("cp", "-a data copy");
    postgres.start();
    let mut used: Vec<_> = [&two, &one].repeat(7).into_iter().map(burn).collect();
    let _ = (settled(&first), settled(&second));
    second.stop();
    postgres.stop(Signal::INT);
    postgres.as_owner("rm", "-r data");
    postgres.as_owner("mv", "copy data");
    postgres.start();

    wait_for("the station to notice", || first.log().contains("gone back in time"));
    becomes(&first, "connected");
    submit(&one, "", 9).says("until it hears from two");
    let second = two.serve(&settings[1]);
    let _ = (settled(&first), settled(&second));
    used.extend([&one, &two].repeat(7).into_iter().map(burn));
    used.sort();
    used.dedup();
    assert_eq!(used.len(), 28);
    let _ = (settled(&first), settled(&second));
    assert_eq!(postgres.sql("SELECT count(*) FROM burnd.records"), "29");
}

#[test]
fn a_database_of_version_2_opens_whole_and_moves_to_another_line() {
    let (postgres, bench) = (Postgres::new(), station());
    fs::create_dir(bench.path("state")).unwrap();
    let stored = rusqlite::Connection::open(bench.path("state/burnd.db")).unwrap();
    stored.execute_batch(include_str!("../../fixtures/store-v2.sql")).unwrap();
    drop(stored);
    let (_sim, daemon) =
        (bench.sim("a", AVR), bench.serve(&on_line("bench-3", &postgres.url(), POOL)));
    assert_eq!(burn(&bench), 1004);
    settled(&daemon);
    let serials =
        postgres.sql("SELECT string_agg(value, ' ' ORDER BY value) FROM burnd.record_serials");
    assert_eq!(serials, "1000 1001 1002 1003 1004");
}
