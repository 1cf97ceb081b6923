//! Drives a build: finds each layer in the cache or compiles it, then links.

use std::sync::Arc;

use p3_tables::model::{Cell, Register};
use p3_tables::{Annex, Digest, Manifest, Release};
use serde::Serialize;

use crate::cache::LayerCache;
use crate::compile::{compile, compile_checked};
use crate::compiled::{BuiltLayer, Compiled};
use crate::finding::{Finding, Site};
use crate::front::{CheckedLayer, CheckedSpec, FrontEnd, Reading, Sites};
use crate::input::{Dependency, Reads};
use crate::load::{ChunkMemo, Loaded};
use crate::memory::{Keeping, Memory, Wanted};
use crate::reach::{self, Contexts};
use crate::report::Report;
use crate::spec::Spec;
use crate::syntax::ast::Name;
use crate::{
    Code, Diagnostic, Level, Lints, Place, Program, Severity, SourceFile, Sources, secrets, show,
};

/// Whether a build had to compile a layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LayerOutcome {
    /// It did.
    Compiled,
    /// It had the result already.
    Cached,
}

/// What a build did about one layer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LayerReport {
    /// The layer.
    pub name: String,
    /// What was done.
    pub result: LayerOutcome,
    /// Why, such as "protocol udp changed".
    pub reason: String,
}

impl LayerReport {
    /// A report from its parts.
    pub fn new(name: impl Into<String>, result: LayerOutcome, reason: impl Into<String>) -> Self {
        Self { name: name.into(), result, reason: reason.into() }
    }
}

/// Builds one spec, again and again. It remembers the last build, and repeats only what changed.
#[derive(Debug, Default)]
pub struct Compiler {
    chunks: ChunkMemo,
    memory: Memory,
    front_end: Option<Arc<dyn FrontEnd>>,
    contexts: Contexts,
    lints: Lints,
}

impl Compiler {
    /// A compiler that remembers nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// As [`new`](Self::new), with levels for warnings. They overrule those at the top of a spec,
    /// and give way to those at a line.
    pub fn with_lints(lints: Lints) -> Self {
        Self { lints, ..Self::default() }
    }

    /// Itself, with another language's front end for the files that that takes.
    #[doc(hidden)]
    pub fn with_front_end(self, front_end: Arc<dyn FrontEnd>) -> Self {
        Self { front_end: Some(front_end), ..self }
    }

    /// Builds the file that `sources` calls `root`.
    pub fn build(&mut self, root: &str, sources: &dyn Sources) -> Build {
        p3_budget::run(|| self.run(root, sources, None))
    }

    /// As [`build`](Self::build), sharing layers with other builds through `cache`.
    pub fn build_cached(
        &mut self,
        root: &str,
        sources: &dyn Sources,
        cache: &dyn LayerCache,
    ) -> Build {
        p3_budget::run(|| self.run(root, sources, Some(cache)))
    }

    fn run(&mut self, root: &str, sources: &dyn Sources, cache: Option<&dyn LayerCache>) -> Build {
        let keeping = Keeping::new(root, cache);
        match self.front_end.as_ref().filter(|front_end| front_end.takes(root)) {
            Some(front_end) => self.run_checked(root, front_end.read(root, sources), keeping),
            None => self.run_p3(root, sources, keeping),
        }
    }

    fn run_p3(&mut self, root: &str, sources: &dyn Sources, keeping: Keeping<'_>) -> Build {
        let mut loaded = Loaded::new(root, sources, &self.chunks);
        let chunks = std::mem::take(&mut loaded.chunks);
        let mut report = Report::new(&loaded, &self.lints);
        let spec = Spec::new(&loaded, &mut report);
        let inputs: Vec<_> = (0..spec.layers.len()).map(|place| spec.input(place)).collect();
        let wanted = spec.layers.iter().zip(&inputs).map(|(layer, input)| Wanted {
            name: &layer.name,
            reads: &input.reads,
            broken: input.broken,
        });
        let wanted: Vec<_> = wanted.collect();
        let (compiled, reports) =
            self.memory.obtain(&wanted, keeping, |place, key| compile(key, &inputs[place]));
        let built =
            |place: usize| BuiltLayer::new(&spec, place, &inputs[place], compiled[place].clone());
        let layers: Vec<_> = (0..compiled.len()).map(built).collect();
        for (place, layer) in layers.iter().enumerate() {
            layer.report(&spec, place, &mut report);
        }
        if !spec.guessed {
            secrets::check(&spec, &layers, &mut report);
            if compiled.iter().all(|layer| layer.tables.is_some()) && !report.is_broken() {
                reach::warn(&spec, &layers, &mut self.contexts, &mut report);
            }
        }
        let release = (!spec.guessed && !report.has_errors())
            .then(|| link(root, manifest(&spec, &compiled), &wanted, &compiled));
        let release = release.and_then(|linked| linked.map_err(|error| report.push(*error)).ok());
        if !spec.guessed {
            self.chunks = chunks;
            self.memory.remember(&wanted, &compiled, keeping);
        }
        let (is_library, diagnostics) =
            (spec.is_library && !loaded.files.is_empty(), report.finish());
        let cache_keys = cache_keys(&compiled, keeping);
        Build { is_library, diagnostics, reports, release, layers, cache_keys, files: loaded.files }
    }

    /// Builds what another front end has read.
    fn run_checked(
        &mut self,
        root: &str,
        Reading { files, diagnostics, checked }: Reading,
        keeping: Keeping<'_>,
    ) -> Build {
        let diagnostics =
            diagnostics.into_iter().filter_map(|found| self.at_its_level(found)).collect();
        let (reports, layers) = Default::default();
        let mut build = Build {
            is_library: false,
            diagnostics,
            reports,
            release: None,
            layers,
            cache_keys: Vec::new(),
            files,
        };
        let Some(CheckedSpec { register_file, protocols, inputs, layers, view }) = checked else {
            return build;
        };
        let reads_of = |layer: &CheckedLayer| {
            let mut reads = Reads::new();
            reads.add(Dependency::Checked, &layer.typed);
            reads
        };
        let reads: Vec<Reads> = layers.iter().map(reads_of).collect();
        let wanted: Vec<_> = layers
            .iter()
            .zip(&reads)
            .map(|(layer, reads)| Wanted { name: &layer.name, reads, broken: false })
            .collect();
        let compile = |place: usize, key| {
            compile_checked(
                (key, &reads[place]),
                Some(&layers[place].typed),
                Vec::new(),
                Sites::nth(0),
            )
        };
        let compiled;
        (compiled, build.reports) = self.memory.obtain(&wanted, keeping, compile);
        self.memory.remember(&wanted, &compiled, keeping);
        for (layer, compiled) in layers.iter().zip(&compiled) {
            // Their help is in P3's terms, and is left out.
            build.diagnostics.extend(compiled.summary.findings.iter().filter_map(
                |Finding { code, site, message, .. }| {
                    Some(Diagnostic::new(code.severity(), code, message, layer.sites.place(*site)?))
                },
            ));
        }
        if !build.diagnostics.iter().any(Diagnostic::is_error) {
            let manifest = Manifest {
                register_file,
                protocols,
                inputs,
                layers: Vec::new(),
                secrets: Vec::new(),
            };
            let mut annex = Annex::default();
            annex.view = Some(view);
            build.release = link(root, (manifest, annex), &wanted, &compiled)
                .map_err(|error| build.diagnostics.push(*error))
                .ok();
        }
        build.cache_keys = cache_keys(&compiled, keeping);
        build.layers = layers
            .into_iter()
            .zip(compiled)
            .map(|(layer, compiled)| BuiltLayer::of_sites(layer.sites, compiled))
            .collect();
        build
    }

    /// `found` at the level that the lints give its code; `None` if they hide it.
    fn at_its_level(&self, found: Diagnostic) -> Option<Diagnostic> {
        match Code::find(&found.code)
            .filter(|_| !found.is_error())
            .map(|code| self.lints.apply(code, Level::Warn))
        {
            Some(Level::Allow) => None,
            Some(Level::Deny) => Some(Diagnostic { severity: Severity::Error, ..found }),
            Some(Level::Warn) | None => Some(found),
        }
    }
}

fn cache_keys(layers: &[Arc<Compiled>], keeping: Keeping<'_>) -> Vec<Digest> {
    layers.iter().map(|layer| layer.key).chain([keeping.history]).collect()
}

/// A spec's manifest, with no layers yet, and its annex.
fn manifest(spec: &Spec<'_>, layers: &[Arc<Compiled>]) -> (Manifest, Annex) {
    let input =
        |(name, bits): &(Name, _)| Some(Register { name: name.to_string(), bits: (*bits)? });
    let manifest = Manifest {
        register_file: spec.register_file,
        protocols: spec.pset.iter().map(|name| name.to_string()).collect(),
        inputs: spec.inputs.declared.iter().filter_map(input).collect(),
        layers: Vec::new(),
        secrets: secrets::names(spec),
    };
    let mut annex = Annex::default();
    annex.links =
        spec.links.iter().map(|(link_type, header)| (*link_type, header.to_string())).collect();
    let tables = layers
        .iter()
        .filter_map(|layer| Some((layer.tables.as_ref()?.tables(), &layer.summary.models)));
    annex.formats = show::formats(tables);
    (manifest, annex)
}

/// Lists `layers` in the manifest, and links them. A failure is an error at the top of `root`.
fn link(
    root: &str,
    (mut manifest, annex): (Manifest, Annex),
    wanted: &[Wanted<'_>],
    layers: &[Arc<Compiled>],
) -> Result<Arc<Release>, Box<Diagnostic>> {
    let digest =
        |layer: &Compiled| layer.tables.as_ref().map_or(layer.key, |tables| tables.digest());
    manifest.layers = wanted
        .iter()
        .zip(layers)
        .map(|(own, layer)| (own.name.to_owned(), digest(layer)))
        .collect();
    let tables = layers.iter().filter_map(|layer| layer.tables.clone()).collect();
    Release::link_with(manifest, annex, tables).map(Arc::new).map_err(|error| {
        Diagnostic::new(Severity::Error, Code::NoTable, error.to_string(), Place::new(root, 1, 1))
            .into()
    })
}

/// What came of building a file.
#[derive(Debug)]
pub struct Build {
    is_library: bool,
    diagnostics: Vec<Diagnostic>,
    reports: Vec<LayerReport>,
    release: Option<Arc<Release>>,
    layers: Vec<BuiltLayer>,
    cache_keys: Vec<Digest>,
    files: Vec<SourceFile>,
}

impl Build {
    /// The tables, if the file is a spec with no errors.
    pub fn release(&self) -> Option<&Arc<Release>> {
        self.release.as_ref()
    }

    /// Whether the file has no `lset` and no other parameter. Its layers are checked only once imported.
    pub fn is_library(&self) -> bool {
        self.is_library
    }

    /// Errors and warnings, in order of file and line.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    /// What was done about each layer of `lset`.
    pub fn layers(&self) -> &[LayerReport] {
        &self.reports
    }

    /// The files that were read, the root first. Those of the built-in library are left out.
    pub fn files(&self) -> &[SourceFile] {
        &self.files
    }

    /// What a [`LayerCache`] must keep for the same build to compile nothing.
    pub fn cache_keys(&self) -> &[Digest] {
        &self.cache_keys
    }

    /// The typed tree, if there is a [release](Self::release).
    pub fn program(&self) -> Option<Program> {
        let manifest = self.release.as_ref()?.manifest();
        let layers = manifest.layers.iter().zip(&self.layers);
        let decoded =
            layers.map(|((name, _), built)| Some((name.clone(), built.compiled.typed()?)));
        let layers = p3_budget::run(|| decoded.collect::<Option<_>>())?;
        Some(Program {
            protocols: manifest.protocols.clone(),
            inputs: manifest.inputs.clone(),
            layers,
        })
    }

    /// For each row of a cell of the layer at `place`, the branches that lead to it.
    pub fn row_sources(&self, place: usize, cell: Cell) -> Vec<Vec<Place>> {
        let Some(layer) = self.layers.get(place) else { return Vec::new() };
        let trails = layer.compiled.trails();
        let source = |site: &Site| layer.place(*site);
        trails[cell.index()].iter().map(|trail| trail.iter().filter_map(source).collect()).collect()
    }
}
