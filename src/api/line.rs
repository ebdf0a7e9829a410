//! The station's place in its line, and the records of all the line's stations.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use tokio::sync::Semaphore;

use super::error::ApiError;
use super::export::{Export, ExportFormat};
use super::{Shared, records};
use crate::failure::{Code, Failure};
use crate::line::{Line, LineStatus};
use crate::store::postgres::Search;

/// Each takes a connection, and the database needs its connections for the stations.
const SEARCH_LIMIT: usize = 4;

static SEATS: Semaphore = Semaphore::const_new(SEARCH_LIMIT);

pub(super) fn routes() -> Router<Shared> {
    Router::new().route("/v1/line", get(status)).route("/v1/line/records", get(search))
}

fn line(shared: &Shared) -> Result<Arc<Line>, ApiError> {
    shared.station.line.clone().ok_or_else(|| {
        let next_step = "Add [line] to its settings, as docs/line.md says.";
        let failure = Failure::new(Code::Usage, "this station is not part of a line", next_step);
        ApiError(StatusCode::NOT_FOUND, failure)
    })
}

async fn status(State(shared): State<Shared>) -> Result<Json<LineStatus>, ApiError> {
    Ok(Json(line(&shared)?.status()))
}

async fn search(State(shared): State<Shared>, uri: Uri) -> Result<Response, ApiError> {
    let line = line(&shared)?;
    let (station, uri) = records::take("station", &uri)?;
    let (format, filter) = records::format_and_filter(&uri)?;
    if filter.before.is_some() {
        let cause = "`before` needs ids, which each station counts for itself: use `until`";
        return Err(ApiError::usage(StatusCode::BAD_REQUEST, cause));
    }
    let seat = SEATS.try_acquire().map_err(|_| ApiError::busy(SEARCH_LIMIT, "line searches"))?;
    let address = &line.settings.address;
    let away = |failure: Failure| {
        let failure = failure.within(format!("the line's database, {address}"));
        ApiError(StatusCode::SERVICE_UNAVAILABLE, failure)
    };
    let search = Search::begin(address, &filter, station.as_deref()).await.map_err(away)?;
    let format = format.unwrap_or(ExportFormat::Jsonl);
    let export = shared.ask(move |_| Ok(Export::new(Box::new(search), format))).await?;
    Ok(records::export(export.map_err(away)?, seat))
}
