//! Telling, without the network, that the state folder has been put back from a copy.
//!
//! A small file is rewritten whenever a leased number is issued, and the database notes its content
//! and change time. An old database misses the content, and no copy can keep the change time.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rusqlite::Transaction;

const NAME: &str = "seal";

pub(super) fn read(folder: &Path) -> Option<String> {
    let path = folder.join(NAME);
    let (content, facts) = (crate::text::read(&path).ok()?, fs::metadata(&path).ok()?);
    Some(format!("{} {}.{}", content.trim(), facts.ctime(), facts.ctime_nsec()))
}

/// A crash before the transaction commits leaves the seal broken, which only costs the leases.
pub(super) fn renew(db: &Transaction, folder: &Path) -> rusqlite::Result<()> {
    let write = || {
        let mut file =
            File::options().write(true).create(true).truncate(false).open(folder.join(NAME))?;
        writeln!(file, "{:016x}", fastrand::u64(..))?;
        file.sync_all()?;
        read(folder).ok_or_else(|| io::Error::other("it cannot be read back"))
    };
    let seal = write().map_err(|error| {
        let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_IOERR);
        rusqlite::Error::SqliteFailure(
            code,
            Some(format!("cannot write `{NAME}` beside it: {error}")),
        )
    })?;
    db.execute("UPDATE line SET seal = ?", [seal]).map(drop)
}
