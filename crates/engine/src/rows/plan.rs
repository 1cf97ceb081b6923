//! A pipeline cut down to what one kind of row needs.
//!
//! A plan has a *station* for each head that matters. Its tables choose *fills*, which write words
//! of the row directly, so there are no register files. For the IPv4 source address alone:
//!
//! ```text
//! ethernet: type == 0x0800 ─▶ length 14, on to ipv4
//!           otherwise      ─▶ length 14, done
//! ipv4:     always         ─▶ length 4 × ihl, row[0] = bytes 12 to 15, done
//! ```
//!
//! What a layer reads of the previous layer's registers travels in *carried* words. Each layer has
//! a run of them, which [`Window::Previous`] indexes; the first layer's hold the input registers.
//!
//! Invariant: a row and the carried words start as zeros. A station comes after every station that
//! it leads to, so a packet visits each at most once, and a later fill replaces an earlier one.

use std::ops::Range;

use p3_tables::load::{Load, Window};
use p3_tables::model::HeadIndex;
use p3_tables::{Bytes, HeaderId};

pub use super::selector::{inputs, plan};
pub use crate::graph::{Graph, Link, Node};
use crate::lookup::Lookup;
pub use crate::prepare::{Extent, Flag, Move, Spot, Sum, Total};

#[derive(Debug)]
pub struct Plan {
    /// The length of a row.
    pub words: usize,
    /// The words of the row that tell how the parse ended.
    pub outcomes: Vec<(usize, Outcome)>,
    pub stations: Vec<Station>,
    /// One for each setup.
    pub entrances: Vec<Entrance>,
    /// How many carried words there are.
    pub carried: usize,
    /// How many of them, from the first, hold input registers.
    pub inputs: usize,
}

/// Something about the parse as a whole. See [`Pick`](super::Pick) for the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Status,
    Reason,
    End,
    NextHeader,
}

/// How a parse starts.
#[derive(Debug)]
pub struct Entrance {
    pub first: Next,
    /// The first [`Plan::inputs`] carried words.
    pub inputs: Vec<u64>,
}

/// Where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Next {
    /// A place in [`Plan::stations`].
    Station(usize),
    /// Nothing further matters. The pending header is given only if the row has a word for it.
    Done(Option<HeaderId>),
}

/// One head of one layer.
#[derive(Debug)]
pub struct Station {
    /// A place in the pipeline.
    pub layer: usize,
    pub head: HeadIndex,
    pub header: Option<HeaderId>,
    /// The head's fixed size.
    pub size: Bytes,
    /// The carried words that it may read. It writes only later ones.
    pub carried: Range<usize>,
    /// Tables that only fill. They run in order, before `main`.
    pub sides: Vec<Table<Vec<Fill>>>,
    /// Cell A.
    pub main: Table<Step>,
}

/// A decision among `choices`, no two of which are equal.
#[derive(Debug)]
pub struct Table<T> {
    pub graph: Graph,
    pub(crate) lookup: Lookup,
    pub choices: Vec<T>,
}

/// What cell A does with a packet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Step {
    /// Its reason for rejecting is a place among the release's reasons, not the layer's.
    pub extent: Extent,
    pub fills: Vec<Fill>,
    pub next: Next,
}

/// Words that are written together, if the packet has their value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fill {
    pub when: When,
    pub writes: Vec<Write>,
}

/// When a fill takes place, given that the packet holds the head's fixed size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum When {
    Always,
    /// If the layer is recorded.
    Recorded,
    /// If the layer is recorded, or is truncated but has this many bytes.
    RecordedOrCutAfter(Bytes),
    /// If both the packet and the layer's length take in this many bytes.
    Holds(Bytes),
}

/// Replaces a word with `constant`, or'ed with its parts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Write {
    pub to: Word,
    pub constant: u64,
    pub parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Word {
    Row(usize),
    Carried(usize),
}

/// Some bits of a word. Of a [`Spot`](crate::prepare::Spot) here, only the shift counts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    Move(Move),
    Flag(Flag),
    Total(Total),
    /// Where the layer starts in the packet.
    Offset,
}

/// A window, and the bits of it that are read.
pub type Read = (Window, u64);

fn read(load: Load) -> Read {
    (load.window, load.mask << load.shift)
}

impl Fill {
    /// The input bits that it reads.
    pub fn reads(&self) -> Vec<Read> {
        let mut loads = Vec::new();
        for part in self.writes.iter().flat_map(|write| &write.parts) {
            match part {
                Part::Move(copy) => loads.push(copy.from),
                Part::Flag(flag) => {
                    loads.extend(flag.sides.iter().flat_map(|side| &side.1).map(|part| part.0))
                }
                Part::Total(total) => loads.extend(total.parts.iter().map(|part| part.1)),
                Part::Offset => {}
            }
        }
        loads.into_iter().map(read).collect()
    }
}

impl Extent {
    /// The input bits that it reads.
    pub fn reads(&self) -> Vec<Read> {
        let mut loads = Vec::new();
        for sum in self.sums() {
            match sum {
                Sum::Narrow(_, parts) => loads.extend(parts.iter().map(|part| part.1)),
                Sum::Wide(_, sources) => loads.extend(sources.iter().flatten().map(|part| part.0)),
            }
        }
        loads.into_iter().map(read).collect()
    }
}

impl Station {
    /// The graphs of its tables, in the order in which they run.
    pub fn graphs(&self) -> impl Iterator<Item = &Graph> {
        self.sides.iter().map(|side| &side.graph).chain([&self.main.graph])
    }

    /// Every fill that any of its tables may choose.
    pub fn fills(&self) -> impl Iterator<Item = &Fill> {
        let sides = self.sides.iter().flat_map(|side| &side.choices).flatten();
        sides.chain(self.main.choices.iter().flat_map(|step| &step.fills))
    }

    /// The input bits that it may read, with repeats.
    pub fn reads(&self) -> impl Iterator<Item = Read> {
        let tests =
            self.graphs().flat_map(|graph| &graph.nodes).map(|node| (node.window, node.mask));
        let extents = self.main.choices.iter().flat_map(|step| step.extent.reads());
        tests.chain(extents).chain(self.fills().flat_map(Fill::reads))
    }
}
