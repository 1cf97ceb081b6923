//! Turns one layer's tables into graphs and word operations. Nothing here depends on the other
//! layers, so a new release reuses the work for each layer that it shares with the old.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use p3_tables::extension::{self, ExtendedTables, Extension};
use p3_tables::load::{Load, Loads, PreviousWords, Window, window_ending_at};
use p3_tables::model::{
    Bypass, Cell, Command, Entry, EntryIndex, HeadIndex, Length, NextIndex, Operand, Relation, Row,
    Segment, Source, Target,
};
use p3_tables::{Bits, Bytes, Layer};
use rustc_hash::FxHashMap;

use crate::graph::{Graph, Pattern, Want};
use crate::lookup::Lookup;
use crate::native::Code;

#[derive(Debug)]
pub(crate) struct Prepared {
    pub heads: Vec<Head>,
    /// The words of the register files that hold a declared bit. Only these are stored.
    pub stored: Vec<(Cell, usize)>,
    pub previous: PreviousWords,
    /// The distinct ways to leave the layer. The first is "no next header".
    pub exits: Vec<(Option<NextIndex>, Bypass)>,
    /// Set once code generation has been tried.
    pub code: OnceLock<Option<Code>>,
}

impl Prepared {
    /// Where a word of a register file lies among the stored ones.
    pub fn slot(&self, cell: Cell, word: usize) -> Option<usize> {
        self.stored.binary_search(&(cell, word)).ok()
    }
}

#[derive(Debug)]
pub(crate) struct Head {
    pub size: Bytes,
    /// Cell A, then those of B0 and B1 that have rows.
    pub cells: Vec<Program>,
}

/// What one cell does for one head.
#[derive(Debug)]
pub(crate) struct Program {
    pub cell: Cell,
    pub graph: Graph,
    pub lookup: Lookup,
    pub actions: Vec<Action>,
}

#[derive(Debug)]
pub(crate) struct Action {
    /// The entry that it runs; `None` for the action of a packet that matches no row.
    pub entry: Option<EntryIndex>,
    /// Each stored word that has constant bits, and those bits.
    pub constants: Vec<(usize, u64)>,
    pub moves: Vec<Move>,
    pub flags: Vec<Flag>,
    pub totals: Vec<Total>,
    pub extent: Extent,
    /// A place in [`Prepared::exits`].
    pub exit: usize,
}

/// How far a layer and its datagram reach, by one action of cell A.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Extent {
    /// -1 if the action rejects, so that native code hands the packet back as it does a malformed one.
    pub length: Sum,
    pub head_length: Option<Sum>,
    pub end: Option<Sum>,
    /// A place in [`Layer::reasons`].
    pub reject: Option<usize>,
}

impl Extent {
    /// The length, and the head's length and the end if it has them.
    pub fn sums(&self) -> impl Iterator<Item = &Sum> {
        [&self.length].into_iter().chain(&self.head_length).chain(&self.end)
    }
}

/// A bit of a stored word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Spot {
    pub slot: usize,
    pub shift: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Move {
    pub from: Load,
    pub to: Spot,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Flag {
    pub relation: Relation,
    /// Each side is its constant, or'ed with its loads.
    pub sides: [(u64, Loads); 2],
    pub to: Spot,
}

/// Bits of a sum that go to one stored word: `(constant + Σ factor × load) >> low & mask`, in
/// arithmetic that wraps.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Total {
    pub constant: u64,
    pub parts: Vec<(u64, Load)>,
    pub low: u8,
    pub mask: u64,
    pub to: Spot,
}

/// A number of bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Sum {
    /// The constant plus each factor times its load. It cannot overflow.
    Narrow(i64, Vec<(i64, Load)>),
    /// The tables' own terms, and the loads of each one's source.
    Wide(Length, Vec<Loads>),
}

impl Prepared {
    pub fn new(source: &Layer) -> Self {
        let tables = source.extended_tables();
        let words = |cell: Cell| {
            let registers = tables.cell(cell).registers.iter();
            registers.flat_map(move |r| {
                (r.bits.offset.get() / 64..r.bits.end().get().div_ceil(64))
                    .map(move |word| (cell, word))
            })
        };
        let stored: BTreeSet<_> = Cell::ALL.into_iter().flat_map(words).collect();
        let none = (None, Bypass::None);
        let layer = Self {
            heads: Vec::new(),
            stored: stored.into_iter().collect(),
            previous: PreviousWords::default(),
            exits: vec![none],
            code: OnceLock::new(),
        };
        let mut preparer = Preparer {
            tables,
            reasons: source.reasons(),
            layer,
            exits: FxHashMap::from_iter([(none, 0)]),
        };
        for (index, head) in tables.indexed_heads() {
            let cells = Cell::ALL
                .into_iter()
                .filter(|&cell| cell == Cell::A || !tables.rows(cell, index).1.is_empty());
            let cells = cells.map(|cell| preparer.program(cell, index)).collect();
            preparer.layer.heads.push(Head { size: head.size(), cells });
        }
        preparer.layer
    }
}

struct Preparer<'a> {
    tables: &'a ExtendedTables,
    reasons: &'a [String],
    layer: Prepared,
    exits: FxHashMap<(Option<NextIndex>, Bypass), usize>,
}

impl Preparer<'_> {
    fn loads(&mut self, segment: Segment) -> Loads {
        self.layer.previous.loads(segment, self.tables.register_file)
    }

    fn program(&mut self, cell: Cell, head: HeadIndex) -> Program {
        let (_, rows) = self.tables.rows(cell, head);
        let (mut actions, mut numbers) = (Vec::new(), FxHashMap::default());
        let mut windows = Windows::new(rows);
        let mut patterns: Vec<Pattern> = Vec::with_capacity(rows.len());
        for row in rows {
            let exit = *self.exits.entry((row.next, row.bypass)).or_insert_with_key(|&exit| {
                self.layer.exits.push(exit);
                self.layer.exits.len() - 1
            });
            let action = *numbers.entry((row.entry, exit)).or_insert_with(|| {
                let action = self.action(cell, self.tables.entry(cell, row.entry), exit);
                actions.push(Action { entry: Some(row.entry), ..action });
                actions.len() as u32 - 1
            });
            patterns.push((self.wants(row, &mut windows), action));
        }
        if rows.iter().all(|row| !row.tests.is_empty()) {
            let length = Length::fixed(self.tables.heads[head.get()].size());
            actions.push(self.action(
                cell,
                (&Entry { length, ..Entry::default() }, &Extension::default()),
                0,
            ));
        }
        let graph = Graph::new(&windows.all, &patterns, actions.len() as u32 - 1);
        Program { cell, lookup: Lookup::new(&graph), graph, actions }
    }

    fn wants(&mut self, row: &Row, windows: &mut Windows) -> Vec<Want> {
        let mut wants: BTreeMap<usize, (u64, u64)> = BTreeMap::new();
        for test in &row.tests {
            let loads = match test.segment.source {
                Source::Packet => windows.loads(test.segment),
                Source::Previous => self.loads(test.segment),
            };
            for (load, low) in loads {
                let (mask, value) = wants.entry(windows.place(load.window)).or_default();
                *mask |= load.mask << load.shift;
                *value |= (test.value >> low.0 & load.mask) << load.shift;
            }
        }
        wants.into_iter().map(|(window, (mask, value))| Want { window, mask, value }).collect()
    }

    /// Cuts `target` at word boundaries: each part's spot, its place in the whole, and its width.
    fn spots(&self, cell: Cell, target: Target) -> Vec<(Spot, Bits, Bits)> {
        let (mut spots, mut at) = (Vec::new(), target.offset);
        while at < target.end() {
            let width = Bits(64 - at.0 % 64).min(target.end() - at);
            let slot =
                self.layer.slot(cell, at.get() / 64).expect("valid tables write declared bits");
            spots.push((Spot { slot, shift: (at.0 % 64) as u8 }, at - target.offset, width));
            at = at + width;
        }
        spots
    }

    fn action(&mut self, cell: Cell, (entry, more): (&Entry, &Extension), exit: usize) -> Action {
        let (mut constants, mut moves, mut flags) =
            (BTreeMap::<usize, u64>::new(), Vec::new(), Vec::new());
        for command in &entry.commands {
            for (to, low, width) in self.spots(cell, command.target()) {
                match *command {
                    Command::Set(_, value) => {
                        *constants.entry(to.slot).or_default() |=
                            (value >> low.0 & width.mask()) << to.shift
                    }
                    Command::Move(_, source) => {
                        let loads = self.loads(source.slice(low, width)).into_iter();
                        moves.extend(loads.map(|(from, low)| Move {
                            from,
                            to: Spot { shift: to.shift + low.0 as u8, ..to },
                        }));
                    }
                    Command::Compare(_, relation, left, right) if low.0 == 0 => {
                        let sides = [left, right].map(|side| match side {
                            Operand::Constant(value) => (value, Loads::new()),
                            Operand::Segment(segment) => (0, self.loads(segment)),
                        });
                        flags.push(Flag { relation, sides, to });
                    }
                    Command::Compare(..) => {}
                }
            }
        }
        let reject =
            more.reject.as_ref().map(|own| self.reasons.partition_point(|other| other < own));
        Action {
            entry: None,
            constants: constants.into_iter().collect(),
            moves,
            flags,
            totals: more.sums.iter().flat_map(|sum| self.totals(cell, sum)).collect(),
            extent: Extent {
                length: if reject.is_some() {
                    Sum::Narrow(-1, Vec::new())
                } else {
                    self.sum(&entry.length)
                },
                head_length: entry.head_length.as_ref().map(|length| self.sum(length)),
                end: more.end.as_ref().map(|end| self.sum(end)),
                reject,
            },
            exit,
        }
    }

    /// `sum`, as a total for each stored word that it writes.
    fn totals(&mut self, cell: Cell, sum: &extension::Sum) -> Vec<Total> {
        let (mut constant, mut parts) = (0_u64, Vec::new());
        for term in &sum.value.0 {
            let factor = (term.factor as u64).checked_shl(32 * u32::from(term.scale)).unwrap_or(0);
            match term.source {
                Some(source) => parts.extend(
                    self.loads(source).into_iter().map(|(load, low)| (factor << low.0, load)),
                ),
                None => constant = constant.wrapping_add(factor),
            }
        }
        let total = |(to, low, width): (Spot, Bits, Bits)| Total {
            constant,
            parts: parts.clone(),
            low: (sum.low + low).0 as u8,
            mask: width.mask(),
            to,
        };
        self.spots(cell, sum.target).into_iter().map(total).collect()
    }

    fn sum(&mut self, length: &Length) -> Sum {
        let sources = length.0.iter().map(|term| term.source.map(|source| self.loads(source)));
        let sources: Vec<Loads> = sources.map(Option::unwrap_or_default).collect();
        let size = |term: &p3_tables::model::Term| {
            u128::from(term.factor.unsigned_abs()) << term.source.map_or(0, |s| s.width.0)
        };
        if length.0.iter().any(|term| term.scale > 0)
            || length.0.iter().map(size).sum::<u128>() >= 1 << 62
        {
            return Sum::Wide(length.clone(), sources);
        }
        let constants = length.0.iter().filter(|term| term.source.is_none());
        let constant = constants.map(|term| term.factor).sum();
        let parts = length.0.iter().zip(&sources).flat_map(|(term, loads)| {
            loads.iter().map(|&(load, low)| (term.factor << low.0, load))
        });
        Sum::Narrow(constant, parts.collect())
    }
}

/// The windows that one table matches on. Its packet bytes are covered with as few as will do.
struct Windows {
    /// The first key byte of each packet window, and the window's start.
    packet: Vec<(Bytes, Bytes)>,
    all: Vec<Window>,
    places: FxHashMap<Window, usize>,
}

impl Windows {
    fn new(rows: &[Row]) -> Self {
        let segments = rows.iter().flat_map(|row| &row.tests).map(|test| test.segment);
        let bytes: BTreeSet<u32> = segments
            .filter(|s| s.source == Source::Packet)
            .flat_map(|s| s.offset.0 / 8..s.end().bytes_up().0)
            .collect();
        let mut packet: Vec<(Bytes, Bytes)> = Vec::new();
        for byte in bytes.into_iter().map(Bytes) {
            let start = window_ending_at(byte + Bytes(1));
            match packet.last_mut() {
                Some(last) if byte < last.0 + Bytes(8) => last.1 = start,
                _ => packet.push((byte, start)),
            }
        }
        let mut windows = Self { packet, all: Vec::new(), places: FxHashMap::default() };
        // Earlier bytes tend to say what later ones mean, so they are tested first.
        for place in 0..windows.packet.len() {
            windows.place(Window::Packet(windows.packet[place].1));
        }
        windows
    }

    fn place(&mut self, window: Window) -> usize {
        *self.places.entry(window).or_insert_with(|| {
            self.all.push(window);
            self.all.len() - 1
        })
    }

    fn loads(&self, segment: Segment) -> Loads {
        let (mut loads, mut end) = (Loads::new(), segment.end());
        while end > segment.offset {
            let (first, start) =
                self.packet[self.packet.partition_point(|(first, _)| first.bits() < end) - 1];
            let width = end - segment.offset.max(first.bits());
            let shift = ((start + Bytes(8)).bits() - end).0 as u8;
            loads.push((
                Load { window: Window::Packet(start), shift, mask: width.mask() },
                segment.end() - end,
            ));
            end = end - width;
        }
        loads
    }
}
