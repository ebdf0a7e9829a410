//! A real PostgreSQL server on loopback, with its own cluster.

use std::fs::{self, File, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::{Bench, wait_for};

/// Stopped when dropped.
pub struct Postgres {
    /// Holds the cluster in `data/`.
    pub bench: Bench,
    pub port: u16,
    server: Option<Child>,
}

/// Below the ports that the kernel hands out, so that none is taken while the server is stopped.
fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let base = 10_000 + (std::process::id() % 200) as u16 * 100;
    let mut ports = std::iter::repeat_with(|| base + NEXT.fetch_add(1, Ordering::Relaxed));
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

impl Postgres {
    pub const PASSWORD: &str = "correct horse; 'battery'";

    /// The user `burnd`, who is no superuser and needs the password, owns the database `burnd`.
    pub fn new() -> Postgres {
        let mut postgres = Postgres { bench: Bench::new(), port: free_port(), server: None };
        fs::set_permissions(postgres.bench.path(""), Permissions::from_mode(0o777)).unwrap();
        postgres.as_owner("initdb", "-D data -U admin -E UTF8 --locale C -A trust --no-sync");
        let rules = "host all admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
        postgres.bench.write("data/pg_hba.conf", rules);
        postgres.start();
        let password = Self::PASSWORD.replace('\'', "''");
        postgres.psql("postgres", &format!("CREATE USER burnd PASSWORD '{password}'"));
        postgres.psql("postgres", "CREATE DATABASE burnd OWNER burnd");
        postgres
    }

    pub fn url(&self) -> String {
        format!("postgresql://burnd@127.0.0.1:{}/burnd", self.port)
    }

    /// The server refuses to run as root.
    fn command(&self, program: &str, args: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let path = versions.map(|it| it.path().join("bin").join(program)).filter(|it| it.exists());
        let path = path.max().map_or(program.into(), |path| path.display().to_string());
        let user =
            if geteuid().is_root() { "--reuid nobody --clear-groups --regid 65534" } else { "" };
        self.bench.command("setpriv", &format!("{user} {path} {args}"))
    }

    /// Runs a program as the owner of the cluster's files.
    pub fn as_owner(&self, program: &str, args: &str) {
        let output = self.command(program, args).output().unwrap();
        assert!(output.status.success(), "{program} (tests/run installs it): {output:?}");
    }

    pub fn start(&mut self) {
        let args = format!("-D data -h 127.0.0.1 -p {} -c unix_socket_directories=", self.port);
        let log = File::create(self.bench.path("log")).unwrap();
        let server =
            self.server.insert(self.command("postgres", &args).stderr(log).spawn().unwrap());
        wait_for("PostgreSQL", || {
            let log = self.bench.text("log");
            assert!(server.try_wait().unwrap().is_none(), "{log}");
            log.contains("ready to accept connections")
        });
    }

    pub fn is_running(&self) -> bool {
        self.server.is_some()
    }

    /// `Signal::INT` is a clean stop, and `Signal::QUIT` is as a crash.
    pub fn stop(&mut self, signal: Signal) {
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), signal).unwrap();
            wait_for("PostgreSQL to stop", || server.try_wait().unwrap().is_some());
        }
    }

    /// The rows, one a line, with `|` between the columns.
    pub fn sql(&self, statement: &str) -> String {
        self.psql("burnd", statement)
    }

    pub fn psql(&self, database: &str, statement: &str) -> String {
        let args = format!("-XAtq -h 127.0.0.1 -p {} -U admin -d {database} -c", self.port);
        let mut psql = self.command("psql", &args);
        let output = psql.arg(statement).env("PGCLIENTENCODING", "UTF8").output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim().into()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop(Signal::QUIT);
    }
}
