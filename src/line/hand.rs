//! What the allocator asks of the line.

use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use super::{Contact, Line, State};
use crate::failure::{Code, Failure};
use crate::pool::Serial;
use crate::store::postgres::Holder;

/// How long a unit waits for a lease, before its port is opened.
const LEASE_WAIT: Duration = Duration::from_secs(20);
/// How long a unit waits for an answer about one number, while its device is connected.
const ANSWER_WAIT: Duration = Duration::from_secs(3);

/// Who has this number?
pub(super) struct Question {
    pub pool: String,
    pub key: String,
    pub position: Option<u64>,
    /// If nobody has, this station takes it.
    pub is_claim: bool,
    pub deadline: Instant,
    pub answer: SyncSender<Option<Holder>>,
}

impl Line {
    /// Waits for a lease of each of `pools` that is empty, if one can be had.
    pub fn prepare(&self, pools: &[&str]) {
        let is_short = |state: &State| {
            let mut hands = pools.iter().filter_map(|pool| state.hands.get(*pool));
            hands.any(|it| state.left(it) == 0 && it.rest != Some(0) && it.disagreement.is_none())
        };
        let mut state = self.state.lock();
        if is_short(&state) {
            self.hurry.notify_one();
            let failures = state.failures;
            let has_hope = |state: &mut State| {
                is_short(state) && state.failures == failures && state.awaited.is_empty()
            };
            self.changed.wait_while_for(&mut state, has_hope, LEASE_WAIT);
        }
    }

    /// The first value in hand that the ledger does not have, and its position.
    pub fn draw(&self, name: &str) -> Result<(Serial, u64), Failure> {
        // Other slots may have taken the last values since this unit began.
        self.prepare(&[name]);
        let (shares, mut from) = (self.state.lock().shares.clone(), 0);
        while let Some(share) = shares.get(name).filter(|_| self.has_lease(name))
            && let Some(&position) = self.store.leased(name, from, 1)?.first()
            && let Some(serial) = share.pool.get(position)
        {
            if self.store.issued(name, &serial)?.is_none() {
                return Ok((serial, position));
            }
            from = position + 1;
        }
        let state = self.state.lock();
        Err(state.shortage(name, state.hands.get(name).unwrap_or(&Default::default())))
    }

    fn has_lease(&self, pool: &str) -> bool {
        let state = self.state.lock();
        state.hands.get(pool).is_some_and(|hand| state.left(hand) > 0)
    }

    /// To be called once leased values have been reserved.
    pub fn note_spent(&self) -> Result<(), Failure> {
        self.recount(|_| {}).map(|()| self.bell.notify_one())
    }

    /// Makes sure that a value which a user gave is no other station's. Gives its position if it
    /// is one of those in hand.
    pub fn claim(&self, pool: &str, serial: &Serial) -> Result<Option<u64>, Failure> {
        let shares = self.state.lock().shares.clone();
        let position = shares.get(pool).and_then(|share| share.pool.position(&serial.value));
        if let Some(position) = position
            && self.has_lease(pool)
            && self.store.leased(pool, position, 1)? == [position]
        {
            return Ok(Some(position));
        }
        let (cause, next_step) = match self.ask(pool, serial, position, true) {
            Ok(None) => return Ok(None),
            // No lease can hold it, and a label must not have to wait for the network.
            Err(_) if position.is_none() => return Ok(None),
            Err(failure) => return Err(failure.with_code(Code::PoolEmpty)),
            Ok(Some(Holder { station, job: Some(job) })) => (
                format!("was issued to job {job} of station {station}"),
                "Give another, or --rework if it is that same unit.",
            ),
            Ok(Some(Holder { station, job: None })) => {
                (format!("was leased to station {station}"), "Give another.")
            }
        };
        Err(Failure::new(
            Code::BadInput,
            format!("the value given for `{pool}` {cause}"),
            next_step,
        ))
    }

    /// Which station has issued the value, if any has.
    pub fn issuer(&self, pool: &str, serial: &Serial) -> Result<Option<Holder>, Failure> {
        Ok(self.ask(pool, serial, None, false)?.filter(|holder| holder.job.is_some()))
    }

    fn ask(
        &self,
        pool: &str,
        serial: &Serial,
        position: Option<u64>,
        is_claim: bool,
    ) -> Result<Option<Holder>, Failure> {
        let unchecked = |trouble: Option<Failure>| {
            let slow = || Failure::new(Code::Port, "the line's database is slow", "Try again.");
            trouble.unwrap_or_else(slow).within(format!("the value of `{pool}` cannot be checked"))
        };
        let (answer, answered) = mpsc::sync_channel(1);
        let mut state = self.state.lock();
        let disagreement = state.hands.get(pool).and_then(|hand| hand.disagreement.clone());
        if state.contact != Contact::Connected || disagreement.is_some() {
            return Err(unchecked(disagreement.or(state.trouble.clone())));
        }
        let (pool, key, deadline) = (pool.into(), serial.key(), Instant::now() + ANSWER_WAIT);
        state.questions.push(Question { pool, key, position, is_claim, deadline, answer });
        drop(state);
        self.bell.notify_one();
        answered.recv_timeout(ANSWER_WAIT).map_err(|_| unchecked(self.state.lock().trouble.clone()))
    }
}
