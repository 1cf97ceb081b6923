//! How a compiled layer is kept between builds.

use std::sync::Arc;

use p3_tables::{Digest, Layer};

use crate::codec::encode;
use crate::compiled::{Compiled, Summary};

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

impl Compiled {
    /// Puts the layer in `cache`: its summary and two lengths, then its three encoded parts.
    pub fn store(&self, cache: &dyn LayerCache) {
        let tables = self.tables.as_ref().map_or(&[][..], |tables| tables.encoded());
        let mut value = encode(&(&self.summary, tables.len(), self.typed.len()));
        [tables, &self.typed, &self.trails].iter().for_each(|part| value.extend_from_slice(part));
        cache.put(self.key, &value);
    }

    /// The layer that `cache` has under `key`; `None` if it has none, or one that is damaged.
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
