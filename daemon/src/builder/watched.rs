//! One watched spec: whether it needs building, and how far its newest release has got.
//!
//! ```text
//!  a file changes ─▶ dirty ─▶ running ─▶ unpublished ─▶ in the ledger, as the spec's head
//!                      ▲         │            │
//!                      └─────────┴────────────┘ a file changes again
//! ```

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use p3_budget::Job;
use p3_files::DiskSources;
use p3_proto::v1;
use p3_store::StoredSource;
use p3_store::records::Version;
use p3_tables::Release;

use super::board::Standing;
use super::reads::{Read, Reads};
use super::stale::Past;
use crate::lock;
use crate::spec::Built;
use crate::watch::{Changes, Tree};

/// Tells a build from any other, so that a cancelled one's word is not taken for its successor's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct BuildId(pub u64);

/// A build that is under way. Dropping it cancels the build.
pub(super) struct Running {
    pub id: BuildId,
    pub job: Job,
    pub reads: Reads,
}

/// A release that followers have yet to get. Once they have, only the ledger keeps it.
pub(super) struct Unpublished {
    pub release: Arc<Release>,
    pub sources: Vec<StoredSource>,
    /// Whether it is in the ledger already, because a call asked for it.
    pub is_stored: bool,
    /// When the change behind it was seen; `None` for a spec's first build.
    pub saved: Option<Instant>,
    pub setback: Option<Setback>,
}

impl Unpublished {
    pub fn version(&self, spec: &str) -> Version {
        Version { spec: spec.to_owned(), release: self.release.id() }
    }
}

/// Why a release that was ready was not published, and when to try again.
pub(super) struct Setback {
    pub why: String,
    pub until: Instant,
}

#[derive(Default)]
pub(super) struct Watched {
    /// More than one is an error.
    pub paths: Vec<String>,
    /// What the last finished build read, the spec's own file first.
    pub reads: Vec<Read>,
    pub report: Option<Arc<v1::BuildReport>>,
    /// Whether that build was stopped for want of time or memory.
    pub was_stopped: bool,
    /// Whether a file may have changed since the newest build read it.
    pub is_dirty: bool,
    pub running: Option<Running>,
    pub unpublished: Option<Unpublished>,
    /// In a cluster, the release that it last published. A later term must judge it anew.
    pub published: Option<Unpublished>,
    pub past: Past,
}

impl Watched {
    pub fn new(paths: Vec<String>) -> Self {
        Self { paths, is_dirty: true, ..Self::default() }
    }

    /// What the newest build, finished or not, has read and `picks` says yes to.
    fn newest_reads(&self, picks: impl Fn(&Read) -> bool) -> Vec<Read> {
        let pick = |reads: &[Read]| reads.iter().filter(|read| picks(read)).cloned().collect();
        self.running.as_ref().map_or_else(|| pick(&self.reads), |build| pick(&lock(&build.reads)))
    }

    /// The real paths of the files that the last finished build read.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.reads.iter().filter_map(Read::real_path)
    }

    /// One of the spec's files that some process may still have open for writing.
    pub fn being_written(&self, tree: &Tree) -> Option<PathBuf> {
        if tree.writers.is_empty() {
            return None;
        }
        let own = self.paths.iter().filter_map(|path| std::fs::canonicalize(path).ok());
        own.chain(self.files().map(Path::to_owned)).find(|path| tree.writers.contains(path))
    }

    /// Marks the spec dirty if `changes` touch it, and cancels a slow build that they outdate. A
    /// quick one is left to finish, as the next can then use all that it has done.
    pub fn take_in(&mut self, changes: &Changes, tree: &mut Tree, sources: &DiskSources) {
        let is_announced =
            |read: &Read| read.real_path().is_some_and(|path| changes.files.contains(path));
        let touched = self.newest_reads(|read| is_announced(read) || read.is_stale());
        if changes.rescan && !changes.structure {
            for read in touched.iter().filter(|read| !is_announced(read)) {
                std::fs::canonicalize(&read.name).iter().for_each(|at| tree.writers.suspect(at));
                if !self.is_dirty {
                    tree.stir();
                }
            }
        }
        self.is_dirty |= changes.everything || !touched.is_empty();
        self.cancel_if_outdated(sources);
    }

    pub fn cancel_if_outdated(&mut self, sources: &DiskSources) {
        let is_slow = self.running.as_ref().is_some_and(|build| build.job.meter().is_slow());
        if self.is_dirty && is_slow && self.has_changed(sources) {
            self.running = None;
        }
    }

    /// Whether any file's bytes are not those that the newest build read.
    pub fn has_changed(&self, sources: &DiskSources) -> bool {
        !self.newest_reads(|read| read.differs_from(sources)).is_empty()
    }

    /// Whether it is being built, or must be.
    pub fn is_behind(&self) -> bool {
        self.is_dirty || self.running.is_some()
    }

    pub fn wants_build(&self, tree: &Tree) -> bool {
        self.is_dirty && self.running.is_none() && self.being_written(tree).is_none()
    }

    /// Takes the result of a build that read `reads`, and says whether it is news. If those are as
    /// before, the earlier build is the one that took the change in, and its report stands.
    pub fn conclude(&mut self, built: Built, reads: Vec<Read>, tree: &Tree) -> bool {
        let before = std::mem::replace(&mut self.reads, reads);
        let is_same = before.len() == self.reads.len()
            && before.iter().zip(&self.reads).all(|(old, new)| old.same_as(new));
        if is_same && self.report.is_some() && !self.was_stopped {
            return false;
        }
        let saved = tree.last_change.filter(|_| !before.is_empty());
        let Built { report, release, sources, .. } = built;
        release.iter().for_each(|release| self.past.note(release.id(), !before.is_empty()));
        self.published = None;
        self.unpublished = release.map(|release| Unpublished {
            release,
            sources,
            is_stored: false,
            saved,
            setback: None,
        });
        self.report = Some(report.into());
        true
    }

    pub fn begin_term(&mut self) {
        self.past.begin_term();
        let newest = self.unpublished.take().or(self.published.take());
        self.unpublished =
            newest.map(|new| Unpublished { is_stored: false, saved: None, setback: None, ..new });
    }

    fn fails_cases(&self) -> bool {
        self.report.as_ref().is_some_and(|report| !report.case_errors.is_empty())
    }

    /// When its release may be published, if nothing but time stands in the way.
    pub fn publishable_at(&self, tree: &Tree, now: Instant) -> Option<Instant> {
        let setback = &self.unpublished.as_ref()?.setback;
        let is_held = self.fails_cases() || self.is_behind() || self.being_written(tree).is_some();
        (!is_held).then(|| setback.as_ref().map_or(now, |setback| setback.until))
    }

    pub fn standing(&self, tree: &Tree) -> Standing {
        let held = match (self.being_written(tree), &self.unpublished) {
            (Some(path), _) => format!("{} is still being written", path.display()),
            _ if self.running.is_some() => "it is being built".to_owned(),
            _ if self.is_dirty => "it waits for its turn to be built".to_owned(),
            (_, None) => String::new(),
            _ if self.fails_cases() => "its cases fail".to_owned(),
            (_, Some(Unpublished { setback: Some(setback), .. })) => setback.why.clone(),
            (_, Some(_)) => "the directories have not settled".to_owned(),
        };
        let building = self.running.as_ref().map(|build| build.job.meter().clone());
        Standing { report: self.report.clone(), held, building }
    }
}
