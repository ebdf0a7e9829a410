//! `GET /metrics`, in the text format of Prometheus.

use std::fmt::Display;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;

use super::Shared;
use crate::line::{Contact, LineStatus};
use crate::station::{Counts, DURATIONS, SlotStatus};

const RESULTS: [&str; 5] = ["pass", "fail", "unverified", "interrupted", "cancelled"];
const STATES: [&str; 6] = ["idle", "busy", "waiting", "paused", "offline", "blocked"];

pub(super) async fn scrape(State(shared): State<Shared>) -> impl IntoResponse {
    let line = shared.station.line.as_ref().map(|line| line.status());
    let text = render(&shared.station.status(), shared.station.meter.read(), line);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    fn begin(&mut self, family: &'static str, kind: &str, help: &str) {
        self.family = family;
        self.text += &format!("# HELP {family} {help}\n# TYPE {family} {kind}\n");
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped = |v: &str| v.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels = labels.iter().map(|(name, value)| format!("{name}=\"{}\"", escaped(value)));
        let labels = labels.collect::<Vec<_>>().join(",");
        self.text += &format!("{}{suffix}{{{labels}}} {value}\n", self.family);
    }
}

fn render(slots: &[SlotStatus], mut counts: Counts, line: Option<LineStatus>) -> String {
    // A series that is there from the start lets `rate` see its first step.
    for slot in slots {
        counts.slots.entry(slot.name.clone()).or_default();
    }
    let mut page = Page::default();
    page.begin("burnd_build_info", "gauge", "The daemon's version.");
    page.sample("", &[("version", env!("CARGO_PKG_VERSION"))], 1);

    page.begin("burnd_attempts_total", "counter", "Attempts that have ended.");
    for (slot, counts) in &counts.slots {
        for result in RESULTS {
            let count = counts.results.get(result).unwrap_or(&0);
            page.sample("", &[("slot", slot), ("result", result)], count);
        }
    }
    page.begin("burnd_failures_total", "counter", "Attempts that did not pass, by error code.");
    for (slot, counts) in &counts.slots {
        for (code, count) in &counts.codes {
            page.sample("", &[("slot", slot), ("code", code)], count);
        }
    }
    page.begin("burnd_retries_total", "counter", "Retries within attempts.");
    for (slot, counts) in &counts.slots {
        page.sample("", &[("slot", slot)], counts.retries);
    }
    page.begin("burnd_attempt_duration_seconds", "histogram", "Attempts that went to the port.");
    for (slot, counts) in &counts.slots {
        for (bound, count) in DURATIONS.iter().zip(counts.within) {
            page.sample("_bucket", &[("slot", slot), ("le", &bound.to_string())], count);
        }
        page.sample("_bucket", &[("slot", slot), ("le", "+Inf")], counts.timed);
        page.sample("_sum", &[("slot", slot)], counts.seconds);
        page.sample("_count", &[("slot", slot)], counts.timed);
    }

    page.begin("burnd_slot_state", "gauge", "1 for the state that the slot is in.");
    for slot in slots {
        for state in STATES {
            let is_in = u8::from(slot.state == state);
            page.sample("", &[("slot", &slot.name), ("state", state)], is_in);
        }
    }
    page.begin("burnd_queued_jobs", "gauge", "Jobs that wait for the slot.");
    for slot in slots {
        page.sample("", &[("slot", &slot.name)], slot.queued);
    }
    if let Some(line) = &line {
        render_line(&mut page, line);
        for (pool, lease) in &line.pools {
            let left = lease.unleased.unwrap_or(0).saturating_add(lease.lease_left.into());
            counts.left.insert(pool.clone(), left);
        }
    }
    page.begin("burnd_pool_values_left", "gauge", "Values that the pool can still issue.");
    for (pool, left) in &counts.left {
        page.sample("", &[("pool", pool)], left);
    }
    page.text
}

fn render_line(page: &mut Page, line: &LineStatus) {
    let station = ("station", line.station.as_str());
    page.begin("burnd_line_connected", "gauge", "1 while the line's database is in touch.");
    page.sample("", &[station], u8::from(line.state == Contact::Connected));
    page.begin("burnd_line_backlog_records", "gauge", "Records that the line does not have yet.");
    page.sample("", &[station], line.backlog);
    page.begin("burnd_line_lease_values_left", "gauge", "Values that need no database to issue.");
    for (pool, lease) in &line.pools {
        page.sample("", &[station, ("pool", pool)], lease.lease_left);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn label_values_are_escaped() {
        let left = [("a\"b\\c\nd".into(), 3)].into();
        let text = super::render(&[], super::Counts { left, ..Default::default() }, None);
        assert!(text.ends_with("burnd_pool_values_left{pool=\"a\\\"b\\\\c\\nd\"} 3\n"), "{text}");
    }
}
