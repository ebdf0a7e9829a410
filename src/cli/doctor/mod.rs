//! `burnd doctor`. It only looks: opening a port would reset the programmer on it.

mod account;
mod folder;
mod line;
mod port;
mod rivals;
mod unit;

use std::fmt::Display;
use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;

use super::output::{self, Exit};
use crate::daemon::Settings;
use crate::failure::Code;
use crate::link::adapters::{self, Adapter};
use port::Port;
use rivals::Rivals;
use unit::Unit;

const DEFAULT_SETTINGS: &str = "/etc/burnd/burnd.toml";

#[derive(clap::Args)]
pub struct Args {
    /// The station's settings [default: the service's, if there are any]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Call a folder nearly full when fewer MiB than this are free
    #[arg(long, value_name = "MIB", default_value_t = 100)]
    min_free: u32,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Finding {
    /// Scripts depend on these names.
    kind: &'static str,
    subject: String,
    cause: String,
    cure: String,
}

#[derive(Default, Serialize)]
struct Report {
    checked: Vec<String>,
    findings: Vec<Finding>,
    /// What could not be checked, or is no fault of the station.
    notes: Vec<String>,
}

impl Report {
    /// Starts on the port, folder or file that the next findings are about.
    fn turn_to(&mut self, subject: impl Display) {
        self.checked.push(subject.to_string());
    }

    fn find(&mut self, kind: &'static str, cause: impl Into<String>, cure: impl Into<String>) {
        let subject = self.checked.last().cloned().unwrap_or_default();
        self.findings.push(Finding { kind, subject, cause: cause.into(), cure: cure.into() });
    }
}

pub fn run(args: &Args) -> Exit {
    let report = examine(args);
    if args.json {
        output::json(&report)?;
    } else {
        show(&report);
    }
    Ok(if report.findings.is_empty() { ExitCode::SUCCESS } else { Code::Port.exit_status().into() })
}

fn examine(args: &Args) -> Report {
    let mut report = Report::default();
    let unit = Unit::installed();
    let usual = unit.as_ref().map_or(adapters::system(DEFAULT_SETTINGS), Unit::settings);
    let file = args.config.clone().or((usual.try_exists().unwrap_or(true)).then(|| usual.clone()));
    // The service's user and sandbox have no bearing on a station that is started by hand.
    let service = unit.as_ref().filter(|_| {
        file.as_ref().is_none_or(|file| file.canonicalize().ok() == usual.canonicalize().ok())
    });
    if let Some(unit) = service {
        unit.check_user(&mut report);
    }
    let settings = file.and_then(|file| {
        report.turn_to(file.display());
        Settings::load(&file).map_err(|f| report.find("settings", f.message, f.next_step)).ok()
    });

    let adapters = adapters::list();
    let names = match &settings {
        Some(settings) => slots(settings, &mut report),
        None => unassigned(&adapters, &mut report),
    };
    let rivals = Rivals::survey(&mut report);
    let mut is_short_of_ports = settings.is_none();
    for (name, slot) in &names {
        report.turn_to(slot.as_ref().map_or(name.clone(), |slot| format!("slot {slot}, {name}")));
        let Some(port) = Port::find(name, slot.as_deref(), &adapters, &mut report) else {
            is_short_of_ports = true;
            continue;
        };
        port.check_access(service.filter(|_| slot.is_some()), &mut report);
        port.check_adapter(&adapters, &mut report);
        rivals.check(&port, &mut report);
    }
    if is_short_of_ports {
        rivals.check_brltty(&adapters, &mut report);
    }
    if let Some(settings) = &settings {
        folder::check_all(settings, service, u64::from(args.min_free) << 20, &mut report);
        settings.station.line.iter().for_each(|line| line::check(settings, line, &mut report));
    }
    report
}

/// The local ports of the settings, each with its slot.
fn slots(settings: &Settings, report: &mut Report) -> Vec<(String, Option<String>)> {
    let (remote, local): (Vec<_>, Vec<_>) =
        settings.station.slots.iter().partition(|slot| slot.target.port.contains("://"));
    let skipped = remote.iter().map(|slot| format!("Slot {} is on the network.", slot.name));
    report.notes.extend(skipped.map(|note| note + " It was not checked."));
    local.iter().map(|slot| (slot.target.port.clone(), Some(slot.name.clone()))).collect()
}

fn unassigned(adapters: &[Adapter], report: &mut Report) -> Vec<(String, Option<String>)> {
    report.notes.push(match adapters.is_empty() {
        true => "No settings were read, and no USB serial adapter is attached.".into(),
        false => "No settings were read, so every USB serial adapter was checked.".into(),
    });
    let name = |adapter: &Adapter| match &adapter.slot {
        Some(slot) => format!("/dev/burnd/{slot}"),
        None => adapter.port.clone(),
    };
    adapters.iter().map(|adapter| (name(adapter), adapter.slot.clone())).collect()
}

fn show(report: &Report) {
    for subject in &report.checked {
        if report.findings.iter().all(|finding| finding.subject != *subject) {
            output::line(format!("ok  {subject}"));
        }
    }
    for Finding { kind, subject, cause, cure } in &report.findings {
        output::line(format!("problem[{kind}]  {subject}: {cause}"));
        output::line(format!("  {cure}"));
    }
    report.notes.iter().for_each(|note| output::line(format!("note: {note}")));
    output::line(match report.findings.len() {
        0 => "Nothing wrong was found.".into(),
        1 => "1 problem was found.".into(),
        count => format!("{count} problems were found."),
    });
}

/// One of the machine's files, or nothing if it cannot be read.
fn read(path: impl AsRef<std::path::Path>) -> String {
    String::from_utf8_lossy(&std::fs::read(adapters::system(path)).unwrap_or_default()).into()
}
