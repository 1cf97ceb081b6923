//! Keeps an inotify watch on each folder that matters, as far as the system allows.
//!
//! Each is set by itself, so a folder that cannot be watched costs nothing but its own events.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use notify::{Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

pub(super) struct Folders {
    /// If the system gave no inotify instance, why.
    watcher: Result<RecommendedWatcher, String>,
    /// Each watched folder's inode, by its real path.
    watched: BTreeMap<PathBuf, u64>,
    /// Those that have been asked for in this round.
    wanted: HashSet<PathBuf>,
    /// Why the first of them that has no watch has none.
    trouble: Option<String>,
}

fn inode(folder: &Path) -> Option<u64> {
    fs::metadata(folder).ok().map(|found| found.ino())
}

impl Folders {
    /// Events of these `kinds` will go to `deliver`.
    pub fn new(
        kinds: EventKindMask,
        deliver: impl Fn(notify::Result<Event>) + Send + 'static,
    ) -> Self {
        let config = notify::Config::default().with_follow_symlinks(false).with_event_kinds(kinds);
        let watcher = RecommendedWatcher::new(deliver, config).map_err(|error| error.to_string());
        Self { watcher, watched: BTreeMap::new(), wanted: HashSet::new(), trouble: None }
    }

    /// Starts a round, in which every folder that is still wanted is named to [`watch`](Self::watch).
    pub fn begin_round(&mut self) {
        (self.wanted, self.trouble) = Default::default();
        // A folder that has moved must lose its watch under the old name before it gets a new one.
        self.keep(|folder, known| inode(folder) == Some(known));
    }

    /// Makes sure that `folder` is watched, if it can be.
    pub fn watch(&mut self, folder: &Path) {
        self.wanted.insert(folder.to_owned());
        if self.watched.contains_key(folder) {
            return;
        }
        let Some(inode) = inode(folder) else { return };
        let set = self.watcher.as_mut().map_err(|why| why.clone()).and_then(|watcher| {
            watcher.watch(folder, RecursiveMode::NonRecursive).map_err(|error| error.to_string())
        });
        match set {
            Ok(()) => drop(self.watched.insert(folder.to_owned(), inode)),
            // One that cannot be read either has no files to tell of.
            Err(_) if fs::read_dir(folder).is_err() => {}
            Err(why) => drop(self.trouble.get_or_insert(why)),
        }
    }

    /// Drops the watches that this round did not ask for. Gives the reason, if one could not be set.
    pub fn end_round(&mut self) -> Option<String> {
        let wanted = std::mem::take(&mut self.wanted);
        self.keep(|folder, _| wanted.contains(folder));
        self.trouble.take()
    }

    pub fn is_watched(&self, folder: &Path) -> bool {
        self.watched.contains_key(folder)
    }

    /// Drops the watches at and below `path`, which has come or gone. A new folder may be given the
    /// old one's inode, so a comparison would not show that.
    pub fn forget(&mut self, path: &Path) {
        let from_here = self.watched.range::<Path, _>((Bound::Included(path), Bound::Unbounded));
        let below =
            from_here.map(|(folder, _)| folder).take_while(|folder| folder.starts_with(path));
        self.unwatch(below.cloned().collect());
    }

    fn keep(&mut self, stays: impl Fn(&Path, u64) -> bool) {
        let gone = self.watched.iter().filter(|(folder, inode)| !stays(folder, **inode));
        self.unwatch(gone.map(|(folder, _)| folder.clone()).collect());
    }

    fn unwatch(&mut self, folders: Vec<PathBuf>) {
        for folder in folders {
            self.watched.remove(&folder);
            let _ = self.watcher.as_mut().map(|watcher| watcher.unwatch(&folder));
        }
    }
}
