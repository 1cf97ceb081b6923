//! What format 3 adds to a layer's tables: rejects, ends, sums and heads of no bytes.
//!
//! The [model](crate::model) is closed, so these lie beside it: each entry of a command table has
//! an [`Extension`], which is mostly empty. A layer whose extensions are all empty, and whose
//! instances all have bytes, is written in format 1, which every device reads.
//!
//! For a row of cell A, the steps come in this order:
//!
//! 1. If its entry rejects, the parse stops as `rejected`.
//! 2. A negative length, a head below its fixed size, or an end before the layer's own end stops
//!    it as `malformed`.
//! 3. A length past the packet's end stops it as `truncated`.
//! 4. The layer is recorded, and later layers see no byte past the end.

use std::fmt;
use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};

use crate::Bits;
use crate::model::{
    Cell, Command, Entry, EntryIndex, LayerTables, Length, Operand, Row, Segment, Target,
};

/// Writes some bits of a sum, in two's complement. `(left - size)[7:0]` has a `low` of 0 and a
/// target of 8 bits, and gives 255 for `3 - 4`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sum {
    /// The bits written.
    pub target: Target,
    /// What is added up.
    pub value: Length,
    /// The bit of the sum that goes to the target's lowest. No bit above 63 is taken, so
    /// arithmetic that wraps at 64 bits is exact.
    pub low: Bits,
}

impl Sum {
    /// A sum from its parts.
    pub fn new(target: Target, value: Length, low: Bits) -> Self {
        Self { target, value, low }
    }
}

/// What an [`Entry`] does beyond its commands and its length.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extension {
    /// In order of rising target. They run at once with the commands, and write other bits.
    pub sums: Vec<Sum>,
    /// Where the datagram ends, from the layer's first byte. Only in cell A.
    pub end: Option<Length>,
    /// The reason for which the packet is rejected. Only in cell A.
    pub reject: Option<String>,
}

/// One of the things that need format 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Addition {
    /// [`Extension::reject`].
    Reject,
    /// [`Extension::end`].
    End,
    /// [`Extension::sums`].
    Sum,
    /// An instance whose fixed size is 0.
    EmptyHeader,
}

impl fmt::Display for Addition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Reject => "`reject`",
            Self::End => "`end`",
            Self::Sum => "a sum into a register",
            Self::EmptyHeader => "a header of no bytes",
        })
    }
}

/// A layer's tables with their extensions, not yet checked. It dereferences to the plain tables.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtendedTables {
    /// What format 1 holds.
    pub plain: LayerTables,
    /// For cells A, B0 and B1, the extension of each entry.
    pub extensions: [Vec<Extension>; 3],
}

impl From<LayerTables> for ExtendedTables {
    fn from(plain: LayerTables) -> Self {
        let extensions =
            plain.cells.each_ref().map(|cell| vec![Extension::default(); cell.entries.len()]);
        Self { plain, extensions }
    }
}

impl Deref for ExtendedTables {
    type Target = LayerTables;

    fn deref(&self) -> &LayerTables {
        &self.plain
    }
}

impl DerefMut for ExtendedTables {
    fn deref_mut(&mut self) -> &mut LayerTables {
        &mut self.plain
    }
}

impl ExtendedTables {
    /// An entry of `cell`, and its extension.
    pub fn entry(&self, cell: Cell, index: EntryIndex) -> (&Entry, &Extension) {
        (&self.cell(cell).entries[index.get()], &self.extensions[cell.index()][index.get()])
    }

    /// Appends an entry to the command table of `cell`.
    pub fn push_entry(&mut self, cell: Cell, entry: Entry, extension: Extension) {
        self.plain.cells[cell.index()].entries.push(entry);
        self.extensions[cell.index()].push(extension);
    }

    /// The first thing in the tables that needs format 3, if there is any.
    pub fn addition(&self) -> Option<Addition> {
        let of_entry = |Extension { sums, end, reject }: &Extension| {
            let uses = [
                (reject.is_some(), Addition::Reject),
                (end.is_some(), Addition::End),
                (!sums.is_empty(), Addition::Sum),
            ];
            uses.into_iter().find_map(|(is_used, addition)| is_used.then_some(addition))
        };
        let mut pins = self.heads.iter().flat_map(|head| head.pins());
        let empty = pins.any(|pin| pin.size.0 == 0).then_some(Addition::EmptyHeader);
        self.extensions.iter().flatten().find_map(of_entry).or(empty)
    }

    /// Whether `register` is a flag: some entry of `cell` sets or compares into it, and none moves
    /// or sums into it. A flag's 0 is a value, where another register's may mean "not written".
    pub fn is_flag(&self, cell: Cell, register: Target) -> bool {
        let touches = |target| register.overlap(target).is_some();
        let commands = self.cell(cell).entries.iter().flat_map(|entry| &entry.commands);
        let mut commands = commands.filter(|command| touches(command.target())).peekable();
        let mut sums = self.extensions[cell.index()].iter().flat_map(|more| &more.sums);
        commands.peek().is_some()
            && !commands.any(|command| matches!(command, Command::Move(..)))
            && !sums.any(|sum| touches(sum.target))
    }

    /// The reasons for which the layer rejects, with repeats.
    pub fn reasons(&self) -> impl Iterator<Item = &str> {
        self.extensions[Cell::A.index()].iter().filter_map(|more| more.reject.as_deref())
    }

    /// Every segment that `row` of `cell` reads: in its tests, its commands, its sums and its lengths.
    pub fn read_by<'a>(&'a self, cell: Cell, row: &'a Row) -> impl Iterator<Item = Segment> + 'a {
        let (entry, more) = self.entry(cell, row.entry);
        let operands = entry.commands.iter().flat_map(|command| match *command {
            Command::Set(..) => [None, None],
            Command::Move(_, source) => [Some(source), None],
            Command::Compare(_, _, left, right) => [left, right].map(|side| match side {
                Operand::Constant(_) => None,
                Operand::Segment(segment) => Some(segment),
            }),
        });
        let lengths = [&entry.length].into_iter().chain(&entry.head_length).chain(&more.end);
        let sums = lengths.chain(more.sums.iter().map(|sum| &sum.value));
        let terms = sums.flat_map(|sum| &sum.0).map(|term| term.source);
        row.tests.iter().map(|test| test.segment).chain(operands.chain(terms).flatten())
    }
}
