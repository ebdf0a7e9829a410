//! The PostgreSQL database that the stations of a line share.

mod address;
mod numbers;
mod pools;
mod records;
mod schema;
mod search;
mod stations;
mod tls;

use std::error::Error;
use std::future::poll_fn;
use std::iter;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio_postgres::error::SqlState;
use tokio_postgres::{AsyncMessage, Client, IsolationLevel, Transaction};

pub use address::Address;
pub use numbers::Holder;
pub use search::Search;

use crate::failure::{Code, Failure};

/// The longest that one exchange with the database may take.
pub const PATIENCE: Duration = Duration::from_secs(15);

/// A station that is cut off must not keep its name or a pool locked. A commit must be durable,
/// whatever the server's default. Older servers lack some of these.
const SESSION: &str = "
    SELECT set_config(name, value, false) FROM pg_settings JOIN (VALUES
        ('statement_timeout', '60s'), ('lock_timeout', '10s'), ('idle_session_timeout', '30s'),
        ('idle_in_transaction_session_timeout', '8s'), ('tcp_user_timeout', '15s'),
        ('tcp_keepalives_idle', '5'), ('tcp_keepalives_interval', '2'),
        ('tcp_keepalives_count', '5'), ('synchronous_commit', 'on')
    ) AS wanted (name, value) USING (name) WHERE name != 'synchronous_commit' OR setting = 'off'";

pub struct Database {
    client: Client,
    /// Rings when another station has brought numbers, and when the connection ends.
    pub news: Arc<Notify>,
    connection: AbortHandle,
}

/// One transaction of one station.
pub struct Turn<'a> {
    db: Transaction<'a>,
    station: &'a str,
}

impl Database {
    /// `session` is the name under which the server lists the connection.
    pub async fn connect(address: &Address, session: &str) -> Result<Database, Failure> {
        let mut config = address.config()?;
        config.application_name(session);
        let connect = async {
            let (client, mut connection) = config.connect(address.tls()?).await?;
            let news = Arc::new(Notify::new());
            let bell = news.clone();
            let connection = tokio::spawn(async move {
                while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                    if matches!(message, AsyncMessage::Notification(_)) {
                        bell.notify_one();
                    }
                }
                bell.notify_one();
            });
            let database = Database { client, news, connection: connection.abort_handle() };
            database.client.batch_execute(SESSION).await?;
            Ok(database)
        };
        within(address.patience(), connect).await
    }

    pub async fn begin<'a>(&'a mut self, station: &'a str) -> Result<Turn<'a>, Failure> {
        Ok(Turn { db: self.transaction().await?, station })
    }

    /// What follows a lock must see the work of its last holder, which a stricter level would hide.
    async fn transaction(&mut self) -> Result<Transaction<'_>, Failure> {
        let builder = self.client.build_transaction();
        Ok(builder.isolation_level(IsolationLevel::ReadCommitted).start().await?)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

impl Turn<'_> {
    pub async fn commit(self) -> Result<(), Failure> {
        Ok(self.db.commit().await?)
    }

    /// Once this commits, every connected station checks its lease again.
    pub async fn announce(&self) -> Result<(), Failure> {
        Ok(self.db.batch_execute("NOTIFY burnd").await?)
    }
}

pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        let cause = format!("no answer in {} s", limit.as_secs());
        Err(Failure::new(Code::Port, cause, "Check the network and the server."))
    })
}

/// PostgreSQL's text cannot hold NUL.
fn storable(text: &str) -> String {
    text.replace('\0', "\u{FFFD}")
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Failure {
        let causes = iter::successors(Some(&error as &dyn Error), |&error| error.source());
        let cause = match error.as_db_error() {
            // Its detail could quote a row.
            Some(error) => error.message().into(),
            None => causes.map(ToString::to_string).collect::<Vec<_>>().join(": "),
        };
        let is_login = error.code().is_some_and(|code| code.code().starts_with("28"));
        let next_step = if is_login || cause.contains("password") {
            "Check the user, line.password-file and the server's pg_hba.conf."
        } else if cause.contains("TLS") {
            "Check that the server has TLS, and its certificate against sslmode and sslrootcert."
        } else if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) {
            "Let the user own the database, or a schema `burnd` in it."
        } else {
            "Check the network, the server and line.postgres."
        };
        Failure::new(Code::Port, cause, next_step)
    }
}
