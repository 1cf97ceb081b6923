//! A release as the rows of one core's tables.

use std::sync::Arc;

use p3_tables::model::{Cell, HeadIndex, Row, Source};
use p3_tables::{Bits, Bytes, HeaderId, Key, Layer, Release};

use super::rows;
use crate::pipelined::entry::{CoreEntry, Layout};
use crate::{Geometry, Misfit, Usage, fit};

/// A header's id, which fits seven bits; 0 is none.
pub(crate) fn id_byte(header: Option<HeaderId>) -> u8 {
    header.map_or(0, HeaderId::get) as u8
}

/// A header that a stage takes.
#[derive(Debug)]
pub(crate) struct HeadRow {
    pub header: u8,
    pub size: Bytes,
    pub reach: Bytes,
    /// For each cell, the rows of its branch table up to this head's last.
    pub rows: [u8; 3],
    /// For each cell, where each byte of its key comes from.
    pub keys: [Vec<u8>; 3],
}

#[derive(Debug)]
pub(crate) struct BranchRow {
    pub header: u8,
    pub mask: Vec<u8>,
    pub value: Vec<u8>,
    /// From 1.
    pub entry: u8,
    pub next: u8,
    pub bypass: u8,
}

#[derive(Debug, Default)]
pub(crate) struct CellRows {
    pub branches: Vec<BranchRow>,
    /// Each entry's words, in groups: its constant, its moves, its comparisons and any lengths.
    pub entries: Vec<Vec<Vec<u32>>>,
}

#[derive(Debug, Default)]
pub(crate) struct Stage {
    pub heads: Vec<HeadRow>,
    pub cells: [CellRows; 3],
}

/// A release that fits a geometry, as that core's tables.
#[derive(Debug)]
pub struct Configuration {
    release: Arc<Release>,
    geometry: Geometry,
    usage: Vec<Usage>,
    /// One for each of the core's. Those past the release's last layer are empty.
    pub(crate) stages: Vec<Stage>,
}

impl Configuration {
    /// Fits `release` to `geometry`.
    pub fn fit(release: Arc<Release>, geometry: Geometry) -> Result<Self, Misfit> {
        let usage = fit::measure(&release, geometry)?;
        let register_file = release.manifest().register_file;
        let layers = release.layers()[..fit::staged(&release)].iter().enumerate();
        let mut stages: Vec<_> = layers
            .map(|(place, layer)| {
                let layout = Layout { geometry, register_file, is_first: place == 0 };
                Placer { release: &release, layer, layout }.stage()
            })
            .collect();
        stages.resize_with(geometry.stages, Stage::default);
        Ok(Self { release, geometry, usage, stages })
    }

    /// The release.
    pub fn release(&self) -> &Arc<Release> {
        &self.release
    }

    /// The geometry that it is for.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// What it uses of each resource, in the order of the pipeline.
    pub fn usage(&self) -> &[Usage] {
        &self.usage
    }
}

/// Makes the rows of a layer that is known to fit.
struct Placer<'a> {
    release: &'a Release,
    layer: &'a Layer,
    layout: Layout,
}

impl Placer<'_> {
    fn id(&self, protocol: &str) -> u8 {
        id_byte(self.release.header_id(protocol))
    }

    fn stage(&self) -> Stage {
        let (tables, mut stage) = (self.layer.tables(), Stage::default());
        for (index, head) in tables.indexed_heads() {
            let keys = Cell::ALL.map(|cell| self.layer.key(cell, index));
            for ((cell, key), rows) in Cell::ALL.into_iter().zip(&keys).zip(&mut stage.cells) {
                rows.branches
                    .extend(tables.rows(cell, index).1.iter().map(|row| self.branch(row, key)));
            }
            stage.heads.push(self.head(index, &head.protocol, &keys));
        }
        for (cell, rows) in Cell::ALL.into_iter().zip(&mut stage.cells) {
            let entries = tables.cell(cell).entries.iter();
            let entries = entries.map(|entry| CoreEntry::new(entry, &self.layout));
            rows.entries
                .extend(entries.map(|entry| rows::entry(&entry, cell, &self.layout.geometry)));
        }
        stage
    }

    fn head(&self, index: HeadIndex, protocol: &str, keys: &[Key; 3]) -> HeadRow {
        let (tables, geometry) = (self.layer.extended_tables(), &self.layout.geometry);
        let sources = |key: &Key| {
            let previous = key.previous.iter().map(|byte| self.layout.previous_bit(byte.bits()));
            let mut bytes: Vec<u8> = previous.map(|bit| (bit.0 / 8) as u8).collect();
            bytes.resize(geometry.key_registers.get(), 0);
            bytes.extend(key.packet.iter().map(|byte| byte.0 as u8));
            bytes.resize(geometry.key.get(), 0);
            bytes
        };
        HeadRow {
            header: self.id(protocol),
            size: tables.heads[index.get()].size(),
            reach: fit::reach(tables, index),
            rows: Cell::ALL
                .map(|cell| tables.rows(cell, index))
                .map(|(first, rows)| (first + rows.len()) as u8),
            keys: keys.each_ref().map(sources),
        }
    }

    fn branch(&self, row: &Row, key: &Key) -> BranchRow {
        let (tables, geometry) = (self.layer.extended_tables(), &self.layout.geometry);
        let [mut mask, mut value] = [(); 2].map(|()| vec![0; geometry.key.get()]);
        for test in &row.tests {
            for low in 0..test.segment.width.0 {
                let bit = test.segment.slice(Bits(low), Bits(1)).offset.0;
                let (bytes, first, shift) = match test.segment.source {
                    Source::Previous => (&key.previous, 0, bit % 8),
                    Source::Packet => (&key.packet, geometry.key_registers.get(), 7 - bit % 8),
                };
                let at = first + bytes.partition_point(|byte| byte.0 < bit / 8);
                mask[at] |= 1 << shift;
                value[at] |= ((test.value >> low & 1) as u8) << shift;
            }
        }
        BranchRow {
            header: self.id(&tables.heads[row.head.get()].protocol),
            mask,
            value,
            entry: row.entry.0 as u8 + 1,
            next: row.next.map_or(0, |next| self.id(&tables.next_headers[next.get()])),
            bypass: row.bypass as u8,
        }
    }
}
