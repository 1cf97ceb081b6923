//! One build of one spec, watched or sent, and what came of it.

use std::sync::Arc;
use std::time::Instant;

use p3_budget::Stopped;
use p3_compiler::{Code, Compiler, Diagnostic, LayerCache, Place, Severity, SourceError, Sources};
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
#[derive(Default)]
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
        if cache.needs_trim() {
            cache.trim();
        }
        built
    }

    /// What stands for a build that was stopped before its end.
    pub fn stopped(spec: &str, root: &str, why: &Stopped) -> Self {
        let flag = match why {
            Stopped::OutOfTime(_) => "; `p3d --build-time` sets it",
            Stopped::OutOfMemory(_) => "; `p3d --build-memory` sets it",
            Stopped::Cancelled | Stopped::Failed(_) => "",
        };
        let mut built = Self::default();
        built.report.spec = spec.to_owned();
        built.fail(Code::Limit, root, format!("the build {why}{flag}"));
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
