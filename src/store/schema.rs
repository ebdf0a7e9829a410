//! The tables. `PRAGMA user_version` counts the migrations that have been applied.

use std::path::Path;

use rusqlite::Connection;

use super::fault;
use crate::failure::{Code, Failure};

/// A released migration is never edited: a change is a new entry.
const MIGRATIONS: &[&str] = &[STATION, LINE];

const STATION: &str = "
    CREATE TABLE jobs (
        id         INTEGER PRIMARY KEY AUTOINCREMENT,
        slot       TEXT NOT NULL,
        plan       TEXT NOT NULL,  -- JSON
        name       TEXT NOT NULL,
        chip       TEXT,
        origin     TEXT NOT NULL,
        retry_of   INTEGER REFERENCES jobs,
        recipe     TEXT,  -- TOML; NULL if the job was refused before it had one
        given      TEXT NOT NULL,  -- JSON: values for pools, which may be secret
        passed     INTEGER NOT NULL DEFAULT 0,
        failed     INTEGER NOT NULL DEFAULT 0,
        state      TEXT NOT NULL,
        result     TEXT,
        created_at TEXT NOT NULL,
        ended_at   TEXT
    ) STRICT;
    CREATE INDEX open_jobs ON jobs (id) WHERE state != 'done';

    CREATE TABLE request_keys (
        key    TEXT PRIMARY KEY,
        digest TEXT NOT NULL,
        job    INTEGER NOT NULL REFERENCES jobs
    ) STRICT;

    CREATE TABLE contents (sha256 TEXT PRIMARY KEY, bytes BLOB NOT NULL) STRICT;
    CREATE TABLE job_files (
        job    INTEGER NOT NULL REFERENCES jobs,
        path   TEXT NOT NULL,
        sha256 TEXT NOT NULL,
        PRIMARY KEY (job, path)
    ) STRICT, WITHOUT ROWID;

    CREATE TABLE serials (
        pool        TEXT NOT NULL,
        key         TEXT NOT NULL,  -- the same for every spelling of a value
        serial      TEXT NOT NULL,  -- JSON, with a list's other columns
        job         INTEGER NOT NULL REFERENCES jobs,
        slot        TEXT NOT NULL,
        state       TEXT NOT NULL,  -- 'reserved', then its attempt's result
        reserved_at TEXT NOT NULL,
        PRIMARY KEY (pool, key)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX serials_by_job ON serials (job, state);
    CREATE TABLE pools (name TEXT PRIMARY KEY, last TEXT NOT NULL) STRICT;

    -- Attempts under way, each with the record that a crash leaves it.
    CREATE TABLE attempts (
        slot   TEXT PRIMARY KEY,
        job    INTEGER NOT NULL REFERENCES jobs,
        record TEXT NOT NULL
    ) STRICT;

    CREATE TABLE records (
        id       INTEGER PRIMARY KEY AUTOINCREMENT,
        job      INTEGER NOT NULL REFERENCES jobs,
        slot     TEXT NOT NULL,
        result   TEXT NOT NULL,
        code     TEXT,  -- the error's
        ended_at TEXT NOT NULL,
        record   TEXT NOT NULL
    ) STRICT;
    CREATE INDEX records_by_job ON records (job);
    CREATE INDEX records_by_time ON records (ended_at);
    CREATE INDEX job_files_by_content ON job_files (sha256);

    -- Finds records by serial number or, under the pool '', by barcode.
    CREATE TABLE record_serials (
        value  TEXT NOT NULL COLLATE NOCASE,
        pool   TEXT NOT NULL,
        record INTEGER NOT NULL REFERENCES records,
        PRIMARY KEY (value, pool, record)
    ) STRICT, WITHOUT ROWID;
    CREATE TRIGGER index_serials AFTER INSERT ON records BEGIN
        INSERT INTO record_serials
        SELECT trim(value), key, new.id FROM json_each(new.record, '$.serials')
            WHERE value != '(secret)'
        UNION ALL SELECT trim(new.record ->> '$.barcode'), '', new.id
            WHERE new.record ->> '$.barcode' IS NOT NULL;
    END;

    -- Drops that have a job and have not yet been moved to done/ or failed/.
    CREATE TABLE drops (
        job    INTEGER PRIMARY KEY REFERENCES jobs,
        name   BLOB NOT NULL,
        digest TEXT NOT NULL
    ) STRICT;
";

const LINE: &str = "
    -- 0: the line has not been told; 1: it has; 2: another station issued it, and this one reworked.
    ALTER TABLE serials ADD COLUMN shared INTEGER NOT NULL DEFAULT 0;
    CREATE INDEX unshared_serials ON serials (shared) WHERE shared = 0;

    CREATE TABLE line (
        id         INTEGER PRIMARY KEY CHECK (id = 1),
        membership TEXT NOT NULL,  -- JSON
        seal       TEXT NOT NULL
    ) STRICT;
    CREATE TABLE line_pools (
        name       TEXT PRIMARY KEY,
        definition TEXT NOT NULL,
        length     INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE leased (
        pool     TEXT NOT NULL,
        position INTEGER NOT NULL,
        PRIMARY KEY (pool, position)
    ) STRICT, WITHOUT ROWID;
";

pub(super) fn migrate(connection: &mut Connection, path: &Path) -> Result<(), Failure> {
    let failed = |error| fault(path, &error);
    let transaction = connection.transaction().map_err(failed)?;
    let version: u32 =
        transaction.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(failed)?;
    let Some(due) = MIGRATIONS.get(version as usize..) else {
        let cause = format!("its schema is version {version}, which a later burnd wrote");
        let next_step = "Run that burnd or a later one. The database was not changed.";
        return Err(Failure::new(Code::Config, cause, next_step).within(path.display()));
    };
    for (version, migration) in (version + 1..).zip(due) {
        transaction.execute_batch(migration).map_err(failed)?;
        transaction.pragma_update(None, "user_version", version).map_err(failed)?;
    }
    transaction.commit().map_err(failed)
}
