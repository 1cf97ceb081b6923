//! A checked layer, the unit that is cached, stored and sent.

use std::collections::BTreeSet;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::extension::ExtendedTables;
use crate::model::{Cell, HeadIndex, LayerTables, Source};
use crate::{Bytes, Digest, ImageError, InvalidTables, validate};

/// The format of a layer with no [addition](crate::extension).
const PLAIN: u32 = 1;
/// The format of a layer that has one. Format 2 changed only manifests.
const EXTENDED: u32 = 3;

/// One layer's tables, known to be valid, with their encoding and its hash.
#[derive(Debug)]
pub struct Layer {
    tables: ExtendedTables,
    version: u32,
    reasons: Vec<String>,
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
        Self::extended(tables.into())
    }

    /// Checks `tables` and their extensions.
    pub fn extended(tables: ExtendedTables) -> Result<Self, InvalidTables> {
        validate::layer(&tables)?;
        let encoded = match version_for(&tables) {
            PLAIN => encode(PLAIN, &tables.plain),
            version => encode(version, &tables),
        };
        Ok(Self::of(tables, encoded))
    }

    /// Reads and checks what [`Layer::encoded`] gave.
    pub fn decode(encoded: Vec<u8>) -> Result<Self, ImageError> {
        let (version, body) = version(&encoded, "layer")?;
        let tables = match version {
            PLAIN => decode::<LayerTables>(body, "layer")?.into(),
            EXTENDED => decode(body, "layer")?,
            other => return Err(ImageError::Version(other)),
        };
        validate::layer(&tables)?;
        validate::require(version == version_for(&tables), "the layer is in the wrong format")?;
        Ok(Self::of(tables, encoded))
    }

    fn of(tables: ExtendedTables, encoded: Vec<u8>) -> Self {
        let reasons: BTreeSet<&str> = tables.reasons().collect();
        let reasons = reasons.into_iter().map(str::to_owned).collect();
        Self {
            digest: Digest::of(&encoded),
            version: version_for(&tables),
            reasons,
            tables,
            encoded,
        }
    }

    /// The tables that format 1 has. They are all that the layer does unless it has an
    /// [addition](ExtendedTables::addition).
    pub fn tables(&self) -> &LayerTables {
        &self.tables.plain
    }

    /// The tables with their extensions.
    pub fn extended_tables(&self) -> &ExtendedTables {
        &self.tables
    }

    /// The reasons for which it may reject a packet, sorted.
    pub fn reasons(&self) -> &[String] {
        &self.reasons
    }

    pub(crate) fn version(&self) -> u32 {
        self.version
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

fn version_for(tables: &ExtendedTables) -> u32 {
    if tables.addition().is_some() { EXTENDED } else { PLAIN }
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
