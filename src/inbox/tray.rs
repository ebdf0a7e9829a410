//! One slot's folder: the scan that takes drops when they are ready and files them when they end.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bell::Bell;
use super::dir::Dir;
use super::filing::{Filing, Source};
use super::names::{self, DropName};
use super::reading::{self, Look};
use super::stamp::Stamp;
use super::watch::Watch;
use crate::failure::{Code, Failure};
use crate::station::{Refusal, Station, Submission};
use crate::store::{DropKey, JobId, JobState};

/// How long a drop must stay unchanged if it has its end record, and if it merely looks whole.
const QUIET: Duration = Duration::from_secs(1);
const LONG_QUIET: Duration = Duration::from_secs(5);

/// The time between scans while a drop settles, while one is held up, and otherwise.
const SETTLING: Duration = Duration::from_millis(250);
const HELD_UP: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::from_secs(30);

pub struct Tray {
    slot: String,
    patience: Duration,
    station: Arc<Station>,
    bell: Arc<Bell>,
    watch: Arc<Watch>,
    /// The identity of the folder that is watched.
    watched: Option<(u64, u64)>,
    /// The drops in the folder at the last scan.
    seen: HashMap<DropName, Seen>,
    /// The drops that have a job and have not been filed.
    taken: BTreeMap<JobId, Taken>,
}

struct Seen {
    stamp: Stamp,
    /// When it was first seen with this stamp.
    since: Instant,
    /// How long it had been unchanged at the last scan.
    quiet: Duration,
    /// The quiet that it was found to need, so that it is not read at every scan.
    needs: Duration,
    renamed: bool,
    open: bool,
    /// The job that an earlier or the present content of this name was taken for.
    job: Option<JobId>,
    /// Whether the present content is that job's.
    is_taken: bool,
}

struct Taken {
    drop: DropName,
    digest: String,
}

impl Tray {
    pub fn new(
        slot: String,
        patience: Duration,
        station: Arc<Station>,
        bell: Arc<Bell>,
        watch: Arc<Watch>,
    ) -> Result<Tray, Failure> {
        let (mut seen, mut taken) = (HashMap::new(), BTreeMap::new());
        for (job, DropKey { name, digest }) in station.store.drops(&slot)? {
            let drop = DropName(name);
            seen.insert(drop.clone(), Seen::new(Stamp::default(), Instant::now(), Some(job)));
            taken.insert(job, Taken { drop, digest });
        }
        let patience = patience.max(QUIET);
        Ok(Tray { slot, patience, station, bell, watch, watched: None, seen, taken })
    }

    /// Opens the folder afresh, as it may have been removed, replaced or mounted over.
    pub fn open(&mut self) -> io::Result<Dir> {
        let dir = Dir::of_slot(&self.bell.folder)?;
        let identity = Some(dir.identity()?);
        if self.bell.take_watch_lost() || self.watched != identity {
            self.watched = identity;
            if let Err(cause) = self.watch.renew(&self.bell.folder) {
                tracing::warn!(slot = self.slot, cause, "drops are found by scanning alone");
            }
        }
        Ok(dir)
    }

    pub fn run(mut self) {
        let mut trouble = None;
        while !self.bell.is_stopped() {
            let outcome = self.scan();
            let cause = outcome.as_ref().err().map(Failure::to_string);
            if cause.is_some() && cause != trouble {
                tracing::error!(slot = self.slot, cause, "the drop folder is held up");
            }
            trouble = cause;
            self.bell.wait(outcome.unwrap_or(HELD_UP), !self.taken.is_empty());
        }
    }

    /// Gives the time until the next scan.
    fn scan(&mut self) -> Result<Duration, Failure> {
        let dir = self.open().map_err(|error| self.failure(&error))?;
        self.survey(&dir).map_err(|error| self.failure(&error))?;
        // Trouble with one drop must not hold up the others.
        let mut outcome = self.take_ready(&dir);
        for job in self.taken.keys().copied().collect::<Vec<_>>() {
            if let Err(failure) = self.file_if_ended(&dir, job) {
                outcome = outcome.and(Err(failure));
            }
        }
        let is_settling = self.seen.values().any(|seen| !seen.is_taken || seen.open);
        Ok(outcome?.unwrap_or(if is_settling { SETTLING } else { IDLE }))
    }

    /// Brings `seen` up to date.
    fn survey(&mut self, dir: &Dir) -> io::Result<()> {
        let (hints, began) = (self.bell.hints(), Instant::now());
        let mut found = Vec::new();
        for drop in DropName::group(dir.names()?) {
            found.extend(Stamp::of(dir, &drop)?.map(|stamp| (drop, stamp)));
        }
        // Time that a slow listing took does not count as quiet.
        let (mut earlier, ended) = (std::mem::take(&mut self.seen), Instant::now());
        for (drop, stamp) in found {
            let mut seen = match earlier.remove(&drop) {
                Some(seen) if seen.stamp == stamp => seen,
                changed => Seen::new(stamp, ended, changed.and_then(|seen| seen.job)),
            };
            seen.quiet = began.saturating_duration_since(seen.since);
            // Not every write is followed by a close, so patience bounds the wait for one.
            seen.open =
                seen.quiet < self.patience && drop.parts().any(|name| hints.open.contains(name));
            if drop.parts().all(|name| hints.renamed.contains(name)) {
                (seen.renamed, seen.needs) = (true, Duration::ZERO);
            }
            self.seen.insert(drop, seen);
        }
        Ok(())
    }

    /// Takes the oldest first. If the queue is full, it gives the time to wait.
    fn take_ready(&mut self, dir: &Dir) -> Result<Option<Duration>, Failure> {
        let mut ready: Vec<_> = (self.seen.iter())
            .filter(|(_, seen)| !seen.is_taken && !seen.open && seen.quiet >= seen.needs)
            .map(|(drop, seen)| (seen.since, seen.stamp, drop.clone()))
            .collect();
        ready.sort();
        for (_, _, drop) in ready {
            match self.take(dir, drop) {
                Err(Refusal::Busy(_)) => return Ok(Some(HELD_UP)),
                taken => taken?,
            }
        }
        Ok(None)
    }

    fn take(&mut self, dir: &Dir, drop: DropName) -> Result<(), Refusal> {
        let Some(seen) = self.seen.get_mut(&drop) else { return Ok(()) };
        let reading = reading::read(dir, &drop, seen.stamp, self.station.job_size_limit);
        if Stamp::of(dir, &drop).ok().flatten() != Some(seen.stamp) {
            return Ok(());
        }
        let earlier = seen.job.and_then(|job| self.taken.get(&job));
        if earlier.is_some_and(|taken| taken.digest == reading.digest) {
            seen.is_taken = true;
            return Ok(());
        }
        seen.needs = match reading.look {
            // While a pair is overwritten, a new half lies beside an old one.
            _ if earlier.is_some() && drop.second().is_some() => self.patience,
            Look::Whole | Look::Plausible | Look::Endless if seen.renamed => Duration::ZERO,
            Look::Whole | Look::Refused => QUIET,
            Look::Plausible => LONG_QUIET.min(self.patience),
            Look::Endless | Look::Partial => self.patience,
        };
        if seen.quiet < seen.needs {
            return Ok(());
        }
        let job = self.station.submit(Submission {
            unit: Default::default(),
            slot: self.slot.clone(),
            name: names::shown(drop.first()),
            bundle: reading.bundle,
            drop: Some(DropKey { name: drop.0.clone(), digest: reading.digest.clone() }),
        });
        let job = match job {
            Ok(job) => job.id,
            // The store may have failed after it had the job, which must not be made twice.
            Err(Refusal::Fault(failure)) => {
                let stored = self.station.store.drops(&self.slot)?.pop();
                stored
                    .map(|(job, _)| job)
                    .filter(|job| !self.taken.contains_key(job))
                    .ok_or(failure)?
            }
            Err(refusal) => return Err(refusal),
        };
        (seen.job, seen.is_taken) = (Some(job), true);
        self.taken.insert(job, Taken { drop, digest: reading.digest });
        Ok(())
    }

    fn file_if_ended(&mut self, dir: &Dir, job: JobId) -> Result<(), Failure> {
        let Some(Taken { drop, digest }) = self.taken.get(&job) else { return Ok(()) };
        let seen = self.seen.get(drop).filter(|seen| seen.job == Some(job));
        // A drop that is being written again may yet turn out to be the same one.
        if seen.is_some_and(|seen| !seen.is_taken || seen.open)
            || self.station.job(job)?.state != JobState::Done
        {
            return Ok(());
        }
        let record = self.station.record(job)?;
        let record = record.ok_or_else(|| Failure::internal(format!("job {job} has no record")))?;
        let source = match seen {
            Some(seen) => Source::InPlace(seen.stamp),
            None => Source::Stored(self.station.store.bundle(job)?),
        };
        match (Filing { job, drop, digest, record: &record }).file(dir, &source) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {
                self.bell.ring();
                return Ok(());
            }
            Err(error)
                if error.kind() == ErrorKind::PermissionDenied
                    && dir.has_read_only_folder(drop.first()) =>
            {
                let cause = format!(
                    "job {job} has ended, but burnd may not write to this folder, and so cannot move it"
                );
                let next_step =
                    "Run `chmod -R g+rwX` on it. It is then filed, and not burnt again.";
                let folder = self.bell.folder.join(names::shown(drop.first()));
                return Err(Failure::new(Code::Config, cause, next_step).within(folder.display()));
            }
            filed => filed.map_err(|error| self.failure(&error))?,
        }
        // Whatever has this name from now on is a new drop.
        if seen.is_some() {
            self.seen.remove(drop);
            self.bell.ring();
        }
        self.station.store.forget_drop(job)?;
        self.taken.remove(&job);
        Ok(())
    }

    fn failure(&self, error: &io::Error) -> Failure {
        let next_step = "Check the folder, its permissions and its free space.";
        Failure::new(Code::Config, error, next_step).within(self.bell.folder.display())
    }
}

impl Seen {
    fn new(stamp: Stamp, since: Instant, job: Option<JobId>) -> Seen {
        let (quiet, needs) = (Duration::ZERO, QUIET);
        Seen { stamp, since, quiet, needs, renamed: false, open: false, job, is_taken: false }
    }
}
