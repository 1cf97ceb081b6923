//! All of a release but its layers' tables, and the formats in which that is written.
//!
//! A release has the oldest format that can hold its tables, so that old devices take all that
//! they can run:
//!
//! | Format | When | After the version |
//! | --- | --- | --- |
//! | 1 | | the [`Manifest`] |
//! | 2 | it has secrets | also the secrets |
//! | 3 | a layer has an [addition](crate::extension) | also the [`Annex`] |
//! | 4 | it was made from P4 | also the [`View`] |

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::{HeadIndex, Register};
use crate::validate::{self, at_most, require};
use crate::view::View;
use crate::{Bytes, Digest, Format, ImageError, InvalidTables, Layer, Release, layer, limits};

/// All of a release but its layers' tables, which it names by hash. Like the
/// [model](crate::model), it is closed, as its fields are its encoding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// The size of a cell's register file (`creglen`).
    pub register_file: Bytes,
    /// The protocols, in order of id.
    pub protocols: Vec<String>,
    /// The registers that the caller may set for the first layer.
    pub inputs: Vec<Register>,
    /// The pipeline: each layer's name and hash.
    pub layers: Vec<(String, Digest)>,
    /// The secret registers, as names of layer and register, sorted. They follow the other fields
    /// from format 2 on.
    #[serde(skip)]
    pub secrets: Vec<(String, String)>,
}

impl Manifest {
    /// Reads and checks what [`Release::encoded_manifest`] gave. This leaves out the [`Annex`] of
    /// format 3, which is part of the release's id; [`Unlinked`] keeps it.
    pub fn decode(bytes: &[u8]) -> Result<Self, ImageError> {
        Unlinked::decode(bytes).map(|unlinked| unlinked.manifest)
    }

    /// The oldest format that can hold it, `annex` and `layers`.
    pub(crate) fn version(&self, annex: &Annex, layers: &[Arc<Layer>]) -> u32 {
        let own = if annex.view.is_some() { 4 } else { 1 + u32::from(!self.secrets.is_empty()) };
        layers.iter().map(|layer| layer.version()).fold(own, u32::max)
    }

    pub(crate) fn encode(&self, version: u32, annex: &Annex) -> Vec<u8> {
        match version {
            1 => layer::encode(1, self),
            2 => layer::encode(2, &(self, &self.secrets)),
            3 => layer::encode(3, &(self, &self.secrets, annex)),
            _ => layer::encode(version, &(self, &self.secrets, annex, &annex.view)),
        }
    }

    pub(crate) fn check(&self) -> validate::Checked {
        require(self.secrets.is_sorted_by(|a, b| a < b), "the secrets are not in order")?;
        validate::register_file(self.register_file)?;
        at_most(self.protocols.len(), limits::PROTOCOLS, "protocols")?;
        at_most(self.layers.len(), limits::LAYERS, "layers")?;
        validate::names(&self.protocols)?;
        validate::names(self.layers.iter().map(|(name, _)| name))?;
        validate::names(self.inputs.iter().map(|input| &input.name))?;
        validate::registers(&self.inputs, Bytes(3 * self.register_file.0).bits()).map(drop)
    }
}

/// A register as one head of its layer leaves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HeadRegister {
    /// The layer's place in the pipeline.
    pub layer: usize,
    /// The head.
    pub head: HeadIndex,
    /// The register's place in [`LayerTables::registers`](crate::model::LayerTables::registers).
    pub register: usize,
}

impl HeadRegister {
    /// One from its parts.
    pub fn new(layer: usize, head: HeadIndex, register: usize) -> Self {
        Self { layer, head, register }
    }
}

/// What a release says about reading captures and showing results. Link types and formats change
/// no packet's result, so they are never the reason for a newer format: formats 1 and 2 leave them out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Annex {
    /// The protocol that each link type of a capture starts with, in order of link type.
    pub links: Vec<(u16, String)>,
    /// The registers that are not shown in their [default](Format::default_for), in order.
    pub formats: Vec<(HeadRegister, Format)>,
    /// How results are given in P4's names. It follows the other fields in format 4.
    #[doc(hidden)]
    #[serde(skip)]
    pub view: Option<View>,
}

impl Annex {
    pub(crate) fn check(&self, manifest: &Manifest, layers: &[Arc<Layer>]) -> validate::Checked {
        self.view.iter().try_for_each(|view| view.check(layers))?;
        // A view shows the packet's bytes, which could hold a secret.
        require(self.view.is_none() || manifest.secrets.is_empty(), "a view cannot keep secrets")?;
        require(self.links.is_sorted_by(|a, b| a.0 < b.0), "the link types are not in order")?;
        require(self.formats.is_sorted_by(|a, b| a.0 < b.0), "the formats are not in order")?;
        let is_known = |(_, protocol): &(u16, String)| manifest.protocols.contains(protocol);
        require(self.links.iter().all(is_known), "a link type starts with no protocol")?;
        let exists = |(shown, _): &(HeadRegister, Format)| {
            layers.get(shown.layer).map(|layer| layer.tables()).is_some_and(|tables| {
                shown.head.get() < tables.heads.len() && shown.register < tables.registers().count()
            })
        };
        require(self.formats.iter().all(exists), "a format is for no register")
    }
}

/// A manifest as it was stored or sent, waiting for its layers.
#[derive(Clone, Debug)]
pub struct Unlinked {
    version: u32,
    manifest: Manifest,
    annex: Annex,
}

impl Unlinked {
    /// Reads and checks what [`Release::encoded_manifest`] gave.
    pub fn decode(bytes: &[u8]) -> Result<Self, ImageError> {
        const PART: &str = "manifest";
        let (version, body) = layer::version(bytes, PART)?;
        let (plain, secrets, annex): (Manifest, _, _) = match version {
            1 => (layer::decode(body, PART)?, Vec::new(), Annex::default()),
            2 => layer::decode(body, PART)
                .map(|(plain, secrets)| (plain, secrets, Annex::default()))?,
            3 => layer::decode(body, PART)?,
            4 => layer::decode(body, PART)
                .map(|(plain, secrets, annex, view)| (plain, secrets, Annex { view, ..annex }))?,
            other => return Err(ImageError::Version(other)),
        };
        let manifest = Manifest { secrets, ..plain };
        manifest.check()?;
        // A padded encoding, or a newer format than is needed, would give one release two ids.
        if manifest.encode(version, &annex) != bytes || version == 2 && manifest.secrets.is_empty()
        {
            return Err(ImageError::Undecodable(PART));
        }
        Ok(Self { version, manifest, annex })
    }

    /// The names, and the hashes of the layers that it needs.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The release, given its layers in the manifest's order.
    pub fn link(self, layers: Vec<Arc<Layer>>) -> Result<Release, InvalidTables> {
        let release = Release::link_with(self.manifest, self.annex, layers)?;
        require(release.version() == self.version, "the manifest's format is not its layers'")?;
        Ok(release)
    }
}
