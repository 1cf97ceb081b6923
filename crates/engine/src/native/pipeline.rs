//! Emits an extractor's function: the whole pipeline for one packet, as one would write it by hand.
//!
//! Each action has code of its own, so its length formula and its next head are fixed, and a packet
//! goes from head to head by plain jumps. Only the values that are asked for are stored, in the
//! caller's *row*. For an extractor of the IPv4 source address, the function is in effect:
//!
//! ```text
//! ethernet: if fewer than 14 bytes remain: return 0
//!           offset += 14; if type == 0x0800: goto ipv4, else goto done
//! ipv4:     if fewer than 20 bytes remain, or the length is bad: return 0
//!           row[0] = src; offset += 4 * ihl
//! done:     return 1
//! ```
//!
//! Invariant: if the function returns 1, the parse is `ok` and the row holds what the table engine
//! would give. If it returns 0, the row may be partly written, and the table engine must parse the
//! packet.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use cranelift_codegen::isa::TargetIsa;
use cranelift_frontend::{Switch, Variable};
use p3_tables::Bits;
use rustc_hash::FxHashMap;

use super::actions::ChosenAction;
use super::kernel::{Kernel, LARGEST, function, reach};
use crate::Parser;
use crate::extract::Word;
use crate::graph::{Graph, Link};
use crate::parser::DONE;
use crate::prepare::Action;

/// A node with no more cases than this compares each in turn, in the order of its rows.
const CHAINED: usize = 6;

/// The machine code of a function that takes a packet's address, its length and the row's address.
/// `None` if the pipeline is too large, or any head is not fit for native code.
pub(super) fn compile(isa: &dyn TargetIsa, parser: &Parser, words: &[Word]) -> Option<Vec<u8>> {
    let heads = || parser.stages.iter().flat_map(|stage| &stage.layer.heads);
    let size: usize = heads()
        .flat_map(|head| &head.cells)
        .map(|cell| cell.graph.nodes.len() + cell.actions.len())
        .sum();
    if size > LARGEST {
        return None;
    }
    let reaches: Vec<u32> = heads().map(reach).collect::<Option<_>>()?;
    let (code, tables) = function(isa, |kernel, [packet, length, row]| {
        let stations = (0..=reaches.len()).map(|_| kernel.build.create_block()).collect();
        let (give_up, offset, zero) =
            (kernel.build.create_block(), kernel.build.declare_var(I64), kernel.constant(0));
        let size = kernel.build.declare_var(I64);
        kernel.build.def_var(size, length);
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
            size,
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
    /// The packet's length, less what lies past an `end`.
    size: Variable,
    row: Value,
    offset: Variable,
    /// The words that the next layer reads, by their place in a record. They are 0 until set.
    carried: FxHashMap<usize, Variable>,
    /// The block of each head, by its station number, and of [`DONE`].
    stations: Vec<Block>,
    /// The block that returns 0.
    give_up: Block,
}

impl Builder<'_, '_> {
    /// Emits every head and the two returns. `reaches` has the bytes that each head needs, in
    /// pipeline order.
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

    /// Emits a store of the current offset to each word of the row that is `wanted`.
    fn store_offset(&mut self, wanted: impl Fn(&Word) -> bool) {
        for (column, _) in self.words.iter().enumerate().filter(|(_, word)| wanted(word)) {
            let offset = self.kernel.build.use_var(self.offset);
            self.kernel.store(offset, self.row, 8 * column);
        }
    }

    /// Emits the head `index` of the layer at `place`, up to the jumps to the heads that follow it.
    fn head(&mut self, place: usize, index: usize) {
        let stage = &self.parser.stages[place];
        let (head, offset) = (&stage.layer.heads[index], self.kernel.build.use_var(self.offset));
        let size = self.kernel.build.use_var(self.size);
        let (remaining, reach) = (
            self.kernel.build.ins().isub(size, offset),
            self.kernel.constant(self.kernel.reach.into()),
        );
        self.kernel.jump_if(IntCC::UnsignedLessThan, remaining, reach, self.give_up);
        self.kernel.packet = self.kernel.build.ins().iadd(self.packet, offset);
        let previous = stage.previous.iter().map(|word| match self.carried.get(&word.at) {
            Some(&variable) if place > 0 && word.mask != 0 => self.kernel.build.use_var(variable),
            _ => self.kernel.constant(0),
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
            let (length, visible) = self.kernel.checked_length(
                &ChosenAction::only(action, offset),
                head,
                remaining,
                self.give_up,
            );
            if let Some(visible) = visible {
                let size = self.kernel.build.ins().iadd(offset, visible);
                self.kernel.build.def_var(self.size, size);
            }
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
                self.kernel.jump_if(IntCC::Equal, key, value, then);
            }
            self.kernel.build.ins().jump(default, &[]);
        }
        actions
    }

    /// Computes what `action` writes, for the row and for the next layer.
    fn registers(&mut self, place: usize, action: &Action) {
        let (stage, zero) = (&self.parser.stages[place], self.kernel.constant(0));
        let mut stored = vec![zero; stage.layer.stored.len()];
        self.kernel.registers(&ChosenAction::only(action, zero), &mut stored);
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
    /// Whether the action may set a bit of the stored word `slot` at or above the bit `end`, which
    /// counts from the layer's first stored word.
    fn writes_above(&self, slot: usize, end: Bits) -> bool {
        let moves = self.moves.iter().map(|copy| (copy.to.slot, copy.from.mask << copy.to.shift));
        let flags = self.flags.iter().map(|flag| (flag.to.slot, 1 << flag.to.shift));
        let totals = self.totals.iter().map(|total| (total.to.slot, total.mask << total.to.shift));
        let below = (end - Bits(64 * slot as u32)).mask();
        self.constants
            .iter()
            .copied()
            .chain(moves)
            .chain(flags)
            .chain(totals)
            .any(|(to, bits)| to == slot && bits & !below != 0)
    }
}
