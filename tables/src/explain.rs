//! Works out which rows a packet matched, from its result. It scans rows, and is for people.

use crate::model::{Bypass, Cell, Register, Row, Source, Test};
use crate::{Bits, Bytes, Parsed, RegisterValue, Release, Setup, Status};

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

/// A register's lowest bit among a layer's inputs, its width and its value.
type Held<'a> = (Bits, Bits, &'a RegisterValue);

fn holds(test: &Test, packet: &[u8], previous: &[Held<'_>]) -> bool {
    (0..test.segment.width.0).all(|place| {
        let bit = test.segment.slice(Bits(place), Bits(1)).offset;
        let set = match test.segment.source {
            Source::Packet => {
                packet.get(bit.get() / 8).is_some_and(|byte| byte << (bit.0 % 8) & 0x80 != 0)
            }
            Source::Previous => previous
                .iter()
                .rfind(|&&(low, width, _)| (low..low + width).contains(&bit))
                .is_some_and(|(low, _, value)| {
                    let bit = (bit - *low).get();
                    value.words().get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
                }),
        };
        set == (test.value >> place & 1 == 1)
    })
}

impl Release {
    /// The rows that `packet` matched when it gave `parsed` under `setup`. A layer that stopped the
    /// parse over a length is there with its row of cell A.
    pub fn matched_rows(&self, packet: &[u8], setup: &Setup, parsed: &Parsed) -> Vec<MatchedRow> {
        let manifest = self.manifest();
        let input = |name: &String| {
            manifest.inputs.iter().find(|input| input.name == *name).map(|input| input.bits)
        };
        let mut previous: Vec<Held<'_>> = setup
            .inputs
            .iter()
            .filter_map(|(name, value)| input(name).map(|bits| (bits.offset, bits.width, value)))
            .collect();
        let recorded =
            parsed.layers.iter().map(|layer| (&layer.header, layer.offset, Some(&layer.registers)));
        let stopped = parsed
            .next_header
            .iter()
            .filter(|_| parsed.status != Status::Ok)
            .map(|header| (header, parsed.offset, None));
        let (mut matched, mut from, mut after_last) = (Vec::new(), Some(0), 0);
        for (header, offset, values) in recorded.chain(stopped) {
            let Some((layer, head)) =
                self.header_id(header).zip(from).and_then(|(id, from)| self.taker(id, from))
            else {
                break;
            };
            let (tables, packet) =
                (self.layers()[layer].tables(), packet.get(offset.get()..).unwrap_or_default());
            if Bytes(packet.len() as u32) < tables.heads[head.get()].size() {
                break;
            }
            previous.retain(|_| layer == after_last);
            let mut bypass = Bypass::None;
            for cell in Cell::ALL.into_iter().filter(|&cell| cell == Cell::A || values.is_some()) {
                let (first, rows) = tables.rows(cell, head);
                let Some(row) = rows.iter().position(|row: &Row| {
                    row.tests.iter().all(|test| holds(test, packet, &previous))
                }) else {
                    continue;
                };
                bypass = if cell == Cell::A { rows[row].bypass } else { bypass };
                matched.push(MatchedRow { layer, cell, row: first + row });
            }
            let placed = |cell: Cell| {
                tables.cell(cell).registers.iter().map(move |Register { bits, .. }| {
                    (cell.base(tables.register_file) + bits.offset, bits.width)
                })
            };
            let registers =
                Cell::ALL.into_iter().flat_map(placed).zip(values.into_iter().flatten());
            previous = registers.map(|((low, width), (_, value))| (low, width, value)).collect();
            (from, after_last) = (bypass.resume(layer), layer + 1);
        }
        matched
    }
}
