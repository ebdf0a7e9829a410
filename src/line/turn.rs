//! One transaction with the line: numbers and records go out, and leases come back.
//!
//! The station notes a turn only after the database has. Sending again changes nothing there, and
//! a lease whose answer was lost is never used.

use std::sync::Arc;

use super::courier::Courier;
use super::joining::random_token;
use super::{Contact, Hand, Share, Shares};
use crate::failure::Failure;
use crate::store::postgres::{Database, Turn};
use crate::store::{Deal, Membership, Outbox};

/// What a turn has learnt of one pool.
#[derive(Default)]
struct Outcome {
    deal: Deal,
    rest: Option<u64>,
    disagreement: Option<Failure>,
}

fn wants_lease(hand: &Hand, share: &Share) -> bool {
    hand.count < share.lease_size && hand.rest != Some(0) && hand.disagreement.is_none()
}

impl Courier {
    fn has_compared(&self, shares: &Arc<Shares>) -> bool {
        self.compared.as_ref().is_some_and(|known| Arc::ptr_eq(known, shares))
    }

    pub fn has_business(&self, outbox: &Outbox) -> bool {
        let state = self.line.state.lock();
        let mut pools = state.hands.values().zip(state.shares.values());
        self.has_news
            || !(outbox.records.is_empty() && outbox.numbers.is_empty())
            || !self.has_compared(&state.shares)
            || state.awaited.is_empty() && pools.any(|(hand, share)| wants_lease(hand, share))
    }

    pub async fn take_turn(
        &mut self,
        database: &mut Database,
        mut outbox: Outbox,
    ) -> Result<(), Failure> {
        let line = self.line.clone();
        let turn = database.begin(&line.settings.station).await?;
        if self.compared.is_none() {
            self.reconcile(&turn).await?;
            outbox = line.store.outbox(self.member.sent)?;
        }
        turn.advance(&self.member).await?;
        let repeats = self.send(&turn, &outbox).await?;
        // Nothing is leased until the line knows every number that was used here.
        let awaited = if outbox.has_all_numbers { Some(turn.report().await?) } else { None };
        let may_lease = awaited.as_ref().is_some_and(Vec::is_empty);

        // Pools come last and in order of name, so their locks are brief and cannot deadlock.
        let shares = line.state.lock().shares.clone();
        let is_new = !self.has_compared(&shares);
        let mut outcomes = Vec::new();
        for (name, share) in shares.iter() {
            outcomes.push(self.deal(&turn, name, share, is_new, may_lease).await?);
        }
        let disagreement = outcomes.iter().find_map(|outcome| outcome.disagreement.clone());
        if let Some(refusal) = disagreement.filter(|_| line.state.lock().is_starting) {
            return Err(refusal);
        }
        turn.commit().await?;
        if repeats > 0 {
            tracing::error!(repeats, "another station has also used numbers that this one has");
        }

        let member = Membership {
            turn: self.member.turn + 1,
            token: self.member.next_token.clone(),
            next_token: random_token(),
            sent: outbox.records.last().map_or(self.member.sent, |(id, _)| *id),
            ..self.member.clone()
        };
        let deals: Vec<_> = outcomes.iter().map(|outcome| &outcome.deal).collect();
        line.store.settle(&member, &outbox.numbers, &deals)?;
        self.member = member;
        self.is_catching_up &= !outbox.has_all_numbers;
        (self.compared, self.has_news) = (Some(shares.clone()), self.is_catching_up);
        line.recount(|state| {
            if state.contact != Contact::Connected {
                tracing::info!(database = %line.settings.address, "connected to the line");
            }
            (state.contact, state.trouble, state.is_restored) = (Contact::Connected, None, false);
            (state.sent, state.awaited) = (self.member.sent, awaited.unwrap_or_default());
            // The settings may have been reloaded meanwhile.
            if Arc::ptr_eq(&state.shares, &shares) {
                state.hands.values_mut().zip(outcomes).for_each(|(hand, it)| it.apply(hand));
            }
        })
    }

    /// Gives how many of the numbers another station has used too.
    async fn send(&self, turn: &Turn<'_>, outbox: &Outbox) -> Result<i64, Failure> {
        if !outbox.records.is_empty() {
            turn.add_records(&outbox.records).await?;
        }
        if outbox.numbers.is_empty() {
            return Ok(0);
        }
        // These may be from before the station joined, and so in another's lease.
        if self.is_catching_up {
            turn.announce().await?;
        }
        turn.add_numbers(&outbox.numbers).await
    }

    async fn deal(
        &self,
        turn: &Turn<'_>,
        name: &str,
        share: &Share,
        is_new: bool,
        may_lease: bool,
    ) -> Result<Outcome, Failure> {
        let (store, Share { pool, definition, lease_size }) = (&self.line.store, share);
        let mut outcome = Outcome::default();
        outcome.deal.pool = name.into();
        let mut is_stale = false;
        if is_new {
            let agreed = store.agreed_pools()?.remove(name);
            outcome.disagreement = turn.agree(name, pool, definition, agreed.as_ref()).await?.err();
            if outcome.disagreement.is_some() {
                return Ok(outcome);
            }
            is_stale = !share.continues(agreed.as_ref());
            outcome.deal.agreed = Some(definition.clone());
        } else if self.line.state.lock().hands.get(name).is_none_or(|it| it.disagreement.is_some())
        {
            return Ok(outcome);
        }
        let mut count = store.count_leased()?.remove(name).unwrap_or(0);
        if count > 0 && (is_new || self.has_news) {
            let held = store.leased(name, 0, u32::MAX)?;
            count = held.len() as u32;
            outcome.deal.lost = match is_stale {
                true => held,
                false => turn.used(name, pool, &held).await?.into_iter().collect(),
            };
            count -= outcome.deal.lost.len() as u32;
        }
        let wanted = if may_lease && count < *lease_size { *lease_size } else { 0 };
        if wanted > 0 || is_new {
            let lease = turn.lease(name, pool, wanted).await?;
            (outcome.deal.gained, outcome.rest) = (lease.positions, Some(lease.rest));
        }
        Ok(outcome)
    }
}

impl Outcome {
    fn apply(self, hand: &mut Hand) {
        hand.rest = self.rest.or(hand.rest);
        if self.deal.agreed.is_some() {
            (hand.is_usable, hand.disagreement) = (true, None);
        } else if let Some(failure) = self.disagreement {
            tracing::error!(cause = failure.to_string(), "the line refuses a pool");
            hand.disagreement = Some(failure);
        }
    }
}
