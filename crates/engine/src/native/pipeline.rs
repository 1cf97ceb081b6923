//! An extractor's function: the whole pipeline for one packet, as one would write it by hand.
//!
//! Each action has code of its own, so its length and its next station are constants, and a packet
//! goes from head to head by plain jumps. Only the words that are asked for are computed.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use cranelift_codegen::isa::TargetIsa;
use cranelift_frontend::{Switch, Variable};
use p3_tables::Bits;
use rustc_hash::FxHashMap;

use super::actions::Chosen;
use super::kernel::{Kernel, LARGEST, function, reach};
use crate::Parser;
use crate::extract::Word;
use crate::graph::{Graph, Link};
use crate::parser::DONE;
use crate::prepare::Action;

/// A node with no more cases than this compares each in turn, in the order of its rows.
const CHAINED: usize = 6;

/// The function takes the packet, its length and the row, and gives 0 if it cannot finish.
pub(super) fn compile(isa: &dyn TargetIsa, parser: &Parser, words: &[Word]) -> Option<Vec<u8>> {
    let heads = || parser.stages.iter().flat_map(|stage| &stage.layer.heads);
    let size: usize = heads()
        .flat_map(|head| &head.cells)
        .map(|cell| cell.graph.nodes.len() + cell.actions.len())
        .sum();
    let reaches: Vec<u32> =
        heads().map(reach).collect::<Option<_>>().filter(|_| size <= LARGEST)?;
    let (code, tables) = function(isa, |kernel, [packet, length, row]| {
        let stations = (0..=reaches.len()).map(|_| kernel.build.create_block()).collect();
        let (give_up, offset, zero) =
            (kernel.build.create_block(), kernel.build.declare_var(I64), kernel.constant(0));
        let read = parser
            .stages
            .iter()
            .skip(1)
            .flat_map(|stage| &stage.previous)
            .filter(|place| place.mask != 0);
        let carried: FxHashMap<_, _> =
            read.map(|place| (place.at, kernel.build.declare_var(I64))).collect();
        carried
            .values()
            .chain([&offset])
            .for_each(|&variable| kernel.build.def_var(variable, zero));
        let mut builder = Builder {
            kernel,
            parser,
            words,
            packet,
            length,
            row,
            offset,
            carried,
            stations,
            give_up,
        };
        builder.all(&reaches);
    })?;
    tables.is_empty().then_some(code)
}

struct Builder<'a, 'k> {
    kernel: &'a mut Kernel<'k>,
    parser: &'a Parser,
    words: &'a [Word],
    packet: Value,
    length: Value,
    row: Value,
    offset: Variable,
    /// The words that the next layer reads, by their place in a record. They are 0 until set.
    carried: FxHashMap<usize, Variable>,
    stations: Vec<Block>,
    give_up: Block,
}

impl Builder<'_, '_> {
    fn all(&mut self, reaches: &[u32]) {
        self.kernel.build.ins().jump(self.stations[self.parser.first.station], &[]);
        for (place, stage) in self.parser.stages.iter().enumerate() {
            for head in 0..stage.layer.heads.len() {
                self.kernel.build.switch_to_block(self.stations[stage.station + head]);
                self.kernel.reach = reaches[stage.station + head - 1];
                self.head(place, head);
            }
        }
        self.kernel.build.switch_to_block(self.stations[DONE]);
        self.store_offset(|word| matches!(word, Word::End));
        let done = self.kernel.constant(1);
        self.kernel.build.ins().return_(&[done]);
        self.kernel.build.switch_to_block(self.give_up);
        self.kernel.build.set_cold_block(self.give_up);
        let not_done = self.kernel.constant(0);
        self.kernel.build.ins().return_(&[not_done]);
    }

    fn store_offset(&mut self, wanted: impl Fn(&Word) -> bool) {
        for (column, _) in self.words.iter().enumerate().filter(|(_, word)| wanted(word)) {
            let offset = self.kernel.build.use_var(self.offset);
            self.kernel.store(offset, self.row, 8 * column);
        }
    }

    fn head(&mut self, place: usize, index: usize) {
        let stage = &self.parser.stages[place];
        let (head, offset) = (&stage.layer.heads[index], self.kernel.build.use_var(self.offset));
        let (remaining, reach) = (
            self.kernel.build.ins().isub(self.length, offset),
            self.kernel.constant(self.kernel.reach.into()),
        );
        self.kernel.unless(IntCC::UnsignedLessThan, remaining, reach, self.give_up);
        self.kernel.packet = self.kernel.build.ins().iadd(self.packet, offset);
        let previous = stage.previous.iter().map(|word| {
            match self.carried.get(&word.at).filter(|_| place > 0 && word.mask != 0) {
                Some(&variable) => self.kernel.build.use_var(variable),
                None => self.kernel.constant(0),
            }
        });
        self.kernel.previous = previous.collect();
        self.store_offset(|word| matches!(word, Word::Offset { place: of } if *of == place));

        // Cell A comes last, so that each of its actions can jump straight to the next station.
        for cell in &head.cells[1..] {
            let onward = self.kernel.build.create_block();
            for (block, action) in self
                .branches(&cell.graph)
                .into_iter()
                .map(|(number, block)| (block, &cell.actions[number]))
            {
                self.kernel.build.switch_to_block(block);
                self.registers(place, action);
                self.kernel.build.ins().jump(onward, &[]);
            }
            self.kernel.build.switch_to_block(onward);
        }
        for (number, block) in self.branches(&head.cells[0].graph) {
            let action = &head.cells[0].actions[number];
            self.kernel.build.switch_to_block(block);
            let length = self.kernel.checked_length(
                &Chosen::only(action, offset),
                head,
                remaining,
                self.give_up,
            );
            self.registers(place, action);
            let after = self.kernel.build.ins().iadd(offset, length);
            self.kernel.build.def_var(self.offset, after);
            self.kernel.build.ins().jump(self.stations[stage.routes[action.exit].station], &[]);
        }
    }

    /// Ends the current block with `graph`'s branches. Gives the block for each action that they reach.
    fn branches(&mut self, graph: &Graph) -> std::collections::BTreeMap<usize, Block> {
        let nodes: Vec<_> = graph.nodes.iter().map(|_| self.kernel.build.create_block()).collect();
        let mut actions = std::collections::BTreeMap::new();
        let mut block = |kernel: &mut Kernel<'_>, link| match link {
            Link::Node(node) => nodes[node as usize],
            Link::Action(number) => {
                *actions.entry(number as usize).or_insert_with(|| kernel.build.create_block())
            }
        };
        let root = block(self.kernel, graph.root);
        self.kernel.build.ins().jump(root, &[]);
        for (node, &start) in graph.nodes.iter().zip(&nodes).rev() {
            self.kernel.build.switch_to_block(start);
            let low = node.mask.trailing_zeros();
            let (key, default) = (
                self.kernel.bits(node.window, node.mask, -(low as i32)),
                block(self.kernel, node.default),
            );
            let mut cases = node.cases.clone();
            if cases.len() > CHAINED {
                let mut switch = Switch::new();
                cases.into_iter().for_each(|(value, link)| {
                    switch.set_entry((value >> low).into(), block(self.kernel, link))
                });
                switch.emit(&mut self.kernel.build, key, default);
                continue;
            }
            // Authors tend to put the common case first.
            cases.sort_by_key(
                |&(_, link)| if let Link::Action(number) = link { number } else { u32::MAX },
            );
            for (value, link) in cases {
                let (value, then) = (self.kernel.constant(value >> low), block(self.kernel, link));
                self.kernel.unless(IntCC::Equal, key, value, then);
            }
            self.kernel.build.ins().jump(default, &[]);
        }
        actions
    }

    /// Computes what `action` writes, for the row and for the next layer.
    fn registers(&mut self, place: usize, action: &Action) {
        let (stage, zero) = (&self.parser.stages[place], self.kernel.constant(0));
        let mut stored = vec![zero; stage.layer.stored.len()];
        self.kernel.registers(&Chosen::only(action, zero), &mut stored);
        for (slot, &word) in stored.iter().enumerate().filter(|(_, word)| **word != zero) {
            self.carried
                .get(&(stage.at + 1 + slot))
                .into_iter()
                .for_each(|&variable| self.kernel.build.def_var(variable, word));
        }
        for (column, word) in self.words.iter().enumerate() {
            let &Word::Bits { place: of, low, width } = word else { continue };
            let slots = low.get() / 64..(low + width).get().div_ceil(64);
            // The row starts as zeros, and a register is written by one cell alone.
            if of != place || stored[slots.clone()].iter().all(|word| *word == zero) {
                continue;
            }
            let mut value = zero;
            for slot in slots.clone() {
                let part = self.kernel.shift(stored[slot], 64 * slot as i32 - low.0 as i32);
                value = self.kernel.build.ins().bor(value, part);
            }
            if width < Bits(64) && action.writes_above(slots.end - 1, low + width) {
                let mask = self.kernel.constant(width.mask());
                value = self.kernel.build.ins().band(value, mask);
            }
            self.kernel.store(value, self.row, 8 * column);
        }
    }
}

impl Action {
    /// Whether it may set a bit of the word `slot` at or above `end`, which counts from the first word.
    fn writes_above(&self, slot: usize, end: Bits) -> bool {
        let moves = self.moves.iter().map(|copy| (copy.to.slot, copy.from.mask << copy.to.shift));
        let flags = self.flags.iter().map(|flag| (flag.to.slot, 1 << flag.to.shift));
        let below = (end - Bits(64 * slot as u32)).mask();
        self.constants
            .iter()
            .copied()
            .chain(moves)
            .chain(flags)
            .any(|(to, bits)| to == slot && bits & !below != 0)
    }
}
