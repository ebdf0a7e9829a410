//! The table that a campaign ends with.

use std::collections::BTreeSet;

use super::run::{Flaw, Run};
use crate::protocol;

type Column = (&'static str, fn(&[&Run]) -> usize);

fn count(runs: &[&Run], is_counted: fn(&Run) -> bool) -> usize {
    runs.iter().filter(|run| is_counted(run)).count()
}

const COLUMNS: &[Column] = &[
    ("Runs", |runs| runs.len()),
    ("Chips", |runs| runs.iter().map(|run| &run.chip).collect::<BTreeSet<_>>().len()),
    ("Burns", |runs| runs.iter().map(|run| run.burns as usize).sum()),
    ("Faulty", |runs| count(runs, |run| !run.faults.is_empty())),
    ("Bitten", |runs| count(runs, |run| run.was_bitten)),
    ("Recovered", |runs| count(runs, |run| run.was_bitten && run.passed)),
    ("Strayed", |runs| count(runs, |run| run.strayed)),
    ("Reset", |runs| count(runs, |run| run.was_reset)),
    ("Repeated", |runs| count(runs, |run| run.is_repeat)),
    ("False passes", |runs| count(runs, |run| matches!(run.flaw, Some(Flaw::FalsePass(_))))),
    ("Other flaws", |runs| count(runs, |run| !matches!(run.flaw, None | Some(Flaw::FalsePass(_))))),
];

/// In Markdown, with a row for each driver.
pub fn table(runs: &[Run]) -> String {
    let row = |name: &str, cell: &dyn Fn(&Column) -> String| {
        let cells = COLUMNS.iter().map(|c| format!(" {:>1$} |", cell(c), c.0.len().max(5)));
        format!("| {name:11} |{}\n", cells.collect::<String>())
    };
    let mut table = row("Driver", &|column| column.0.into()) + &row("---", &|_| "--:".into());
    for name in protocol::ALL.iter().map(|protocol| protocol.name).chain(["all"]) {
        let own: Vec<_> = runs.iter().filter(|run| [run.protocol, "all"].contains(&name)).collect();
        table += &row(name, &|column| column.1(&own).to_string());
    }
    table
}
