//! The thread that keeps a connection to the line's database, and gets one back.

use std::convert::Infallible;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep_until, timeout};

use super::hand::Question;
use super::{Contact, Line, Shares};
use crate::failure::{Code, Failure};
use crate::store::Membership;
use crate::store::postgres::{Database, PATIENCE, within};

/// Well within the time after which the server drops an idle station.
const HEARTBEAT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Courier {
    pub line: Arc<Line>,
    pub member: Membership,
    /// The pools on which this connection has compared notes with the line.
    pub compared: Option<Arc<Shares>>,
    /// This connection has not yet sent all the numbers that the station had before it.
    pub is_catching_up: bool,
    /// Another station may have used values that this one has in hand.
    pub has_news: bool,
}

impl Courier {
    pub async fn run(mut self) {
        let line = self.line.clone();
        let session = format!("burnd {:016x} {}", fastrand::u64(..), line.settings.station);
        let mut pause = FIRST_PAUSE;
        loop {
            let Err(failure) = self.serve(&session).await;
            if line.state.lock().contact == Contact::Connected {
                pause = FIRST_PAUSE;
            }
            self.lose_contact(failure);
            // Spread out, so that a whole line does not log in at one instant.
            let _ =
                timeout(pause.mul_f64(0.5 + fastrand::f64() / 2.0), line.hurry.notified()).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn serve(&mut self, session: &str) -> Result<Infallible, Failure> {
        let line = self.line.clone();
        // A file that cannot be read today is no refusal by the line.
        let connected = Database::connect(&line.settings.address, session).await;
        let mut database = connected.map_err(|failure| failure.with_code(Code::Port))?;
        within(PATIENCE, self.introduce(&mut database)).await?;
        (self.compared, self.is_catching_up, self.has_news) = (None, true, true);
        let mut heartbeat = Instant::now() + HEARTBEAT;
        loop {
            let questions = mem::take(&mut line.state.lock().questions);
            for question in questions.into_iter().filter(|it| it.deadline > Instant::now()) {
                within(PATIENCE, self.answer(&mut database, question)).await?;
            }
            let outbox = line.store.outbox(self.member.sent)?;
            if self.has_business(&outbox) {
                within(PATIENCE, self.take_turn(&mut database, outbox)).await?;
                heartbeat = Instant::now() + HEARTBEAT;
            }
            // Storing a turn rings the bell, so a backlog is worked off without a pause.
            tokio::select! {
                biased;
                () = database.news.notified() => self.has_news = true,
                () = sleep_until(heartbeat.into()) => {
                    within(PATIENCE, database.show_life(&self.member)).await?;
                    self.has_news = !line.state.lock().awaited.is_empty();
                    heartbeat = Instant::now() + HEARTBEAT;
                }
                () = line.bell.notified() => {}
            }
        }
    }

    async fn answer(&self, database: &mut Database, question: Question) -> Result<(), Failure> {
        let Question { pool, key, position, is_claim, answer, .. } = question;
        let turn = database.begin(&self.member.station).await?;
        let holder = match is_claim {
            true => turn.claim(&pool, &key, position).await?,
            false => turn.holder(&pool, &key).await?,
        };
        // A station whose pool has been extended further may have the value in hand.
        if is_claim && position.is_none() && self.line.state.lock().shares.contains_key(&pool) {
            turn.announce().await?;
        }
        turn.commit().await?;
        let _ = answer.send(holder);
        Ok(())
    }

    /// A failure with the code `config` is a refusal, and stands until the line accepts the station.
    fn lose_contact(&self, failure: Failure) {
        let (mut state, address) = (self.line.state.lock(), &self.line.settings.address);
        state.failures += 1;
        state.questions.clear();
        self.line.changed.notify_all();
        let is_refusal = failure.code == Code::Config;
        if state.contact == Contact::Refused && !is_refusal {
            return;
        }
        let (contact, what) = match is_refusal {
            true => (Contact::Refused, "refuses this station"),
            false => (Contact::Away, "is away"),
        };
        let failure = failure.within(format!("the line's database, {address}, {what}"));
        if is_refusal && state.is_starting && !self.may_be_own_ghost(&failure, &state) {
            state.refusal = Some(failure.clone());
        } else if state.trouble.as_ref() != Some(&failure) {
            tracing::warn!(cause = failure.to_string(), "no contact with the line");
        }
        (state.contact, state.trouble) = (contact, Some(failure));
    }
}
