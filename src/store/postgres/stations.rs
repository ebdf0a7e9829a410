//! Who is on the line.

use tokio_postgres::error::SqlState;

use super::{Database, Turn};
use crate::failure::{Code, Failure};
use crate::store::Membership;

/// The first half of the key of the advisory lock on a station's name.
const NAME_LOCK: i32 = 0x6275_7201;

/// What the database remembers of a station.
pub struct Entry {
    pub line: String,
    pub identity: Option<String>,
    pub token: String,
    pub turn: i64,
}

impl Database {
    /// Holds the name for as long as the connection lasts. False if another connection does.
    pub async fn occupy(&mut self, station: &str) -> Result<bool, Failure> {
        let db = self.transaction().await?;
        // After a network fault, the server may still have this daemon's last connection.
        let own = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE application_name = current_setting('application_name')
            AND pid != pg_backend_pid(); SET LOCAL lock_timeout = '3s'; LISTEN burnd";
        db.batch_execute(own).await?;
        let lock = "SELECT pg_advisory_lock($1, ('x' || left(md5($2), 8))::bit(32)::integer)";
        match db.execute(lock, &[&NAME_LOCK, &station]).await {
            Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => Ok(false),
            outcome => Ok(outcome.and(db.commit().await).map(|()| true)?),
        }
    }

    /// The state folder that has the name.
    pub async fn owner(&self, station: &str) -> Result<Option<String>, Failure> {
        let query = "SELECT identity FROM burnd.stations WHERE name = $1 AND identity IS NOT NULL";
        Ok(self.client.query_opt_scalar(query, &[&station]).await?)
    }

    pub async fn show_life(&self, member: &Membership) -> Result<(), Failure> {
        let query = "UPDATE burnd.stations SET seen_at = now() WHERE name = $1 AND token = $2";
        unchanged(self.client.execute(query, &[&member.station, &member.token]).await?)
    }
}

fn unchanged(rows: u64) -> Result<(), Failure> {
    let changed = || Failure::new(Code::Port, "the station's entry has changed", "It joins again.");
    (rows == 1).then_some(()).ok_or_else(changed)
}

impl Turn<'_> {
    /// Locks the station's entry, which is made if there is none.
    pub async fn enter(&self) -> Result<Entry, Failure> {
        let query =
            "INSERT INTO burnd.stations (name, restores) SELECT $1, restores FROM burnd.line
            ON CONFLICT (name) DO UPDATE SET seen_at = now()
            RETURNING (SELECT id FROM burnd.line), identity, token, turn";
        let row = self.db.query_one(query, &[&self.station]).await?;
        Ok(Entry {
            line: row.try_get(0)?,
            identity: row.try_get(1)?,
            token: row.try_get(2)?,
            turn: row.try_get(3)?,
        })
    }

    /// Moves the entry on to the member's next token and turn.
    pub async fn advance(&self, member: &Membership) -> Result<(), Failure> {
        let query = "UPDATE burnd.stations
            SET identity = $3, token = $4, turn = $5, version = $6, seen_at = now()
            WHERE name = $1 AND token = $2";
        let Membership { token, identity, next_token, turn, .. } = member;
        let (turn, version) = (turn + 1, env!("CARGO_PKG_VERSION"));
        let (db, station) = (&self.db, &self.station);
        unchanged(
            db.execute(query, &[station, token, identity, next_token, &turn, &version]).await?,
        )
    }

    /// The database has forgotten leases, so none is safe until every station has reported.
    pub async fn note_restore(&self) -> Result<(), Failure> {
        let query = "UPDATE burnd.line SET restores = restores + 1
            WHERE restores = (SELECT restores FROM burnd.stations WHERE name = $1)";
        self.db.execute(query, &[&self.station]).await?;
        self.announce().await
    }

    /// Notes that this station has reported all its numbers. Gives those that must yet do so.
    pub async fn report(&self) -> Result<Vec<String>, Failure> {
        let query = "UPDATE burnd.stations AS own SET restores = line.restores FROM burnd.line
            WHERE name = $1 AND own.restores < line.restores";
        if self.db.execute(query, &[&self.station]).await? > 0 {
            self.announce().await?;
        }
        let query = "SELECT name FROM burnd.stations
            WHERE restores < (SELECT restores FROM burnd.line) AND identity IS NOT NULL ORDER BY 1";
        Ok(self.db.client().query_scalar(query, &[]).await?)
    }
}
