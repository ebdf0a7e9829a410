//! The requests under `/v1`.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{self, DefaultBodyLimit, Request, State};
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::routing::{get, post};
use axum::{Json, Router};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::error::ApiError;
use super::{Shared, idempotency, upload};
use crate::burn::Record;
use crate::failure::Failure;
use crate::station::{Progress, Refusal, SlotStatus, Station, Taken};
use crate::store::{Job, JobFilter, JobId, JobState};

/// The longest that one request waits for a job to end.
const WAIT_LIMIT: f64 = 3600.0;

type Answer<T> = Result<Json<T>, ApiError>;
type Created = Result<(StatusCode, [(HeaderName, String); 1], Json<JobView>), ApiError>;
type Id = Result<extract::Path<JobId>, PathRejection>;
type Name = Result<extract::Path<String>, PathRejection>;
type Query<T> = Result<extract::Query<T>, QueryRejection>;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct JobView {
    #[serde(flatten)]
    pub job: Job,
    /// While it runs.
    pub progress: Option<Progress>,
    /// By slot, what the operator is asked to do.
    pub prompts: BTreeMap<String, String>,
    /// Once it is done.
    pub record: Option<Record>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wait {
    wait: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scan {
    barcode: Option<String>,
}

pub(super) fn router(shared: Shared) -> Router {
    let limit = upload::body_limit(shared.station.job_size_limit);
    Router::new()
        .route("/v1/access", get(super::access::show))
        .route("/v1/slots", get(slots))
        .route("/v1/slots/{name}/confirm", post(confirm))
        .route("/v1/jobs", get(jobs).post(submit))
        .route("/v1/jobs/{id}", get(job))
        .route("/v1/jobs/{id}/cancel", post(cancel))
        .route("/v1/jobs/{id}/stop", post(stop))
        .route("/v1/events", get(super::events::events))
        .route("/v1/recipes", get(recipes))
        .route("/v1/jobs/{id}/retry", post(retry))
        .route("/metrics", get(super::metrics::scrape))
        .route("/openapi.json", get(super::openapi::describe))
        .merge(super::records::routes())
        .merge(super::line::routes())
        .merge(super::page::routes())
        .fallback(async || ApiError::usage(StatusCode::NOT_FOUND, "there is no such path"))
        .method_not_allowed_fallback(async || {
            ApiError::usage(StatusCode::METHOD_NOT_ALLOWED, "this path takes another method")
        })
        .layer(DefaultBodyLimit::max(limit as usize))
        .with_state(shared)
}

impl Shared {
    /// Runs what may wait for the disk on another thread.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Station) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, ApiError> {
        let station = self.station.clone();
        let answer = tokio::task::spawn_blocking(move || question(&station)).await;
        Ok(answer.unwrap_or_else(|crash| Err(Failure::internal(crash).into()))?)
    }
}

fn view(station: &Station, job: Job) -> Result<JobView, Refusal> {
    let mut slots = station.status();
    slots.retain(|slot| slot.job == Some(job.id) && job.state != JobState::Done);
    let progress = slots.first().and_then(|slot| slot.progress);
    let prompts = slots.into_iter().filter_map(|slot| Some((slot.name, slot.prompt?))).collect();
    let record = if job.state == JobState::Done { station.record(job.id)? } else { None };
    Ok(JobView { job, progress, prompts, record })
}

fn taken(station: &Station, taken: Taken) -> Result<(JobView, bool), Refusal> {
    Ok((view(station, taken.job)?, taken.is_repeat))
}

/// A job that is done as soon as it is made has been refused, and its record says why.
fn created((view, is_repeat): (JobView, bool)) -> Created {
    let refused = view.job.state == JobState::Done;
    let status = if refused { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::CREATED };
    let status = if is_repeat { StatusCode::OK } else { status };
    Ok((status, [(header::LOCATION, format!("/v1/jobs/{}", view.job.id))], Json(view)))
}

async fn slots(State(shared): State<Shared>) -> Json<Vec<SlotStatus>> {
    Json(shared.station.status())
}

async fn jobs(State(shared): State<Shared>, filter: Query<JobFilter>) -> Answer<Vec<Job>> {
    let filter = filter?;
    shared.ask(move |station| Ok(station.store.jobs(&filter)?)).await.map(Json)
}

async fn job(State(shared): State<Shared>, id: Id, wait: Query<Wait>) -> Answer<JobView> {
    let (id, seconds) = (id?.0, wait?.wait.unwrap_or(0.0));
    let wait = Duration::try_from_secs_f64(seconds.min(WAIT_LIMIT)).unwrap_or_default();
    let (deadline, mut news) = (Instant::now() + wait, shared.news.subscribe());
    loop {
        let is_last_look = *news.borrow_and_update() || Instant::now() >= deadline;
        let view = shared.ask(move |station| view(station, station.job(id)?)).await?;
        if view.job.state == JobState::Done || is_last_look {
            return Ok(Json(view));
        }
        let _ = timeout_at(deadline, news.changed()).await;
    }
}

async fn submit(State(shared): State<Shared>, request: Request) -> Created {
    let (upload, key) = upload::read(request, shared.station.job_size_limit).await?;
    let submit = move |station: &Station| {
        taken(station, station.submit_once(upload.submission(station), key.as_ref())?)
    };
    created(shared.ask(submit).await?)
}

async fn retry(State(shared): State<Shared>, id: Id, headers: HeaderMap) -> Created {
    let id = id?.0;
    let asked = format!("retry {id}");
    let key = idempotency::sent(&headers)?.map(|key| idempotency::bind(key, [asked.as_bytes()]));
    created(shared.ask(move |station| taken(station, station.retry(id, key.as_ref())?)).await?)
}

async fn cancel(State(shared): State<Shared>, id: Id) -> Answer<JobView> {
    let id = id?.0;
    shared.ask(move |station| view(station, station.cancel(id)?)).await.map(Json)
}

async fn stop(State(shared): State<Shared>, id: Id) -> Answer<JobView> {
    let id = id?.0;
    shared.ask(move |station| view(station, station.stop(id)?)).await.map(Json)
}

async fn confirm(
    State(shared): State<Shared>,
    name: Name,
    scan: Query<Scan>,
) -> Answer<Vec<SlotStatus>> {
    shared.station.confirm(&name?.0, scan?.barcode.as_deref())?;
    Ok(Json(shared.station.status()))
}

async fn recipes(State(shared): State<Shared>) -> Answer<Vec<String>> {
    shared
        .ask(|station| Ok(station.supplies().shelf.recipes().into_keys().collect()))
        .await
        .map(Json)
}
