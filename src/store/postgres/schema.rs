//! The line's tables, which `docs/line.md` describes for those who query them.

use tokio_postgres::GenericClient;

use super::Database;
use crate::failure::{Code, Failure};

/// A released migration is never edited: a change is a new entry.
const MIGRATIONS: &[&str] = &[include_str!("schema-1.sql")];

/// The first half of the key of the advisory lock that stations take to migrate.
const MIGRATION_LOCK: i32 = 0x6275_7200;

impl Database {
    /// Of stations that start together, one migrates while the others wait.
    pub async fn migrate(&mut self) -> Result<(), Failure> {
        if version(&self.client).await? == MIGRATIONS.len() {
            return Ok(());
        }
        let db = self.transaction().await?;
        db.execute("SELECT pg_advisory_xact_lock($1, 0)", &[&MIGRATION_LOCK]).await?;
        let query = "SELECT current_setting('server_encoding') IN ('UTF8', 'SQL_ASCII'),
            EXISTS (SELECT FROM pg_namespace WHERE nspname = 'burnd')";
        let facts = db.query_one(query, &[]).await?;
        if !facts.try_get::<_, bool>(0)? {
            let cause = "the database's encoding cannot hold every record";
            return Err(Failure::new(Code::Config, cause, "Create it with ENCODING 'UTF8'."));
        }
        // IF NOT EXISTS would need the right to create one, even where there is one.
        if !facts.try_get::<_, bool>(1)? {
            db.batch_execute("CREATE SCHEMA burnd").await?;
        }
        for migration in &MIGRATIONS[version(&db).await?..] {
            db.batch_execute(migration).await?;
            db.batch_execute("UPDATE burnd.line SET version = version + 1").await?;
        }
        Ok(db.commit().await?)
    }

    /// Fails where `migrate` would refuse the schema. It changes nothing.
    pub async fn check_version(&self) -> Result<(), Failure> {
        version(&self.client).await.map(drop)
    }
}

async fn version(db: &impl GenericClient) -> Result<usize, Failure> {
    let query =
        "SELECT FROM pg_catalog.pg_tables WHERE schemaname = 'burnd' AND tablename = 'line'";
    if db.query_opt(query, &[]).await?.is_none() {
        return Ok(0);
    }
    let version: i32 = db.query_one("SELECT version FROM burnd.line", &[]).await?.try_get(0)?;
    usize::try_from(version).ok().filter(|&known| known <= MIGRATIONS.len()).ok_or_else(|| {
        let cause = format!("its schema is version {version}, which a later burnd wrote");
        Failure::new(Code::Config, cause, "Upgrade this station. The database was not changed.")
    })
}
