//! Stations that share a real PostgreSQL database.

mod faults;
mod joining;
mod login;
mod restores;
mod shown;

use serde_json::Value;

use crate::support::*;

const AVR: &str = "stk500v1 --chip atmega328p --fast";
const POOL: &str = "[pools.boards]\nstart = 1000\nlast = 999999\n";
const JOB: &str = "[[files]]\npath = 'app.hex'\n\
    [[fields]]\npool = 'boards'\naddress = 0x200\nencoding = 'u32-le'\n";

/// A bench with the password, and a recipe `widget` that puts a number of `boards` at 0x200.
fn station() -> Bench {
    let bench = Bench::new();
    bench.firmware("app.hex", &[(0, &random_bytes(7, 0x200))]);
    bench.write("recipes/widget/app.hex", bench.read("app.hex"));
    bench.write("recipes/widget/job.toml", JOB);
    bench.write("password", format!("{}\n", Postgres::PASSWORD));
    bench
}

fn alone(pool: &str) -> String {
    format!("recipe-dir = 'recipes'\n{}{pool}", slot("a", "stk500v1", "atmega328p"))
}

/// It leases five values at a time.
fn on_line(name: &str, url: &str, pool: &str) -> String {
    let line = format!("station = '{name}'\npostgres = '{url}'\npassword-file = 'password'");
    format!("{}\n[line]\n{line}\nlease-size = 5\n", alone(pool))
}

#[track_caller]
fn submit(bench: &Bench, flags: &str, status: i32) -> Ran {
    bench.burnd(&format!("submit --recipe widget --slot a --wait --json {flags}")).exits(status)
}

/// Burns a unit, and gives its number.
#[track_caller]
fn burn(bench: &Bench) -> u32 {
    submit(bench, "", 0).json()["serials"]["boards"].as_str().unwrap().parse().unwrap()
}

/// Asserts that the daemon refuses to start.
#[track_caller]
fn refused(bench: &Bench, settings: &str) -> Ran {
    bench.configure(settings);
    bench.burnd("serve --config burnd.toml").exits(78)
}

fn records(bench: &Bench, flags: &str) -> Vec<Value> {
    let lines = bench.burnd(&format!("records --json {flags}")).exits(0).stdout;
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn number(memory: &[u8]) -> u32 {
    u32::from_le_bytes(memory[0x200..0x204].try_into().unwrap())
}

/// Waits until the station has sent everything and has a full lease, and gives what is left of it.
#[track_caller]
fn settled(daemon: &Daemon) -> u64 {
    let mut left = 0;
    wait_for("the station to catch up", || {
        let line = daemon.get("/v1/line");
        let lease = &line["pools"]["boards"];
        left = lease["lease_left"].as_u64().unwrap();
        let is_full = left >= lease["lease_size"].as_u64().unwrap() || lease["unleased"] == 0;
        line["state"] == "connected" && line["backlog"] == 0 && is_full
    });
    left
}

#[track_caller]
fn becomes(daemon: &Daemon, state: &str) {
    wait_for(state, || daemon.get("/v1/line")["state"] == state);
}
