//! Turns file events into three facts: what may have changed, when the tree was last busy, and
//! which files are still being written.
//!
//! Events are only hints. What a build uses is always read from disk, and a look at the whole tree
//! every so often covers for events that never come.

mod folders;
pub mod git;
mod lease;
mod writers;

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, CreateKind, ModifyKind, RemoveKind};
use notify::{Event, EventKind, EventKindMask};
use p3_files::{Found, has_companion_ending, has_spec_ending};

use self::folders::Folders;
pub use self::writers::Writers;

/// The most warnings about the tree that are kept.
const MOST_WARNINGS: usize = 100;

/// What may have changed since it was last taken.
#[derive(Default)]
pub struct Changes {
    /// Real paths of files that were written.
    pub files: HashSet<PathBuf>,
    /// Whether files or folders came, went or moved.
    pub structure: bool,
    /// Whether events were lost, so that anything may have.
    pub everything: bool,
    /// Whether to look for changes that no event has told of.
    pub rescan: bool,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && !self.needs_walk()
    }

    /// Whether files may have come or gone.
    pub fn needs_walk(&self) -> bool {
        self.structure || self.everything || self.rescan
    }
}

/// A watched directory.
struct Root {
    given: PathBuf,
    absolute: PathBuf,
    /// Its real path and inode at the last look. `None` while it is missing.
    found: Option<(PathBuf, u64)>,
}

pub struct Tree {
    roots: Vec<Root>,
    folders: Folders,
    /// The roots' parents, to see a root itself replaced.
    parents: Folders,
    /// The daemon's own directory, which may lie inside a watched one.
    state: PathBuf,
    /// A file whose event marks a place in the stream of events.
    cookie: PathBuf,
    cookies_under_way: usize,
    /// The real paths of the files that builds have read, whatever their names.
    pub sources: HashSet<PathBuf>,
    pub changes: Changes,
    pub writers: Writers,
    /// `None` until something has been seen to change.
    pub last_change: Option<Instant>,
    /// What the last walk passed over, or could not watch.
    pub warnings: BTreeSet<String>,
}

impl Tree {
    pub fn new(
        directories: &[PathBuf],
        state: &Path,
        deliver: impl Fn(notify::Result<Event>) + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let absolute = |given: &PathBuf| {
            let absolute = std::path::absolute(given)?.components().collect();
            Ok(Root { absolute, given: given.clone(), found: None })
        };
        let roots = directories.iter().map(absolute).collect::<io::Result<Vec<_>>>()?;
        // Reads are left out, or a build would wake the builder.
        let folders =
            Folders::new(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE, deliver.clone());
        let names: Vec<_> = roots.iter().map(|root| root.absolute.clone()).collect();
        let about_a_root = move |event: notify::Result<Event>| {
            if event.as_ref().is_ok_and(|event| event.paths.iter().any(|path| names.contains(path)))
            {
                deliver(event);
            }
        };
        let moves = EventKindMask::CREATE | EventKindMask::REMOVE | EventKindMask::MODIFY_NAME;

        let state = fs::canonicalize(state)?;
        fs::create_dir_all(state.join("watch"))?;
        let cookie = state.join("watch/cookie");
        File::create(&cookie)?;
        let mut tree = Self {
            roots,
            folders,
            parents: Folders::new(moves, about_a_root),
            state,
            cookie,
            cookies_under_way: 0,
            sources: HashSet::new(),
            changes: Changes::default(),
            writers: Writers::default(),
            last_change: None,
            warnings: BTreeSet::new(),
        };
        tree.find_roots();
        // What is there at the start has nothing to wait out.
        tree.last_change = None;
        Ok(tree)
    }

    /// Notes that something has changed just now.
    pub fn stir(&mut self) {
        self.last_change = Some(Instant::now());
    }

    /// How much longer the tree must stay as it is, to have been quiet for `settle`.
    pub fn time_to_settle(&self, settle: Duration) -> Duration {
        self.last_change.map_or(Duration::ZERO, |at| settle.saturating_sub(at.elapsed()))
    }

    /// The watched directories, as the user named them.
    pub fn directories(&self) -> Vec<PathBuf> {
        self.roots.iter().map(|root| root.given.clone()).collect()
    }

    /// Finds the files that may be specs. Each folder is watched before it is read, so that no file
    /// can come unseen in between.
    pub fn walk(&mut self) -> Vec<Found> {
        let (directories, folders) = (self.directories(), &mut self.folders);
        folders.begin_round();
        self.cookie.parent().into_iter().for_each(|folder| folders.watch(folder));
        let walked =
            p3_files::walk(&directories, Some(&self.state), &mut |folder| folders.watch(folder));
        // An import may lie in a hidden folder.
        self.sources.iter().filter_map(|file| file.parent()).for_each(|at| folders.watch(at));
        let unwatched = folders.end_round().map(|why| {
            let why = why.split(" about [").next().unwrap_or_default();
            format!("inotify does not watch every folder, so changes wait for a rescan: {why}")
        });
        let passed_over = walked.passed_over.iter().map(ToString::to_string);
        let mut warnings: BTreeSet<_> =
            unwatched.into_iter().chain(passed_over.take(MOST_WARNINGS)).collect();
        if walked.passed_over.len() > MOST_WARNINGS {
            warnings.insert(format!("more than these {MOST_WARNINGS} are passed over"));
        }
        warnings.difference(&self.warnings).for_each(|new| tracing::warn!("{new}"));
        self.warnings = warnings;
        walked.found
    }

    /// Notices each root that is no longer the directory that it was.
    pub fn find_roots(&mut self) {
        self.parents.begin_round();
        for root in &mut self.roots {
            root.absolute.parent().into_iter().for_each(|parent| self.parents.watch(parent));
            let now = fs::canonicalize(&root.absolute)
                .and_then(|real| Ok((real.clone(), fs::metadata(real)?.ino())))
                .ok();
            if now == root.found {
                continue;
            }
            if now.is_none() {
                let directory = &root.given;
                tracing::warn!(
                    ?directory,
                    "the watched directory is gone; waiting for it to return"
                );
            }
            root.found = now;
            (self.changes.everything, self.last_change) = (true, Some(Instant::now()));
        }
        // Rescans cover for a parent that cannot be watched.
        self.parents.end_round();
    }

    /// Finds the files being written without the help of events.
    pub fn survey_writers(&mut self) {
        let mut writers = std::mem::take(&mut self.writers);
        writers.survey(|path| self.is_source(path));
        self.writers = writers;
    }

    fn is_source(&self, path: &Path) -> bool {
        self.sources.contains(path)
            || self.is_visible(path) && (has_spec_ending(path) || has_companion_ending(path))
    }

    /// Puts a mark into the stream of events. Once [`is_synced`](Self::is_synced), every change
    /// made before this call has been taken in.
    pub fn mark(&mut self) {
        if self.cookie.parent().is_some_and(|folder| self.folders.is_watched(folder)) {
            self.cookies_under_way +=
                usize::from(File::options().write(true).open(&self.cookie).is_ok());
        }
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
                // Any folder may have been replaced meanwhile.
                self.folders.forget(Path::new("/"));
                self.changes.everything = true;
                self.stir();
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
        let was_folder = self.folders.is_watched(path);
        if moved {
            self.folders.forget(path);
        }
        let is_root = self.roots.iter().any(|root| {
            root.absolute == path || root.found.as_ref().is_some_and(|(real, _)| real == path)
        });

        let is_folder = || {
            matches!(
                kind,
                EventKind::Create(CreateKind::Folder) | EventKind::Remove(RemoveKind::Folder)
            ) || was_folder
                || path.is_dir()
                || self.sources.iter().any(|source| source.starts_with(path))
        };
        if self.is_source(path) {
            self.changes.files.insert(path.to_owned());
            match kind {
                EventKind::Create(_) => self.writers.created(path),
                EventKind::Modify(ModifyKind::Data(_)) => self.writers.written(path),
                EventKind::Modify(ModifyKind::Metadata(_)) => self.writers.touched(path),
                _ if closed => self.writers.closed(path),
                _ if moved => self.writers.replaced(path),
                _ => {}
            }
        } else if !(moved && (is_root || self.is_visible(path) && is_folder())) {
            return;
        }
        self.changes.structure |= moved;
        self.stir();
    }

    /// Whether `path` is in a root, and not hidden there. Kubernetes keeps a volume's real files
    /// under names that start with two dots, and those count.
    fn is_visible(&self, path: &Path) -> bool {
        let shown = |part: &std::ffi::OsStr| {
            !part.as_encoded_bytes().starts_with(b".") || part.as_encoded_bytes().starts_with(b"..")
        };
        let mut roots = self.roots.iter().filter_map(|root| root.found.as_ref());
        roots.any(|(root, _)| {
            path.strip_prefix(root).is_ok_and(|below| below.iter().all(shown))
                && (self.state == *root || !path.starts_with(&self.state))
        })
    }
}
