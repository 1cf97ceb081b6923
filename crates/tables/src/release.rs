//! The link step: layers and a manifest become a release.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::model::{Cell, HeadIndex};
use crate::validate::{at_most, require};
use crate::{
    Annex, Digest, Format, HeadRegister, HeaderId, InvalidTables, Key, Layer, Manifest, Parsed,
    ReleaseId, limits,
};

/// The link type of Ethernet, in captures.
const ETHERNET: u16 = 1;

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
    annex: Annex,
    encoded_manifest: Vec<u8>,
    reasons: Vec<String>,
    layers: Vec<Arc<Layer>>,
    ids: HashMap<String, HeaderId>,
    /// For each header, the layers that take it, in order.
    takers: Vec<Vec<(usize, HeadIndex)>>,
}

impl Release {
    /// Links the layers that `manifest` names, given in its order. It reads no rows, so it costs
    /// the same however large the tables are.
    pub fn link(manifest: Manifest, layers: Vec<Arc<Layer>>) -> Result<Self, InvalidTables> {
        Self::link_with(manifest, Annex::default(), layers)
    }

    /// As [`link`](Self::link), with link types and formats.
    pub fn link_with(
        manifest: Manifest,
        annex: Annex,
        layers: Vec<Arc<Layer>>,
    ) -> Result<Self, InvalidTables> {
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
        annex.check(&manifest, &layers)?;
        let reasons: BTreeSet<&String> = layers.iter().flat_map(|layer| layer.reasons()).collect();
        at_most(reasons.len(), limits::REASONS, "reasons for rejecting")?;
        let reasons = reasons.into_iter().cloned().collect();
        let encoded_manifest = manifest.encode(manifest.version(&annex, &layers), &annex);
        let id = ReleaseId(Digest::of(&encoded_manifest));
        Ok(Self { id, manifest, annex, encoded_manifest, reasons, layers, ids, takers })
    }

    /// The hash of the content.
    pub fn id(&self) -> ReleaseId {
        self.id
    }

    /// The names, and the layers' hashes.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The format in which it is stored and sent: the oldest that can hold its tables.
    pub fn version(&self) -> u32 {
        self.manifest.version(&self.annex, &self.layers)
    }

    /// Its link types and formats.
    pub fn annex(&self) -> &Annex {
        &self.annex
    }

    /// How a register is shown; `None` if there is no such register.
    pub fn format(&self, shown: HeadRegister) -> Option<Format> {
        let formats = &self.annex.formats;
        if let Ok(place) = formats.binary_search_by_key(&shown, |(register, _)| *register) {
            return Some(formats[place].1);
        }
        let (_, register) =
            self.layers.get(shown.layer)?.tables().registers().nth(shown.register)?;
        Some(Format::default_for(register.bits.width))
    }

    /// The reasons for which it may reject a packet, sorted.
    pub fn reasons(&self) -> &[String] {
        &self.reasons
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

    /// The header that a captured packet of this link type starts with, if the spec says.
    pub fn start_for(&self, link_type: u16) -> Option<HeaderId> {
        match self.annex.links.iter().find(|(known, _)| *known == link_type) {
            Some((_, protocol)) => self.header_id(protocol),
            None if link_type == ETHERNET => self.start(),
            None => None,
        }
    }

    /// Each header that a packet may start with: the usual [`start`](Self::start), then those of
    /// the link types.
    pub fn starts(&self) -> Vec<HeaderId> {
        let mut starts = Vec::from_iter(self.start());
        for header in self.annex.links.iter().filter_map(|(_, name)| self.header_id(name)) {
            if !starts.contains(&header) {
                starts.push(header);
            }
        }
        starts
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
