//! Long answers of the daemon, written out as they come.

use std::error::Error;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::Request;
use tokio::time::timeout;

use super::client::{self, Client};
use crate::failure::{Code, Failure};

/// The longest silence. The daemon copies its whole database before it sends a backup.
const SILENCE: Duration = Duration::from_secs(600);

impl Client {
    /// The inner error is that of `to`.
    pub fn download(&self, path: &str, to: &mut impl Write) -> Result<io::Result<()>, Failure> {
        let request = client::request(Request::get(path), Vec::new())?;
        let broken = |error: &dyn Error| self.lost(format!("the answer broke off: {error}"));
        client::block_on(async {
            let answer = async { timeout(SILENCE, self.send(request)).await? }.await;
            let answer =
                answer.map_err(|error| self.lost(format!("no daemon answers: {error}")))?;
            let (status, mut body, mut refusal) = (answer.status(), answer.into_body(), Vec::new());
            while let Some(frame) = timeout(SILENCE, body.frame()).await.map_err(|e| broken(&e))? {
                let bytes = frame.map_err(|e| broken(&e))?.into_data().unwrap_or_default();
                if !status.is_success() {
                    refusal.extend(bytes);
                } else if let Err(error) = to.write_all(&bytes) {
                    return Ok(Err(error));
                }
            }
            if status.is_success() {
                return Ok(to.flush());
            }
            Err(client::refusal(&refusal)
                .unwrap_or_else(|| self.lost(format!("the answer is {status}"))))
        })?
    }
}

pub fn unwritable(path: &Path, error: &io::Error) -> Failure {
    let next_step = "Check the path, its permissions and the disk's free space.";
    Failure::new(Code::Usage, format!("cannot write it: {error}"), next_step).within(path.display())
}
