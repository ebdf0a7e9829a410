//! What `status`, `doctor`, the page and the metrics show of a line.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Hand, Line, State};
use crate::failure::{Code, Failure};

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Contact {
    #[default]
    Connecting,
    Connected,
    /// The station burns on with what it has leased.
    Away,
    /// The station issues no number.
    Refused,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LineStatus {
    pub station: String,
    /// Its host and name.
    pub database: String,
    pub state: Contact,
    /// Why it is not connected.
    pub trouble: Option<Failure>,
    /// The records that the database does not have yet.
    pub backlog: u64,
    pub pools: BTreeMap<String, LeaseStatus>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LeaseStatus {
    /// The values that the station can issue without the database.
    pub lease_left: u32,
    pub lease_size: u32,
    /// The values that no station had leased when this one last asked.
    pub unleased: Option<u64>,
    /// Why there is no value, or no further lease.
    pub trouble: Option<Failure>,
}

impl Line {
    /// It waits for neither the disk nor the network.
    pub fn status(&self) -> LineStatus {
        let state = self.state.lock();
        let pools = state.hands.iter().zip(state.shares.values()).map(|((name, hand), share)| {
            let lease_left = state.left(hand);
            let is_held_up = lease_left == 0 || !state.awaited.is_empty();
            let trouble = is_held_up.then(|| state.shortage(name, hand));
            let lease_size = share.lease_size;
            (name.clone(), LeaseStatus { lease_left, lease_size, unleased: hand.rest, trouble })
        });
        LineStatus {
            station: self.settings.station.clone(),
            database: self.settings.address.to_string(),
            state: state.contact,
            trouble: state.trouble.clone(),
            backlog: (self.store.last_record() - state.sent).max(0) as u64,
            pools: pools.collect(),
        }
    }
}

impl State {
    pub(super) fn left(&self, hand: &Hand) -> u32 {
        let is_in_touch = matches!(self.contact, Contact::Connected | Contact::Away);
        if is_in_touch && hand.is_usable && hand.disagreement.is_none() { hand.count } else { 0 }
    }

    /// Why the pool has no value for this station.
    pub(super) fn shortage(&self, pool: &str, hand: &Hand) -> Failure {
        let refusal = self.trouble.as_ref().filter(|_| self.contact == Contact::Refused);
        if let Some(refusal) = refusal.or(hand.disagreement.as_ref()) {
            return refusal.clone().with_code(Code::PoolEmpty);
        }
        let (cause, next_step) = if let Some(Failure { message, next_step, .. }) = &self.trouble {
            let lack = match (self.is_restored, hand.is_usable) {
                (true, _) => "was given up, since the state folder may be from a backup",
                (_, true) => "has run out",
                (_, false) => "cannot be had for the pool as it is now set up",
            };
            (format!("the lease of `{pool}` {lack}, and {message}"), next_step.as_str())
        } else if !self.awaited.is_empty() {
            let names = self.awaited.join(", ");
            let cause = format!(
                "the line's database was restored, and leases no `{pool}` until it hears from {names}"
            );
            (cause, "Start them, or release their names as docs/line.md says.")
        } else if hand.rest == Some(0) {
            let cause = format!("every value of the pool `{pool}` has been leased or used");
            (cause, "Extend the pool, and reload the daemon.")
        } else {
            (format!("the line has not yet granted a lease of `{pool}`"), "Try again shortly.")
        };
        Failure::new(Code::PoolEmpty, cause, next_step)
    }
}
