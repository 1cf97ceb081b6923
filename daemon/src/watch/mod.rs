//! Turns file events into three facts: what may have changed, when the tree was last busy, and
//! which files are still being written.
//!
//! Events are only hints. What a build uses is always read from disk, and a look at the whole tree
//! every so often covers for events that never come.

mod writers;

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use notify::event::{AccessKind, AccessMode, CreateKind, ModifyKind, RemoveKind};
use notify::{Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use p3_files::{Found, has_spec_ending};

pub use self::writers::Writers;

/// What may have changed since it was last taken.
#[derive(Default)]
pub struct Changes {
    /// Real paths of files that were written.
    pub files: HashSet<PathBuf>,
    /// Whether files or folders came, went or moved.
    pub structure: bool,
    /// Whether events were lost, so that anything may have.
    pub everything: bool,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && !self.structure && !self.everything
    }
}

/// A watched directory.
struct Root {
    given: PathBuf,
    absolute: PathBuf,
    /// Its real path and inode when the watch was set. `None` while it is missing.
    watched: Option<(PathBuf, u64)>,
}

pub struct Tree {
    roots: Vec<Root>,
    watcher: RecommendedWatcher,
    /// Watches the roots' parents, to see a root itself replaced.
    parents: RecommendedWatcher,
    /// The daemon's own directory, which may lie inside a watched one.
    state: PathBuf,
    /// A file whose event marks a place in the stream of events.
    cookie: PathBuf,
    cookies_under_way: usize,
    /// The real paths of the files that builds have read, whatever their names.
    pub sources: HashSet<PathBuf>,
    pub changes: Changes,
    pub writers: Writers,
    pub last_change: Instant,
}

impl Tree {
    pub fn new(
        directories: &[PathBuf],
        state: &Path,
        deliver: impl Fn(notify::Result<Event>) + Clone + Send + 'static,
    ) -> notify::Result<Self> {
        let absolute = |given: &PathBuf| {
            Ok(Root {
                absolute: std::path::absolute(given)?.components().collect(),
                given: given.clone(),
                watched: None,
            })
        };
        let roots = directories.iter().map(absolute).collect::<std::io::Result<Vec<_>>>()?;
        // Reads are left out, or a build would wake the builder.
        let config = notify::Config::default()
            .with_follow_symlinks(false)
            .with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let mut watcher = RecommendedWatcher::new(deliver.clone(), config.clone())?;
        let names: Vec<_> = roots.iter().map(|root| root.absolute.clone()).collect();
        let about_a_root = move |event: notify::Result<Event>| {
            if event.as_ref().is_ok_and(|event| event.paths.iter().any(|path| names.contains(path)))
            {
                deliver(event);
            }
        };
        let moves = EventKindMask::CREATE | EventKindMask::REMOVE | EventKindMask::MODIFY_NAME;
        let parents = RecommendedWatcher::new(about_a_root, config.with_event_kinds(moves))?;

        let state = fs::canonicalize(state)?;
        fs::create_dir_all(state.join("watch"))?;
        let cookie = state.join("watch/cookie");
        File::create(&cookie)?;
        watcher.watch(&state.join("watch"), RecursiveMode::NonRecursive)?;
        let (sources, changes, writers) = Default::default();
        let mut tree = Self {
            roots,
            watcher,
            parents,
            state,
            cookie,
            cookies_under_way: 0,
            sources,
            changes,
            writers,
            last_change: Instant::now(),
        };
        tree.rewatch();
        Ok(tree)
    }

    /// The watched directories, as the user named them.
    pub fn directories(&self) -> Vec<PathBuf> {
        self.roots.iter().map(|root| root.given.clone()).collect()
    }

    /// The files that may be specs.
    pub fn discover(&self) -> Vec<Found> {
        p3_files::walk(&self.directories(), Some(&self.state))
    }

    /// Sets the watch anew on each root that is no longer the directory being watched.
    pub fn rewatch(&mut self) {
        for root in &mut self.roots {
            let now = fs::canonicalize(&root.absolute)
                .and_then(|real| Ok((real.clone(), fs::metadata(real)?.ino())))
                .ok();
            if now == root.watched {
                continue;
            }
            if let Some((old, _)) = std::mem::replace(&mut root.watched, now) {
                let _ = self.watcher.unwatch(&old);
            }
            if let Some(parent) = root.absolute.parent() {
                let _ = self.parents.watch(parent, RecursiveMode::NonRecursive);
            }
            match root
                .watched
                .as_ref()
                .map(|(real, _)| self.watcher.watch(real, RecursiveMode::Recursive))
            {
                Some(Ok(())) => {}
                Some(Err(error)) => {
                    tracing::warn!(directory = ?root.given, %error, "cannot watch; changes are found only by rescans")
                }
                None => {
                    tracing::warn!(directory = ?root.given, "the watched directory is gone; waiting for it to return")
                }
            }
            (self.changes.everything, self.last_change) = (true, Instant::now());
        }
    }

    /// Finds the files being written without the help of events.
    pub fn survey_writers(&mut self) {
        let mut writers = std::mem::take(&mut self.writers);
        writers.survey(|path| self.is_source(path));
        self.writers = writers;
    }

    fn is_source(&self, path: &Path) -> bool {
        self.sources.contains(path)
            || self.is_visible(path)
                && (has_spec_ending(path)
                    || path.extension() == Some(p3_verify::CASES_ENDING.as_ref()))
    }

    /// Puts a mark into the stream of events. Once [`is_synced`](Self::is_synced), every change
    /// made before this call has been taken in.
    pub fn mark(&mut self) {
        self.cookies_under_way +=
            usize::from(File::options().write(true).open(&self.cookie).is_ok());
    }

    pub fn is_synced(&self) -> bool {
        self.cookies_under_way == 0
    }

    /// Stops waiting for marks that were lost.
    pub fn give_up_marks(&mut self) {
        self.cookies_under_way = 0;
    }

    pub fn take_in(&mut self, event: notify::Result<Event>) {
        match event {
            Ok(event) if !event.need_rescan() => {
                event.paths.iter().for_each(|path| self.path_event(event.kind, path))
            }
            lost => {
                tracing::warn!(
                    error = lost.err().map(|error| error.to_string()),
                    "file events were lost; rescanning"
                );
                // Folders made meanwhile have no watch yet.
                self.roots
                    .iter_mut()
                    .filter_map(|root| root.watched.as_mut())
                    .for_each(|(_, inode)| *inode = 0);
                (self.changes.everything, self.last_change) = (true, Instant::now());
                self.give_up_marks();
            }
        }
    }

    fn path_event(&mut self, kind: EventKind, path: &Path) {
        let closed = kind == EventKind::Access(AccessKind::Close(AccessMode::Write));
        let moved = matches!(
            kind,
            EventKind::Create(_) | EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_))
        );
        if path == self.cookie && closed {
            self.cookies_under_way = self.cookies_under_way.saturating_sub(1);
        }
        let mut is_root = false;
        for root in self.roots.iter_mut().filter(|root| {
            root.absolute == path || root.watched.as_ref().is_some_and(|(real, _)| real == path)
        }) {
            // A new directory may be given the old one's inode, so a comparison would not show it.
            root.watched.iter_mut().filter(|_| moved).for_each(|(_, inode)| *inode = 0);
            is_root = true;
        }

        let is_folder = || {
            matches!(
                kind,
                EventKind::Create(CreateKind::Folder) | EventKind::Remove(RemoveKind::Folder)
            ) || path.is_dir()
                || self.sources.iter().any(|source| source.starts_with(path))
        };
        if self.is_source(path) {
            self.changes.files.insert(path.to_owned());
            match kind {
                EventKind::Create(_) => self.writers.created(path),
                EventKind::Modify(ModifyKind::Data(_)) => self.writers.written(path),
                _ if closed || moved => self.writers.closed(path),
                _ => {}
            }
        } else if !(moved && (is_root || self.is_visible(path) && is_folder())) {
            return;
        }
        self.changes.structure |= moved;
        self.last_change = Instant::now();
    }

    /// Whether `path` is in a root, and not hidden there. Kubernetes keeps a volume's real files
    /// under names that start with two dots, and those count.
    fn is_visible(&self, path: &Path) -> bool {
        let shown = |part: &std::ffi::OsStr| {
            !part.as_encoded_bytes().starts_with(b".") || part.as_encoded_bytes().starts_with(b"..")
        };
        let mut roots = self.roots.iter().filter_map(|root| root.watched.as_ref());
        roots.any(|(root, _)| {
            path.strip_prefix(root).is_ok_and(|below| below.iter().all(shown))
                && (self.state == *root || !path.starts_with(&self.state))
        })
    }
}
