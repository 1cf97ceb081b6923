//! Works out which rows a packet matched, for `--explain` and for test coverage.
//!
//! The engines do not record rows, as that would slow every packet. A result, though, says where
//! each layer began and what the layer before it wrote, which is all that a row can test. So the
//! rows are found afterwards, by trying each in turn on those inputs.

use crate::load::{Inputs, PreviousWords};
use crate::model::{Bypass, Cell, LayerTables, Row, Segment, Target};
use crate::{Bits, Bytes, Parsed, ParsedLayer, RegisterValue, Release, Setup, Status};

/// A row that decided something for a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct MatchedRow {
    /// The layer's place in the pipeline.
    pub layer: usize,
    /// The cell.
    pub cell: Cell,
    /// The row's place in the cell's branch table.
    pub row: usize,
}

impl MatchedRow {
    /// A row from its parts.
    pub fn new(layer: usize, cell: Cell, row: usize) -> Self {
        Self { layer, cell, row }
    }
}

/// The register files that a layer reads as [`Source::Previous`](crate::model::Source), in words.
#[derive(Default)]
struct Previous(RegisterValue);

impl Previous {
    /// The files that a layer with these `tables` left behind when it gave `recorded`.
    fn left_by(tables: &LayerTables, recorded: &ParsedLayer) -> Self {
        let placed = tables.registers().map(|(cell, register)| Target {
            offset: cell.base(tables.register_file) + register.bits.offset,
            ..register.bits
        });
        let mut words = vec![0; (3 * tables.register_file.get()).div_ceil(8)];
        for (bits, (_, value)) in placed.zip(&recorded.registers) {
            value.write_to(&mut words, bits);
        }
        Self(RegisterValue::from_words(words))
    }

    /// The value of `segment`, where `packet` starts at the layer's first byte.
    fn read(&self, segment: Segment, packet: &[u8], register_file: Bytes) -> u64 {
        let mut needed = PreviousWords::default();
        let loads = needed.loads(segment, register_file);
        let word = |&(cell, word): &(Cell, usize)| {
            self.0.word_at(cell.base(register_file) + Bits(64 * word as u32))
        };
        let previous: Vec<u64> = needed.0.iter().map(word).collect();
        Inputs { packet, previous: &previous }.value(&loads)
    }
}

impl Release {
    /// The rows that `packet` matched when it gave `parsed` under `setup`. A layer that stopped the
    /// parse over a length or a `reject` is there with its row of cell A.
    pub fn matched_rows(&self, packet: &[u8], setup: &Setup, parsed: &Parsed) -> Vec<MatchedRow> {
        let manifest = self.manifest();
        let inputs = setup.resolve(&manifest.protocols, &manifest.inputs).unwrap_or_default();
        let mut previous = Previous(RegisterValue::from_words(inputs));
        let recorded = parsed.layers.iter().map(|layer| (&layer.header, layer.offset, Some(layer)));
        let stopped_at = parsed.next_header.as_ref().filter(|_| parsed.status != Status::Ok);
        let stopped = stopped_at.map(|header| (header, parsed.offset, None));
        let (mut matched, mut from, mut after_last) = (Vec::new(), Some(0), 0);
        let mut datagram = packet;
        for (header, offset, recorded) in recorded.chain(stopped) {
            let taker = self.header_id(header).zip(from).and_then(|(id, at)| self.taker(id, at));
            let Some((layer, head)) = taker else { break };
            let tables = self.layers()[layer].extended_tables();
            let packet = datagram.get(offset.get()..).unwrap_or_default();
            if packet.len() < tables.heads[head.get()].size().get() {
                break;
            }
            if layer != after_last {
                // The layer just before this one did not run.
                previous = Previous::default();
            }
            let cells = if recorded.is_some() { &Cell::ALL[..] } else { &[Cell::A] };
            let mut bypass = Bypass::None;
            let read = |segment| previous.read(segment, packet, tables.register_file);
            let matches = |row: &Row| row.tests.iter().all(|test| read(test.segment) == test.value);
            for &cell in cells {
                let (first, rows) = tables.rows(cell, head);
                let Some(row) = rows.iter().position(matches) else { continue };
                matched.push(MatchedRow { layer, cell, row: first + row });
                if cell == Cell::A {
                    bypass = rows[row].bypass;
                }
                if let Some(end) = &tables.entry(cell, rows[row].entry).1.end {
                    let end =
                        end.evaluate(|_, segment| read(segment)).clamp(0, packet.len() as i64);
                    datagram = datagram.get(..offset.get() + end as usize).unwrap_or(datagram);
                }
            }
            previous = recorded.map(|layer| Previous::left_by(tables, layer)).unwrap_or_default();
            (from, after_last) = (bypass.resume(layer), layer + 1);
        }
        matched
    }
}
