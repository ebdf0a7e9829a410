//! A station's place in a line: the numbers that it leases, and the records that it sends.
//!
//! Burning uses only what is in the station's own store. One thread talks to the database.

mod courier;
mod hand;
mod joining;
mod settings;
mod status;
mod turn;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

pub use settings::{LineSettings, WrittenLine};
pub use status::{Contact, LineStatus};

use crate::failure::Failure;
use crate::pool::{Definition, Pool};
use crate::store::Store;
use courier::Courier;
use hand::Question;

/// How long a daemon that starts waits to hear whether it is refused.
const FIRST_CONTACT: Duration = Duration::from_secs(15);
/// How long a daemon that stops goes on sending.
const LAST_RECORDS: Duration = Duration::from_secs(3);

pub struct Line {
    pub settings: LineSettings,
    store: Arc<Store>,
    state: Mutex<State>,
    changed: Condvar,
    /// Held from counting the leases to publishing the count.
    counting: Mutex<()>,
    /// Tells the courier that there may be work.
    bell: Arc<Notify>,
    /// Tells it not to wait before it connects again.
    hurry: Notify,
}

/// A pool as the settings have it.
struct Share {
    pool: Pool,
    definition: Definition,
    lease_size: u32,
}

impl Share {
    /// Whether each position that was leased under `agreed` still means the same value.
    fn continues(&self, agreed: Option<&Definition>) -> bool {
        agreed.is_some_and(|was| *was == self.definition || self.pool.extends(was))
    }
}

type Shares = BTreeMap<String, Share>;

#[derive(Default)]
struct State {
    contact: Contact,
    /// Why it is not connected.
    trouble: Option<Failure>,
    /// Rises with each try to connect that fails.
    failures: u64,
    /// The daemon has not started yet, so a refusal can still stop it.
    is_starting: bool,
    refusal: Option<Failure>,
    shares: Arc<Shares>,
    hands: BTreeMap<String, Hand>,
    /// Stations that must report before anything is leased.
    awaited: Vec<String>,
    /// The leases were given up at the start, and there has been no contact since.
    is_restored: bool,
    sent: i64,
    questions: Vec<Question>,
}

/// What a station has of one pool.
#[derive(Default)]
struct Hand {
    count: u32,
    /// The positions in hand mean the values that they meant when they were leased.
    is_usable: bool,
    /// The values that no station had leased, when this one last asked.
    rest: Option<u64>,
    disagreement: Option<Failure>,
}

impl Line {
    /// Fails if the line refuses the station. A database that is away is no failure.
    pub fn join(
        settings: LineSettings,
        store: Arc<Store>,
        pools: &BTreeMap<String, Pool>,
    ) -> Result<Arc<Line>, Failure> {
        let state = Mutex::new(State { is_starting: true, ..State::default() });
        let (changed, counting, bell, hurry) = Default::default();
        let line = Arc::new(Line { settings, store, state, changed, counting, bell, hurry });
        let courier = Courier::new(line.clone())?;
        line.share(pools)?;
        let bell = line.bell.clone();
        line.store.on_change(move || bell.notify_one());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(Failure::internal)?;
        // It is not joined: every step that it takes is safe to kill.
        let thread = thread::Builder::new().name("line".into());
        thread.spawn(move || runtime.block_on(courier.run())).map_err(Failure::internal)?;

        let mut state = line.state.lock();
        let is_silent = |state: &mut State| state.contact == Contact::Connecting;
        line.changed.wait_while_for(&mut state, is_silent, FIRST_CONTACT);
        state.is_starting = false;
        state.refusal.take().map_or(Ok(line.clone()), Err)
    }

    /// Takes up the pools of new settings.
    pub fn share(&self, pools: &BTreeMap<String, Pool>) -> Result<(), Failure> {
        let agreed = self.store.agreed_pools()?;
        let (mut shares, mut hands) = (Shares::new(), BTreeMap::new());
        for (name, pool) in pools {
            let lease_size = pool.lease_size.unwrap_or(self.settings.lease_size).into();
            let share = Share { pool: pool.clone(), definition: pool.definition(), lease_size };
            let is_usable = share.continues(agreed.get(name));
            hands.insert(name.clone(), Hand { is_usable, ..Hand::default() });
            shares.insert(name.clone(), share);
        }
        self.recount(|state| (state.shares, state.hands) = (Arc::new(shares), hands))?;
        self.bell.notify_one();
        Ok(())
    }

    /// Makes a change, and publishes it together with what is now in hand.
    fn recount(&self, change: impl FnOnce(&mut State)) -> Result<(), Failure> {
        let _counting = self.counting.lock();
        let counts = self.store.count_leased()?;
        let mut state = self.state.lock();
        change(&mut state);
        for (name, hand) in &mut state.hands {
            hand.count = counts.get(name).copied().unwrap_or(0);
        }
        self.changed.notify_all();
        Ok(())
    }

    /// Gives the last records a moment to leave. Those that do not are sent at the next start.
    pub fn flush(&self) {
        let is_sending = |state: &mut State| {
            state.contact == Contact::Connected && state.sent < self.store.last_record()
        };
        self.changed.wait_while_for(&mut self.state.lock(), is_sending, LAST_RECORDS);
    }
}
