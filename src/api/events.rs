//! `GET /v1/events`: server-sent events.
//!
//! Nothing is pushed to a client. Each one's stream looks at the station when it is ready for more,
//! so a stalled client holds no buffer and delays nobody, and one that resumes misses no record.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::response::sse::{Event, Sse};
use futures_util::stream;
use serde::Serialize;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep};

use super::Shared;
use super::error::ApiError;
use crate::failure::{Code, Failure};
use crate::store::{JobId, JobState, News};

const CLIENT_LIMIT: usize = 64;
const LOOK: Duration = Duration::from_millis(100);
const PING: Duration = Duration::from_secs(2);

static SEATS: Semaphore = Semaphore::const_new(CLIENT_LIMIT);

struct Feed {
    shared: Shared,
    _seat: SemaphorePermit<'static>,
    due: VecDeque<Event>,
    /// The last record sent.
    record: i64,
    /// No job above this has been sent.
    newest_job: JobId,
    /// The jobs that may yet change, as they were last sent.
    open_jobs: BTreeMap<JobId, String>,
    slots: Vec<String>,
    line: Option<String>,
    /// The store's count of changes when it had nothing more to tell.
    seen_changes: Option<u64>,
    next_ping: Instant,
}

pub(super) async fn events(
    State(shared): State<Shared>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, ApiError> {
    let seat = SEATS.try_acquire().map_err(|_| {
        let cause = format!("{CLIENT_LIMIT} clients follow the events already");
        ApiError(StatusCode::SERVICE_UNAVAILABLE, Failure::new(Code::Port, cause, "Close one."))
    })?;
    let now = shared.ask(|station| Ok(station.store.high_water()?)).await?;
    let (record, newest_job) = match headers.get("last-event-id").filter(|id| !id.is_empty()) {
        None => now,
        Some(id) => {
            let id = id.to_str().ok().and_then(|id| id.split_once('-'));
            let id = id.and_then(|(record, job)| record.parse().ok().zip(job.parse().ok()));
            let bad = || ApiError::usage(StatusCode::BAD_REQUEST, "that is no Last-Event-ID");
            // A database that was restored from a backup counts lower than the client.
            id.map(|(record, job)| (now.0.min(record), now.1.min(job))).ok_or_else(bad)?
        }
    };
    let (due, open_jobs, slots, line, seen_changes) = Default::default();
    let next_ping = Instant::now();
    let feed = Feed {
        shared,
        _seat: seat,
        due,
        record,
        newest_job,
        open_jobs,
        slots,
        line,
        seen_changes,
        next_ping,
    };
    let events = stream::unfold(feed, async |mut feed| {
        let event = feed.next().await?;
        Some((Ok::<_, Infallible>(event), feed))
    });
    // The header tells nginx not to hold events back.
    Ok(([("x-accel-buffering", "no")], Sse::new(events)))
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

impl Feed {
    async fn next(&mut self) -> Option<Event> {
        while self.due.is_empty() {
            if *self.shared.news.borrow() {
                return None;
            }
            self.look_at_store().await?;
            self.look_at_slots();
            self.look_at_line();
            if Instant::now() >= self.next_ping {
                self.next_ping = Instant::now() + PING;
                self.push("ping", "{}".into());
            }
            if self.due.is_empty() {
                sleep(LOOK).await;
            }
        }
        self.due.pop_front()
    }

    /// An id says where to resume: after this record, and with the jobs above that one.
    fn push(&mut self, kind: &str, data: String) {
        let settled = self.open_jobs.keys().next().map_or(self.newest_job, |oldest| oldest - 1);
        let id = format!("{}-{settled}", self.record);
        self.due.push_back(Event::default().event(kind).id(id).data(data));
    }

    async fn look_at_store(&mut self) -> Option<()> {
        let changes = Some(self.shared.station.store.changes());
        if self.seen_changes == changes {
            return Some(());
        }
        let (record, job) = (self.record, self.newest_job);
        let open: Vec<_> = self.open_jobs.keys().copied().collect();
        let news = self.shared.ask(move |station| Ok(station.store.news(record, job, &open)?));
        let News { records, jobs, is_all } = news.await.ok()?;
        self.seen_changes = changes.filter(|_| is_all);
        for record in records {
            self.record = record.id.unwrap_or(self.record);
            self.push("record", json(&record));
        }
        for job in jobs {
            self.newest_job = self.newest_job.max(job.id);
            let data = json(&job);
            let sent = match job.state {
                JobState::Done => self.open_jobs.remove(&job.id),
                _ => self.open_jobs.insert(job.id, data.clone()),
            };
            if sent.as_ref() != Some(&data) {
                self.push("job", data);
            }
        }
        Some(())
    }

    fn look_at_line(&mut self) {
        let now = self.shared.station.line.as_ref().map(|line| json(&line.status()));
        if let Some(now) = now.filter(|now| self.line.as_ref() != Some(now)) {
            self.push("line", now.clone());
            self.line = Some(now);
        }
    }

    fn look_at_slots(&mut self) {
        let now: Vec<_> = self.shared.station.status().iter().map(json).collect();
        for (index, slot) in now.iter().enumerate() {
            if self.slots.get(index) != Some(slot) {
                self.push("slot", slot.clone());
            }
        }
        self.slots = now;
    }
}
