//! Jobs, their inputs and their records: in SQLite and, for a line, PostgreSQL. All SQL is here.

mod attempts;
mod drops;
mod jobs;
mod keys;
mod ledger;
mod membership;
mod moment;
mod news;
pub mod postgres;
mod reader;
mod records;
mod retention;
mod schema;
mod seal;
mod stats;

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::types::Type;
use rusqlite::{Connection, Row, Transaction};
use serde::de::DeserializeOwned;

pub use drops::DropKey;
pub use jobs::{Job, JobFilter, JobId, JobState, NewJob, Origin, Plan};
pub use keys::RequestKey;
pub use ledger::{Issued, Reservation};
pub use membership::{Deal, Doubt, Membership, Outbox, Spent};
pub use moment::Moment;
pub use news::News;
pub use reader::{Matches, Selection};
pub use records::RecordFilter;
pub use stats::{Stats, Tally};

use crate::failure::{Code, Failure};

pub struct Store {
    path: PathBuf,
    connection: Mutex<Connection>,
    changes: AtomicU64,
    last_record: AtomicI64,
    listener: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// A second daemon would take this one's running attempts for interrupted ones.
    _lock: File,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Store, Failure> {
        let refuse = |cause: String, next_step: &str| {
            Failure::new(Code::Config, cause, next_step).within(folder.display())
        };
        let unwritable = |error| {
            refuse(format!("cannot keep state there: {error}"), "Check state-dir and its owner.")
        };
        fs::create_dir_all(folder).map_err(unwritable)?;
        let lock = File::create(folder.join("lock")).map_err(unwritable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => unwritable(error),
            TryLockError::WouldBlock => {
                refuse("another burnd uses it".into(), "Stop that one, or set another state-dir.")
            }
        })?;
        let path = folder.join("burnd.db");
        // The ledger may hold secrets. SQLite gives its other files this one's mode.
        File::options().append(true).create(true).mode(0o600).open(&path).map_err(unwritable)?;
        let mut connection = connect(&path).map_err(|error| fault(&path, &error))?;
        schema::migrate(&mut connection, &path)?;
        Ok(Store {
            last_record: records::last_id(&connection).map_err(|e| fault(&path, &e))?.into(),
            path,
            connection: Mutex::new(connection),
            changes: AtomicU64::new(0),
            listener: OnceLock::new(),
            _lock: lock,
        })
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Calls `listener`, which must not block, after each transaction that writes. There is one.
    pub fn on_change(&self, listener: impl Fn() + Send + Sync + 'static) {
        let _ = self.listener.set(Box::new(listener));
    }

    /// The latest record's id, which can be read without waiting for the disk.
    pub fn last_record(&self) -> i64 {
        self.last_record.load(Ordering::Acquire)
    }

    /// Runs `work` as one transaction, which is on the disk when this returns.
    fn transact<T>(
        &self,
        work: impl FnOnce(&Transaction) -> rusqlite::Result<T>,
    ) -> Result<T, Failure> {
        let mut connection = self.connection.lock();
        let done = connection.transaction().and_then(|transaction| {
            let value = work(&transaction)?;
            transaction.commit().map(|()| value)
        });
        let changes = connection.total_changes();
        if self.changes.swap(changes, Ordering::AcqRel) != changes {
            self.last_record
                .fetch_max(records::last_id(&connection).unwrap_or(0), Ordering::AcqRel);
            self.listener.get().inspect(|listener| listener());
        }
        done.map_err(|error| fault(&self.path, &error))
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(Duration::from_secs(5))?;
    // In WAL mode, anything less than FULL can lose the last commits in a power cut.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;",
    )?;
    Ok(connection)
}

fn fault(path: &Path, error: &rusqlite::Error) -> Failure {
    let next_step = "Check the disk, its free space and the file's permissions.";
    Failure::new(Code::Internal, error, next_step).within(path.display())
}

fn to_json(value: &impl serde::Serialize) -> rusqlite::Result<String> {
    serde_json::to_string(value).map_err(|e| rusqlite::Error::ToSqlConversionFailure(e.into()))
}

fn from_json<T: DeserializeOwned>(row: &Row, column: usize) -> rusqlite::Result<T> {
    serde_json::from_str(row.get_ref(column)?.as_str()?).map_err(|error| damaged(column, error))
}

/// Reads a column of text, or NULL, as an enum's variant or a time.
fn from_word<T: DeserializeOwned>(row: &Row, column: usize) -> rusqlite::Result<T> {
    let word: Option<String> = row.get(column)?;
    serde_json::from_value(word.into()).map_err(|error| damaged(column, error))
}

fn damaged(column: usize, error: serde_json::Error) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(column, Type::Text, error.into())
}

/// A time in a form of fixed width, so that times sort as text.
fn stamp(time: jiff::Timestamp) -> String {
    format!("{time:.3}")
}
