//! The daemon: its parts started in order, and stopped without spoiling a chip.

mod retention;
mod settings;
mod systemd;

use std::net::SocketAddr;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use settings::{DEFAULT_SOCKET, Settings, is_slot_name};
use systemd::Notifier;
pub use systemd::{inherited_socket, start_log};

use crate::api::Api;
use crate::failure::Failure;
use crate::inbox::Inbox;
use crate::station::Station;
use crate::store::Store;

pub struct Daemon {
    pub station: Arc<Station>,
    /// Where the API listens on TCP.
    pub address: Option<SocketAddr>,
    signals: Receiver<i32>,
    notifier: Notifier,
    /// The settings that only a restart changes.
    fixed: toml::Table,
    inbox: Option<Inbox>,
    _api: Api,
}

impl Daemon {
    /// No port is opened until everything else has started, and a missing one is no failure.
    pub fn start(settings: Settings, inherited: Option<UnixListener>) -> Result<Daemon, Failure> {
        let Settings { state_dir, socket, listen, inbox: drops, station, retention, fixed } =
            settings;
        let signals = catch_signals().map_err(Failure::internal)?;
        let count = station.slots.len();
        let station = Station::open(Store::open(&state_dir)?, station)?;
        station.store.clear_backups();
        let drop_dir: Option<PathBuf> = drops.as_ref().map(|drops| drops.folder.clone());
        let api = Api::start(&socket, inherited, listen, station.clone())?;
        let inbox = drops.map(|drops| Inbox::start(drops, station.clone())).transpose()?;
        station.start()?;
        retention.start(&station, drop_dir)?;
        let address = api.address;
        let listen = address.map(tracing::field::display);
        tracing::info!(slots = count, ?socket, listen, "ready");
        let notifier = Notifier::ready();
        Ok(Daemon { station, address, signals, notifier, fixed, inbox, _api: api })
    }

    /// Supervises until a signal asks the daemon to stop. SIGHUP reloads the settings at `path`.
    pub fn wait(&mut self, path: &Path) {
        loop {
            self.notifier.report(&self.station.status(), false);
            match self.signals.recv_timeout(self.notifier.interval()) {
                Ok(SIGHUP) => self.reload(path),
                Err(RecvTimeoutError::Timeout) => {}
                _ => return,
            }
        }
    }

    fn reload(&mut self, path: &Path) {
        // On a thread of its own, so that a slow mount cannot starve the watchdog.
        let (station, old) = (self.station.clone(), &self.fixed);
        let inbox = &self.inbox;
        let work = || {
            let Settings { station: new, fixed, .. } = Settings::load(path)?;
            for key in fixed.keys().chain(old.keys()).filter(|&k| fixed.get(k) != old.get(k)) {
                tracing::warn!(key, "a change to this setting takes a restart");
            }
            let reloaded = station.reload(new.slots, new.supplies);
            // Even a reload that failed may have changed the slots.
            inbox.iter().for_each(Inbox::follow_slots);
            reloaded
        };
        let outcome = thread::scope(|scope| {
            let work = scope.spawn(work);
            while !work.is_finished() {
                self.notifier.report(&self.station.status(), false);
                thread::sleep(Duration::from_millis(10));
            }
            work.join().unwrap_or_else(|_| Err(Failure::internal("reloading crashed")))
        });
        match outcome {
            Ok(()) => tracing::info!("settings reloaded"),
            Err(failure) => tracing::error!(cause = failure.to_string(), "settings not reloaded"),
        }
    }

    /// Whether a signal has asked the daemon to stop since the last look.
    pub fn is_asked_to_stop(&mut self) -> bool {
        self.signals.try_iter().any(|signal| signal != SIGHUP)
    }

    /// Lets the attempts under way finish, unless a further signal cancels them.
    pub fn stop(mut self) {
        tracing::info!("stopping once the chips under way are finished");
        self.notifier.stopping();
        self.station.wind_down();
        while !self.station.has_stopped() {
            if self.is_asked_to_stop() {
                tracing::warn!("cancelling the attempts under way");
                self.station.abort();
            }
            self.notifier.report(&self.station.status(), true);
            thread::sleep(Duration::from_millis(10));
        }
        self.station.line.iter().for_each(|line| line.flush());
    }
}

fn catch_signals() -> std::io::Result<Receiver<i32>> {
    let (mut signals, (sender, receiver)) =
        (Signals::new([SIGTERM, SIGINT, SIGHUP])?, mpsc::channel());
    let forward = move || signals.forever().try_for_each(|signal| sender.send(signal));
    thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(receiver)
}
