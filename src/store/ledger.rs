//! Every serial number that has been issued. A row is never deleted, so none is issued again.

use rusqlite::{OptionalExtension, params};

use super::{JobId, Store, attempts, from_json, seal, stamp, to_json};
use crate::burn::Record;
use crate::failure::{Code, Failure};
use crate::pool::Serial;
use crate::recipe::Serials;

/// A number in the ledger.
pub struct Issued {
    pub serial: Serial,
    pub job: JobId,
    /// Its latest attempt passed.
    pub has_passed: bool,
}

/// One unit's numbers.
#[derive(Default)]
pub struct Reservation<'a> {
    pub serials: Serials,
    /// The pools whose latest value this unit has, as against one given by a user.
    pub drawn: Vec<&'a str>,
    /// The pool and position of each value that is from a lease.
    pub leased: Vec<(&'a str, u64)>,
    /// The unit has had them before. Otherwise the table itself refuses a number that it has.
    pub again: bool,
}

impl Store {
    pub fn issued(&self, pool: &str, serial: &Serial) -> Result<Option<Issued>, Failure> {
        let query = "SELECT serial, job, state = 'pass' FROM serials WHERE pool = ? AND key = ?";
        self.transact(|db| {
            let mut query = db.prepare_cached(query)?;
            let row = query.query_row(params![pool, serial.key()], |row| {
                Ok(Issued { serial: from_json(row, 0)?, job: row.get(1)?, has_passed: row.get(2)? })
            });
            row.optional()
        })
    }

    /// The value that was last drawn from the pool, as against given by a user.
    pub fn last_drawn(&self, pool: &str) -> Result<Option<String>, Failure> {
        let query = "SELECT last FROM pools WHERE name = ?";
        self.transact(|db| db.query_row(query, [pool], |row| row.get(0)).optional())
    }

    /// How many of the pool's keys in the ledger are wanted. It reads them all.
    pub fn count_issued(
        &self,
        pool: &str,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<u64, Failure> {
        self.transact(|db| {
            let mut query = db.prepare("SELECT key FROM serials WHERE pool = ?")?;
            query
                .query_map([pool], |row| Ok(u64::from(is_wanted(&row.get::<_, String>(0)?))))?
                .sum()
        })
    }

    pub fn serials_of(&self, job: JobId) -> Result<Serials, Failure> {
        self.transact(|db| {
            let mut query = db.prepare("SELECT pool, serial FROM serials WHERE job = ?")?;
            query.query_map([job], |row| Ok((row.get(0)?, from_json(row, 1)?)))?.collect()
        })
    }

    /// Gives the numbers to the attempt of `record`, which a crash would now leave with them in it.
    pub fn reserve(&self, record: &Record, numbers: &Reservation) -> Result<(), Failure> {
        let Reservation { serials, drawn, leased, again } = numbers;
        let query = match again {
            false => "INSERT INTO serials VALUES (?1, ?2, ?3, ?4, ?5, 'reserved', ?6, 0)",
            true => {
                "INSERT INTO serials VALUES (?1, ?2, ?3, ?4, ?5, 'reserved', ?6, 2) ON CONFLICT
                DO UPDATE SET serial = ?3, job = ?4, slot = ?5, state = 'reserved', reserved_at = ?6"
            }
        };
        let is_held = self.transact(|db| {
            let take = "DELETE FROM leased WHERE pool = ? AND position = ?";
            for (pool, position) in leased {
                if db.execute(take, params![pool, *position as i64])? == 0 {
                    return Ok(false);
                }
            }
            let (Record { job, slot, .. }, now) = (record, stamp(jiff::Timestamp::now()));
            for (pool, serial) in serials {
                db.execute(query, params![pool, serial.key(), to_json(serial)?, job, slot, now])?;
                if drawn.contains(&pool.as_str()) {
                    db.execute(
                        "INSERT OR REPLACE INTO pools VALUES (?, ?)",
                        [pool, &serial.value],
                    )?;
                }
            }
            attempts::note(db, record)?;
            if !leased.is_empty() {
                seal::renew(db, self.folder())?;
            }
            Ok(true)
        })?;
        let cause = "the lease was given up just as the number was drawn";
        is_held.then_some(()).ok_or_else(|| Failure::new(Code::PoolEmpty, cause, "Try again."))
    }
}
