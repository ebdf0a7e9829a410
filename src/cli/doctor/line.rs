//! The line's database, the leases and the backlog.

use std::time::Duration;

use super::Report;
use crate::cli::client::Client;
use crate::cli::status::line_summary;
use crate::daemon::Settings;
use crate::failure::Failure;
use crate::line::{LineSettings, LineStatus};
use crate::store::postgres::{Database, PATIENCE, within};

pub(super) fn check(settings: &Settings, line: &LineSettings, report: &mut Report) {
    report.turn_to(format!("line, {}", line.address));
    let patience = Duration::from_secs(5);
    let daemon = Client { socket: settings.socket.clone(), json: false, patience };
    // Only the daemon knows the leases, and perhaps the password.
    let Ok(status) = daemon.get::<LineStatus>("/v1/line") else {
        report.notes.push("No daemon answers, so the leases and the backlog are unknown.".into());
        if let Err(failure) = log_in(line) {
            report.find("line", failure.message, failure.next_step);
        }
        return;
    };
    report.notes.extend(line_summary(&status));
    let leases = status.pools.into_values().filter_map(|lease| lease.trouble);
    let findings = status.trouble.map(|it| ("line", it)).into_iter();
    for (kind, failure) in findings.chain(leases.map(|it| ("lease", it))) {
        report.find(kind, failure.message, failure.next_step);
    }
}

fn log_in(line: &LineSettings) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(Failure::internal)?;
    let outcome = runtime.block_on(async {
        let database = Database::connect(&line.address, "burnd doctor").await?;
        within(PATIENCE, database.check_version()).await
    });
    // Looking up a host's name may hang.
    runtime.shutdown_background();
    outcome
}
