//! Records, statistics, the stored inputs of jobs, and the backup.

use std::io::{self, Read};

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Shared;
use super::error::ApiError;
use super::export::{Export, ExportFormat};
use crate::failure::{Code, Failure};
use crate::image::sha256;
use crate::recipe::Bundle;
use crate::station::{Refusal, Station};
use crate::store::{JobId, RecordFilter, Stats};
use crate::text;

const CHUNK: u64 = 256 << 10;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct StoredInputs {
    /// The job file, in TOML.
    pub recipe: String,
    pub files: Vec<StoredFile>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct StoredFile {
    pub path: String,
    pub sha256: String,
}

pub(super) fn routes() -> Router<Shared> {
    Router::new()
        .route("/v1/records", get(records))
        .route("/v1/stats", get(stats))
        .route("/v1/backup", get(backup))
        .route("/v1/jobs/{id}/inputs", get(inputs))
        .route("/v1/jobs/{id}/inputs/{sha256}", get(input))
}

fn bad(cause: impl std::fmt::Display) -> ApiError {
    ApiError::usage(StatusCode::BAD_REQUEST, cause)
}

fn filter(uri: &Uri) -> Result<RecordFilter, ApiError> {
    match Query::try_from_uri(uri)?.0 {
        RecordFilter { pool: Some(_), serial: None, .. } => Err(bad("`pool` needs a `serial`")),
        filter => Ok(filter),
    }
}

/// The value of one key of the query, and the query without it.
pub(super) fn take(key: &str, uri: &Uri) -> Result<(Option<String>, Uri), ApiError> {
    let pairs = uri.query().unwrap_or_default().split('&');
    let (taken, rest): (Vec<_>, Vec<_>) = pairs.partition(|pair| text::halves(pair, '=').0 == key);
    let value = taken.last().and_then(|pair| form_urlencoded::parse(pair.as_bytes()).next());
    Ok((
        value.map(|(_, value)| value.into()),
        format!("/?{}", rest.join("&")).parse().map_err(bad)?,
    ))
}

pub(super) fn format_and_filter(
    uri: &Uri,
) -> Result<(Option<ExportFormat>, RecordFilter), ApiError> {
    let (format, rest) = take("format", uri)?;
    let format = format.map(|name| text::strict(toml::Value::String(name.to_ascii_lowercase())));
    Ok((format.transpose().map_err(bad)?, filter(&rest)?))
}

async fn records(State(shared): State<Shared>, uri: Uri) -> Result<Response, ApiError> {
    let (format, filter) = format_and_filter(&uri)?;
    let Some(format) = format else {
        let page = shared.ask(move |station| Ok(station.store.reader()?.records(&filter)?)).await?;
        return Ok(Json(page).into_response());
    };
    let start =
        move |s: &Station| Ok(Export::new(Box::new(s.store.reader()?.select(filter)?), format)?);
    Ok(export(shared.ask(start).await?, ()))
}

/// `held` is dropped when the download ends.
pub(super) fn export(mut export: Export, held: impl Send + 'static) -> Response {
    let (kind, extension) = export.format.kind();
    let body = stream(move || {
        let _ = &held;
        export.next_chunk()
    });
    download(kind, &format!("records.{extension}"), body)
}

async fn stats(State(shared): State<Shared>, uri: Uri) -> Result<Json<Stats>, ApiError> {
    let filter = filter(&uri)?;
    shared.ask(|station| Ok(station.store.reader()?.select(filter)?.stats()?)).await.map(Json)
}

async fn backup(State(shared): State<Shared>) -> Result<Response, ApiError> {
    let file = shared.ask(|station| Ok(station.store.backup()?)).await?;
    let length = file.metadata().map_err(|error| Refusal::from(Failure::internal(error)))?.len();
    let body = stream(move || {
        let mut chunk = Vec::new();
        (&file).take(CHUNK).read_to_end(&mut chunk).map_err(Failure::internal)?;
        Ok(chunk)
    });
    let answer = download("application/vnd.sqlite3", "burnd.db", body);
    Ok(([(header::CONTENT_LENGTH, length)], answer).into_response())
}

fn bundle(station: &Station, id: JobId) -> Result<Bundle, Refusal> {
    station.job(id)?;
    let bundle = station.store.bundle(id)?;
    if let Some(removed) = station.store.removed_file(id)? {
        return Err(Refusal::Conflict(removed));
    }
    bundle.ok_or_else(|| {
        let cause = format!("job {id} had no readable inputs");
        Refusal::Conflict(Failure::new(Code::Usage, cause, "Its record says why."))
    })
}

async fn inputs(
    State(shared): State<Shared>,
    id: Result<Path<JobId>, PathRejection>,
) -> Result<Json<StoredInputs>, ApiError> {
    let id = id?.0;
    let list = move |station: &Station| {
        let Bundle { recipe, files, .. } = bundle(station, id)?;
        let files =
            files.into_iter().map(|(path, bytes)| StoredFile { path, sha256: sha256(&bytes) });
        Ok(StoredInputs { recipe: recipe.to_toml()?, files: files.collect() })
    };
    shared.ask(list).await.map(Json)
}

async fn input(
    State(shared): State<Shared>,
    path: Result<Path<(JobId, String)>, PathRejection>,
) -> Result<Vec<u8>, ApiError> {
    let (id, digest) = path?.0;
    let find = move |station: &Station| {
        Ok(bundle(station, id)?.files.into_values().find(|bytes| sha256(bytes) == digest))
    };
    let missing = || ApiError::usage(StatusCode::NOT_FOUND, "the job has no such file");
    shared.ask(find).await?.ok_or_else(missing)
}

fn download(kind: &str, name: &str, body: Body) -> Response {
    let disposition = format!("attachment; filename=\"{name}\"");
    let headers = [(header::CONTENT_TYPE, kind.into()), (header::CONTENT_DISPOSITION, disposition)];
    (headers, body).into_response()
}

/// Calls `next` as fast as the client reads, until it gives nothing. A failure breaks the answer
/// off, so that no client takes a part for the whole.
fn stream(next: impl FnMut() -> Result<Vec<u8>, Failure> + Send + 'static) -> Body {
    Body::from_stream(futures_util::stream::try_unfold(next, |mut next| async move {
        let (chunk, next) = tokio::task::spawn_blocking(move || (next(), next)).await?;
        let chunk = chunk.map_err(|failure| {
            tracing::warn!(cause = failure.message, "a download was broken off");
            io::Error::other(failure.message)
        })?;
        io::Result::Ok((!chunk.is_empty()).then_some((chunk, next)))
    }))
}
