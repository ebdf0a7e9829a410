//! Searches, exports and backups. Each has its own connection, so that none holds up a burn.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, params_from_iter};

use super::records::{self, Condition};
use super::{RecordFilter, Store, fault, from_word};
use crate::burn::{Record, Verdict};
use crate::failure::{Code, Failure};
use crate::text::size;

const BACKUP_PREFIX: &str = ".backup-";
/// What a backup leaves free for the burns that go on meanwhile.
const SPARE_BYTES: u64 = 64 << 20;

pub struct Reader {
    path: PathBuf,
    connection: Connection,
}

/// The records that matched a filter at one moment, to be read oldest first.
pub trait Matches: Send {
    /// Empty at the end.
    fn next_page(&mut self) -> Result<Vec<Record>, Failure>;

    /// At least the pools that they name, but for secret ones.
    fn pools(&self) -> Result<Vec<String>, Failure>;

    fn results(&self) -> Result<Vec<(Verdict, i64)>, Failure>;

    /// Whether each says which station it is from.
    fn has_stations(&self) -> bool;
}

/// The station's own [`Matches`].
pub struct Selection {
    pub(super) reader: Reader,
    pub(super) filter: RecordFilter,
    /// The ids that are still to be read.
    pub(super) first: i64,
    pub(super) last: i64,
}

impl Store {
    pub fn reader(&self) -> Result<Reader, Failure> {
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let failed = |error| fault(&self.path, &error);
        let connection = Connection::open_with_flags(&self.path, flags).map_err(failed)?;
        connection.busy_timeout(Duration::from_secs(5)).map_err(failed)?;
        Ok(Reader { path: self.path.clone(), connection })
    }

    /// A consistent copy of the database, in a file that has no name.
    pub fn backup(&self) -> Result<File, Failure> {
        let (reader, folder) = (self.reader()?, self.folder());
        let failed = |cause: String| {
            let cause = format!("cannot make the backup there: {cause}");
            Failure::new(Code::Internal, cause, "Check the disk and its free space.")
                .within(folder.display())
        };
        let query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        let bytes: i64 = reader.read(|db| db.query_row(query, [], |row| row.get(0)))?;
        let needed = bytes.unsigned_abs() + SPARE_BYTES;
        let disk = rustix::fs::statvfs(folder).map_err(|error| failed(error.to_string()))?;
        if disk.f_bavail.saturating_mul(disk.f_frsize) < needed {
            return Err(failed(format!("it needs {} free", size(needed))));
        }
        let copy = tempfile::Builder::new().prefix(BACKUP_PREFIX).tempfile_in(folder);
        let copy = copy.map_err(|error| failed(error.to_string()))?;
        let name = copy.path().as_os_str().as_encoded_bytes();
        reader.read(|db| db.execute("VACUUM INTO CAST(? AS TEXT)", [name]))?;
        Ok(copy.into_file())
    }

    /// Removes what a kill left of a backup. None may be under way.
    pub fn clear_backups(&self) {
        for entry in fs::read_dir(self.folder()).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(BACKUP_PREFIX) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

impl Reader {
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Failure> {
        work(&self.connection).map_err(|error| fault(&self.path, &error))
    }

    /// One page, the newest first.
    pub fn records(&self, filter: &RecordFilter) -> Result<Vec<Record>, Failure> {
        self.read(|db| records::latest(db, filter))
    }

    /// Every match, or the latest `limit`.
    pub fn select(self, filter: RecordFilter) -> Result<Selection, Failure> {
        let Condition { sql, values } = filter.condition(filter.limit.is_some());
        let latest = filter.limit.map(|limit| format!("ORDER BY id DESC LIMIT {limit}"));
        let query = format!(
            "SELECT coalesce(min(id), 1), coalesce(max(id), 0)
             FROM (SELECT id FROM records WHERE {sql} {})",
            latest.unwrap_or_default()
        );
        let (first, last) =
            self.read(|db| db.query_row(&query, params_from_iter(values), |row| row.try_into()))?;
        Ok(Selection { reader: self, filter, first, last })
    }
}

impl Selection {
    /// Runs `SELECT columns` over the records that are left, with `rest` after the condition.
    pub(super) fn query<T>(
        &self,
        columns: &str,
        rest: &str,
        row: impl FnMut(&rusqlite::Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Failure> {
        let (first, last) = (self.first, self.last);
        let Condition { sql, values } = self.filter.condition(true);
        let query = format!(
            "SELECT {columns} FROM records WHERE id BETWEEN {first} AND {last} AND {sql} {rest}"
        );
        self.reader
            .read(|db| db.prepare(&query)?.query_map(params_from_iter(values), row)?.collect())
    }
}

impl Matches for Selection {
    /// No transaction outlasts a page, so a slow client cannot swell the log.
    fn next_page(&mut self) -> Result<Vec<Record>, Failure> {
        let page = self.query("id, record", "ORDER BY id LIMIT 500", records::record)?;
        self.first = page.last().and_then(|record| record.id).unwrap_or(self.last) + 1;
        Ok(page)
    }

    fn results(&self) -> Result<Vec<(Verdict, i64)>, Failure> {
        self.query("result, count(*)", "GROUP BY 1", |row| Ok((from_word(row, 0)?, row.get(1)?)))
    }

    fn has_stations(&self) -> bool {
        false
    }

    fn pools(&self) -> Result<Vec<String>, Failure> {
        let query = "SELECT DISTINCT pool FROM record_serials WHERE pool != '' ORDER BY pool";
        self.reader.read(|db| db.prepare(query)?.query_map([], |row| row.get(0))?.collect())
    }
}
