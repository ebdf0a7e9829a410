//! Yield, rate and the causes of failure.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Selection, from_word};
use crate::burn::Verdict;
use crate::failure::{Code, Failure};

const DAY: i64 = 86400;
/// The seconds that one point of the series may stand for.
const STEPS: [i64; 8] = [60, 300, 900, 3600, 6 * 3600, DAY, 7 * DAY, 30 * DAY];
const POINTS: i64 = 48;

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Tally {
    pub attempts: i64,
    pub passed: i64,
    /// Attempts on a unit that did not pass.
    pub failed: i64,
    /// Cancelled, or refused for no fault of a unit. These do not count against the yield.
    pub skipped: i64,
    #[serde(rename = "yield")]
    pub yield_: Option<f64>,
    /// Failures by error code.
    pub causes: BTreeMap<String, i64>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Stats {
    #[serde(flatten)]
    pub total: Tally,
    pub slots: BTreeMap<String, Tally>,
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub since: Option<Timestamp>,
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub until: Option<Timestamp>,
    pub units_per_hour: Option<f64>,
    pub step_seconds: i64,
    pub series: Vec<Point>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Point {
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub start: Timestamp,
    pub passed: i64,
    pub failed: i64,
}

impl Tally {
    fn add(&mut self, result: Verdict, code: Option<Code>, count: i64) {
        self.attempts += count;
        match (result, code.unwrap_or(Code::Internal)) {
            (Verdict::Pass, _) => self.passed += count,
            (Verdict::Cancelled, _) | (_, Code::BadInput | Code::PoolEmpty) => {
                self.skipped += count
            }
            (_, code) => {
                self.failed += count;
                *self.causes.entry(code.to_string()).or_default() += count;
            }
        }
        let tried = self.passed + self.failed;
        self.yield_ = (tried > 0).then(|| self.passed as f64 / tried as f64);
    }
}

impl Selection {
    pub fn stats(&self) -> Result<Stats, Failure> {
        let Some((since, until)) = self.period()? else { return Ok(Stats::default()) };
        let (from, to) = (since.as_second(), until.as_second());
        let step = STEPS.into_iter().find(|step| to / step - from / step < POINTS);
        let step = step.unwrap_or(((to - from) / (POINTS - 2) / DAY + 1) * DAY);
        let (from, to) = (from.div_euclid(step), to.div_euclid(step));
        let mut points: BTreeMap<_, _> = (from..=to).map(|at| (at, Tally::default())).collect();
        let mut stats = Stats { since: Some(since), until: Some(until), ..Stats::default() };
        let columns = format!("unixepoch(ended_at) / {step}, slot, result, code, count(*)");
        self.query(&columns, "GROUP BY 1, 2, 3, 4", |row| {
            let (result, code, count) = (from_word(row, 2)?, from_word(row, 3)?, row.get(4)?);
            // A clock that was set back leaves records outside the period.
            let point = points.entry(row.get::<_, i64>(0)?.clamp(from, to)).or_default();
            for tally in [point, stats.slots.entry(row.get(1)?).or_default(), &mut stats.total] {
                tally.add(result, code, count);
            }
            Ok(())
        })?;
        let hours = until.duration_since(since).as_secs_f64() / 3600.0;
        stats.units_per_hour = (hours > 0.0).then(|| stats.total.passed as f64 / hours);
        stats.step_seconds = step;
        for (at, Tally { passed, failed, .. }) in points {
            let start = Timestamp::from_second(at * step).unwrap_or(since);
            stats.series.push(Point { start, passed, failed });
        }
        Ok(stats)
    }

    /// What was asked for, up to now; an end that was not asked for is that of the records.
    fn period(&self) -> Result<Option<(Timestamp, Timestamp)>, Failure> {
        let edge = |column, order| {
            let times = self.query(column, order, |row| from_word::<Timestamp>(row, 0));
            times.map(|times| times.first().copied())
        };
        let (since, until, now) = (&self.filter.since, &self.filter.until, Timestamp::now());
        let start = match since {
            Some(since) if self.filter.limit.is_none() => Some(since.start),
            _ => edge("record ->> '$.started_at'", "ORDER BY id LIMIT 1")?,
        };
        let end = match (since, until) {
            (_, Some(until)) => Some(until.end.min(now)),
            (Some(_), None) => Some(now),
            (None, None) => edge("ended_at", "ORDER BY id DESC LIMIT 1")?,
        };
        Ok(start.zip(end).map(|(start, end)| (start, end.max(start))))
    }
}
