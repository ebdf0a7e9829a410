//! A `burnd serve` process.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{BURND, Bench, wait_for};

/// Killed when dropped, as by a power cut.
pub struct Daemon<'a> {
    bench: &'a Bench,
    child: Child,
}

/// The settings of a slot whose port is the file `name`.
pub fn slot(name: &str, protocol: &str, chip: &str) -> String {
    format!("[slots.{name}]\nport = '{name}'\nprotocol = '{protocol}'\nchip = '{chip}'\n")
}

impl Bench {
    /// Writes `burnd.toml`, with `state/`, `drop/`, `api.sock` and these further settings.
    pub fn configure(&self, settings: &str) {
        let usual = "state-dir = 'state'\ndrop-dir = 'drop'\napi.socket = 'api.sock'";
        self.write("burnd.toml", format!("{usual}\n{settings}"));
    }

    pub fn serve(&self, settings: &str) -> Daemon<'_> {
        self.serve_under("", settings)
    }

    /// `wrapper` is a command that replaces itself with the daemon.
    pub fn serve_under(&self, wrapper: &str, settings: &str) -> Daemon<'_> {
        self.configure(settings);
        let log = File::create(self.path("serve.log")).unwrap();
        let mut command = self.command("env", wrapper);
        let child = command.args([BURND, "serve", "--config", "burnd.toml"]).stderr(log).spawn();
        let mut daemon = Daemon { bench: self, child: child.unwrap() };
        wait_for("the daemon", || {
            assert!(daemon.child.try_wait().unwrap().is_none(), "{}", daemon.log());
            daemon.log().contains(" ready ")
        });
        daemon
    }
}

impl Daemon<'_> {
    pub fn log(&self) -> String {
        self.bench.text("serve.log")
    }

    /// Where it listens on TCP, given `api.listen = '127.0.0.1:0'`.
    pub fn address(&self) -> String {
        let log = self.log();
        log.split_once(" listen=").unwrap().1.split_whitespace().next().unwrap().into()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGTERM and waits for a clean exit.
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        wait_for("the daemon to stop", || self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }

    /// Makes a request such as `GET /v1/slots`. Header lines may follow it.
    pub fn http(&self, request: &str, body: &[u8]) -> (u16, Value) {
        let (line, headers) = request.split_once('\n').unwrap_or((request, "Accept: */*"));
        let length = format!("Content-Length: {}", body.len());
        let head = format!("{line} HTTP/1.0\r\n{headers}\r\n{length}\r\n\r\n");
        let mut stream = UnixStream::connect(self.bench.path("api.sock")).unwrap();
        // A refusal may come before the body has been sent.
        let _ = stream.write_all(&[head.as_bytes(), body].concat());
        let mut answer = Vec::new();
        let _ = stream.read_to_end(&mut answer);
        let answer = String::from_utf8(answer).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), serde_json::from_str(body).unwrap())
    }

    pub fn get(&self, path: &str) -> Value {
        let (status, body) = self.http(&format!("GET {path}"), b"");
        assert_eq!(status, 200, "{body}");
        body
    }

    /// Waits for the job to exist and to end, and gives its record.
    pub fn record(&self, job: u64) -> Value {
        let look = || self.http(&format!("GET /v1/jobs/{job}?wait=1"), b"").1["record"].take();
        wait_for("the job to end", || !look().is_null());
        look()
    }

    /// Waits until the job is in this phase.
    pub fn reaches(&self, job: u64, phase: &str) {
        wait_for(phase, || {
            let job = self.get(&format!("/v1/jobs/{job}"));
            assert_ne!(job["state"], "done", "{job}");
            job["progress"]["phase"] == phase
        });
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
