//! Pools' definitions, and leases. A pool's `next` only rises, so leases cannot overlap.

use super::Turn;
use crate::failure::{Code, Failure};
use crate::pool::{Definition, Pool};

/// The most values that one turn passes over, where a station that joined has used them.
const SKIP_LIMIT: u64 = 20_000;

pub struct Lease {
    pub positions: Vec<u64>,
    /// The values that no station has leased.
    pub rest: u64,
}

impl Turn<'_> {
    /// Defines or extends the pool, or checks it against the line's. The inner error is a
    /// disagreement. `agreed` is what this station last agreed to.
    pub async fn agree(
        &self,
        name: &str,
        pool: &Pool,
        own: &Definition,
        agreed: Option<&Definition>,
    ) -> Result<Result<(), Failure>, Failure> {
        let length = own.length as i64;
        let query = "INSERT INTO burnd.pools (name, definition, length, defined_by)
            VALUES ($1, $2, $3, $4) ON CONFLICT (name) DO UPDATE SET name = $1
            RETURNING definition, length, earlier, defined_by";
        let row = self.db.query_one(query, &[&name, &own.text, &length, &self.station]).await?;
        let line = Definition { text: row.try_get(0)?, length: row.try_get::<_, i64>(1)? as u64 };
        let (earlier, author): (Vec<String>, String) = (row.try_get(2)?, row.try_get(3)?);
        let is_known = |it: &Definition| it.text == line.text || earlier.contains(&it.text);
        if is_known(own) {
            return Ok(Ok(()));
        }
        // A newcomer with a longer pool has more likely been given the wrong settings.
        if agreed.is_some_and(is_known) && pool.extends(&line) {
            let query = "UPDATE burnd.pools SET earlier = earlier || definition,
                definition = $2, length = $3, defined_by = $4 WHERE name = $1";
            self.db.execute(query, &[&name, &own.text, &length, &self.station]).await?;
            return Ok(Ok(()));
        }
        let cause = format!(
            "the pool `{name}` is {} here, but station {author} has defined it as {}",
            own.text, line.text
        );
        let next_step = "Give the pool the same settings and file there and here, or a new name.";
        Ok(Err(Failure::new(Code::Config, cause, next_step)))
    }

    /// Leases up to `count` values that no station is known to have used.
    pub async fn lease(&self, name: &str, pool: &Pool, count: u32) -> Result<Lease, Failure> {
        let (start, length) = (self.lock_pool(name).await?, pool.len().min(i64::MAX as u64));
        let (mut next, mut positions) = (start, Vec::new());
        while positions.len() < count as usize && next < length && next - start < SKIP_LIMIT {
            let wanted = count as usize - positions.len();
            // The window doubles, so that a long run of used values takes few queries.
            let end = next + (next - start).max(wanted as u64).min(length - next);
            let window: Vec<u64> = (next..end).collect();
            let used = self.used(name, pool, &window).await?;
            positions.extend(window.into_iter().filter(|at| !used.contains(at)).take(wanted));
            let is_full = positions.len() == count as usize;
            next = positions.last().filter(|_| is_full).map_or(end, |last| last + 1);
        }
        if next > start {
            let query =
                "WITH pool AS (UPDATE burnd.pools SET next = $3::bigint + 1 WHERE name = $1)
                INSERT INTO burnd.leases VALUES ($1, $2, $3, $4, $5)";
            let (first, last, count) = (start as i64, next as i64 - 1, positions.len() as i32);
            self.db.execute(query, &[&name, &first, &last, &count, &self.station]).await?;
        }
        Ok(Lease { positions, rest: length.saturating_sub(next) })
    }

    /// Gives the first position that has not been leased.
    async fn lock_pool(&self, name: &str) -> Result<u64, Failure> {
        let query = "SELECT next FROM burnd.pools WHERE name = $1 FOR NO KEY UPDATE";
        Ok(self.db.client().query_one_scalar::<i64, _>(query, &[&name]).await? as u64)
    }

    /// The station that has leased the position. None can do so until this turn ends.
    pub async fn lessee(&self, name: &str, position: u64) -> Result<Option<String>, Failure> {
        if position >= self.lock_pool(name).await? {
            return Ok(None);
        }
        let query = "SELECT station FROM burnd.leases WHERE pool = $1 AND first <= $2
            ORDER BY first DESC LIMIT 1";
        Ok(self.db.client().query_opt_scalar(query, &[&name, &(position as i64)]).await?)
    }
}
