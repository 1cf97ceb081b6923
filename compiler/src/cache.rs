//! One layer's result, and how it is kept.

use std::sync::Arc;

use p3_tables::{Digest, Layer};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::finding::{Finding, Site};
use crate::input::{LayerInput, Reads};
use crate::prove::Proof;
use crate::prove::examine::Examined;
use crate::syntax::ast::Span;
use crate::{check, lower, typed};

/// Keeps typed trees and tables between builds and between specs.
///
/// It may forget anything, at the cost of a rebuild, but must never return other bytes than it
/// was given.
pub trait LayerCache: Sync {
    /// What was last put under `key`.
    fn get(&self, key: Digest) -> Option<Vec<u8>>;
    /// Keeps `value` under `key`.
    fn put(&self, key: Digest, value: &[u8]);
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data always encodes")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// For each cell and each of its rows, the branches that were taken to get there.
pub(crate) type Trails = [Vec<Vec<Site>>; 3];

#[derive(Debug)]
pub(crate) struct Compiled {
    pub key: Digest,
    pub summary: Summary,
    /// Proved equal to the typed tree. `None` if it has an error, or uses something that has.
    pub tables: Option<Arc<Layer>>,
    /// The typed tree. Few builds are asked for it, so it stays encoded, as do the [`Trails`].
    typed: Vec<u8>,
    pub trails: Vec<u8>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub reads: Reads,
    pub findings: Vec<Finding>,
    pub examined: Examined,
}

/// Shrinks the tables that lowering gave, and proves that they do what `typed` says.
pub(crate) fn shrink_and_prove(
    typed: &typed::Layer,
    (mut layer, mut trails): (Layer, Trails),
    name: Span,
) -> Result<(Layer, Trails, Examined), Box<Finding>> {
    let mut proof = Proof::new(typed);
    loop {
        let runs = proof.run(layer.tables());
        let Some(smaller) = lower::shrink(layer.tables(), &mut trails, &proof.live_rows(&runs))
        else {
            proof.validate(&runs, name)?;
            return Ok((layer, trails, proof.examine_alone()));
        };
        layer = lower::checked(smaller, name)?;
    }
}

impl Compiled {
    pub fn new(key: Digest, input: &LayerInput<'_>) -> Self {
        let (typed, mut findings) = check::layer::check(input);
        let name = input.body.name.span;
        let proved = typed.as_ref().and_then(|typed| {
            let lowered = lower::lower(typed, name, &mut findings)?;
            shrink_and_prove(typed, lowered, name).map_err(|finding| findings.push(*finding)).ok()
        });
        let (tables, trails, examined) = match proved {
            Some((tables, trails, examined)) => (Some(tables), Some(trails), examined),
            None => Default::default(),
        };
        Self {
            key,
            summary: Summary { reads: input.reads.clone(), findings, examined },
            tables: tables.map(Arc::new),
            typed: typed.as_ref().map(encode).unwrap_or_default(),
            trails: trails.as_ref().map(encode).unwrap_or_default(),
        }
    }

    pub fn typed(&self) -> Option<typed::Layer> {
        decode(&self.typed)
    }

    pub fn store(&self, cache: &dyn LayerCache) {
        let tables = self.tables.as_ref().map_or(&[][..], |tables| tables.encoded());
        let mut value = encode(&(&self.summary, tables.len(), self.typed.len()));
        [tables, &self.typed, &self.trails].iter().for_each(|part| value.extend_from_slice(part));
        cache.put(self.key, &value);
    }

    pub fn load(key: Digest, cache: &dyn LayerCache) -> Option<Self> {
        let value = cache.get(key)?;
        let ((summary, tables, typed), rest): ((Summary, _, _), _) =
            postcard::take_from_bytes(&value).ok()?;
        let (tables, rest) = rest.split_at_checked(tables)?;
        let (typed, trails) = rest.split_at_checked(typed)?;
        let tables = match tables {
            [] => None,
            encoded => Some(Arc::new(Layer::decode(encoded.to_vec()).ok()?)),
        };
        (summary.reads.key() == key).then(|| Self {
            key,
            summary,
            tables,
            typed: typed.into(),
            trails: trails.into(),
        })
    }
}
