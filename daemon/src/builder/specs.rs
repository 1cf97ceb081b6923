//! The watched specs: which there are, which need building, and which are ready for followers.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use p3_compiler::{Code, Compiler, Sources, is_spec};
use p3_files::{DiskSources, Found};
use p3_proto::v1;
use p3_store::records::Version;
use p3_store::{Publication, StoreError};
use tokio::runtime::Handle;
use tonic::Status;

use super::board::{Board, Standing};
use crate::spec::{Built, Read, Recording, Stamp};
use crate::watch::{Changes, Tree};
use crate::{Daemon, convert};

/// How far a spec's newest release has got.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
enum Progress {
    /// Followers have been given it, or there is none.
    #[default]
    Published,
    Built,
    /// It is in the ledger, as a call asked for it, but the tree has not settled.
    Stored,
    /// The ledger would not take it.
    Unwritten(String),
}

#[derive(Default)]
struct Watched {
    /// More than one is an error.
    paths: Vec<String>,
    compiler: Compiler,
    reads: Vec<Read>,
    built: Option<Arc<Built>>,
    /// Whether it must be read again.
    dirty: bool,
    progress: Progress,
    saved: Option<Instant>,
}

impl Watched {
    /// A file of its that is still being written.
    fn being_written(&self, tree: &Tree) -> Option<PathBuf> {
        if tree.writers.is_empty() {
            return None;
        }
        let own = self.paths.iter().filter_map(|path| std::fs::canonicalize(path).ok());
        own.chain(self.reads.iter().filter_map(|read| read.real_path().map(Path::to_owned)))
            .find(|path| tree.writers.contains(path))
    }

    fn is_touched(&self, changes: &Changes) -> bool {
        let written =
            |read: &Read| read.real_path().is_some_and(|path| changes.files.contains(path));
        changes.everything || self.reads.iter().any(|read| written(read) || read.is_stale())
    }

    fn is_publishable(&self, tree: &Tree) -> bool {
        matches!(self.progress, Progress::Built | Progress::Stored)
            && !self.built.as_deref().is_some_and(Built::fails_cases)
            && !self.dirty
            && self.being_written(tree).is_none()
    }
}

pub struct Specs {
    daemon: Arc<Daemon>,
    runtime: Handle,
    board: Board,
    specs: BTreeMap<String, Watched>,
    /// Files found to be libraries, as they were then.
    libraries: HashMap<String, Stamp>,
}

impl Specs {
    pub fn new(daemon: Arc<Daemon>, board: Board) -> Self {
        Self {
            daemon,
            runtime: Handle::current(),
            board,
            specs: BTreeMap::new(),
            libraries: HashMap::new(),
        }
    }

    /// Has `spec` read again at the next refresh, whatever its files' stamps say.
    pub fn reread(&mut self, spec: &str) {
        self.specs.get_mut(spec).into_iter().for_each(|watched| watched.dirty = true);
    }

    pub fn retry_failed_writes(&mut self) {
        let failed = self
            .specs
            .values_mut()
            .filter(|watched| matches!(watched.progress, Progress::Unwritten(_)));
        failed.for_each(|watched| watched.progress = Progress::Built);
    }

    /// Builds each spec that the tree's changes touch, unless one of its files is being written.
    pub fn refresh(&mut self, tree: &mut Tree) {
        if tree.changes.structure || tree.changes.everything {
            tree.rewatch();
        }
        let changes = std::mem::take(&mut tree.changes);
        if changes.is_empty() && self.specs.values().all(|watched| !watched.dirty) {
            return;
        }
        if changes.everything {
            tree.survey_writers();
        }
        let sources = DiskSources::within(&tree.directories());
        // A library that is written to may have become a spec.
        let is_root = |path: &PathBuf| {
            self.specs
                .values()
                .any(|watched| watched.reads.first().and_then(Read::real_path) == Some(path))
        };
        let mut changed =
            (changes.structure || changes.everything || !changes.files.iter().all(is_root))
                && self.discover(tree, &sources, &changes);
        for (name, watched) in &mut self.specs {
            watched.dirty = watched.dirty || !changes.is_empty() && watched.is_touched(&changes);
            if watched.dirty && watched.being_written(tree).is_none() {
                changed |= build(&self.daemon, name, watched, &sources, tree);
            }
        }
        if changed {
            let reads = self.specs.values().flat_map(|watched| &watched.reads);
            tree.sources = reads.filter_map(|read| read.real_path().map(Path::to_owned)).collect();
        }
        self.post(tree);
    }

    /// Brings the set of specs up to date, and says whether it changed.
    fn discover(&mut self, tree: &Tree, sources: &DiskSources, changes: &Changes) -> bool {
        let imports = self.specs.values().flat_map(|watched| watched.reads.iter().skip(1));
        let imported: HashSet<&Path> = imports.filter_map(Read::real_path).collect();
        let mut known_libraries = std::mem::take(&mut self.libraries);
        known_libraries.retain(|_, _| !changes.everything);
        let mut found: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for Found { name, path } in tree.discover() {
            let known = self.specs.get(&name).filter(|watched| watched.paths.contains(&path));
            let stamp = Stamp::of(&path);
            let unchanged = known_libraries.get(&path) == Some(&stamp)
                && !changes
                    .files
                    .iter()
                    .any(|file| file.file_name() == Path::new(&path).file_name());
            let is_spec = known
                .is_some_and(|watched| watched.built.as_ref().is_some_and(|built| built.report.ok))
                || !unchanged
                    && match sources.read(&path) {
                        // A spec that was emptied or mangled is still one, unless it has become a library.
                        Ok(file) => {
                            is_spec(&file.bytes)
                                || !imported.contains(Path::new(&file.identity))
                                    && (known.is_some() || self.is_in_use(&name))
                        }
                        Err(error) => error != p3_compiler::SourceError::NotFound,
                    };
            if is_spec {
                found.entry(name).or_default().push(path);
            } else {
                self.libraries.insert(path, stamp);
            }
        }
        let before = self.specs.len();
        self.specs.retain(|name, _| {
            if !found.contains_key(name) {
                self.daemon.cache.pin(name, &[]);
                self.daemon.events.spec_removed(name);
            }
            found.contains_key(name)
        });
        let removed = self.specs.len() < before;
        for (name, paths) in found {
            let fresh = || Watched { compiler: self.daemon.compiler(), ..Watched::default() };
            let watched = self.specs.entry(name).or_insert_with(fresh);
            if watched.paths != paths {
                (watched.paths, watched.reads, watched.dirty) = (paths, Vec::new(), true);
            }
        }
        removed
    }

    fn is_in_use(&self, spec: &str) -> bool {
        self.daemon.ledger.head(spec).is_ok_and(|head| head.is_some_and(|head| head.watched))
            && self.daemon.specs_in_use().contains(spec)
    }

    pub fn has_publishable(&self, tree: &Tree) -> bool {
        self.specs.values().any(|watched| watched.is_publishable(tree))
    }

    /// Gives followers each new release whose files are still as its build read them.
    pub fn publish(&mut self, tree: &mut Tree) {
        for (name, watched) in
            self.specs.iter_mut().filter(|(_, watched)| watched.is_publishable(tree))
        {
            watched.dirty = watched.is_touched(&tree.changes);
            let Some((built, release)) = watched
                .built
                .as_ref()
                .and_then(|built| Some((built, built.release.as_ref()?)))
                .filter(|_| !watched.dirty)
            else {
                continue;
            };
            let version = Version { spec: name.clone(), release: release.id() };
            let (ledger, is_stored) = (&self.daemon.ledger, watched.progress == Progress::Stored);
            let written = self.runtime.block_on(async {
                if ledger.head(name)?.is_some_and(|head| head.version == version && head.watched)
                    || is_stored && ledger.publish(version.clone(), Publication::Watched).await?
                {
                    return Ok(());
                }
                ledger.add_release(name, release, &built.sources, Publication::Watched).await
            });
            watched.progress =
                written.map_or_else(|error| unwritten(name, &error), |()| Progress::Published);
            if watched.progress == Progress::Published {
                self.daemon.events.published(&version, watched.saved.take());
                self.daemon.fleet.publish(version);
            }
        }
        tree.changes.structure |= self
            .specs
            .values()
            .any(|watched| watched.dirty && watched.being_written(tree).is_none());
        self.post(tree);
    }

    /// Whether `spec` has a file that is being written, or was closed since the last refresh.
    pub fn is_pending(&self, spec: &str, tree: &Tree) -> bool {
        self.specs
            .get(spec)
            .is_some_and(|watched| watched.dirty || watched.being_written(tree).is_some())
    }

    /// The report of `spec`'s last build, once its release is in the ledger.
    pub fn report(&mut self, spec: &str, tree: &Tree) -> Result<v1::BuildReport, Status> {
        let Some(watched) = self.specs.get_mut(spec) else {
            let known: Vec<_> =
                self.specs.keys().take(20).map(|name| format!("{name:.60}")).collect();
            let known = if known.is_empty() {
                "there are none".to_owned()
            } else {
                format!("there are: {}", known.join(", "))
            };
            return Err(Status::not_found(format!(
                "no watched spec is named {:?}; {known}",
                format!("{spec:.200}")
            )));
        };
        let built = match (watched.being_written(tree), &watched.built) {
            (None, Some(built)) if !watched.dirty => built,
            (path, _) => {
                return Err(Status::unavailable(format!(
                    "{:?} is still being written",
                    path.unwrap_or_else(|| spec.into())
                )));
            }
        };
        if let Some(release) = built
            .release
            .as_ref()
            .filter(|_| !matches!(watched.progress, Progress::Published | Progress::Stored))
        {
            let stored = self.daemon.ledger.add_release(
                spec,
                release,
                &built.sources,
                Publication::Withheld,
            );
            self.runtime.block_on(stored).map_err(convert::store_error)?;
            watched.progress = Progress::Stored;
        }
        Ok(built.report.clone())
    }

    fn post(&self, tree: &Tree) {
        let standing = |(name, watched): (&String, &Watched)| {
            let held = match (watched.being_written(tree), &watched.progress) {
                (Some(path), _) => format!("{} is still being written", path.display()),
                (_, Progress::Unwritten(why)) => why.clone(),
                (_, Progress::Published) => String::new(),
                _ if watched.built.as_deref().is_some_and(Built::fails_cases) => {
                    "its cases fail".to_owned()
                }
                _ => "the directories have not settled".to_owned(),
            };
            (name.clone(), Standing { built: watched.built.clone(), held })
        };
        self.board.post(self.specs.iter().map(standing).collect());
    }
}

fn unwritten(spec: &str, error: &StoreError) -> Progress {
    tracing::error!(spec, %error, "cannot store a release; will try again");
    Progress::Unwritten(error.to_string())
}

/// Builds a spec again, and says whether it read other files than before.
fn build(
    daemon: &Daemon,
    name: &str,
    watched: &mut Watched,
    sources: &DiskSources,
    tree: &mut Tree,
) -> bool {
    // A change to many specs must not overfill the cache before the builder next rests.
    if daemon.cache.needs_trim() {
        daemon.cache.trim();
    }
    let began = Instant::now();
    let recording = Recording::new(sources);
    let mut built =
        Built::new(name, &watched.paths[0], &mut watched.compiler, &recording, &daemon.cache);
    if let [first, second, ..] = watched.paths.as_slice() {
        built.fail(Code::Duplicate, second, format!("{first} is a spec of the same name"));
    }
    let before = std::mem::replace(&mut watched.reads, recording.finish());
    let pairs = || before.iter().zip(&watched.reads);
    let same_count = before.len() == watched.reads.len();
    watched.dirty = false;
    // If nothing differs, the earlier build is the one that took these sources in.
    if !(same_count && pairs().all(|(old, new)| old.same_as(new))) {
        // A change that only a rescan found has to settle like any other.
        if tree.last_change.elapsed() > super::RESCAN {
            tree.last_change = began;
        }
        watched.progress =
            if built.release.is_some() { Progress::Built } else { Progress::Published };
        watched.saved = (!before.is_empty()).then_some(tree.last_change);
        if built.release.is_some() {
            daemon.cache.pin(name, &built.cache_keys);
        }
        daemon.events.built(&built.report);
        watched.built = Some(built.into());
    }
    !(same_count && pairs().all(|(old, new)| old.real_path() == new.real_path()))
}
