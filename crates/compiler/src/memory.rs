//! Finds each layer's result in the last build or in the cache, and has the others compiled.

use std::sync::Arc;

use p3_tables::Digest;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::cache::LayerCache;
use crate::codec::{decode, encode};
use crate::compiled::Compiled;
use crate::input::Reads;
use crate::syntax::ast::Name;
use crate::{LayerOutcome, LayerReport};

/// A layer that a build wants.
pub(crate) struct Wanted<'a> {
    pub name: &'a str,
    pub reads: &'a Reads,
    /// Whether part of it is missing for a syntax error, so that it is never cached.
    pub broken: bool,
}

/// Where a build keeps its layers.
#[derive(Clone, Copy)]
pub(crate) struct Keeping<'a> {
    cache: Option<&'a dyn LayerCache>,
    /// Under this key stand the layers of the spec's last build, so that after a restart the first build
    /// can still say what changed.
    pub history: Digest,
}

impl<'a> Keeping<'a> {
    pub fn new(root: &str, cache: Option<&'a dyn LayerCache>) -> Self {
        Self { cache, history: Digest::of(format!("last build of {root}").as_bytes()) }
    }
}

/// Each layer's last result. They outlast a build that fails before it gets to them.
#[derive(Debug, Default)]
pub(crate) struct Memory(FxHashMap<Name, Arc<Compiled>>);

impl Memory {
    /// The result for each of `wanted`. `compile` is given the place and the key of each that is not known.
    pub fn obtain(
        &mut self,
        wanted: &[Wanted<'_>],
        Keeping { cache, history }: Keeping<'_>,
        compile: impl Fn(usize, Digest) -> Compiled + Sync,
    ) -> (Vec<Arc<Compiled>>, Vec<LayerReport>) {
        if let Some(cache) = cache.filter(|_| self.0.is_empty()) {
            let last: Vec<(Name, Digest)> =
                cache.get(history).and_then(|v| decode(&v)).unwrap_or_default();
            let load = |(name, key)| Some((name, Arc::new(Compiled::load(key, cache)?)));
            self.0 = last.into_par_iter().filter_map(load).collect();
        }
        let keys: Vec<Digest> = wanted.iter().map(|layer| layer.reads.key()).collect();
        let last = |place: usize| self.0.get(wanted[place].name);
        let unchanged = |place: usize| {
            last(place).filter(|last| last.key == keys[place] && !wanted[place].broken)
        };

        // Copies of a layer mostly share a key, and are then found or compiled once.
        let mut needed: FxHashMap<Digest, usize> = FxHashMap::default();
        for place in (0..wanted.len()).filter(|&place| unchanged(place).is_none()) {
            needed.entry(keys[place]).or_insert(place);
        }
        let obtain = |(key, place): (Digest, usize)| {
            let cache = if wanted[place].broken { None } else { cache };
            if let Some(found) = cache.and_then(|cache| Compiled::load(key, cache)) {
                return (key, (Arc::new(found), LayerOutcome::Cached));
            }
            let compiled = compile(place, key);
            cache.into_iter().for_each(|cache| compiled.store(cache));
            (key, (Arc::new(compiled), LayerOutcome::Compiled))
        };
        let obtained: FxHashMap<_, _> =
            Vec::from_iter(needed).into_par_iter().map(obtain).collect();

        let report = |(place, layer): (usize, &Wanted<'_>)| {
            let (compiled, result) = match unchanged(place) {
                Some(last) => (last.clone(), LayerOutcome::Cached),
                None => obtained[&keys[place]].clone(),
            };
            let reason = match (result, last(place)) {
                _ if unchanged(place).is_some() => "unchanged".to_owned(),
                (LayerOutcome::Cached, _) => "built before".to_owned(),
                (_, Some(last)) if last.key != keys[place] => {
                    layer.reads.change_since(&last.summary.reads)
                }
                (_, Some(_)) => "the spec has errors".to_owned(),
                (_, None) => "first build".to_owned(),
            };
            (compiled, LayerReport::new(layer.name, result, reason))
        };
        wanted.iter().enumerate().map(report).unzip()
    }

    /// Makes `layers`, which were obtained for `wanted`, the last build's.
    pub fn remember(
        &mut self,
        wanted: &[Wanted<'_>],
        layers: &[Arc<Compiled>],
        Keeping { cache, history }: Keeping<'_>,
    ) {
        let mut before = std::mem::take(&mut self.0);
        let mut changed = before.len() != layers.len();
        for (layer, compiled) in wanted.iter().zip(layers) {
            let last = before.remove(layer.name);
            changed |= last.as_ref().is_none_or(|last| last.key != compiled.key);
            let newest = if layer.broken { last } else { Some(compiled.clone()) };
            self.0.extend(newest.map(|compiled| (layer.name.into(), compiled)));
        }
        if let Some(cache) = cache.filter(|_| changed) {
            let keys: Vec<_> = self.0.iter().map(|(name, layer)| (name, layer.key)).collect();
            cache.put(history, &encode(&keys));
        }
    }
}
