//! What a station keeps about its line: who it is there, what it has leased and what it has sent.

use std::collections::BTreeMap;

use rusqlite::{OptionalExtension, Transaction, params};
use serde::{Deserialize, Serialize};

use super::{JobId, Store, from_json, seal, to_json};
use crate::failure::Failure;
use crate::pool::Definition;

/// The most in one turn.
const RECORDS: u32 = 200;
const NUMBERS: u32 = 5000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Membership {
    pub station: String,
    /// Tells this state folder from another that uses the same name.
    pub identity: String,
    /// The database's id.
    pub line: String,
    /// How many transactions the database is known to have taken from this station.
    pub turn: i64,
    /// Each of them replaces the token there, so a copy of either side finds that it is behind.
    pub token: String,
    pub next_token: String,
    /// The last record that the database has.
    pub sent: i64,
}

/// A number in the ledger that the line has yet to hear of.
pub struct Spent {
    pub pool: String,
    pub key: String,
    pub job: JobId,
}

pub struct Outbox {
    /// Ids, and JSON as it is stored.
    pub records: Vec<(i64, String)>,
    pub numbers: Vec<Spent>,
    pub has_all_numbers: bool,
}

/// What one turn changes in the values that are in hand for a pool.
#[derive(Default)]
pub struct Deal {
    pub pool: String,
    pub agreed: Option<Definition>,
    pub lost: Vec<u64>,
    pub gained: Vec<u64>,
}

/// Why a station lets go of what it believed.
#[derive(Clone, Copy, PartialEq)]
pub enum Doubt {
    /// It may have used its leases since the state that it has now.
    Leases,
    /// The database lacks what it was sent, and may lease the same values again.
    Everything,
}

fn save(db: &Transaction, member: &Membership) -> rusqlite::Result<()> {
    db.execute("UPDATE line SET membership = ?", [to_json(member)?]).map(drop)
}

impl Store {
    /// Nothing if the station has never been on a line. The flag is false if the state may be a
    /// copy from before numbers were issued.
    pub fn membership(&self) -> Result<Option<(Membership, bool)>, Failure> {
        self.transact(|db| {
            let row = db.query_row("SELECT membership, seal FROM line", [], |row| {
                Ok((from_json(row, 0)?, seal::read(self.folder()) == Some(row.get(1)?)))
            });
            row.optional()
        })
    }

    pub fn keep_membership(
        &self,
        member: &Membership,
        doubt: Option<Doubt>,
    ) -> Result<(), Failure> {
        self.transact(|db| {
            if doubt == Some(Doubt::Everything) {
                db.execute("UPDATE serials SET shared = 0 WHERE shared = 1", [])?;
            }
            if doubt.is_some() {
                db.execute_batch(
                    "DELETE FROM leased; INSERT OR IGNORE INTO line VALUES (1, '', '')",
                )?;
                seal::renew(db, self.folder())?;
            }
            save(db, member)
        })
    }

    /// The pools that this station has shared, as it last agreed to them.
    pub fn agreed_pools(&self) -> Result<BTreeMap<String, Definition>, Failure> {
        self.transact(|db| {
            let mut query = db.prepare_cached("SELECT name, definition, length FROM line_pools")?;
            let rows = query.query_map([], |row| {
                let length = row.get::<_, i64>(2)? as u64;
                Ok((row.get(0)?, Definition { text: row.get(1)?, length }))
            });
            rows?.collect()
        })
    }

    /// The first `limit` positions that are in hand, from `from` up.
    pub fn leased(&self, pool: &str, from: u64, limit: u32) -> Result<Vec<u64>, Failure> {
        let query = "SELECT position FROM leased WHERE pool = ? AND position >= ?
            ORDER BY position LIMIT ?";
        self.transact(|db| {
            let (mut query, from) = (db.prepare_cached(query)?, from.min(i64::MAX as u64) as i64);
            query
                .query_map(params![pool, from, limit], |row| Ok(row.get::<_, i64>(0)? as u64))?
                .collect()
        })
    }

    pub fn count_leased(&self) -> Result<BTreeMap<String, u32>, Failure> {
        self.transact(|db| {
            let mut query = db.prepare_cached("SELECT pool, count(*) FROM leased GROUP BY pool")?;
            query.query_map([], |row| row.try_into())?.collect()
        })
    }

    pub fn outbox(&self, sent: i64) -> Result<Outbox, Failure> {
        self.transact(|db| {
            let query = "SELECT id, record FROM records WHERE id > ? ORDER BY id LIMIT ?";
            let mut query = db.prepare_cached(query)?;
            let records = query.query_map(params![sent, RECORDS], |row| row.try_into())?;
            let query = "SELECT pool, key, job FROM serials WHERE shared = 0 LIMIT ?";
            let mut query = db.prepare_cached(query)?;
            let numbers = query.query_map([NUMBERS], |row| {
                Ok(Spent { pool: row.get(0)?, key: row.get(1)?, job: row.get(2)? })
            })?;
            let numbers: Vec<_> = numbers.collect::<Result<_, _>>()?;
            let has_all_numbers = numbers.len() < NUMBERS as usize;
            Ok(Outbox { records: records.collect::<Result<_, _>>()?, numbers, has_all_numbers })
        })
    }

    /// Notes a turn that the database has committed.
    pub fn settle(
        &self,
        member: &Membership,
        sent: &[Spent],
        deals: &[&Deal],
    ) -> Result<(), Failure> {
        self.transact(|db| {
            let mut mark =
                db.prepare_cached("UPDATE serials SET shared = 1 WHERE pool = ? AND key = ?")?;
            sent.iter().try_for_each(|it| mark.execute([&it.pool, &it.key]).map(drop))?;
            let mut lose =
                db.prepare_cached("DELETE FROM leased WHERE pool = ? AND position = ?")?;
            let mut gain = db.prepare_cached("INSERT OR IGNORE INTO leased VALUES (?, ?)")?;
            for Deal { pool, agreed, lost, gained } in deals {
                if let Some(Definition { text, length }) = agreed {
                    let query = "INSERT OR REPLACE INTO line_pools VALUES (?, ?, ?)";
                    db.execute(query, params![pool, text, *length as i64])?;
                }
                lost.iter().try_for_each(|&at| lose.execute(params![pool, at as i64]).map(drop))?;
                gained
                    .iter()
                    .try_for_each(|&at| gain.execute(params![pool, at as i64]).map(drop))?;
            }
            save(db, member)
        })
    }
}
