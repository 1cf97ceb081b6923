//! The watched specs together: takes the tree's changes to them, and decides what is built and
//! published next.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use p3_budget::QUICK;
use p3_files::DiskSources;
use p3_proto::v1;
use tokio::runtime::Handle;

use super::board::Standing;
use super::discovery::Discovery;
use super::jobs::{Finished, Jobs};
use super::publish::Publisher;
use super::watched::{Setback, Watched};
use super::{BuildError, Trust};
use crate::spec::Built;
use crate::term::Term;
use crate::watch::{Changes, Tree, git};
use crate::{Daemon, lock};

/// How often to look whether git has finished.
const GIT_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Specs {
    daemon: Arc<Daemon>,
    specs: BTreeMap<String, Watched>,
    /// As of the last change, as a root may be a link that is swapped.
    sources: DiskSources,
    discovery: Discovery,
    jobs: Jobs,
    publisher: Option<Publisher>,
    runtime: Handle,
}

impl Specs {
    pub fn new(daemon: Arc<Daemon>, jobs: Jobs) -> Self {
        Self {
            specs: BTreeMap::new(),
            sources: DiskSources::within(&[]),
            discovery: Discovery::default(),
            publisher: None,
            runtime: Handle::current(),
            jobs,
            daemon,
        }
    }

    pub fn is_in(&self, term: Option<&Arc<Term>>) -> bool {
        term.map(Arc::as_ptr) == self.publisher.as_ref().map(|known| Arc::as_ptr(&known.term))
    }

    /// Publishes in `term` from now on, or with `None` only builds.
    pub fn take_up(&mut self, term: Option<Arc<Term>>) {
        if !self.is_in(term.as_ref()) {
            let (events, runtime) = (self.daemon.events.clone(), self.runtime.clone());
            self.publisher = term.map(|term| Publisher { term, events, runtime });
            self.specs.values_mut().for_each(Watched::begin_term);
        }
    }

    /// Finds the specs that the tree's changes add, remove or touch.
    pub fn take_in(&mut self, tree: &mut Tree) {
        if tree.changes.needs_walk() {
            tree.find_roots();
        }
        let changes = std::mem::take(&mut tree.changes);
        if changes.is_empty() {
            return;
        }
        if changes.everything {
            tree.survey_writers();
        }
        self.sources = DiskSources::within(&tree.directories());
        // A library that is written to may have become a spec.
        let is_spec = |path: &PathBuf| {
            self.specs.values().any(|watched| watched.files().next() == Some(path))
        };
        if changes.needs_walk() || !changes.files.iter().all(is_spec) {
            self.discover(tree, &changes);
        }
        self.specs.values_mut().for_each(|watched| watched.take_in(&changes, tree, &self.sources));
    }

    fn discover(&mut self, tree: &mut Tree, changes: &Changes) {
        let daemon = &self.daemon;
        let is_in_use = |spec: &str| {
            daemon.term().is_some_and(|term| {
                term.ledger.head(spec).is_ok_and(|head| head.is_some_and(|head| head.watched))
                    && term.specs_in_use().contains(spec)
            })
        };
        let found =
            self.discovery.specs(tree.walk(), (&self.sources, changes), &self.specs, is_in_use);
        for (name, _) in self.specs.extract_if(.., |name, _| !found.contains_key(name)) {
            daemon.cache.pin(&name, &[]);
            daemon.events.spec_removed(&name);
        }
        for (name, paths) in found {
            if self.specs.get(&name).is_some_and(|known| known.paths == paths) {
                continue;
            }
            // A file may have been opened before its folder was watched.
            let real = paths.iter().filter_map(|path| std::fs::canonicalize(path).ok());
            for unseen in real.filter(|real| !changes.everything && !changes.files.contains(real)) {
                tree.writers.suspect(&unseen);
                tree.stir();
            }
            self.specs.insert(name, Watched::new(paths));
        }
    }

    /// Has `spec` built again if its files differ, whatever their stamps say, or if its last build
    /// was stopped: the layers that it finished are in the cache, so another gets further.
    pub fn reread(&mut self, spec: &str) {
        let Some(watched) = self.specs.get_mut(spec) else { return };
        watched.is_dirty |= watched.was_stopped && watched.running.is_none();
        watched.is_dirty |= watched.has_changed(&self.sources);
    }

    fn times_of_builds(&self) -> Vec<Duration> {
        let running = self.specs.values().filter_map(|watched| watched.running.as_ref());
        running.map(|build| build.job.meter().time()).collect()
    }

    /// Starts the builds that there is room for. Those that `is_awaited` names go first, then those
    /// of specs that have been built before, so that a save does not wait for a cold start.
    pub fn start_builds(&mut self, tree: &Tree, is_awaited: impl Fn(&str) -> bool) {
        self.specs.values_mut().for_each(|watched| watched.cancel_if_outdated(&self.sources));
        let room = self.jobs.room(&self.times_of_builds());
        let mut ready: Vec<_> =
            self.specs.iter_mut().filter(|(_, watched)| watched.wants_build(tree)).collect();
        ready.sort_by_cached_key(|(name, watched)| (!is_awaited(name), watched.report.is_none()));
        for (name, watched) in ready.into_iter().take(room) {
            watched.running = Some(self.jobs.start(name, &watched.paths, &self.sources));
            watched.is_dirty = false;
        }
    }

    /// How soon a running build turns slow, if a spec waits for its place or for its cancelling.
    pub fn time_to_room(&self) -> Option<Duration> {
        self.specs.values().find(|watched| watched.is_dirty)?;
        self.times_of_builds().into_iter().filter_map(|time| QUICK.checked_sub(time)).min()
    }

    /// Takes a build's result, unless the build has been cancelled.
    pub fn finish(&mut self, Finished { spec, id, outcome }: Finished, tree: &mut Tree) {
        let Some(watched) = self.specs.get_mut(&spec) else { return };
        let Some(running) = watched.running.take_if(|running| running.id == id) else { return };
        let was_stopped = outcome.is_err();
        let mut built = match outcome {
            Ok((built, compiler)) => {
                self.jobs.keep_warm(&spec, compiler);
                built
            }
            Err(why) => Built::stopped(&spec, &watched.paths[0], &why),
        };
        if built.release.is_some() {
            self.daemon.cache.pin(&spec, &std::mem::take(&mut built.cache_keys));
        }
        if watched.conclude(built, std::mem::take(&mut lock(&running.reads)), tree) {
            watched.was_stopped = was_stopped;
            watched.report.iter().for_each(|report| self.daemon.events.built(report));
        }
        tree.sources.extend(watched.files().map(Path::to_owned));
    }

    /// Has the tree forget the files that no spec reads any more.
    pub fn forget_unread(&self, tree: &mut Tree) {
        tree.sources = self.specs.values().flat_map(Watched::files).map(Path::to_owned).collect();
    }

    /// Whether no spec is being built, or waits only for its turn.
    pub fn are_built(&self, tree: &Tree) -> bool {
        self.specs.values().all(|watched| watched.running.is_none() && !watched.wants_build(tree))
    }

    /// How soon some release may be published, if the tree is quiet then.
    pub fn time_to_publish(&self, tree: &Tree) -> Option<Duration> {
        let now = self.publisher.as_ref().map(|_| Instant::now())?;
        let times = self.specs.values().filter_map(|watched| watched.publishable_at(tree, now));
        times.min().map(|at| at.saturating_duration_since(now))
    }

    /// Gives followers each new release whose files are at rest, and still as its build read them.
    pub fn publish(&mut self, tree: &mut Tree) {
        let (now, Some(publisher)) = (Instant::now(), &self.publisher) else { return };
        for (name, watched) in &mut self.specs {
            if watched.publishable_at(tree, now).is_none_or(|at| at > now) {
                continue;
            }
            // In this order, what a writer or git did before it finished shows in the stamps.
            let git = git::at_work(watched.files());
            ask_about_writers(watched, tree);
            watched.is_dirty = watched.reads.iter().any(|read| {
                read.is_stale()
                    || read.real_path().is_some_and(|at| tree.changes.files.contains(at))
            });
            if watched.publishable_at(tree, now).is_none() {
                continue;
            }
            let Some(mut new) = watched.unpublished.take() else { continue };
            let published = match git {
                Some(mark) => {
                    Err((format!("git is at work: {} exists", mark.display()), GIT_PAUSE))
                }
                None => publisher.offer(name, &new, &mut watched.past),
            };
            let Err((why, pause)) = published else {
                watched.published = publisher.term.number.map(|_| new);
                continue;
            };
            new.setback = Some(Setback { why, until: now + pause });
            watched.unpublished = Some(new);
        }
    }

    /// The report of the build that read `spec`'s files as they are, once its release is in the
    /// ledger. `None` while that build is yet to finish.
    pub fn report(
        &mut self,
        spec: &str,
        trust: Trust,
        tree: &mut Tree,
    ) -> Result<Option<v1::BuildReport>, BuildError> {
        let Some(watched) = self.specs.get_mut(spec) else {
            return Err(BuildError::unknown(spec, self.specs.keys()));
        };
        if !watched.is_behind() {
            ask_about_writers(watched, tree);
        }
        if let Some(path) = watched.being_written(tree) {
            return Err(BuildError::BeingWritten(path));
        }
        if watched.is_behind() {
            return Ok(None);
        }
        let publisher = self.publisher.as_ref().ok_or(BuildError::Stopping)?;
        if let Some(new) = &mut watched.unpublished {
            if trust == Trust::Always {
                (watched.past.is_trusted, new.setback) = (true, None);
            }
            if let Some(why) = watched.past.objection(&publisher.term, &new.version(spec))? {
                return Err(BuildError::Stale(why));
            }
            publisher.store(spec, new)?;
        }
        Ok(watched.report.as_deref().cloned())
    }

    pub fn standings(&self, tree: &Tree) -> BTreeMap<String, Standing> {
        self.specs.iter().map(|(name, watched)| (name.clone(), watched.standing(tree))).collect()
    }
}

/// Finds the writers of a spec's files that events did not tell of, or told of wrongly.
fn ask_about_writers(watched: &Watched, tree: &mut Tree) {
    for file in watched.files() {
        tree.writers.ask_kernel(file);
    }
}
