//! One spec's builds: what the last one read, and what came of it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use p3_compiler::{
    Code, Compiler, Diagnostic, LayerCache, Place, Severity, SourceError, SourceFile, Sources,
};
use p3_proto::v1;
use p3_store::{Cache, StoredSource};
use p3_tables::{Digest, Release};
use p3_verify::{Cases, cases_path};

use crate::convert;

struct Cached<'a>(&'a Cache);

impl LayerCache for Cached<'_> {
    fn get(&self, key: Digest) -> Option<Vec<u8>> {
        self.0.get(key)
    }

    fn put(&self, key: Digest, value: &[u8]) {
        self.0.put(key, value);
    }
}

/// What came of a build.
#[derive(Clone)]
pub struct Built {
    pub report: v1::BuildReport,
    pub release: Option<Arc<Release>>,
    pub sources: Vec<StoredSource>,
    pub cache_keys: Vec<Digest>,
}

impl Built {
    /// Builds the file `root`, which is meant to be a spec, and runs its cases.
    pub fn new(
        spec: &str,
        root: &str,
        compiler: &mut Compiler,
        sources: &dyn Sources,
        cache: &Cache,
    ) -> Self {
        let began = Instant::now();
        let build = compiler.build_cached(root, sources, &Cached(cache));
        let mut built = Self {
            report: convert::build(spec, &build, began.elapsed()),
            release: build.release().cloned(),
            sources: build
                .files()
                .iter()
                .map(|file| (file.name.clone(), file.bytes.clone()))
                .collect(),
            cache_keys: build.cache_keys().to_vec(),
        };
        if build.is_library() {
            built.fail(
                Code::Parameters,
                root,
                "this is no spec: it lacks `lreglen`, `creglen`, `pset` and `lset`".to_owned(),
            );
        }
        built.run_cases(&cases_path(root), sources);
        built
    }

    fn run_cases(&mut self, path: &str, sources: &dyn Sources) {
        let (Some(release), report) = (&self.release, &mut self.report) else { return };
        match sources.read(path).map(|file| Cases::read(&file).run(release)) {
            Ok(results) => {
                (report.cases_passed, report.cases_failed) =
                    (results.passed as u32, results.failed as u32);
                report.case_errors = results.errors.iter().map(convert::diagnostic).collect();
            }
            Err(SourceError::NotFound) => {}
            Err(why) => report.case_errors.push(file_error(
                Code::BadCase,
                path,
                format!("cannot read {path}: {why}"),
            )),
        }
    }

    /// Whether its release must not go to followers.
    pub fn fails_cases(&self) -> bool {
        !self.report.case_errors.is_empty()
    }

    /// Adds an error about a whole file.
    pub fn fail(&mut self, code: Code, file: &str, message: String) {
        self.report.diagnostics.insert(0, file_error(code, file, message));
        (self.report.ok, self.report.release, self.release) = (false, String::new(), None);
    }
}

/// The first error, in one short line.
pub fn first_error(diagnostics: &[v1::Diagnostic]) -> String {
    let first = diagnostics.iter().find(|found| found.severity() == v1::Severity::Error);
    first
        .map(|found| format!("{:.200}:{}: {:.300}", found.file, found.line, found.message))
        .unwrap_or_default()
}

pub fn file_error(code: Code, file: &str, message: String) -> v1::Diagnostic {
    convert::diagnostic(&Diagnostic::new(Severity::Error, code, message, Place::new(file, 1, 1)))
}

/// Differs once a file is replaced, or written in a later tick of the system's coarse clock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp(Option<[i64; 5]>);

impl Stamp {
    pub fn of(path: &str) -> Self {
        Self(fs::metadata(path).ok().map(|file| {
            [
                file.dev() as i64,
                file.ino() as i64,
                file.size() as i64,
                file.ctime(),
                file.ctime_nsec(),
            ]
        }))
    }
}

/// A file that a build asked for, and what it got.
pub struct Read {
    name: String,
    /// From before the reading, so that a write during it shows later.
    stamp: Stamp,
    outcome: Result<SourceFile, SourceError>,
}

impl Read {
    pub fn real_path(&self) -> Option<&Path> {
        self.outcome.as_ref().ok().map(|file| Path::new(&file.identity))
    }

    pub fn is_stale(&self) -> bool {
        Stamp::of(&self.name) != self.stamp
    }

    /// Whether it got what `other` got. A swapped link may lead to the same bytes elsewhere.
    pub fn same_as(&self, other: &Self) -> bool {
        self.name == other.name
            && self.outcome.as_ref().map(|file| &file.bytes)
                == other.outcome.as_ref().map(|file| &file.bytes)
    }
}

/// Sources that note what is asked of them.
pub struct Recording<'a> {
    sources: &'a dyn Sources,
    reads: Mutex<Vec<Read>>,
}

impl<'a> Recording<'a> {
    pub fn new(sources: &'a dyn Sources) -> Self {
        Self { sources, reads: Mutex::default() }
    }

    pub fn finish(self) -> Vec<Read> {
        self.reads.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sources for Recording<'_> {
    fn read(&self, name: &str) -> Result<SourceFile, SourceError> {
        let mut reads = self.reads.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = reads.iter().find(|read| read.name == name) {
            return known.outcome.clone();
        }
        let (stamp, outcome) = (Stamp::of(name), self.sources.read(name));
        reads.push(Read { name: name.to_owned(), stamp, outcome: outcome.clone() });
        outcome
    }
}
