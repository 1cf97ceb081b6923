//! The build cache, in sled. Any trouble with it costs a warning and a rebuild, and no more.
//!
//! sled is slow to give space back, so entries are not evicted one by one. When the cache has grown
//! enough, the entries that matter are copied to a fresh database and the old one is deleted.

use std::collections::{HashMap, HashSet, VecDeque};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, io, panic};

use p3_tables::Digest;

/// What sled may hold in memory.
const MEMORY: u64 = 1 << 20;
/// How many of the latest keys are carried over, room allowing, so that an undo stays cheap.
const RECENT: usize = 256;
/// sled's memory grows with its file, so it is also renewed after growing this much past twice
/// what was carried over.
const SLACK: u64 = 4 << 20;

/// Values by key, within a cap on disk space.
#[derive(Debug)]
pub struct Cache {
    directory: PathBuf,
    cap: u64,
    inner: Mutex<Inner>,
}

#[derive(Debug, Default)]
struct Inner {
    /// `None` if no database could be opened, so that nothing is cached.
    open: Option<(sled::Db, PathBuf)>,
    pinned: HashMap<String, Vec<Digest>>,
    recent: VecDeque<Digest>,
    /// Bytes put since the size was last looked at. sled writes them out later.
    unmeasured: u64,
    /// The size on disk after the last renewal.
    carried: u64,
}

fn open_sled(path: &Path) -> io::Result<(sled::Db, PathBuf)> {
    let config = sled::Config::new().path(path).cache_capacity(MEMORY).segment_size(64 << 10);
    // sled asserts on some damaged files.
    let opened = panic::catch_unwind(panic::AssertUnwindSafe(|| config.open()));
    Ok((opened.map_err(|_| io::Error::other("sled cannot read it"))??, path.to_owned()))
}

/// A value is stored behind a hash of its key and itself.
fn seal(key: Digest, value: &[u8]) -> [u8; 32] {
    Digest::of(&[key.0, Digest::of(value).0].concat()).0
}

impl Cache {
    /// Opens the cache in `directory`, or starts afresh there if that cannot be done.
    pub fn open(directory: &Path, cap_bytes: u64) -> Self {
        // Typed trees show what a spec's source says. If this fails, so will opening the database.
        let _ = fs::create_dir_all(directory)
            .and_then(|()| fs::set_permissions(directory, fs::Permissions::from_mode(0o700)));
        let cache =
            Self { directory: directory.to_owned(), cap: cap_bytes, inner: Mutex::default() };
        let newest = cache.databases().into_iter().max().map(|(_, path)| open_sled(&path));
        let found = newest.and_then(|opened| opened.inspect_err(|error| tracing::warn!(%error, "the build cache cannot be used, and is started afresh")).ok());
        cache.install(&mut cache.inner(), found.or_else(|| cache.fresh()));
        cache
    }

    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The databases in the directory, by their numbers.
    fn databases(&self) -> Vec<(u64, PathBuf)> {
        let entries = fs::read_dir(&self.directory).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| {
                Some((
                    entry.file_name().to_str()?.strip_prefix("sled-")?.parse().ok()?,
                    entry.path(),
                ))
            })
            .collect()
    }

    fn fresh(&self) -> Option<(sled::Db, PathBuf)> {
        let number =
            self.databases().into_iter().max().map_or(0, |(number, _)| number.wrapping_add(1));
        let opened = open_sled(&self.directory.join(format!("sled-{number}")));
        opened
            .inspect_err(
                |error| tracing::warn!(%error, "there is no build cache, so builds start cold"),
            )
            .ok()
    }

    /// Makes `open` the database in use, and deletes the others.
    fn install(&self, inner: &mut Inner, open: Option<(sled::Db, PathBuf)>) {
        inner.open = open;
        for (_, path) in self.databases() {
            if inner.open.as_ref().is_none_or(|(_, in_use)| *in_use != path) {
                let _ = fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path));
            }
        }
    }

    fn database(&self) -> Option<sled::Db> {
        self.inner().open.as_ref().map(|(database, _)| database.clone())
    }

    /// What was last put under `key`, unless it is forgotten or damaged.
    pub fn get(&self, key: Digest) -> Option<Vec<u8>> {
        let stored = self
            .database()?
            .get(key.0)
            .inspect_err(|error| tracing::warn!(%error, "cannot read the build cache"))
            .ok()??;
        let value = stored.split_first_chunk().filter(|(hash, value)| **hash == seal(key, value));
        if value.is_none() {
            tracing::warn!("an entry of the build cache is damaged, and is built again");
        }
        value.map(|(_, value)| value.to_vec())
    }

    /// Keeps `value` under `key`, if it can.
    pub fn put(&self, key: Digest, value: &[u8]) {
        let Some(database) = self.database().filter(|_| value.len() as u64 <= self.cap / 4) else {
            return;
        };
        let stored = database.insert(key.0, [&seal(key, value), value].concat());
        let mut inner = self.inner();
        if let Err(error) = stored {
            tracing::warn!(%error, "cannot write the build cache");
            inner.open = None;
        }
        inner.unmeasured += value.len() as u64;
        inner.recent.push_front(key);
        inner.recent.truncate(RECENT);
    }

    /// Says which entries `owner` needs now. They are the last to go.
    pub fn pin(&self, owner: &str, keys: &[Digest]) {
        let pinned = &mut self.inner().pinned;
        if keys.is_empty() {
            pinned.remove(owner)
        } else {
            pinned.insert(owner.to_owned(), keys.to_vec())
        };
    }

    /// Whether enough was put that [`trim`](Self::trim) should not wait.
    pub fn needs_trim(&self) -> bool {
        self.inner().unmeasured > self.cap / 32
    }

    /// Writes everything out, and brings the cache well under its cap if it is near it.
    pub fn trim(&self) {
        let mut inner = self.inner();
        if std::mem::take(&mut inner.unmeasured) == 0 {
            return;
        }
        let old = inner.open.as_ref().map(|(database, _)| database.clone());
        if old
            .as_ref()
            .and_then(|old| old.flush().and_then(|_| old.size_on_disk()).ok())
            .is_some_and(|size| size <= (self.cap / 2).min(2 * inner.carried + SLACK))
        {
            return;
        }
        let fresh = self.fresh();
        if let (Some(old), Some((new, _))) = (old, &fresh) {
            let (mut room, mut seen, mut kept) =
                (self.cap / 8, HashSet::new(), sled::Batch::default());
            for key in inner
                .pinned
                .values()
                .flatten()
                .chain(&inner.recent)
                .filter(|key| seen.insert(**key))
            {
                let Ok(Some(value)) = old.get(key.0) else { continue };
                let Some(left) = room.checked_sub(value.len() as u64) else { break };
                room = left;
                kept.insert(&key.0, value);
            }
            let _ = new.apply_batch(kept).and_then(|()| new.flush());
            inner.carried = new.size_on_disk().unwrap_or(0);
        }
        self.install(&mut inner, fresh);
    }
}
