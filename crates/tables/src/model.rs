//! One layer's tables as plain data, not yet checked. [`Layer::new`](crate::Layer::new) checks them.
//!
//! A layer refers to protocols by name, so its tables do not depend on the order of `pset`.
//!
//! The order of fields and variants here is the encoding of image format 1. These types are
//! therefore closed: what format 3 adds is in [`extension`](crate::extension).

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{Bits, Bytes};

/// One of a layer's three cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Cell {
    /// Decides the length and the next header, and writes registers.
    A,
    /// Writes registers.
    B0,
    /// Writes registers.
    B1,
}

impl Cell {
    /// The cells, in the order of [`LayerTables::cells`].
    pub const ALL: [Self; 3] = [Self::A, Self::B0, Self::B1];

    /// The place in [`Cell::ALL`].
    pub const fn index(self) -> usize {
        self as usize
    }

    /// `A`, `B0` or `B1`.
    pub const fn name(self) -> &'static str {
        ["A", "B0", "B1"][self.index()]
    }

    /// Where the next layer finds this cell's bit 0, among register files of `size` each.
    pub const fn base(self, size: Bytes) -> Bits {
        Bits(size.bits().0 * (2 - self as u32))
    }
}

/// Where a segment's bits come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Source {
    /// The packet. Offsets count from the layer's first bit on the wire, and name the segment's
    /// most significant bit. Bits past the packet's end are 0.
    Packet,
    /// The previous layer's register files, B1 lowest and A highest. Offsets name the segment's
    /// least significant bit.
    Previous,
}

/// An unbroken run of input bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Segment {
    /// What is read.
    pub source: Source,
    /// Where the run starts.
    pub offset: Bits,
    /// How long it is.
    pub width: Bits,
}

impl Segment {
    /// The offset just past the run.
    pub fn end(self) -> Bits {
        self.offset + self.width
    }

    /// The `width` bits of this segment's value that start at its bit `low`.
    pub fn slice(self, low: Bits, width: Bits) -> Self {
        let offset = match self.source {
            Source::Packet => self.end() - low - width,
            Source::Previous => self.offset + low,
        };
        Self { offset, width, ..self }
    }
}

/// A run of bits in the cell's own register file, from its least significant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Target {
    /// The lowest bit.
    pub offset: Bits,
    /// How many bits.
    pub width: Bits,
}

impl Target {
    /// The offset just past the run.
    pub fn end(self) -> Bits {
        self.offset + self.width
    }

    /// The bits that are in both, if there are any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        let (offset, end) = (self.offset.max(other.offset), self.end().min(other.end()));
        (offset < end).then(|| Self { offset, width: end - offset })
    }
}

/// A named part of a register file.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Register {
    /// The name that results show.
    pub name: String,
    /// Its bits.
    pub bits: Target,
}

/// `segment == value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Test {
    /// At most 64 bits.
    pub segment: Segment,
    /// What they must be.
    pub value: u64,
}

/// One side of a comparing command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operand {
    /// A number.
    Constant(u64),
    /// At most 64 input bits.
    Segment(Segment),
}

/// What a comparing command asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Relation {
    /// `lg`: the left side is greater.
    Greater,
    /// `eq`: the sides are equal.
    Equal,
}

impl Relation {
    /// Whether `left` stands in this relation to `right`.
    #[inline]
    pub fn holds<T: Ord>(self, left: T, right: T) -> bool {
        match self {
            Self::Greater => left > right,
            Self::Equal => left == right,
        }
    }

    /// The instruction's name, in P3 and in assembly.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Greater => "lg",
            Self::Equal => "eq",
        }
    }
}

/// Writes register bits. An entry's commands run at once and never write the same bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Command {
    /// Writes a constant to at most 64 bits.
    Set(Target, u64),
    /// Copies a segment as wide as the target.
    Move(Target, Segment),
    /// Writes 1 if the relation holds, else 0.
    Compare(Target, Relation, Operand, Operand),
}

impl Command {
    /// The bits written.
    pub fn target(&self) -> Target {
        let (Self::Set(target, _) | Self::Move(target, _) | Self::Compare(target, ..)) = self;
        *target
    }
}

/// `factor × source × 2^(32 × scale)`. The scale lets a length use a value of any width exactly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Term {
    /// At most 2^32 in size.
    pub factor: i64,
    /// At most 32 bits; `None` stands for 1.
    pub source: Option<Segment>,
    /// 0 unless the value is wider than 32 bits.
    pub scale: u16,
}

/// A number of bytes: the sum of its terms, which stand in order of falling scale.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Length(pub SmallVec<[Term; 1]>);

impl Length {
    /// A length that reads nothing.
    pub fn fixed(bytes: Bytes) -> Self {
        let term = Term { factor: bytes.0.into(), source: None, scale: 0 };
        Self((bytes.0 > 0).then_some(term).into_iter().collect())
    }

    /// No value that is a length, from 0 to 2^32 - 1, lies below the first or above the second.
    pub fn bounds(&self) -> (Bytes, Bytes) {
        if self.0.iter().any(|term| term.scale > 0) {
            return (Bytes(0), Bytes(u32::MAX));
        }
        let (least, most) = self.0.iter().fold((0, 0), |(least, most), term| {
            let factor = i128::from(term.factor);
            match term.source.map(|source| factor * i128::from(source.width.mask())) {
                Some(full) => (least + full.min(0), most + full.max(0)),
                None => (least + factor, most + factor),
            }
        });
        let clamp = |value: i128| Bytes(value.clamp(0, u32::MAX.into()) as u32);
        (clamp(least), clamp(most))
    }

    /// The exact value, or the nearest that fits. `read` gives the value of the term's source at
    /// each place.
    pub fn evaluate(&self, mut read: impl FnMut(usize, Segment) -> u64) -> i64 {
        /// All the terms of one scale add up to less, so a larger total can only grow.
        const SETTLED: i128 = 1 << 80;
        let rescale = |total: i128, steps: u16| {
            (0..steps.min(4)).fold(total, |total, _| total.clamp(-SETTLED, SETTLED) << 32)
        };
        let (mut total, mut scale) = (0, u16::MAX);
        for (place, term) in self.0.iter().enumerate() {
            let value = term.source.map_or(1, |source| read(place, source));
            let product = i128::from(term.factor) * i128::from(value);
            total = rescale(total, scale.saturating_sub(term.scale)).saturating_add(product);
            scale = term.scale;
        }
        rescale(total, scale).clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }

    /// The value, if it is a plain number.
    pub fn as_constant(&self) -> Option<i64> {
        match self.0.as_slice() {
            [] => Some(0),
            [Term { factor, source: None, scale: 0 }] => Some(*factor),
            _ => None,
        }
    }
}

/// An entry of a command table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    /// In order of rising target.
    pub commands: Vec<Command>,
    /// The layer's length. Empty in cells B0 and B1.
    pub length: Length,
    /// The head's own length, if it may be below the head's fixed size, which is `malformed`.
    pub head_length: Option<Length>,
}

/// What follows a layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Bypass {
    /// 0: go on to the next layer.
    #[default]
    None,
    /// 1: skip the next layer.
    Next,
    /// 2: stop.
    All,
}

impl Bypass {
    /// The first layer that may run after the one at `place`; `None` if the parse stops.
    pub fn resume(self, place: usize) -> Option<usize> {
        match self {
            Self::None => Some(place + 1),
            Self::Next => Some(place + 2),
            Self::All => None,
        }
    }
}

macro_rules! index {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u16);

        impl $name {
            /// The place, for indexing.
            pub const fn get(self) -> usize {
                self.0 as usize
            }
        }
    };
}

index! {
    /// A place in [`LayerTables::heads`].
    HeadIndex
}
index! {
    /// A place in [`CellTables::entries`].
    EntryIndex
}
index! {
    /// A place in [`LayerTables::next_headers`].
    NextIndex
}

/// A row of a branch table. The first that matches wins.
///
/// When none does, the cell writes nothing; in cell A the layer is then as long as the head's
/// fixed size, and no header follows.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Row {
    /// The header that the row is for.
    pub head: HeadIndex,
    /// All must hold. No two name the same bit.
    pub tests: Vec<Test>,
    /// What to run.
    pub entry: EntryIndex,
    /// The header that follows. `None` in cells B0 and B1.
    pub next: Option<NextIndex>,
    /// Where it goes. [`Bypass::None`] in cells B0 and B1.
    pub bypass: Bypass,
}

/// One cell's registers, branch table and command table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CellTables {
    /// In the order that results list them.
    pub registers: Vec<Register>,
    /// The branch table, in order of head.
    pub rows: Vec<Row>,
    /// The command table.
    pub entries: Vec<Entry>,
}

/// Where an instance lies. Only assembly needs this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    /// The instance's name.
    pub name: String,
    /// From the layer's first byte.
    pub offset: Bytes,
    /// The protocol's fixed size.
    pub size: Bytes,
}

/// A header that a layer takes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Its protocol.
    pub protocol: String,
    /// The head's own instance, at offset 0.
    pub instance: Pin,
    /// The instances that lie after it.
    pub followers: Vec<Pin>,
}

impl Head {
    /// The fixed size, which the packet must hold.
    pub fn size(&self) -> Bytes {
        self.instance.size
    }

    /// Its own instance, then those that lie after it.
    pub fn pins(&self) -> impl Iterator<Item = &Pin> {
        [&self.instance].into_iter().chain(&self.followers)
    }
}

/// Everything that one layer compiles to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LayerTables {
    /// The size of a cell's register file (`creglen`).
    pub register_file: Bytes,
    /// The headers that the layer takes; any other passes on.
    pub heads: Vec<Head>,
    /// The protocols that rows name as the next header.
    pub next_headers: Vec<String>,
    /// A, B0 and B1.
    pub cells: [CellTables; 3],
}

impl LayerTables {
    /// One cell's tables.
    pub fn cell(&self, cell: Cell) -> &CellTables {
        &self.cells[cell.index()]
    }

    /// The rows of `cell` for `head`, and the place of the first in the whole table.
    pub fn rows(&self, cell: Cell, head: HeadIndex) -> (usize, &[Row]) {
        let rows = &self.cell(cell).rows;
        let start = rows.partition_point(|row| row.head < head);
        (start, &rows[start..rows.partition_point(|row| row.head <= head)])
    }

    /// Each register with its cell, in the order that results list them.
    pub fn registers(&self) -> impl Iterator<Item = (Cell, &Register)> {
        let of = move |cell| self.cell(cell).registers.iter().map(move |register| (cell, register));
        Cell::ALL.into_iter().flat_map(of)
    }

    /// Each head with its index.
    pub fn indexed_heads(&self) -> impl Iterator<Item = (HeadIndex, &Head)> {
        (0..=u16::MAX).map(HeadIndex).zip(&self.heads)
    }
}
