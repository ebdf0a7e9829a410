//! `burnd records` and `burnd stats`

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use super::client::{self, Client};
use super::download::unwritable;
use super::lists::{cell, word};
use super::output::{self, Exit};
use crate::api::ExportFormat;
use crate::burn::{Record, Verdict};
use crate::failure::Failure;
use crate::store::{JobId, Moment, RecordFilter, Stats, Tally};
use crate::text::number;

#[derive(clap::Args)]
pub struct Search {
    /// Only the unit with this serial number or barcode
    #[arg(long, value_name = "VALUE")]
    serial: Option<String>,
    /// The pool that --serial is from
    #[arg(long, value_name = "NAME", requires = "serial")]
    pool: Option<String>,
    /// Only the unit with this barcode
    #[arg(long, value_name = "TEXT")]
    barcode: Option<String>,
    /// Only this job's
    #[arg(long, value_name = "ID", value_parser = number::<JobId>)]
    job: Option<JobId>,
    /// Only this slot's
    #[arg(long, value_name = "NAME")]
    slot: Option<String>,
    /// Only those with this result: pass, fail, unverified, interrupted or cancelled
    #[arg(long, value_parser = word::<Verdict>)]
    result: Option<Verdict>,
    /// Only those that ended at or after this: RFC 3339, a date in UTC, or an age such as 8h
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,
    /// Only those that ended at or before this
    #[arg(long, value_name = "TIME")]
    until: Option<Moment>,
    /// Only the latest N [default: 20 in a table of records, or else all]
    #[arg(long, value_name = "N", value_parser = number::<u32>)]
    limit: Option<u32>,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
pub struct Args {
    /// Export as jsonl, csv or junit
    #[arg(long, value_parser = word::<ExportFormat>, conflicts_with = "json")]
    format: Option<ExportFormat>,
    /// Search every station of the line, in its database
    #[arg(long)]
    line: bool,
    /// Only this station's
    #[arg(long, value_name = "NAME", requires = "line")]
    station: Option<String>,
    #[command(flatten)]
    search: Search,
}

impl Search {
    fn query(&self, usual_limit: Option<u32>) -> Result<String, Failure> {
        client::query(&RecordFilter {
            job: self.job,
            slot: self.slot.clone(),
            result: self.result,
            serial: self.serial.clone(),
            pool: self.pool.clone(),
            barcode: self.barcode.clone(),
            since: self.since.clone(),
            until: self.until.clone(),
            before: None,
            limit: self.limit.or(usual_limit),
        })
    }
}

impl Args {
    fn export(
        &self,
        format: ExportFormat,
        usual_limit: Option<u32>,
        to: &mut impl Write,
    ) -> Result<(), Failure> {
        let format = toml::Value::try_from(format).map_err(Failure::internal)?;
        let format = format.as_str().unwrap_or_default();
        let (client, query) = (&self.search.client, self.search.query(usual_limit)?);
        let mut query = form_urlencoded::Serializer::new(query);
        query.append_pair("format", format);
        query.extend_pairs(self.station.iter().map(|station| ("station", station)));
        let path =
            format!("/v1{}/records?{}", if self.line { "/line" } else { "" }, query.finish());
        match output::reported(client.download(&path, to), client.json)? {
            // A reader such as `head` may have left.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(unwritable("standard output".as_ref(), &error))
            }
            _ => Ok(()),
        }
    }
}

pub fn records(args: &Args) -> Exit {
    if let Some(format) = args.format.or(args.search.client.json.then_some(ExportFormat::Jsonl)) {
        return args.export(format, None, &mut io::stdout()).map(|()| ExitCode::SUCCESS);
    }
    let mut lines = Vec::new();
    args.export(ExportFormat::Jsonl, Some(20), &mut lines)?;
    let row = |record: Record| {
        let slot = record.station.into_iter().chain(record.slot).reduce(|a, b| format!("{a}/{b}"));
        let Record { job, result, ended_at, seconds, chip, serials, error, .. } = record;
        let cause = error.map(|error| format!("{}: {}", error.code, error.message));
        let serials = cell(serials.into_values().reduce(|all, next| format!("{all} {next}")));
        let (ended, took) = (format!("{ended_at:.0}"), format!("{seconds:.1} s"));
        [cell(job), cell(slot), result.to_string(), ended, took, cell(chip), serials, cell(cause)]
    };
    let records = serde_json::Deserializer::from_slice(&lines).into_iter();
    let rows: Result<Vec<_>, _> = records.map(|record| record.map(row)).collect();
    let heading = ["JOB", "SLOT", "RESULT", "ENDED", "TOOK", "CHIP", "SERIALS", "ERROR"];
    output::table(heading, rows.map_err(Failure::internal)?);
    Ok(ExitCode::SUCCESS)
}

pub fn stats(search: &Search) -> Exit {
    let (client, path) = (&search.client, format!("/v1/stats?{}", search.query(None)?));
    let stats: Stats = output::reported(client.get(&path), client.json)?;
    if client.json {
        return output::json(&stats).map(|()| ExitCode::SUCCESS);
    }
    let row = |(name, tally): (&str, &Tally)| {
        let mut causes: Vec<_> = tally.causes.iter().collect();
        causes.sort_by_key(|&(_, count)| -count);
        let causes = causes.iter().map(|(code, count)| format!("{count} {code}"));
        let causes = cell(causes.reduce(|all, next| format!("{all}, {next}")));
        // Rounded down, so that only a run without failures shows 100%.
        let tenths = (1000 * tally.passed).checked_div(tally.passed + tally.failed);
        let share = cell(tenths.map(|tenths| format!("{}.{}%", tenths / 10, tenths % 10)));
        let [passed, failed, skipped] = [tally.passed, tally.failed, tally.skipped];
        [name.into(), passed.to_string(), failed.to_string(), skipped.to_string(), share, causes]
    };
    let slots = stats.slots.iter().map(|(name, tally)| (name.as_str(), tally));
    let heading = ["SLOT", "PASSED", "FAILED", "SKIPPED", "YIELD", "CAUSES"];
    output::table(heading, slots.chain([("(all)", &stats.total)]).map(row));
    if let (Some(rate), Some(since), Some(until)) = (stats.units_per_hour, stats.since, stats.until)
    {
        output::line(format!("{rate:.1} units an hour from {since:.0} to {until:.0}"));
    }
    Ok(ExitCode::SUCCESS)
}
