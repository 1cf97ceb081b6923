//! Describes a compiled table's rows in terms of the spec: the source lines that made each row, and
//! the fields that it tests.

use p3_compiler::{Build, Place, header_fields};
use p3_tables::model::{Cell, HeadIndex, Pin, Register, Segment, Source, Test};
use p3_tables::{Bits, HeaderField, MatchedRow, Release};
use serde::Serialize;

/// Where a row is, and what made it.
#[derive(Serialize)]
pub struct Row<'a> {
    pub layer: &'a str,
    pub cell: &'static str,
    /// From 1, as in the assembly.
    pub row: usize,
    /// The branches that lead to it.
    pub source: &'a [Place],
}

/// The branches that lead to each row, by layer and cell.
pub struct RowSources<'a> {
    release: &'a Release,
    places: Vec<[Vec<Vec<Place>>; 3]>,
}

impl<'a> RowSources<'a> {
    pub fn new(release: &'a Release, build: Option<&Build>) -> Self {
        let of_layer =
            |layer| build.map(|build| Cell::ALL.map(|cell| build.row_sources(layer, cell)));
        Self { release, places: (0..release.layers().len()).map_while(of_layer).collect() }
    }

    pub fn row(&self, MatchedRow { layer, cell, row, .. }: MatchedRow) -> Row<'_> {
        let source = self.places.get(layer).and_then(|cells| cells[cell.index()].get(row));
        Row {
            layer: &self.release.manifest().layers[layer].0,
            cell: cell.name(),
            row: row + 1,
            source: source.map_or(&[], Vec::as_slice),
        }
    }
}

/// Bits that have a name: a field, a whole instance or a register.
type Named = (String, Segment);

/// What rows test, by the names of fields where the source is known.
pub struct RowTests<'a> {
    release: &'a Release,
    fields: Vec<HeaderField>,
}

impl<'a> RowTests<'a> {
    pub fn new(release: &'a Release, build: Option<&Build>) -> Self {
        Self { release, fields: header_fields(release, build.map_or(&[], Build::files)) }
    }

    /// Comparisons such as `eth.type[15:8] == 0x92`, all of which hold if the row matches.
    pub fn of(&self, at: MatchedRow) -> Vec<String> {
        let tables = self.release.layers()[at.layer].tables();
        let row = &tables.cell(at.cell).rows[at.row];
        let head = &tables.heads[row.head.get()];
        let names: Vec<_> = head
            .pins()
            .flat_map(|pin| self.pin(at.layer, row.head, pin))
            .chain(self.previous(at.layer))
            .collect();
        row.tests.iter().flat_map(|test| spell(*test, &names)).collect()
    }

    /// An instance's fields, and after them the whole of it.
    fn pin(&self, layer: usize, head: HeadIndex, pin: &Pin) -> Vec<Named> {
        let own = self.fields.iter().filter(|field| {
            (field.layer, field.head) == (layer, head) && field.instance == pin.name
        });
        let whole =
            Segment { source: Source::Packet, offset: pin.offset.bits(), width: pin.size.bits() };
        let named = own.map(|field| (format!("{}.{}", pin.name, field.name), field.bits));
        named.chain([(pin.name.clone(), whole)]).collect()
    }

    /// The registers that a layer can read.
    fn previous(&self, layer: usize) -> Vec<Named> {
        let manifest = self.release.manifest();
        let named = |base: Bits, Register { name, bits }: &Register| {
            let (offset, width) = (base + bits.offset, bits.width);
            (name.clone(), Segment { source: Source::Previous, offset, width })
        };
        let Some(before) = layer.checked_sub(1) else {
            return manifest.inputs.iter().map(|input| named(Bits(0), input)).collect();
        };
        let of_cell = |cell: Cell| {
            let registers = &self.release.layers()[before].tables().cell(cell).registers;
            registers.iter().map(move |one| named(cell.base(manifest.register_file), one))
        };
        Cell::ALL.into_iter().flat_map(of_cell).collect()
    }
}

/// The lowest bit of `whole`'s value that `part` holds.
fn low_bit(whole: Segment, part: Segment) -> Bits {
    match whole.source {
        Source::Packet => whole.end() - part.end(),
        Source::Previous => part.offset - whole.offset,
    }
}

/// `test` as a comparison for each name that it covers. The first of `names` to hold a bit names it.
fn spell(Test { segment, value }: Test, names: &[Named]) -> Vec<String> {
    let (mut offset, mut comparisons) = (segment.offset, Vec::new());
    while offset < segment.end() {
        let holds = |(_, bits): &&Named| {
            bits.source == segment.source && (bits.offset..bits.end()).contains(&offset)
        };
        let named = names.iter().find(holds);
        let end = named.map_or(segment.end(), |(_, bits)| bits.end().min(segment.end()));
        let part = Segment { offset, width: end - offset, ..segment };
        let name = match named {
            Some((name, whole)) if *whole == part => name.clone(),
            Some((name, whole)) => match (low_bit(*whole, part).0, part.width.0) {
                (low, 1) => format!("{name}[{low}]"),
                (low, width) => format!("{name}[{}:{low}]", low + width - 1),
            },
            // Only tables that were edited by hand test bits that nothing names.
            None => format!("({:?}, {offset}, {})", segment.source, part.width),
        };
        let value = value >> low_bit(segment, part).0 & part.width.mask();
        comparisons.push(format!("{name} == {value:#x}"));
        offset = end;
    }
    comparisons
}
