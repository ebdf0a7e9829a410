//! Two ways to hasten a scan: events, and a cheap look at each folder's own times.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, thread};

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use super::bell::{Bell, Bells};

const PATROL: Duration = Duration::from_secs(1);

/// A folder's times may be as coarse as 2 s, so a second change can hide behind the first.
const RINGS_PER_CHANGE: u8 = 3;

/// One watcher serves all slots, as a user may have only 128 inotify instances.
pub struct Watch(Mutex<notify::Result<RecommendedWatcher>>);

impl Watch {
    pub fn new(bells: Arc<Bells>) -> Watch {
        let handler = move |event: notify::Result<Event>| deliver(&bells.lock(), event);
        // Opening and reading are left out, or each scan would ask for the next.
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let config = Config::default().with_event_kinds(kinds).with_follow_symlinks(false);
        Watch(Mutex::new(RecommendedWatcher::new(handler, config)))
    }

    /// Watches the folder that is at `path` now, in place of any that was there before.
    pub fn renew(&self, path: &Path) -> Result<(), String> {
        let mut watcher = self.0.try_lock_for(PATROL).ok_or("another folder does not answer")?;
        let watcher = watcher.as_mut().map_err(|error| error.to_string())?;
        // It fails when there was no earlier watch.
        let _ = watcher.unwatch(path);
        watcher.watch(path, RecursiveMode::NonRecursive).map_err(|error| error.to_string())
    }
}

fn deliver(bells: &HashMap<PathBuf, Arc<Bell>>, event: notify::Result<Event>) {
    let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
        for bell in bells.values() {
            bell.lose_watch();
            bell.ring();
        }
        return;
    };
    let [path] = &event.paths[..] else { return };
    if let Some(bell) = bells.get(path) {
        if event.kind.is_remove() {
            bell.lose_watch();
        }
    } else if let (Some(bell), Some(name)) =
        (path.parent().and_then(|folder| bells.get(folder)), path.file_name())
    {
        bell.hear(name, event.kind, event.tracker());
    }
}

/// Rings for each folder that has changed or gone. It costs far less than waking every thread.
pub fn patrol(bells: &Weak<Bells>) {
    let look = |bell: &Bell| {
        let found = fs::symlink_metadata(&bell.folder).ok()?;
        Some((found.ino(), found.modified().ok(), found.ctime(), found.ctime_nsec()))
    };
    let present = || Some(bells.upgrade()?.lock().values().cloned().collect::<Vec<_>>());
    let mut known = HashMap::new();
    while let Some(bells) = present() {
        for bell in bells {
            let now = look(&bell);
            // Its thread may have scanned before this first look, and something come in between.
            let (times, rings) =
                known.entry(bell.folder.clone()).or_insert((now, RINGS_PER_CHANGE));
            if now.is_none() || now != *times {
                (*times, *rings) = (now, RINGS_PER_CHANGE);
            }
            if *rings > 0 {
                *rings -= 1;
                bell.ring();
            }
        }
        thread::sleep(PATROL);
    }
}
