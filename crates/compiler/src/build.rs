//! Drives a build: finds each layer in the cache or compiles it, then links.

use std::sync::Arc;

use p3_tables::model::{Cell, Register};
use p3_tables::{Annex, Digest, Manifest, Release};
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::cache::LayerCache;
use crate::codec::{decode, encode};
use crate::compile::compile;
use crate::compiled::{BuiltLayer, Compiled};
use crate::finding::Site;
use crate::input::LayerInput;
use crate::load::{ChunkMemo, Loaded};
use crate::reach::{self, Contexts};
use crate::report::Report;
use crate::spec::Spec;
use crate::syntax::ast::Name;
use crate::{
    Code, Diagnostic, Lints, Place, Program, Severity, SourceFile, Sources, secrets, show,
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
    /// Each layer's last result. They outlast a build that fails before it gets to them.
    layers: FxHashMap<Name, Arc<Compiled>>,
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
        let mut loaded = Loaded::new(root, sources, &self.chunks);
        let chunks = std::mem::take(&mut loaded.chunks);
        let mut report = Report::new(&loaded, &self.lints);
        let spec = Spec::new(&loaded, &mut report);
        // Under this key stand the layers of this spec's last build, so that after a restart the
        // first build can still say what changed.
        let history = Digest::of(format!("last build of {root}").as_bytes());
        if let Some(cache) = cache.filter(|_| self.layers.is_empty()) {
            let last: Vec<(Name, Digest)> =
                cache.get(history).and_then(|v| decode(&v)).unwrap_or_default();
            let load = |(name, key)| Some((name, Arc::new(Compiled::load(key, cache)?)));
            self.layers = last.into_par_iter().filter_map(load).collect();
        }
        let (layers, reports): (Vec<_>, Vec<_>) = self.layers(&spec, cache).into_iter().unzip();
        for (place, layer) in layers.iter().enumerate() {
            layer.report(&spec, place, &mut report);
        }
        if !spec.guessed {
            secrets::check(&spec, &layers, &mut report);
            if layers.iter().all(|layer| layer.compiled.tables.is_some()) && !report.is_broken() {
                reach::warn(&spec, &layers, &mut self.contexts, &mut report);
            }
        }
        let release = (!spec.guessed && !report.has_errors()).then(|| link(&spec, &layers));
        let release = release.and_then(|linked| {
            let failure = |error: p3_tables::InvalidTables| {
                report.push(Diagnostic::new(
                    Severity::Error,
                    Code::NoTable,
                    error.to_string(),
                    Place::new(root, 1, 1),
                ));
            };
            linked.map(Arc::new).map_err(failure).ok()
        });
        if !spec.guessed {
            self.chunks = chunks;
            self.remember(&spec, &layers, history, cache);
        }
        let cache_keys = layers.iter().map(|layer| layer.compiled.key).chain([history]).collect();
        let (is_library, diagnostics) = (spec.is_library, report.finish());
        let is_library = is_library && !loaded.files.is_empty();
        Build { is_library, diagnostics, reports, release, layers, cache_keys, files: loaded.files }
    }

    fn layers(
        &self,
        spec: &Spec<'_>,
        cache: Option<&dyn LayerCache>,
    ) -> Vec<(BuiltLayer, LayerReport)> {
        let inputs: Vec<_> = (0..spec.layers.len()).map(|place| spec.input(place)).collect();
        let keys: Vec<Digest> = inputs.iter().map(|input| input.reads.key()).collect();
        let last = |place: usize| self.layers.get(&spec.layers[place].name);
        let unchanged = |place: usize| {
            last(place).filter(|last| last.key == keys[place] && !inputs[place].broken)
        };

        // Copies of a layer mostly share a key, and are then found or compiled once.
        let mut needed: FxHashMap<Digest, &LayerInput<'_>> = FxHashMap::default();
        for place in (0..inputs.len()).filter(|&place| unchanged(place).is_none()) {
            needed.entry(keys[place]).or_insert(&inputs[place]);
        }
        let obtain = |(key, input): (Digest, &LayerInput<'_>)| {
            let cache = if input.broken { None } else { cache };
            if let Some(found) = cache.and_then(|cache| Compiled::load(key, cache)) {
                return (key, (Arc::new(found), LayerOutcome::Cached));
            }
            let compiled = compile(key, input);
            cache.into_iter().for_each(|cache| compiled.store(cache));
            (key, (Arc::new(compiled), LayerOutcome::Compiled))
        };
        let obtained: FxHashMap<_, _> =
            Vec::from_iter(needed).into_par_iter().map(obtain).collect();

        let build = |(place, input): (usize, &LayerInput<'_>)| {
            let (compiled, result) = match unchanged(place) {
                Some(last) => (last.clone(), LayerOutcome::Cached),
                None => obtained[&keys[place]].clone(),
            };
            let reason = match (result, last(place)) {
                _ if unchanged(place).is_some() => "unchanged".to_owned(),
                (LayerOutcome::Cached, _) => "built before".to_owned(),
                (_, Some(last)) if last.key != keys[place] => {
                    input.reads.change_since(&last.summary.reads)
                }
                (_, Some(_)) => "the spec has errors".to_owned(),
                (_, None) => "first build".to_owned(),
            };
            let report = LayerReport::new(spec.layers[place].name.as_str(), result, reason);
            (BuiltLayer::new(spec, place, input, compiled), report)
        };
        inputs.iter().enumerate().map(build).collect()
    }

    fn remember(
        &mut self,
        spec: &Spec<'_>,
        layers: &[BuiltLayer],
        history: Digest,
        cache: Option<&dyn LayerCache>,
    ) {
        let mut before = std::mem::take(&mut self.layers);
        let mut changed = before.len() != layers.len();
        for (layer, built) in spec.layers.iter().zip(layers) {
            let last = before.remove(&layer.name);
            changed |= last.as_ref().is_none_or(|last| last.key != built.compiled.key);
            let newest = if built.broken { last } else { Some(built.compiled.clone()) };
            self.layers.extend(newest.map(|compiled| (layer.name.clone(), compiled)));
        }
        if let Some(cache) = cache.filter(|_| changed) {
            let keys: Vec<_> = self.layers.iter().map(|(name, layer)| (name, layer.key)).collect();
            cache.put(history, &encode(&keys));
        }
    }
}

fn link(spec: &Spec<'_>, layers: &[BuiltLayer]) -> Result<Release, p3_tables::InvalidTables> {
    let tables: Vec<_> = layers.iter().filter_map(|layer| layer.compiled.tables.clone()).collect();
    let digest = |layer: &BuiltLayer| {
        layer.compiled.tables.as_ref().map_or(layer.compiled.key, |t| t.digest())
    };
    let input =
        |(name, bits): &(Name, _)| Some(Register { name: name.to_string(), bits: (*bits)? });
    let manifest = Manifest {
        register_file: spec.register_file,
        protocols: spec.pset.iter().map(|name| name.to_string()).collect(),
        inputs: spec.inputs.declared.iter().filter_map(input).collect(),
        layers: spec
            .layers
            .iter()
            .zip(layers)
            .map(|(l, built)| (l.name.to_string(), digest(built)))
            .collect(),
        secrets: secrets::names(spec),
    };
    let mut annex = Annex::default();
    annex.links =
        spec.links.iter().map(|(link_type, header)| (*link_type, header.to_string())).collect();
    let models = layers.iter().map(|layer| &layer.compiled.summary.models);
    annex.formats = show::formats(tables.iter().map(|layer| layer.tables()).zip(models));
    Release::link_with(manifest, annex, tables)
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
        let source = |site: &Site| Some(layer.origin(*site)?.place(site.span));
        trails[cell.index()].iter().map(|trail| trail.iter().filter_map(source).collect()).collect()
    }
}
