//! `GET /openapi.json`: every route, with the schemas of its real types.

use std::num::NonZeroU32;
use std::sync::LazyLock;

use axum::Json;
use serde_json::{Value, json};

use super::access::Access;
use super::operation::{Description, Operation};
use super::{ExportFormat, JobView, StoredInputs};
use crate::burn::Record;
use crate::format::ReadOptions;
use crate::line::LineStatus;
use crate::recipe::{ByteOrder, Trigger};
use crate::station::SlotStatus;
use crate::store::{Job, JobFilter, JobId, RecordFilter, Stats};

const MALFORMED: &str = "The request is malformed.";
const FORMATS: [ExportFormat; 3] = [ExportFormat::Jsonl, ExportFormat::Csv, ExportFormat::Junit];

pub(super) async fn describe() -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(document);
    Json(&DOCUMENT)
}

fn document() -> Value {
    let mut api = Description::new();
    station(&mut api);
    submitting(&mut api);
    jobs(&mut api);
    records(&mut api);
    line(&mut api);
    let (paths, schemas) = api.finish();
    let bearer = json!({
        "type": "http",
        "scheme": "bearer",
        "description": "Needed on TCP when the station has a token. Never on the Unix socket.",
    });
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "burnd",
            "version": env!("CARGO_PKG_VERSION"),
            "description": env!("CARGO_PKG_DESCRIPTION"),
        },
        "security": [{ "bearer": [] }, {}],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "bearer": bearer } },
    })
}

fn guarded<'a>(api: &'a mut Description, request: &str, id: &str, summary: &str) -> Operation<'a> {
    api.add(request, id, summary)
        .refuses(401, "The token is missing or wrong.")
        .refuses(403, "The token may only read, or the Host or Origin is foreign.")
        .refuses(503, "The station is at its limit of connections.")
}

fn stored<'a>(api: &'a mut Description, request: &str, id: &str, summary: &str) -> Operation<'a> {
    guarded(api, request, id, summary).refuses(500, "The database cannot be read or written.")
}

fn of_job<'a>(api: &'a mut Description, request: &str, id: &str, summary: &str) -> Operation<'a> {
    stored(api, request, id, summary)
        .path::<JobId>("id", "The job's number.")
        .refuses(404, "There is no such job.")
}

fn makes_job(operation: Operation) -> Operation {
    operation
        .header("Idempotency-Key", "A request sent again with it makes no second job.")
        .gives::<JobView>(200, "The job that this Idempotency-Key has already made.")
        .gives::<JobView>(201, "The new job.")
        .with_header(201, "Location", "The job's path.")
        .gives::<JobView>(422, "A job that has failed for bad input. Its record says why.")
        .refuses(400, MALFORMED)
        .refuses(409, "The job or slots do not allow it, or the key was used for another request.")
        .refuses(503, "The queue or the station is at a limit, or the daemon is stopping.")
}

fn station(api: &mut Description) {
    guarded(api, "get /v1/access", "getAccess", "What this client may do")
        .gives::<Access>(200, "Its rights.");
    guarded(api, "get /v1/slots", "listSlots", "What each slot is doing")
        .gives::<Vec<SlotStatus>>(200, "The slots.");
    guarded(api, "post /v1/slots/{name}/confirm", "confirm", "Answer a slot's prompt")
        .path::<String>("name", "The slot's name.")
        .takes::<String>("barcode", "What was scanned.")
        .gives::<Vec<SlotStatus>>(200, "The slots.")
        .refuses(400, MALFORMED)
        .refuses(404, "There is no such slot.")
        .refuses(409, "The slot has no prompt, or does not take this barcode.");
    stored(api, "get /v1/recipes", "listRecipes", "The station's recipes")
        .gives::<Vec<String>>(200, "Their names.");
    stored(api, "get /v1/events", "followEvents", "Changes as they happen")
        .header("Last-Event-ID", "Resume after the event with this id.")
        .sends(
            "text/event-stream",
            "Endless: slot (SlotStatus), job (Job), record (Record), line (LineStatus), ping.",
        )
        .refuses(400, MALFORMED)
        .refuses(503, "Too many clients follow the events.");
    guarded(api, "get /metrics", "getMetrics", "Counts since the daemon started")
        .sends("text/plain", "The text format of Prometheus.");
    guarded(api, "get /openapi.json", "getDescription", "This description")
        .gives::<serde_json::Map<String, Value>>(200, "OpenAPI 3.1.");
}

fn submitting(api: &mut Description) {
    let file = json!({ "type": "string", "format": "binary" });
    let form = json!({
        "type": "object", "properties": { "job.toml": file }, "additionalProperties": file,
    });
    makes_job(stored(api, "post /v1/jobs", "submitJob", "Queue a job"))
        .needs::<String>("slot", "A slot or a group, or several with commas between.")
        .takes::<String>("name", "The file's name, for the record.")
        .takes::<String>("recipe", "One of the station's recipes, in place of a body.")
        .takes::<String>("chip", "In place of the slot's chip.")
        .takes::<ByteOrder>("byte-order", "The order of the bytes in the file's words.")
        .takes::<String>("count", "The units that must pass: a number, or `endless`.")
        .takes::<Trigger>("trigger", "What starts each unit of a batch.")
        .takes::<NonZeroU32>("pause-after", "The failures in a row that pause a slot.")
        .takes::<bool>("rework", "Each unit keeps the numbers that it has.")
        .prefixed("options", "`options.KEY=VALUE` sets an option of the protocol.")
        .prefixed("serial", "`serial.POOL=VALUE` gives a value in place of the pool's next.")
        .query::<ReadOptions>()
        .body(json!({
            "description": "A firmware file, or job.toml and each of its files under its path.",
            "content": {
                "application/octet-stream": { "schema": file },
                "multipart/form-data": { "schema": form },
            },
        }))
        .refuses(404, "There is no such slot.")
        .refuses(408, "The upload stalled.")
        .refuses(413, "The files are larger than job-size-limit.");
    makes_job(of_job(api, "post /v1/jobs/{id}/retry", "retryJob", "Queue an ended job again"));
}

fn jobs(api: &mut Description) {
    stored(api, "get /v1/jobs", "listJobs", "Jobs, newest first")
        .query::<JobFilter>()
        .gives::<Vec<Job>>(200, "A page. For the next, give the last id as `before`.")
        .refuses(400, MALFORMED);
    of_job(api, "get /v1/jobs/{id}", "getJob", "A job, with its progress or its record")
        .takes::<f64>("wait", "The seconds to wait for it to end. More than 3600 counts as 3600.")
        .gives::<JobView>(200, "The job.")
        .refuses(400, MALFORMED);
    for (request, id, summary) in [
        ("post /v1/jobs/{id}/cancel", "cancelJob", "Cancel a job"),
        ("post /v1/jobs/{id}/stop", "stopJob", "End a batch after the units under way"),
    ] {
        of_job(api, request, id, summary)
            .gives::<JobView>(200, "The job, which may take a moment to end.")
            .refuses(409, "The job's state does not allow it.");
    }
    of_job(api, "get /v1/jobs/{id}/inputs", "listInputs", "A job's recipe and files")
        .gives::<StoredInputs>(200, "The inputs.")
        .refuses(409, "They are not stored.");
    of_job(api, "get /v1/jobs/{id}/inputs/{sha256}", "getInput", "One of a job's files")
        .path::<String>("sha256", "The file's digest, in lower case.")
        .sends("application/octet-stream", "Its bytes.")
        .refuses(404, "There is no such job or file.")
        .refuses(409, "It is not stored.");
}

fn records(api: &mut Description) {
    let page = "A page, or with `format` a download of every match, oldest first.";
    let search = stored(api, "get /v1/records", "listRecords", "Records, newest first")
        .query::<RecordFilter>()
        .takes::<ExportFormat>("format", "Download in this format.")
        .gives::<Vec<Record>>(200, page)
        .refuses(400, MALFORMED);
    FORMATS.iter().fold(search, |search, format| search.sends(format.kind().0, page));
    stored(api, "get /v1/stats", "getStats", "Yield, rate and the causes of failure")
        .query::<RecordFilter>()
        .gives::<Stats>(200, "The statistics of the matching records.")
        .refuses(400, MALFORMED);
    stored(api, "get /v1/backup", "getBackup", "A copy of the database")
        .sends("application/vnd.sqlite3", "It holds any secrets of the ledger.");
}

fn line(api: &mut Description) {
    let lone = "The station is not part of a line.";
    guarded(api, "get /v1/line", "getLine", "The station's leases and backlog")
        .gives::<LineStatus>(200, "Its place in the line.")
        .refuses(404, lone);
    let search = guarded(api, "get /v1/line/records", "searchLine", "Every station's records")
        .query::<RecordFilter>()
        .takes::<String>("station", "Only this station's.")
        .takes::<ExportFormat>("format", "In place of jsonl.")
        .refuses(400, "The request is malformed, or has `before`.")
        .refuses(404, lone)
        .refuses(503, "The database is away, or too many searches are under way.");
    let all = "Every match, in the order in which they ended.";
    FORMATS.iter().fold(search, |search, format| search.sends(format.kind().0, all));
}
