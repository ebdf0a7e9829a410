//! Copying a station's records to the line.

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{Turn, storable};
use crate::failure::Failure;

const INSERT: &str = "
    WITH added AS (
        INSERT INTO burnd.records (station, digest, record, job, slot, result, error_code, chip,
            image_sha256, started_at, ended_at, seconds)
        SELECT $1, digest, it, (it ->> 'job')::bigint, it ->> 'slot', it ->> 'result',
            it #>> '{error,code}', it ->> 'chip', it ->> 'image_sha256',
            (it ->> 'started_at')::timestamptz, (it ->> 'ended_at')::timestamptz,
            (it ->> 'seconds')::double precision
        FROM unnest($2::bytea[], $3::jsonb[]) AS sent (digest, it)
        ON CONFLICT (station, digest) DO NOTHING
        RETURNING id, record
    ) INSERT INTO burnd.record_serials
    SELECT id, key, trim(value) FROM added, jsonb_each_text(record -> 'serials')
        WHERE value != '(secret)'
    UNION ALL SELECT id, '', trim(record ->> 'barcode') FROM added
        WHERE record ->> 'barcode' != '(secret)'";

impl Turn<'_> {
    /// Takes each record's id and its JSON as stored. One that the line has is passed over.
    pub async fn add_records(&self, records: &[(i64, String)]) -> Result<(), Failure> {
        let (mut digests, mut values) = (Vec::new(), Vec::new());
        for (id, json) in records {
            digests.push(Sha256::digest(format!("{id} {json}")).to_vec());
            let mut record: serde_json::Map<_, _> = serde_json::from_str(json)
                .map_err(|error| Failure::internal(format!("record {id} is damaged: {error}")))?;
            record.insert("id".into(), (*id).into());
            values.push(without_nul(record.into()));
        }
        self.db.execute(INSERT, &[&self.station, &digests, &values]).await?;
        Ok(())
    }
}

/// One record that `jsonb` refused would hold up all the later ones.
fn without_nul(value: Value) -> Value {
    match value {
        Value::String(text) => storable(&text).into(),
        Value::Array(items) => items.into_iter().map(without_nul).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(key, value)| (storable(&key), without_nul(value))).collect()
        }
        plain => plain,
    }
}
