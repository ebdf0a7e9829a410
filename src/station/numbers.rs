//! Issuing serial numbers. One allocator serves every slot.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

use super::Station;
use super::inputs::{BARCODE, Inputs};
use crate::burn::{Numbering, Record};
use crate::failure::{Code, Failure};
use crate::image::Image;
use crate::pool::Serial;
use crate::recipe::{Firmware, Serials};
use crate::store::{Issued, Job, Reservation};

/// For each pool, an index below which every value is known to be in the ledger.
pub(super) type Cursors = BTreeMap<String, u64>;

/// A value, with its position in the pool if it is from a lease.
type Drawn = (Serial, Option<u64>);

/// One chip's way to its numbers.
pub(super) struct Ticket<'a> {
    pub station: &'a Station,
    pub job: &'a Job,
    pub slot: &'a str,
    pub inputs: &'a Inputs,
    /// Which of the inputs' chips this is.
    pub index: usize,
    pub barcode: Option<Serial>,
    pub issued: RefCell<Option<Firmware>>,
}

impl Numbering for Ticket<'_> {
    fn reads(&self) -> Vec<Range<u64>> {
        let firmware = &self.inputs.chips[self.index];
        let is_read = self.job.plan.rework || self.job.plan.batch.is_some();
        if is_read && firmware.placement.is_none() { firmware.fields.clone() } else { Vec::new() }
    }

    fn issue(&self, found: &Image, record: &Record) -> Result<Option<Firmware>, Failure> {
        let (store, plan) = (&self.station.store, &self.job.plan);
        // Held until the numbers are on the disk.
        let mut cursors = self.station.cursors.lock();
        let serials = self.station.serials_of_set(self.job)?;
        let again = plan.rework || !serials.is_empty();
        let mut numbers = Reservation { serials, again, ..Reservation::default() };
        for pool in self.inputs.bundle.recipe.pools() {
            if numbers.serials.contains_key(pool) {
                continue;
            }
            let shown = self.shown(pool, found);
            let held = shown.as_ref().map(|shown| store.issued(pool, shown)).transpose()?.flatten();
            let (serial, leased) = match self.given(pool) {
                given if plan.rework => (self.kept(pool, given, shown.as_ref())?, None),
                _ if held.is_some_and(|held| held.has_passed) => return Ok(None),
                Some(given) => self.unused(pool, given)?,
                None => {
                    numbers.drawn.push(pool);
                    self.station.draw(pool, &mut cursors)?
                }
            };
            numbers.leased.extend(leased.map(|position| (pool, position)));
            numbers.serials.insert(pool.into(), serial);
        }
        let firmware = self.inputs.for_unit(&numbers.serials)?.swap_remove(self.index);
        let (job, slot) = (Some(self.job.id), Some(self.slot.into()));
        let mut open = Record { job, slot, ..record.clone() };
        open.describe(&firmware, &self.inputs.chip);
        store.reserve(&open, &numbers)?;
        if let Some(line) = &self.station.line {
            line.note_spent()?;
        } else if !again {
            let pools = &self.station.supplies().pools;
            self.station.meter.spend(pools, &numbers.serials, &numbers.drawn);
        }
        self.issued.replace(Some(firmware.clone()));
        Ok(Some(firmware))
    }
}

impl Ticket<'_> {
    /// Waits for any lease that is needed now, since a connected bootloader would not wait.
    pub fn prepare(&self) {
        if let Some(line) = self.station.line.as_ref().filter(|_| !self.job.plan.rework) {
            let pools = self.inputs.bundle.recipe.pools().into_iter();
            line.prepare(&pools.filter(|pool| self.given(pool).is_none()).collect::<Vec<_>>());
        }
    }

    fn given(&self, pool: &str) -> Option<&Serial> {
        self.inputs.given.get(pool).or(self.barcode.as_ref().filter(|_| pool == BARCODE))
    }

    /// The value that the chip holds now.
    fn shown(&self, pool: &str, found: &Image) -> Option<Serial> {
        let Inputs { bundle, chip, chips, .. } = self.inputs;
        let mut fields = bundle.recipe.fields.iter().zip(&chips[self.index].fields);
        let field = fields.find(|(field, _)| field.pool == pool && field.shows_value());
        let value = field.and_then(|(field, place)| field.read(chip, place.clone(), found));
        Serial::given(&value?).ok()
    }

    /// The pool's entry for a value, with the rest of its row.
    fn listed(&self, pool: &str, value: &Serial) -> Serial {
        let listed = self.station.supplies().pools.get(pool).and_then(|it| it.find(&value.value));
        listed.unwrap_or(value.clone())
    }

    /// The value as it was issued, here or at another station of the line.
    fn known(&self, pool: &str, value: &Serial) -> Result<Option<Serial>, Failure> {
        match (self.station.store.issued(pool, value)?, &self.station.line) {
            (None, Some(line)) => Ok(line.issuer(pool, value)?.map(|_| self.listed(pool, value))),
            (issued, _) => Ok(issued.map(|issued| issued.serial)),
        }
    }

    fn kept(
        &self,
        pool: &str,
        given: Option<&Serial>,
        shown: Option<&Serial>,
    ) -> Result<Serial, Failure> {
        let refuse =
            |code, cause: String, next_step: String| Err(Failure::new(code, cause, next_step));
        let named = given.map(|given| self.known(pool, given)).transpose()?;
        let held = match shown.map_or(Ok(None), |shown| self.known(pool, shown)) {
            // A blank chip is not to wait for the line's database.
            Err(failure) if named.is_some() && failure.code == Code::Port => None,
            held => held?,
        };
        match (named, held) {
            (Some(Some(named)), Some(held)) if named.key() != held.key() => {
                let cause = format!("the unit holds another number of `{pool}` than the one given");
                refuse(Code::WrongChip, cause, "Check the unit's label.".into())
            }
            (Some(Some(serial)), _) | (None, Some(serial)) => Ok(serial),
            (Some(None), _) => {
                let cause = format!("the value given for `{pool}` has never been issued");
                refuse(Code::BadInput, cause, "Check it, or leave --rework out.".into())
            }
            (None, None) => {
                let cause = format!("the unit holds no number that `{pool}` has issued");
                refuse(
                    Code::WrongChip,
                    cause,
                    format!("If it had one, give --serial {pool}=VALUE."),
                )
            }
        }
    }

    fn unused(&self, pool: &str, given: &Serial) -> Result<Drawn, Failure> {
        let serial = self.listed(pool, given);
        let Some(Issued { job, .. }) = self.station.store.issued(pool, &serial)? else {
            let leased = match &self.station.line {
                Some(line) => line.claim(pool, &serial)?,
                None => self.station.refuse_if_shared(pool).map(|()| None)?,
            };
            return Ok((serial, leased));
        };
        let cause = format!("the value given for `{pool}` was issued to job {job}");
        Err(Failure::new(
            Code::BadInput,
            cause,
            "Give another, or --rework if it is that same unit.",
        ))
    }
}

impl Station {
    /// The pool's next value that the ledger does not have.
    fn draw(&self, name: &str, cursors: &mut Cursors) -> Result<Drawn, Failure> {
        let supplies = self.supplies();
        let Some(pool) = supplies.pools.get(name) else {
            let cause = format!("there is no value for `{name}`");
            return Err(Failure::new(
                Code::BadInput,
                cause,
                "Scan a barcode, or set up that pool.",
            ));
        };
        if let Some(line) = &self.line {
            return line.draw(name).map(|(serial, position)| (serial, Some(position)));
        }
        self.refuse_if_shared(name)?;
        let resumed = self.store.last_drawn(name)?.map_or(0, |last| pool.resume(&last));
        let cursor = cursors.entry(name.into()).or_default();
        *cursor = resumed.max(*cursor);
        while let Some(serial) = pool.get(*cursor) {
            if self.store.issued(name, &serial)?.is_none() {
                return Ok((serial, None));
            }
            *cursor += 1;
        }
        let cause = format!("all {} values of the pool `{name}` have been issued", pool.len());
        Err(Failure::new(Code::PoolEmpty, cause, "Extend the pool, and reload the daemon."))
    }

    /// Counting on alone, a station would run into the leases of the line that it has left.
    fn refuse_if_shared(&self, pool: &str) -> Result<(), Failure> {
        if !self.store.agreed_pools()?.contains_key(pool) {
            return Ok(());
        }
        let cause = format!("the pool `{pool}` belongs to a line that this station has left");
        let next_step = "Put [line] back, or set up a pool with another name and other values.";
        Err(Failure::new(Code::PoolEmpty, cause, next_step))
    }

    /// The numbers that another chip of the job's set has been given. A set is one unit.
    pub(super) fn serials_of_set(&self, job: &Job) -> Result<Serials, Failure> {
        let mut job = job.clone();
        while !job.plan.set.is_empty() {
            let serials = self.store.serials_of(job.id)?;
            match job.retry_of.filter(|_| job.plan.is_partial() && serials.is_empty()) {
                Some(earlier) => job = self.job(earlier)?,
                None => return Ok(serials),
            }
        }
        Ok(Serials::new())
    }
}
