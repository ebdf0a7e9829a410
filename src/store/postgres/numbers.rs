//! The numbers that the line's stations have used.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use super::{Turn, storable};
use crate::failure::Failure;
use crate::pool::Pool;
use crate::store::{JobId, Spent};

/// The first half of the key of the advisory lock on a number that is being claimed.
const CLAIM_LOCK: i32 = 0x6275_7202;

/// The station that has a number.
pub struct Holder {
    pub station: String,
    /// None if it has only leased or claimed it, as far as the database knows.
    pub job: Option<JobId>,
}

/// Databases keep these for good: a change here would let numbers be issued again.
fn digest(pool: &str, key: &str) -> Vec<u8> {
    Sha256::digest(format!("{pool}\0{key}")).to_vec()
}

impl Turn<'_> {
    /// Gives how many of them another station has used too.
    pub async fn add_numbers(&self, numbers: &[Spent]) -> Result<i64, Failure> {
        let query = "WITH added AS (
                INSERT INTO burnd.numbers (station, digest, pool, job)
                SELECT $1, * FROM unnest($2::bytea[], $3::text[], $4::bigint[])
                ON CONFLICT (digest, station) DO UPDATE SET job = coalesce(numbers.job, excluded.job)
            ) SELECT count(DISTINCT digest) FROM burnd.numbers
            WHERE digest = ANY($2) AND station != $1 AND job IS NOT NULL";
        let digests: Vec<_> = numbers.iter().map(|it| digest(&it.pool, &it.key)).collect();
        let pools: Vec<_> = numbers.iter().map(|it| storable(&it.pool)).collect();
        let jobs: Vec<_> = numbers.iter().map(|it| it.job).collect();
        Ok(self
            .db
            .client()
            .query_one_scalar(query, &[&self.station, &digests, &pools, &jobs])
            .await?)
    }

    /// Those of `positions` whose values some station has used or claimed.
    pub async fn used(
        &self,
        name: &str,
        pool: &Pool,
        positions: &[u64],
    ) -> Result<BTreeSet<u64>, Failure> {
        let key = |&at| pool.get(at).map(|serial| serial.key()).unwrap_or_default();
        let digests: Vec<_> = positions.iter().map(|at| digest(name, &key(at))).collect();
        let query = "SELECT digest FROM burnd.numbers WHERE digest = ANY($1)";
        let found = BTreeSet::<Vec<u8>>::from_iter(
            self.db.client().query_scalar(query, &[&digests]).await?,
        );
        let pairs = positions.iter().zip(&digests);
        Ok(pairs.filter(|(_, digest)| found.contains(*digest)).map(|(&at, _)| at).collect())
    }

    /// Who has used the number or, failing that, which other station has claimed it.
    pub async fn holder(&self, pool: &str, key: &str) -> Result<Option<Holder>, Failure> {
        let query = "SELECT station, job FROM burnd.numbers
            WHERE digest = $1 AND (job IS NOT NULL OR station != $2) ORDER BY job LIMIT 1";
        let row = self.db.query_opt(query, &[&digest(pool, key), &self.station]).await?;
        row.map(|row| Ok(Holder { station: row.try_get(0)?, job: row.try_get(1)? })).transpose()
    }

    /// Takes a number that a user has given, unless it has a holder. `position` is its place in
    /// the pool, if it has one.
    pub async fn claim(
        &self,
        pool: &str,
        key: &str,
        position: Option<u64>,
    ) -> Result<Option<Holder>, Failure> {
        let digest = digest(pool, key);
        let share = i32::from_be_bytes(digest.first_chunk().copied().unwrap_or_default());
        self.db.execute("SELECT pg_advisory_xact_lock($1, $2)", &[&CLAIM_LOCK, &share]).await?;
        let lessee = match position {
            Some(position) => self.lessee(pool, position).await?,
            None => None,
        };
        let holder = self.holder(pool, key).await?;
        let holder = holder.or(lessee.map(|station| Holder { station, job: None }));
        if holder.is_none() {
            let query = "INSERT INTO burnd.numbers VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
            self.db.execute(query, &[&digest, &self.station, &storable(pool)]).await?;
        }
        Ok(holder)
    }
}
