//! `burnd status`, once or as a board that stays up to date.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use super::client::Client;
use super::output::{self, Exit};
use crate::burn::Verdict;
use crate::failure::Failure;
use crate::line::{Contact, LineStatus};
use crate::station::{Progress, SlotStatus};
use crate::text::printable;

const REFRESH: Duration = Duration::from_millis(250);

/// A daemon that hangs must not leave an old PASS on the screen.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// Keep showing the slots until Ctrl-C; with --json, print a line at each change
    #[arg(long)]
    watch: bool,
    /// Show only the leases and the backlog of a station that is part of a line
    #[arg(long, conflicts_with = "watch")]
    line: bool,
    #[command(flatten)]
    client: Client,
}

pub fn run(Args { watch, line, client }: &Args) -> Exit {
    if *line {
        let status: LineStatus = output::reported(client.get("/v1/line"), client.json)?;
        match client.json {
            true => output::json(&status)?,
            false => show_line(&status),
        }
        return Ok(ExitCode::SUCCESS);
    }
    if *watch {
        return follow(&Client { patience: PATIENCE, ..client.clone() });
    }
    let slots: Vec<SlotStatus> = output::reported(client.get("/v1/slots"), client.json)?;
    if client.json {
        return output::json(&slots).map(|()| ExitCode::SUCCESS);
    }
    let cell = |text: Option<String>| text.unwrap_or("-".into());
    let row = |slot: &SlotStatus| {
        let doing =
            slot.job.zip(slot.progress).map(|(job, at)| format!("job {job}: {}", phase(at)));
        let last = slot.last.as_ref().map(|last| format!("job {}: {}", last.job, last.result));
        let SlotStatus { name, state, queued, protocol, chip, port, prompt, .. } = slot.clone();
        [
            name,
            state,
            cell(prompt.or(doing)),
            queued.to_string(),
            cell(last),
            protocol,
            cell(chip),
            port,
        ]
    };
    let heading = ["SLOT", "STATE", "NOW", "QUEUED", "LAST", "PROTOCOL", "CHIP", "PORT"];
    output::table(heading, slots.iter().map(row));
    for slot in &slots {
        slot.trouble.iter().for_each(|trouble| output::warn(&format!("{}: {trouble}", slot.name)));
    }
    if let Ok(status) = client.get("/v1/line") {
        output::line("");
        show_line(&status);
    }
    Ok(ExitCode::SUCCESS)
}

fn show_line(status: &LineStatus) {
    line_summary(status).into_iter().for_each(output::line);
    line_troubles(status).for_each(|trouble| output::warn(&trouble));
}

pub fn line_summary(line: &LineStatus) -> Vec<String> {
    let LineStatus { station, database, state, backlog, pools, .. } = line;
    let state = match state {
        Contact::Connecting => "connecting to",
        Contact::Connected => "connected to",
        Contact::Away => "out of touch with",
        Contact::Refused => "refused by",
    };
    let head = format!("Station {station} is {state} {database}. Backlog of records: {backlog}.");
    let leases = pools.iter().map(|(name, it)| format!("Lease of {name}: {} left.", it.lease_left));
    [head].into_iter().chain(leases).collect()
}

/// A lease's trouble tells the connection's too.
fn line_troubles(line: &LineStatus) -> impl Iterator<Item = String> {
    let mut all: Vec<_> = line.pools.values().filter_map(|lease| lease.trouble.as_ref()).collect();
    all.extend(line.trouble.as_ref().filter(|_| all.is_empty()));
    all.dedup();
    all.into_iter().map(Failure::to_string)
}

fn phase(Progress { phase, done, total, seconds_left }: Progress) -> String {
    let percent = (100 * done).checked_div(total).map_or("".into(), |share| format!(" {share}%"));
    format!("{phase}{percent}{}", seconds_left.map_or("".into(), |left| format!(", {left} s left")))
}

fn follow(client: &Client) -> Exit {
    let (is_terminal, mut shown) = (io::stdout().is_terminal(), String::new());
    loop {
        let slots: Result<Vec<SlotStatus>, Failure> = client.get("/v1/slots");
        let frame = match (slots, client.json) {
            (Ok(slots), true) => serde_json::json!(slots).to_string(),
            (Err(failure), true) => serde_json::json!({ "error": failure }).to_string(),
            (Ok(slots), _) => {
                let line = client.get::<LineStatus>("/v1/line").ok();
                let lines = line
                    .iter()
                    .flat_map(|it| line_summary(it).into_iter().chain(line_troubles(it)));
                let lines = lines.map(|text| format!("{}\n", printable(&text)));
                slots.iter().map(|slot| tile(slot, is_terminal)).chain(lines).collect()
            }
            (Err(failure), _) => format!("NO DAEMON  {}\n", printable(&failure.to_string())),
        };
        let clear = if is_terminal && !client.json { "\x1b[H\x1b[J" } else { "" };
        if frame != shown && writeln!(io::stdout(), "{clear}{frame}").is_err() {
            return Ok(ExitCode::SUCCESS);
        }
        shown = frame;
        thread::sleep(REFRESH);
    }
}

/// A slot's lines. Its state is told by a word and a shape, and by colour only as well.
fn tile(slot: &SlotStatus, has_colour: bool) -> String {
    let (word, colour) = match (&slot.last, slot.state.as_str()) {
        (_, "blocked" | "paused" | "offline") => (format!("! {}", slot.state.to_uppercase()), 43),
        (Some(last), _) if last.result == Verdict::Pass => ("✔ PASS".into(), 42),
        (Some(last), _) => (format!("✘ {}", last.result.to_string().to_uppercase()), 41),
        (None, "busy") => ("▶ BUSY".into(), 46),
        (None, "waiting") => ("▼ INSERT".into(), 43),
        (None, _) => ("· READY".into(), 47),
    };
    let word = if has_colour {
        format!("\x1b[30;{colour}m {word:13} \x1b[0m")
    } else {
        format!("{word:15}")
    };
    let mut facts = Vec::from_iter(slot.job.map(|job| format!("job {job}")));
    facts.extend(slot.job_name.clone());
    facts.extend(slot.batch.map(|batch| {
        format!("{}{} passed", batch.passed, batch.count.map_or("".into(), |n| format!(" of {n}")))
    }));
    facts.extend((slot.queued > 0).then(|| format!("{} queued", slot.queued)));
    let mut lines = Vec::from_iter(slot.progress.map(|progress| {
        let filled = (30 * progress.done).checked_div(progress.total).unwrap_or(0) as usize;
        format!("[{:30}] {}", "=".repeat(filled), phase(progress))
    }));
    if let Some(last) = &slot.last {
        lines.extend(last.serials.iter().map(|(pool, value)| format!("{pool} {value}")));
        lines.extend(last.error.iter().flat_map(|e| [e.message.clone(), e.next_step.clone()]));
    }
    lines.extend(slot.prompt.iter().chain(&slot.trouble).cloned());
    let lines: String =
        lines.iter().map(|line| format!("{:17}{}\n", "", printable(line))).collect();
    format!("{word}  {}  {}\n{lines}", slot.name, printable(&facts.join(", ")))
}
