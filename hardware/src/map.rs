//! The register map, as `rtl/p3_control.v` has it.

use std::fmt;

use p3_tables::Bytes;
use p3_tables::model::Cell;

/// The one version of the core's registers and words that this crate drives.
pub const CORE_VERSION: u32 = 1;

pub(crate) const PIPELINED_ID: u32 = u32::from_be_bytes(*b"P3PC");
pub(crate) const COMPACT_ID: u32 = u32::from_be_bytes(*b"P3CC");

pub(crate) const ID: Bytes = Bytes(0x000);
pub(crate) const VERSION: Bytes = Bytes(0x004);
pub(crate) const MARK: Bytes = Bytes(0x008);
pub(crate) const BANKS: Bytes = Bytes(0x00c);
pub(crate) const SELECT: Bytes = Bytes(0x010);
pub(crate) const PROBE: Bytes = Bytes(0x018);
pub(crate) const SUMMARY: Bytes = Bytes(0x01c);
pub(crate) const GEOMETRY: Bytes = Bytes(0x040);
pub(crate) const ROW: Bytes = Bytes(0x400);
pub(crate) const PACKET: Bytes = Bytes(0x800);
pub(crate) const INPUTS: Bytes = Bytes(0xc00);
/// The size of the whole map.
pub(crate) const PAGE: Bytes = Bytes(0x1000);

/// One of the two sets of tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bank(pub bool);

impl Bank {
    pub const BOTH: [Self; 2] = [Self(false), Self(true)];

    pub fn other(self) -> Self {
        Self(!self.0)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The register [`BANKS`].
#[derive(Clone, Copy)]
pub struct Banks(pub u32);

impl Banks {
    /// What to write to run on `bank`, or on none.
    pub fn running_on(bank: Option<Bank>) -> Self {
        Self(bank.map_or(0, |bank| 2 | bank.index() as u32))
    }

    pub fn running(self) -> Option<Bank> {
        (self.0 & 2 != 0).then_some(Bank(self.0 & 1 != 0))
    }

    pub fn is_writable(self, bank: Bank) -> bool {
        self.0 >> (2 + bank.index()) & 1 != 0
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Table {
    HeadMatches,
    Heads,
    HeadCounts,
    ProbeRecord,
    Totals,
    FirstHeader,
    Matches(Cell),
    Actions(Cell),
    Entries(Cell),
    /// The compact core has these two, and `HeadCounts` and `ProbeRecord`.
    Steps,
    Branches,
}

impl Table {
    fn number(self) -> usize {
        match self {
            Self::HeadMatches | Self::Steps => 0,
            Self::Heads | Self::Branches => 1,
            Self::HeadCounts => 2,
            Self::ProbeRecord => 3,
            Self::Totals => 7,
            Self::FirstHeader => 11,
            Self::Matches(cell) => 4 + 4 * cell.index(),
            Self::Actions(cell) => 5 + 4 * cell.index(),
            Self::Entries(cell) => 6 + 4 * cell.index(),
        }
    }
}

/// A word of either bank.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub table: Table,
    pub stage: usize,
    pub row: usize,
    pub word: usize,
}

impl Place {
    /// A row's first word.
    pub const fn new(table: Table, stage: usize, row: usize) -> Self {
        Self { table, stage, row, word: 0 }
    }

    pub const fn plus(self, words: usize) -> Self {
        Self { word: self.word + words, ..self }
    }

    /// What to write to [`SELECT`].
    pub fn select(self, bank: Bank) -> u32 {
        (bank.index() << 24 | self.table.number() << 16 | self.stage << 8 | self.row) as u32
    }

    /// Where it is, once its row is selected.
    pub fn address(self) -> Bytes {
        ROW + Bytes(4 * self.word as u32)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { table, stage, row, word } = self;
        write!(f, "stage {stage}, table {}, row {row}, word {word}", table.number())
    }
}
