//! Closed records, and the search for them. A record is never updated.

use rusqlite::types::Value;
use rusqlite::{Connection, Row, Transaction, params, params_from_iter};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{JobId, Moment, Store, from_json, stamp, to_json};
use crate::burn::{Record, Verdict};
use crate::failure::Failure;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RecordFilter {
    pub job: Option<JobId>,
    pub slot: Option<String>,
    pub result: Option<Verdict>,
    /// A value of `pool`; without one, a value of any pool or a barcode.
    pub serial: Option<String>,
    pub pool: Option<String>,
    pub barcode: Option<String>,
    pub since: Option<Moment>,
    pub until: Option<Moment>,
    /// Only records with a lower id.
    pub before: Option<i64>,
    pub limit: Option<u32>,
}

/// A filter as a `WHERE` clause. It has only the terms that are set, so that indexes are used.
pub(super) struct Condition {
    pub sql: String,
    pub values: Vec<Value>,
}

impl Condition {
    fn and(&mut self, term: &str, value: Option<impl Into<Value>>) {
        if let Some(value) = value {
            self.sql = format!("{} AND {term}", self.sql);
            self.values.push(value.into());
        }
    }
}

impl RecordFilter {
    /// `in_id_order` keeps the index of times out, with which each page would sort every match.
    pub(super) fn condition(&self, in_id_order: bool) -> Condition {
        let mut all = Condition { sql: "true".into(), values: Vec::new() };
        let time = if in_id_order { "+ended_at" } else { "ended_at" };
        all.and("id < ?", self.before);
        all.and("job = ?", self.job);
        all.and("slot = ? COLLATE NOCASE", self.slot.clone());
        all.and("result = ?", self.result.map(|result| result.to_string()));
        all.and(&format!("{time} >= ?"), self.since.as_ref().map(|since| stamp(since.start)));
        all.and(&format!("{time} <= ?"), self.until.as_ref().map(|until| stamp(until.end)));
        for (value, pool) in [(&self.serial, self.pool.as_deref()), (&self.barcode, Some(""))] {
            let Some(value) = value else { continue };
            let term = "id IN (SELECT record FROM record_serials
                WHERE value = ? AND pool = coalesce(?, pool) COLLATE NOCASE)";
            all.and(term, Some(value.trim().to_string()));
            all.values.push(pool.map(String::from).into());
        }
        all
    }
}

/// The rows in one answer.
pub(super) fn page(limit: Option<u32>) -> u32 {
    limit.unwrap_or(100).min(1000)
}

impl Store {
    /// The newest first.
    pub fn records(&self, filter: &RecordFilter) -> Result<Vec<Record>, Failure> {
        self.transact(|db| latest(db, filter))
    }
}

pub(super) fn latest(db: &Connection, filter: &RecordFilter) -> rusqlite::Result<Vec<Record>> {
    let (Condition { sql, values }, limit) = (filter.condition(true), page(filter.limit));
    let query =
        format!("SELECT id, record FROM records WHERE {sql} ORDER BY id DESC LIMIT {limit}");
    db.prepare(&query)?.query_map(params_from_iter(values), record)?.collect()
}

pub(super) fn record(row: &Row) -> rusqlite::Result<Record> {
    Ok(Record { id: row.get(0)?, ..from_json(row, 1)? })
}

pub(super) fn insert(db: &Transaction, record: &Record) -> rusqlite::Result<()> {
    let (result, ended_at) = (record.result.to_string(), stamp(record.ended_at));
    let code = record.error.as_ref().map(|error| error.code.to_string());
    db.execute(
        "INSERT INTO records (job, slot, result, code, ended_at, record) VALUES (?, ?, ?, ?, ?, ?)",
        params![record.job, record.slot, result, code, ended_at, to_json(record)?],
    )
    .map(drop)
}

pub(super) fn last_id(db: &Connection) -> rusqlite::Result<i64> {
    db.prepare_cached("SELECT coalesce(max(id), 0) FROM records")?.query_row([], |row| row.get(0))
}
