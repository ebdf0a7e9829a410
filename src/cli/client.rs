//! Requests to the daemon, over its Unix socket.

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1;
use hyper::http::request::Builder;
use hyper::{Request, Response, header};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::api::IDEMPOTENCY_KEY;
use crate::daemon::DEFAULT_SOCKET;
use crate::failure::{Code, Failure};

/// Longer than any wait that a command asks of the daemon.
const ANSWER_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, clap::Args)]
pub struct Client {
    /// The daemon's socket
    #[arg(long, value_name = "PATH", env = "BURND_SOCKET", default_value = DEFAULT_SOCKET)]
    pub socket: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[arg(skip = ANSWER_WAIT)]
    pub patience: Duration,
}

pub struct Body {
    pub kind: String,
    pub bytes: Vec<u8>,
}

/// The fields of `values` that are set, as a query string.
pub fn query(values: &impl Serialize) -> Result<String, Failure> {
    let mut query = form_urlencoded::Serializer::new(String::new());
    for (key, value) in toml::Table::try_from(values).map_err(Failure::internal)? {
        query.append_pair(&key, &value.as_str().map_or_else(|| value.to_string(), String::from));
    }
    Ok(query.finish())
}

impl Client {
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        self.ask(Request::get(path), Vec::new())
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: Option<Body>) -> Result<T, Failure> {
        self.post_once(path, body, None)
    }

    /// `key` is an idempotency key.
    pub fn post_once<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<Body>,
        key: Option<&str>,
    ) -> Result<T, Failure> {
        let head = key
            .into_iter()
            .fold(Request::post(path), |head, key| head.header(IDEMPOTENCY_KEY, key));
        match body {
            Some(Body { kind, bytes }) => self.ask(head.header(header::CONTENT_TYPE, kind), bytes),
            None => self.ask(head, Vec::new()),
        }
    }

    fn ask<T: DeserializeOwned>(&self, head: Builder, body: Vec<u8>) -> Result<T, Failure> {
        let request = request(head, body)?;
        let exchange = async {
            let body = self.send(request).await?.into_body();
            Ok::<_, Box<dyn Error>>(body.collect().await?.to_bytes())
        };
        let answer = block_on(async { timeout(self.patience, exchange).await? })?;
        let answer = answer.map_err(|error| self.lost(format!("no daemon answers: {error}")))?;
        match refusal(&answer) {
            Some(failure) => Err(failure),
            None => serde_json::from_slice(&answer)
                .map_err(|error| self.lost(format!("the answer is not this burnd's: {error}"))),
        }
    }

    /// Gives the answer once its head has come. The caller sets the deadline.
    pub async fn send(
        &self,
        request: Request<Full<Bytes>>,
    ) -> Result<Response<Incoming>, Box<dyn Error>> {
        let stream = UnixStream::connect(&self.socket).await?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender.send_request(request).await?)
    }

    pub fn lost(&self, cause: String) -> Failure {
        let next_step = "Check that `burnd serve` runs, and --socket or BURND_SOCKET.";
        Failure::new(Code::Port, cause, next_step).within(self.socket.display())
    }
}

pub fn request(head: Builder, body: Vec<u8>) -> Result<Request<Full<Bytes>>, Failure> {
    head.header(header::HOST, "localhost").body(Full::from(body)).map_err(Failure::internal)
}

pub fn block_on<T>(work: impl Future<Output = T>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    Ok(runtime.map_err(Failure::internal)?.block_on(work))
}

/// The daemon's error, if `answer` is one.
pub fn refusal(answer: &[u8]) -> Option<Failure> {
    #[derive(Deserialize)]
    struct Refused {
        error: Failure,
    }
    serde_json::from_slice(answer).ok().map(|Refused { error }| error)
}
