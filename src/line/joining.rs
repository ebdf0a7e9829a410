//! Finding out whether the station and the database still remember the same past.

use std::sync::Arc;

use super::courier::Courier;
use super::{Line, State};
use crate::failure::{Code, Failure};
use crate::store::postgres::{Database, Turn};
use crate::store::{Doubt, Membership};

const NAME_IN_USE: &str = "a station with this name, and a copy of this state folder, is connected";

pub(super) fn random_token() -> String {
    format!("{:032x}", fastrand::u128(..) ^ jiff::Timestamp::now().as_nanosecond() as u128)
}

fn name_taken(station: &str) -> Failure {
    let cause = format!("the name `{station}` belongs to a station with another state folder");
    let next_step = format!(
        "Set another line.station. If that station is gone for good, release its name: \
         UPDATE burnd.stations SET identity = NULL WHERE name = '{station}'"
    );
    Failure::new(Code::Config, cause, next_step)
}

impl Courier {
    /// Gives up the leases if the state may be a copy, before any can be used.
    pub fn new(line: Arc<Line>) -> Result<Courier, Failure> {
        let station = line.settings.station.clone();
        let (member, is_sound, is_restored) = match line.store.membership()? {
            Some((member, is_sealed)) if member.station == station => {
                (member, is_sealed, !is_sealed)
            }
            // Under a new name it is a new station, and perhaps a clone of one that still runs.
            Some((member, _)) => (Membership { station, turn: 0, ..member }, false, false),
            None => (
                Membership { station, identity: random_token(), ..Default::default() },
                false,
                false,
            ),
        };
        if !is_sound {
            line.store.keep_membership(&member, Some(Doubt::Leases))?;
        }
        if is_restored {
            tracing::warn!("the state folder may be from a backup, so its leases are given up");
        }
        line.recount(|state| (state.sent, state.is_restored) = (member.sent, is_restored))?;
        Ok(Courier { line, member, compared: None, is_catching_up: true, has_news: true })
    }

    pub async fn introduce(&self, database: &mut Database) -> Result<(), Failure> {
        let Membership { station, identity, .. } = &self.member;
        database.migrate().await?;
        if database.owner(station).await?.is_some_and(|owner| owner != *identity) {
            return Err(name_taken(station));
        }
        if database.occupy(station).await? {
            return Ok(());
        }
        Err(match database.owner(station).await? {
            Some(owner) if owner == *identity => {
                Failure::new(Code::Config, NAME_IN_USE, "Stop it, or set another line.station.")
            }
            _ => name_taken(station),
        })
    }

    /// After a power cut the server keeps the old connection for a while. That must not stop the
    /// daemon for good.
    pub fn may_be_own_ghost(&self, refusal: &Failure, state: &State) -> bool {
        refusal.message.ends_with(NAME_IN_USE) && !state.is_restored
    }

    /// The first step of a connection's first turn.
    pub async fn reconcile(&mut self, turn: &Turn<'_>) -> Result<(), Failure> {
        let (entry, mut member) = (turn.enter().await?, self.member.clone());
        if entry.identity.is_some_and(|owner| owner != member.identity) {
            return Err(name_taken(&member.station));
        }
        // The next token is there if the last turn was committed but its answer was lost.
        let is_in_step = [&member.token, &member.next_token].contains(&&entry.token);
        let doubt = if entry.line != member.line {
            (member.line, member.turn, member.sent) = (entry.line, entry.turn, 0);
            Some(Doubt::Everything)
        } else if entry.turn < member.turn {
            tracing::warn!(
                "the line's database has gone back in time, so everything is sent again"
            );
            turn.note_restore().await?;
            member.sent = 0;
            Some(Doubt::Everything)
        } else {
            if !is_in_step && member.turn > 0 {
                tracing::warn!("the state folder is behind the line, so its leases are given up");
            }
            member.turn = entry.turn;
            (!is_in_step).then_some(Doubt::Leases)
        };
        (member.token, member.next_token) = (entry.token, random_token());
        self.line.store.keep_membership(&member, doubt)?;
        self.member = member;
        self.line.recount(|state| state.sent = self.member.sent)
    }
}
