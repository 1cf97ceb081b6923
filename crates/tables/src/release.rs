//! The link step: layers and a manifest become a release.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::{Cell, HeadIndex, Register};
use crate::validate::{self, at_most, require};
use crate::{
    Bytes, Digest, HeaderId, ImageError, InvalidTables, Key, Layer, Parsed, ReleaseId, layer,
    limits,
};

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
    /// in format 2.
    #[serde(skip)]
    pub secrets: Vec<(String, String)>,
}

impl Manifest {
    /// Reads and checks what [`Release::encoded_manifest`] gave.
    pub fn decode(bytes: &[u8]) -> Result<Self, ImageError> {
        let manifest = match layer::version(bytes, "manifest")? {
            (1, body) => layer::decode(body, "manifest")?,
            (2, body) => {
                let (plain, secrets): (Self, _) = layer::decode(body, "manifest")?;
                Self { secrets, ..plain }
            }
            (other, _) => return Err(ImageError::Version(other)),
        };
        manifest.check()?;
        if manifest.encode() != bytes {
            // A padded encoding would give one release two ids.
            return Err(ImageError::Undecodable("manifest"));
        }
        Ok(manifest)
    }

    /// The oldest format that can hold it.
    pub(crate) fn version(&self) -> u32 {
        if self.secrets.is_empty() { 1 } else { 2 }
    }

    fn encode(&self) -> Vec<u8> {
        match self.version() {
            1 => layer::encode(1, self),
            version => layer::encode(version, &(self, &self.secrets)),
        }
    }

    fn check(&self) -> validate::Checked {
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

/// A row of a next-key table: what the layer that takes a next header will match on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NextKey {
    /// The next header.
    pub header: HeaderId,
    /// The place of the layer that takes it; `None` if the parse ends first.
    pub layer: Option<usize>,
    /// The keys of that layer's cells A, B0 and B1.
    pub keys: [Key; 3],
}

/// A spec's linked tables, known to be valid, with the names needed to read results.
#[derive(Debug)]
pub struct Release {
    id: ReleaseId,
    manifest: Manifest,
    encoded_manifest: Vec<u8>,
    layers: Vec<Arc<Layer>>,
    ids: HashMap<String, HeaderId>,
    /// For each header, the layers that take it, in order.
    takers: Vec<Vec<(usize, HeadIndex)>>,
}

impl Release {
    /// Links the layers that `manifest` names, given in its order. It reads no rows, so it costs
    /// the same however large the tables are.
    pub fn link(manifest: Manifest, layers: Vec<Arc<Layer>>) -> Result<Self, InvalidTables> {
        manifest.check()?;
        require(manifest.layers.len() == layers.len(), "layers are missing")?;
        let ids: HashMap<_, _> =
            manifest.protocols.iter().cloned().zip((1..).filter_map(HeaderId::new)).collect();
        let mut takers = vec![Vec::new(); ids.len()];
        for (place, ((name, digest), layer)) in manifest.layers.iter().zip(&layers).enumerate() {
            let tables = layer.tables();
            let id = |protocol: &String| {
                let unknown = || InvalidTables::new(format!("`{protocol}` is not a protocol"));
                ids.get(protocol).copied().ok_or_else(unknown)
            };
            let mut link = || {
                require(layer.digest() == *digest, "its hash is not the manifest's")?;
                require(tables.register_file == manifest.register_file, "register sizes differ")?;
                for (index, head) in tables.indexed_heads() {
                    takers[id(&head.protocol)?.index()].push((place, index));
                }
                tables.next_headers.iter().try_for_each(|next| id(next).map(drop))
            };
            link().map_err(|error| error.within(format_args!("layer {name}")))?;
        }
        for (layer, register) in &manifest.secrets {
            let place = manifest.layers.iter().position(|(name, _)| name == layer);
            let cells = place.into_iter().flat_map(|place| &layers[place].tables().cells);
            if !cells.flat_map(|cell| &cell.registers).any(|found| found.name == *register) {
                let problem = format!("the secret {register:?} is no register of layer {layer:?}");
                return Err(InvalidTables::new(problem));
            }
        }
        let encoded_manifest = manifest.encode();
        let id = ReleaseId(Digest::of(&encoded_manifest));
        Ok(Self { id, manifest, encoded_manifest, layers, ids, takers })
    }

    /// The hash of the content.
    pub fn id(&self) -> ReleaseId {
        self.id
    }

    /// The names, and the layers' hashes.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The manifest as bytes. Their hash is the id.
    pub fn encoded_manifest(&self) -> &[u8] {
        &self.encoded_manifest
    }

    /// The layers, in the order of the pipeline.
    pub fn layers(&self) -> &[Arc<Layer>] {
        &self.layers
    }

    /// Takes the secret registers out of a result.
    pub fn hide_secrets(&self, parsed: &mut Parsed) {
        let secrets = &self.manifest.secrets;
        for layer in parsed.layers.iter_mut().filter(|_| !secrets.is_empty()) {
            layer.registers.retain(|(name, _)| {
                secrets.binary_search_by(|(l, r)| (l, r).cmp(&(&layer.layer, name))).is_err()
            });
        }
    }

    /// The id of the protocol with this name.
    pub fn header_id(&self, protocol: &str) -> Option<HeaderId> {
        self.ids.get(protocol).copied()
    }

    /// The name of the protocol with this id.
    pub fn header_name(&self, header: HeaderId) -> Option<&str> {
        self.manifest.protocols.get(header.index()).map(String::as_str)
    }

    /// The header that a parse starts with unless the caller names another.
    pub fn start(&self) -> Option<HeaderId> {
        let head = self.layers.iter().find_map(|layer| layer.tables().heads.first())?;
        self.header_id(&head.protocol)
    }

    /// The first layer at or after place `from` that has a head for `header`.
    pub fn taker(&self, header: HeaderId, from: usize) -> Option<(usize, HeadIndex)> {
        let takers = self.takers.get(header.index())?;
        takers.get(takers.partition_point(|&(place, _)| place < from)).copied()
    }

    /// The next-key table of the layer at `place`, in order of header. A header stands twice if
    /// a bypass can send it to two layers.
    pub fn next_keys(&self, place: usize) -> Vec<NextKey> {
        let Some(tables) = self.layers.get(place).map(|layer| layer.tables()) else {
            return Vec::new();
        };
        let mut routes: Vec<_> = (tables.cell(Cell::A).rows.iter())
            .filter_map(|row| {
                let header = self.header_id(&tables.next_headers[row.next?.get()])?;
                Some((header, row.bypass.resume(place).and_then(|from| self.taker(header, from))))
            })
            .collect();
        routes.sort_unstable();
        routes.dedup();
        let next_key = |(header, taker): (HeaderId, Option<(usize, HeadIndex)>)| NextKey {
            header,
            layer: taker.map(|(place, _)| place),
            keys: Cell::ALL.map(|cell| {
                taker.map(|(place, head)| self.layers[place].key(cell, head)).unwrap_or_default()
            }),
        };
        routes.into_iter().map(next_key).collect()
    }
}
