//! The HTTP API. It submits jobs to the station and opens no port.

mod access;
mod error;
mod events;
mod export;
mod idempotency;
mod line;
mod listen;
mod metrics;
mod openapi;
mod operation;
mod page;
mod records;
mod routes;
mod socket;
mod tcp;
mod terms;
mod upload;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::net::{TcpListener, UnixListener};
use tokio::runtime;
use tokio::sync::watch;

pub use export::ExportFormat;
pub use idempotency::{IDEMPOTENCY_KEY, parse_key};
pub use listen::{Listen, Token};
pub use records::StoredInputs;
pub use routes::JobView;
pub use upload::part_name;

use crate::failure::Failure;
use crate::station::Station;

/// How long answers under way may take once the daemon stops.
const LAST_ANSWERS: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Shared {
    station: Arc<Station>,
    /// Changes whenever a job has ended, and turns true when the API closes.
    news: watch::Sender<bool>,
}

/// Serves until it is dropped.
pub struct Api {
    /// Where it listens on TCP.
    pub address: Option<SocketAddr>,
    news: watch::Sender<bool>,
    thread: Option<JoinHandle<()>>,
    _socket: Option<socket::Name>,
}

impl Api {
    pub fn start(
        path: &Path,
        inherited: Option<std::os::unix::net::UnixListener>,
        listen: Option<Listen>,
        station: Arc<Station>,
    ) -> Result<Api, Failure> {
        let (listener, name) = match inherited {
            Some(listener) => (listener, None),
            None => socket::bind(path).map(|(listener, name)| (listener, Some(name)))?,
        };
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(Failure::internal)?;
        let listener = runtime.block_on(async { UnixListener::from_std(listener) });
        let listener = listener.map_err(Failure::internal)?;
        let tcp = listen
            .as_ref()
            .map(|listen| runtime.block_on(async { tcp::bind(listen.address) }))
            .transpose()?;
        let address =
            tcp.as_ref().map(TcpListener::local_addr).transpose().map_err(Failure::internal)?;
        let news = watch::Sender::new(false);
        let bell = news.clone();
        station.on_job_end(move || bell.send_modify(|_| {}));
        let shared = Shared { station, news: news.clone() };
        let serve = move || {
            runtime.block_on(serve(listener, tcp.zip(listen), shared));
            runtime.shutdown_timeout(LAST_ANSWERS);
        };
        let thread = thread::Builder::new().name("api".into()).spawn(serve);
        Ok(Api { address, news, thread: Some(thread.map_err(Failure::internal)?), _socket: name })
    }
}

async fn closing(mut news: watch::Receiver<bool>) {
    drop(news.wait_for(|&closing| closing).await);
}

async fn serve(socket: UnixListener, tcp: Option<(TcpListener, Listen)>, shared: Shared) {
    let (router, news) = (routes::router(shared.clone()), &shared.news);
    let local =
        axum::serve(socket, router.clone()).with_graceful_shutdown(closing(news.subscribe()));
    let remote = async {
        if let Some((listener, listen)) = tcp {
            tcp::serve(listener, access::guarded(router, listen), news).await;
        }
    };
    tokio::select! {
        _ = async { tokio::join!(local.into_future(), remote) } => {}
        () = async { closing(news.subscribe()).await; tokio::time::sleep(LAST_ANSWERS).await } => {}
    }
}

impl Drop for Api {
    fn drop(&mut self) {
        self.news.send_replace(true);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
