//! Searching the records of every station, on a connection of the search's own.

use serde_json::Value;
use tokio::runtime::Handle;
use tokio_postgres::Row;
use tokio_postgres::types::{Json, ToSql};

use super::{Address, Database, storable, within};
use crate::burn::{Record, Verdict};
use crate::failure::Failure;
use crate::store::{Matches, RecordFilter};

/// As long as the server lets a statement run.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(60);

/// The records that matched at one moment, in the order in which they ended.
pub struct Search {
    database: Database,
    runtime: Handle,
    /// A query that gives the matches, in no order.
    matches: String,
    values: Vec<Box<dyn ToSql + Send + Sync>>,
}

impl Search {
    /// The search is then to be read on a thread that may block, while this runtime runs.
    pub async fn begin(
        address: &Address,
        filter: &RecordFilter,
        station: Option<&str>,
    ) -> Result<Search, Failure> {
        let database = Database::connect(address, "burnd search").await?;
        let (matches, values) = ("SELECT * FROM burnd.records WHERE true".into(), Vec::new());
        let mut search = Search { database, runtime: Handle::current(), matches, values };
        search.and("station = lower(?)", station.map(storable));
        search.and("job = ?", filter.job);
        search.and("lower(slot) = lower(?)", filter.slot.as_deref().map(storable));
        search.and("result = ?", filter.result.map(|result| result.to_string()));
        search.and("ended_at >= ?", filter.since.as_ref().map(|since| since.start));
        search.and("ended_at <= ?", filter.until.as_ref().map(|until| until.end));
        for (value, pool) in [(&filter.serial, filter.pool.as_deref()), (&filter.barcode, Some(""))]
        {
            let Some(value) = value else { continue };
            let term =
                "id IN (SELECT record FROM burnd.record_serials WHERE lower(value) = lower(?)";
            search.and(term, Some(storable(value.trim())));
            search.and("lower(pool) = lower(?)", pool.map(storable));
            search.matches += ")";
        }
        if let Some(limit) = filter.limit {
            search.matches += &format!(" ORDER BY ended_at DESC, id DESC LIMIT {limit}");
        }
        // A client may read its download slowly.
        let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
            SET LOCAL idle_in_transaction_session_timeout = '10min'";
        let declare = format!(
            "DECLARE found NO SCROLL CURSOR FOR SELECT station, record
             FROM ({}) AS matches ORDER BY ended_at, id",
            search.matches
        );
        let start = async {
            search.database.client.batch_execute(begin).await?;
            search.query(&declare).await
        };
        within(PATIENCE, start).await?;
        Ok(search)
    }

    fn and(&mut self, term: &str, value: Option<impl ToSql + Send + Sync + 'static>) {
        if let Some(value) = value {
            self.values.push(Box::new(value));
            let place = format!("${}", self.values.len());
            self.matches += &format!(" AND {}", term.replace('?', &place));
        }
    }

    async fn query(&self, sql: &str) -> Result<Vec<Row>, Failure> {
        let values: Vec<_> = self.values.iter().map(|it| &**it as &(dyn ToSql + Sync)).collect();
        Ok(self.database.client.query(sql, &values).await?)
    }

    fn wait<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        self.runtime.block_on(within(PATIENCE, work))
    }
}

impl Matches for Search {
    fn next_page(&mut self) -> Result<Vec<Record>, Failure> {
        let fetch = async { Ok(self.database.client.query("FETCH 500 FROM found", &[]).await?) };
        let record = |row: &Row| {
            let Json(record) = row.try_get(1)?;
            Ok(Record { station: row.try_get(0)?, ..record })
        };
        self.wait(fetch)?.iter().map(record).collect()
    }

    fn pools(&self) -> Result<Vec<String>, Failure> {
        let query = format!(
            "SELECT DISTINCT pool FROM burnd.record_serials
             WHERE pool != '' AND record IN (SELECT id FROM ({}) AS matches) ORDER BY pool",
            self.matches
        );
        self.wait(self.query(&query))?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    fn results(&self) -> Result<Vec<(Verdict, i64)>, Failure> {
        let query = format!("SELECT result, count(*) FROM ({}) AS it GROUP BY 1", self.matches);
        let tally = |row: &Row| {
            let result = serde_json::from_value(Value::String(row.try_get(0)?));
            Ok((result.map_err(Failure::internal)?, row.try_get(1)?))
        };
        self.wait(self.query(&query))?.iter().map(tally).collect()
    }

    fn has_stations(&self) -> bool {
        true
    }
}
