//! Names, pools' definitions, and numbers that do not come from a lease.

use rustix::process::Signal;

use super::*;

#[test]
fn a_shared_name_another_definition_and_a_later_schema_are_refused() {
    let (postgres, one, two) = (Postgres::new(), station(), station());
    let (url, _sim) = (postgres.url(), two.sim("a", AVR));
    let daemon = one.serve(&on_line("one", &url, POOL));
    refused(&two, &on_line("ONE", &url, POOL)).says("the name `one` belongs to a station");
    daemon.stop();
    for other in
        [POOL.replace("1000", "2000"), POOL.replace("99\n", "999\n"), POOL.to_string() + "step = 2"]
    {
        refused(&two, &on_line("two", &url, &other))
            .says("station one has defined it as a counter from 1000 to 999999 in steps of 1");
    }
    assert_eq!(postgres.sql("SELECT name FROM burnd.stations"), "one");

    let advice = refused(&two, &on_line("one", &url, POOL)).stderr;
    postgres.sql(&advice[advice.find("UPDATE").unwrap()..]);
    let daemon = two.serve(&on_line("one", &url, POOL));
    assert_eq!(burn(&two), 1005);
    daemon.stop();
    postgres.sql("UPDATE burnd.line SET version = 99");
    refused(&two, &on_line("one", &url, POOL)).says("a later burnd wrote");
}

#[test]
fn a_station_that_joins_brings_its_numbers_and_one_that_leaves_counts_no_further() {
    let (postgres, old, new) = (Postgres::new(), station(), station());
    let _sims = [old.sim("a", AVR), new.sim("a", AVR)];
    let daemon = old.serve(&alone(POOL));
    assert_eq!([burn(&old), burn(&old)], [1000, 1001]);
    submit(&old, "--serial boards=1006", 0);
    old.burnd("status --line").exits(2).says("not part of a line");
    old.burnd("records --line").exits(2).says("not part of a line");
    daemon.stop();

    // The first to join leases the very numbers that the other has used.
    let first = new.serve(&on_line("new", &postgres.url(), POOL));
    let second = old.serve(&on_line("old", &postgres.url(), POOL));
    wait_for("the lease to be checked", || settled(&first) == 8);
    assert_eq!([burn(&new), burn(&new), burn(&new)], [1002, 1003, 1004]);
    assert_eq!([burn(&old), burn(&old)], [1005, 1007]);
    settled(&second);
    assert_eq!(records(&new, "--line --station old").len(), 5);
    second.stop();

    let _daemon = old.serve(&alone(POOL));
    submit(&old, "", 9).says("a line that this station has left");
}

#[test]
fn a_list_is_leased_without_being_shown_and_can_be_extended() {
    let (postgres, one, two) = (Postgres::new(), station(), station());
    let pool = "[pools.boards]\ncsv = 'list.csv'\ncolumn = 'key'\nlease-size = 2";
    let list =
        |count: u32| (0..count).map(|n| format!("{},k{n}\n", 987_654_329 - n)).collect::<String>();
    one.write("list.csv", format!("Key,Note\n{}", list(4)));
    two.write(
        "list.csv",
        format!("\u{feff}KEY;NOTE\r\n{}", list(4).replace(',', ";").replace('\n', "\r\n")),
    );
    one.write("recipes/widget/job.toml", format!("{JOB}secret = true"));
    let (sim, _other) = (one.sim("a", AVR), two.sim("a", AVR));
    let first = one.serve(&on_line("one", &postgres.url(), pool));
    let second = two.serve(&on_line("two", &postgres.url(), pool));
    let secret = || (submit(&one, "", 0), number(&sim.memory())).1;
    assert_eq!([secret(), secret(), burn(&two)], [987_654_329, 987_654_328, 987_654_327]);
    submit(&one, "", 9).says("has been leased or used");

    one.write("list.csv", format!("Key,Note\n{}", list(5)));
    first.signal(Signal::HUP);
    wait_for("the reload", || first.log().contains("settings reloaded"));
    assert_eq!(secret(), 987_654_325);
    // The station with the shorter list goes on, but not once its list differs.
    second.stop();
    let second = two.serve(&on_line("two", &postgres.url(), pool));
    assert_eq!(settled(&second), 1);
    two.write("list.csv", format!("Key,Note\n{}", list(5).replace("k3", "k9")));
    second.signal(Signal::HUP);
    wait_for("the refusal", || second.log().contains("the line refuses a pool"));
    submit(&two, "", 9).says("station one has defined it as a list of 5 values");

    settled(&first);
    postgres
        .as_owner("pg_dump", &format!("-h 127.0.0.1 -p {} -U admin -f dump burnd", postgres.port));
    let dump = postgres.bench.text("dump");
    // Databases keep a list's digest, so its form must never change.
    one.write(
        "rows",
        (0..5).map(|n| format!("{}\0note\0k{n}\0\n", 987_654_329 - n)).collect::<String>(),
    );
    assert!(dump.contains(&one.tool("sha256sum", "rows").stdout[..32]));
    assert!(dump.contains("987654327") && !dump.contains("987654329") && !dump.contains("k1"));
}

#[test]
fn a_given_number_is_checked_with_the_line_and_any_station_can_rework() {
    let (mut postgres, one, two) = (Postgres::new(), station(), station());
    let (_sim, other) = (one.sim("a", AVR), two.sim("a", AVR));
    let first = one.serve(&on_line("one", &postgres.url(), POOL));
    let second = two.serve(&on_line("two", &postgres.url(), POOL));
    submit(&two, "--serial boards=1003", 3).says("was leased to station one");
    submit(&one, "--serial boards=1011", 0);
    assert_eq!(burn(&one), 1000);
    assert_eq!(settled(&first), 9);
    submit(&two, "--serial boards=0x3F3", 3).says("was issued to job 1 of station one");

    submit(&two, "--rework --serial boards=1001", 3).says("never been issued");
    submit(&two, "--rework --serial boards=1011", 0);
    assert_eq!(submit(&two, "--rework", 0).json()["serials"]["boards"], "1011");
    assert_eq!(number(&other.memory()), 1011);
    settled(&second);
    assert_eq!(postgres.sql("SELECT DISTINCT station FROM burnd.numbers"), "one");
    // Databases keep these digests, so their form must never change.
    let known = r"SELECT job FROM burnd.numbers WHERE digest = sha256('boards\0001011')";
    assert_eq!(postgres.sql(known), "1");

    postgres.stop(Signal::INT);
    becomes(&first, "away");
    submit(&one, "--serial boards=5000", 9).says("cannot be checked");
    submit(&one, "--serial boards=1002", 0);
    submit(&one, "--serial boards=7", 0);
    assert_eq!([1; 4].map(|_| burn(&one)), [1001, 1003, 1004, 1010]);
    assert_eq!(burn(&one), 1012);
}
