//! Rows as the 32-bit words that the core stores. `docs/pipelined-core.md` gives the formats.

use p3_tables::Bits;
use p3_tables::model::{Cell, Relation};

use crate::map::{Place, Table};
use crate::pipelined::configuration::{BranchRow, HeadRow, id_byte};
use crate::pipelined::entry::{Compare, CoreEntry, Field, Sum};
use crate::words::packed;
use crate::{Configuration, Geometry};

fn field(Field { from, width }: Field, middle: u32) -> u32 {
    width.0 << 22 | middle << 12 | from as u32
}

/// The core shifts the source, with a register file of zeros below it, down to the field's place.
fn copy(to: Bits, Field { from, width }: Field, geometry: &Geometry) -> u32 {
    let shift = from as u32 + (geometry.register_file.bits() - to).0;
    (to + width).0 << 22 | to.0 << 12 | shift
}

fn compare(compare: &Compare) -> [u32; 4] {
    const NUMBER: Field = Field { from: 0, width: Bits(0) };
    let [left, right] =
        compare.sides.each_ref().map(|side| side.first().copied().unwrap_or(NUMBER));
    let relation = match compare.relation {
        Relation::Greater => 1,
        Relation::Equal => 2,
    };
    let number = compare.number;
    [field(left, compare.to.0), field(right, relation), number as u32, (number >> 32) as u32]
}

fn padded(words: impl Iterator<Item = u32>, length: usize) -> Vec<u32> {
    words.chain(std::iter::repeat(0)).take(length).collect()
}

fn sum(sum: &Sum, geometry: &Geometry) -> Vec<u32> {
    let term = |&(factor, Field { from, width }): &(i64, Field)| {
        (factor as u32) << 17 | width.0 << 12 | from as u32
    };
    padded([sum.constant as u32].into_iter().chain(sum.terms.iter().map(term)), 1 + geometry.terms)
}

/// The words of an entry that fits, in groups.
pub(crate) fn entry(entry: &CoreEntry, cell: Cell, geometry: &Geometry) -> Vec<Vec<u32>> {
    let mut constant = vec![0; geometry.register_file.get() / 4];
    entry.ones.iter().for_each(|bit| constant[bit.get() / 32] |= 1 << (bit.0 % 32));
    let mut groups = vec![
        constant,
        padded(entry.moves.iter().map(|&(to, from)| copy(to, from, geometry)), geometry.moves),
        padded(entry.compares.iter().flat_map(compare), 4 * geometry.compares),
    ];
    if cell == Cell::A {
        // The head's length is only tested for being too short, which the window's never is.
        let ample = Sum { constant: geometry.window.0.into(), ..Sum::default() };
        groups.push(sum(&entry.length, geometry));
        groups.push(sum(entry.head_length.as_ref().unwrap_or(&ample), geometry));
    }
    groups
}

/// The match word for a header. No packet is looked up with header 0, so that marks an unused head.
fn header_match(header: u8) -> u32 {
    0xff << 16 | u32::from(header)
}

impl HeadRow {
    fn words(&self) -> Vec<u32> {
        let keys = self.keys.iter().flat_map(|key| packed(key));
        [self.reach.0 << 16 | self.size.0]
            .into_iter()
            .chain(packed(&self.rows))
            .chain(keys)
            .collect()
    }
}

impl BranchRow {
    fn matches(&self) -> Vec<u32> {
        let pairs = self.mask.chunks(2).zip(self.value.chunks(2));
        let pairs =
            pairs.map(|(mask, value)| u32::from_le_bytes([value[0], value[1], mask[0], mask[1]]));
        pairs.chain([header_match(self.header)]).collect()
    }

    fn action(&self) -> u32 {
        u32::from_le_bytes([self.entry, self.next, self.bypass, 0])
    }
}

impl Configuration {
    /// Every word of a bank that can bear on a packet, as runs within rows. The others are never
    /// looked at, so they may hold anything.
    pub(crate) fn rows(&self) -> Vec<(Place, Vec<u32>)> {
        let geometry = self.geometry();
        let start = id_byte(self.release().start()).into();
        let mut runs = vec![(Place::new(Table::FirstHeader, 0, 0), vec![start])];
        for (stage, rows) in self.stages.iter().enumerate() {
            let at = |table, row| Place::new(table, stage, row);
            for row in 0..geometry.heads {
                let head = rows.heads.get(row);
                let header = head.map_or(0, |head| head.header);
                runs.push((at(Table::HeadMatches, row), vec![header_match(header)]));
                runs.extend(head.map(|head| (at(Table::Heads, row), head.words())));
            }
            for (cell, rows) in Cell::ALL.into_iter().zip(&rows.cells) {
                for (row, branch) in rows.branches.iter().enumerate() {
                    runs.push((at(Table::Matches(cell), row), branch.matches()));
                    runs.push((at(Table::Actions(cell), row), vec![branch.action()]));
                }
                let entries = rows.entries.iter().enumerate();
                runs.extend(
                    entries.map(|(row, groups)| (at(Table::Entries(cell), row), groups.concat())),
                );
            }
        }
        runs
    }
}
