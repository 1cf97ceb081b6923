//! A checked layer, the unit that is cached, stored and sent.

use std::collections::BTreeSet;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::model::{Cell, HeadIndex, LayerTables, Source};
use crate::{Bytes, Digest, ImageError, InvalidTables, validate};

/// The only format of layers so far.
const LAYER_VERSION: u32 = 1;

/// One layer's tables, known to be valid, with their encoding and its hash.
#[derive(Debug)]
pub struct Layer {
    tables: LayerTables,
    encoded: Vec<u8>,
    digest: Digest,
}

/// The bytes that one cell's rows match on, in rising order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Key {
    /// Bytes of the previous layer's registers, from the least significant.
    pub previous: Vec<Bytes>,
    /// Bytes of the packet, from the layer's first.
    pub packet: Vec<Bytes>,
}

impl Layer {
    /// Checks `tables`.
    pub fn new(tables: LayerTables) -> Result<Self, InvalidTables> {
        validate::layer(&tables)?;
        let encoded = encode(LAYER_VERSION, &tables);
        Ok(Self { digest: Digest::of(&encoded), tables, encoded })
    }

    /// Reads and checks what [`Layer::encoded`] gave.
    pub fn decode(encoded: Vec<u8>) -> Result<Self, ImageError> {
        let tables = match version(&encoded, "layer")? {
            (LAYER_VERSION, body) => decode(body, "layer")?,
            (other, _) => return Err(ImageError::Version(other)),
        };
        validate::layer(&tables)?;
        Ok(Self { digest: Digest::of(&encoded), tables, encoded })
    }

    /// The tables.
    pub fn tables(&self) -> &LayerTables {
        &self.tables
    }

    /// The layer as bytes.
    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// The hash of [`Layer::encoded`].
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The bytes that `cell` matches on when `head` arrives.
    pub fn key(&self, cell: Cell, head: HeadIndex) -> Key {
        let (_, rows) = self.tables.rows(cell, head);
        let bytes = |source: Source| {
            let segments = rows.iter().flat_map(|row| &row.tests).map(|test| test.segment);
            let set: BTreeSet<u32> = segments
                .filter(|segment| segment.source == source)
                .flat_map(|segment| segment.offset.0 / 8..segment.end().bytes_up().0)
                .collect();
            set.into_iter().map(Bytes).collect()
        };
        Key { previous: bytes(Source::Previous), packet: bytes(Source::Packet) }
    }
}

/// Layers and manifests are stored and sent apart from images, so each carries the version too.
pub(crate) fn encode(version: u32, value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(&(version, value)).expect("plain data always encodes")
}

/// The version that [`encode`] wrote, and what follows it.
pub(crate) fn version<'a>(
    bytes: &'a [u8],
    part: &'static str,
) -> Result<(u32, &'a [u8]), ImageError> {
    postcard::take_from_bytes(bytes).or(Err(ImageError::Undecodable(part)))
}

pub(crate) fn decode<T: DeserializeOwned>(
    bytes: &[u8],
    part: &'static str,
) -> Result<T, ImageError> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(ImageError::Undecodable(part)),
    }
}
