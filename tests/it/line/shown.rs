//! Searching the line, and what a station shows of it.

use std::os::unix::fs::symlink;

use rustix::process::Signal;

use super::*;

#[test]
fn any_station_searches_and_exports_the_records_of_all() {
    let (mut postgres, one, two) = (Postgres::new(), station(), station());
    let _sims = [one.sim("a", AVR), two.sim("a", AVR)];
    let first = one.serve(&on_line("one", &postgres.url(), POOL));
    let second = two.serve(&on_line("two", &postgres.url(), POOL));
    assert_eq!([burn(&one), burn(&two), burn(&one)], [1000, 1005, 1001]);
    let odd = "POST /v1/jobs?slot=a&name=%00'%3B--%E2%82%AC.hex";
    assert_eq!(second.http(odd, b":zz\n").0, 422);
    let _ = (settled(&first), settled(&second));

    let found = |flags: &str| {
        let place = |it: &Value| format!("{}{}", it["station"].as_str().unwrap(), it["job"]);
        records(&one, &format!("--line {flags}")).iter().map(place).collect::<Vec<_>>().join(" ")
    };
    for (flags, wanted) in [
        ("", "one1 two1 one2 two2"),
        ("--limit 2", "one2 two2"),
        ("--serial 1005 --pool BOARDS", "two1"),
        ("--station ONE --slot A --since 1h", "one1 one2"),
        ("--job 2 --result fail", "two2"),
        ("--until 2020-01-01", ""),
        ("--barcode 1005", ""),
        ("--serial ')OR(''='", ""),
    ] {
        assert_eq!(found(flags), wanted, "{flags}");
    }
    let mut own = records(&two, "").swap_remove(0);
    own["station"] = "two".into();
    assert_eq!(records(&one, "--line --serial 1005"), [own]);
    one.burnd("records --line").exits(0).says("two/a").says("';--€.hex");
    one.burnd("records --line --format csv")
        .says("station,id,")
        .says("serial_boards")
        .says("two,1,1,a,pass");
    one.burnd("records --line --format junit").says("tests=\"4\" failures=\"1\"").says("\"two.a\"");

    let manual = include_str!("../../../docs/line.md");
    let queries = manual.split("```sql\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let answers: Vec<_> =
        queries.filter(|it| it.starts_with("-- ")).map(|it| postgres.sql(it)).collect();
    assert!(answers.len() == 2 && answers.iter().all(|rows| rows.contains("two")), "{answers:?}");

    postgres.stop(Signal::INT);
    one.burnd("records --line").exits(4).says("Connection refused");
}

#[test]
fn status_doctor_metrics_and_the_page_show_the_lease_and_the_backlog() {
    let (mut postgres, bench) = (Postgres::new(), station());
    let (_sim, settings) = (bench.sim("a", AVR), on_line("one", &postgres.url(), POOL));
    let daemon = bench.serve(&format!("api.listen = '127.0.0.1:0'\n{settings}"));
    bench.burnd("status").exits(0).says("Station one is connected").says("boards: 5 left");
    bench.burnd("doctor --config burnd.toml").says("ok  line");
    postgres.stop(Signal::INT);
    becomes(&daemon, "away");
    assert_eq!([burn(&bench), burn(&bench)], [1000, 1001]);

    for command in ["status", "doctor --config burnd.toml"] {
        bench.burnd(command).says("Backlog of records: 2").says("boards: 3 left").says("is away");
    }
    let status = bench.burnd("status --line --json").exits(0).json();
    assert_eq!([&status["backlog"], &status["pools"]["boards"]["lease_left"]], [2, 3]);
    assert!(bench.burnd("status --json").exits(0).json().is_array());

    bench.tool("curl", "-sSf --unix-socket api.sock -o metrics http://localhost/metrics").exits(0);
    bench
        .tool("cat", "metrics")
        .says("burnd_line_connected{station=\"one\"} 0\n")
        .says("burnd_line_backlog_records{station=\"one\"} 2\n")
        .says("burnd_line_lease_values_left{station=\"one\",pool=\"boards\"} 3\n")
        .says("burnd_pool_values_left{pool=\"boards\"} 998998\n");
    let root = env!("CARGO_MANIFEST_DIR");
    let mut promtool =
        bench.command(&format!("{root}/target/prometheus/promtool"), "check metrics");
    assert!(
        promtool
            .stdin(std::fs::File::open(bench.path("metrics")).unwrap())
            .status()
            .unwrap()
            .success()
    );

    symlink(format!("{root}/tests/page"), bench.path("page")).unwrap();
    let page = bench.tool("node", &format!("page/line.js {}", daemon.address())).exits(0);
    page.says("one: database away").says("boards: 3 left").says("records to send: 2");
}
