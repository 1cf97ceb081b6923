//! Emits all of a cell's actions as one piece of code, with no branch between them.
//!
//! Whatever differs between the actions becomes a *column*: an array indexed by the action's
//! number, which holds a constant, a factor, or a mask that turns a write on or off. For example,
//! if action 0 takes an untagged frame, and action 1 takes a tagged one and copies its VLAN id:
//!
//! ```text
//! length  = [14, 18][action]
//! vlan_id = tag.id & [0, all ones][action]
//! ```
//!
//! Invariant: the lengths and registers are those of the chosen action alone, since what the other
//! actions add is masked or multiplied by 0. Their loads still run, so the bounds check covers the
//! loads of every action. A cell with over [`MASKED`] distinct writes branches to its action's
//! writes.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{InstBuilder, Value};
use cranelift_frontend::Switch;
use p3_tables::Bytes;
use p3_tables::load::{Load, Window};
use p3_tables::model::Relation;

use super::bits::shifted;
use super::kernel::Kernel;
use crate::prepare::{Action, Flag, Program, Sum, Total};

/// With more distinct moves and flags than this, a branch costs less than doing them all.
const MASKED: usize = 24;

/// A cell, and the number of the action that it has chosen.
pub(super) struct ChosenAction<'a> {
    actions: &'a [Action],
    number: Value,
}

impl ChosenAction<'_> {
    /// Whether every action's length is a constant from 0 to `bytes`.
    pub fn never_longer_than(&self, bytes: u32) -> bool {
        let short = |action: &Action| matches!(&action.extent.length, Sum::Narrow(length, parts) if parts.is_empty() && (0..=bytes.into()).contains(length));
        self.actions.iter().all(short)
    }
}

/// Something that sets bits of a stored word.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Write<'a> {
    /// The bits `mask` of a window, moved up by `by`.
    Move {
        slot: usize,
        window: Window,
        mask: u64,
        by: i32,
    },
    Flag(&'a Flag),
    Total(&'a Total),
}

/// An action's writes. Moves from one window that go the same distance are fused.
fn writes(action: &Action) -> Vec<Write<'_>> {
    let mut writes: Vec<Write<'_>> = Vec::new();
    for copy in &action.moves {
        let (to, from, bits) = (copy.to.slot, copy.from.window, copy.from.mask << copy.from.shift);
        let distance = i32::from(copy.to.shift) - i32::from(copy.from.shift);
        match writes.last_mut() {
            Some(Write::Move { slot, window, mask, by })
                if (*slot, *window, *by) == (to, from, distance) && fusable(from, *mask, bits) =>
            {
                *mask |= bits
            }
            _ => writes.push(Write::Move { slot: to, window: from, mask: bits, by: distance }),
        }
    }
    writes.extend(action.flags.iter().map(Write::Flag));
    writes.extend(action.totals.iter().map(Write::Total));
    writes
}

/// Whether the bits `one` and `other` of `window` may be fetched by one load. It must end no later
/// than the two separate loads would, as the bounds check covers only those.
fn fusable(window: Window, one: u64, other: u64) -> bool {
    let Window::Packet(start) = window else { return true };
    let end = |mask| super::bits::span(start, mask).end;
    end(one | other) <= end(one).max(end(other))
}

/// The first `most` distinct items, in order of first appearance.
fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>, most: usize) -> Vec<T> {
    let mut found = Vec::new();
    for item in items {
        if found.len() < most && !found.contains(&item) {
            found.push(item);
        }
    }
    found
}

impl Kernel<'_> {
    /// Emits the choice of an action by `program`'s decision graph.
    pub fn choose<'a>(&mut self, program: &'a Program) -> ChosenAction<'a> {
        ChosenAction { actions: &program.actions, number: self.action(&program.graph) }
    }

    /// Emits `values[action]`, given a value for each action. If all are equal, that is a constant.
    fn column(&mut self, cell: &ChosenAction<'_>, values: impl Iterator<Item = u64>) -> Value {
        let values: Vec<u64> = values.collect();
        if values.iter().all(|value| *value == values[0]) {
            return self.constant(values[0]);
        }
        let (column, row) = (8 * self.data.len(), self.word_at(self.tables, cell.number));
        self.data.extend(values);
        self.load(row, column)
    }

    /// Emits the index of the chosen action's exit from the layer, times `scale`.
    pub fn exit(&mut self, cell: &ChosenAction<'_>, scale: usize) -> Value {
        self.column(cell, cell.actions.iter().map(|action| (action.exit * scale) as u64))
    }

    /// Emits the layer's length, and the head's own if any action sets that. An action that does
    /// not set it counts as having `size`, the head's fixed size.
    pub fn lengths(&mut self, cell: &ChosenAction<'_>, size: Bytes) -> (Value, Option<Value>) {
        let enough = Sum::Narrow(size.0.into(), Vec::new());
        let layer: Vec<_> = cell.actions.iter().map(|action| &action.extent.length).collect();
        let head: Vec<_> = cell
            .actions
            .iter()
            .map(|action| action.extent.head_length.as_ref().unwrap_or(&enough))
            .collect();
        let length = self.sum(cell, &layer);
        let checked = cell.actions.iter().any(|action| action.extent.head_length.is_some());
        (length, checked.then(|| if head == layer { length } else { self.sum(cell, &head) }))
    }

    /// Emits where the datagram ends, if any action says. One that does not counts as having an end
    /// past any packet's.
    pub fn end(&mut self, cell: &ChosenAction<'_>) -> Option<Value> {
        let never = Sum::Narrow(u32::MAX.into(), Vec::new());
        let ends: Vec<_> = cell
            .actions
            .iter()
            .map(|action| action.extent.end.as_ref().unwrap_or(&never))
            .collect();
        cell.actions.iter().any(|action| action.extent.end.is_some()).then(|| self.sum(cell, &ends))
    }

    /// Emits the chosen action's sum, given one for each action. Every value that any sum uses is
    /// loaded, and multiplied by the chosen action's factor for it, which may be 0.
    fn sum(&mut self, cell: &ChosenAction<'_>, sums: &[&Sum]) -> Value {
        let sums = sums.iter().map(|sum| match sum {
            Sum::Narrow(constant, parts) => (*constant, parts.as_slice()),
            Sum::Wide(..) => unreachable!("such a head gets no code"),
        });
        let constant = self.column(cell, sums.clone().map(|(constant, _)| constant as u64));
        let loads =
            distinct(sums.clone().flat_map(|(_, parts)| parts).map(|&(_, load)| load), usize::MAX);
        loads.into_iter().fold(constant, |total, load: Load| {
            let factor = |(_, parts): (i64, &[(i64, Load)])| {
                parts.iter().filter(|part| part.1 == load).map(|part| part.0).sum::<i64>() as u64
            };
            let (value, factor) =
                (self.loaded(load, 0), self.column(cell, sums.clone().map(factor)));
            let product = self.build.ins().imul(value, factor);
            self.build.ins().iadd(total, product)
        })
    }

    /// Emits the chosen action's register writes. `words` holds a value for each of the layer's
    /// stored words; those of this cell must be 0, and are replaced.
    pub fn registers(&mut self, cell: &ChosenAction<'_>, words: &mut [Value]) {
        for slot in distinct(
            cell.actions.iter().flat_map(|action| &action.constants).map(|&(slot, _)| slot),
            usize::MAX,
        ) {
            let bits = |action: &Action| {
                action
                    .constants
                    .iter()
                    .find(|constant| constant.0 == slot)
                    .map_or(0, |constant| constant.1)
            };
            words[slot] = self.column(cell, cell.actions.iter().map(bits));
        }
        let each: Vec<_> = cell.actions.iter().map(writes).collect();
        let all = distinct(each.iter().flatten().copied(), MASKED + 1);
        if let [only] = each.as_slice() {
            for &write in only {
                let (slot, bits) = self.write(write);
                words[slot] = self.build.ins().bor(words[slot], bits);
            }
            return;
        }
        if all.len() > MASKED {
            return self.branch_to_writes(cell, &each, words);
        }
        for write in all {
            let (slot, bits) = self.write(write);
            let on = self.column(
                cell,
                each.iter().map(|writes| if writes.contains(&write) { u64::MAX } else { 0 }),
            );
            let bits = self.build.ins().band(bits, on);
            words[slot] = self.build.ins().bor(words[slot], bits);
        }
    }

    /// Emits a jump to a block that does only the chosen action's writes. `each` lists the writes
    /// of every action.
    fn branch_to_writes(
        &mut self,
        cell: &ChosenAction<'_>,
        each: &[Vec<Write<'_>>],
        words: &mut [Value],
    ) {
        let variables: Vec<_> = words.iter().map(|_| self.build.declare_var(I64)).collect();
        variables
            .iter()
            .zip(&*words)
            .for_each(|(&variable, &word)| self.build.def_var(variable, word));
        let (mut switch, done) = (Switch::new(), self.build.create_block());
        let blocks: Vec<_> = each.iter().map(|_| self.build.create_block()).collect();
        (0..).zip(&blocks).for_each(|(number, &block)| switch.set_entry(number, block));
        switch.emit(&mut self.build, cell.number, done);
        for (block, writes) in blocks.into_iter().zip(each) {
            self.build.switch_to_block(block);
            for &write in writes {
                let (slot, bits) = self.write(write);
                let word = self.build.use_var(variables[slot]);
                let word = self.build.ins().bor(word, bits);
                self.build.def_var(variables[slot], word);
            }
            self.build.ins().jump(done, &[]);
        }
        self.build.switch_to_block(done);
        words
            .iter_mut()
            .zip(variables)
            .for_each(|(word, variable)| *word = self.build.use_var(variable));
    }

    /// Emits the bits that `write` sets. Returns the index of the stored word that they belong in,
    /// and the bits.
    pub fn write(&mut self, write: Write<'_>) -> (usize, Value) {
        match write {
            Write::Move { slot, window, mask, by } => {
                debug_assert_eq!(
                    shifted(shifted(mask, by), -by),
                    mask,
                    "a move stays inside its word"
                );
                (slot, self.bits(window, mask, by))
            }
            Write::Flag(Flag { relation, sides, to }) => {
                let [left, right] = sides.each_ref().map(|side| self.operand(side));
                let condition = match relation {
                    Relation::Greater => IntCC::UnsignedGreaterThan,
                    Relation::Equal => IntCC::Equal,
                };
                let holds = self.build.ins().icmp(condition, left, right);
                let bit = self.build.ins().uextend(I64, holds);
                (to.slot, self.shift(bit, to.shift.into()))
            }
            Write::Total(Total { constant, parts, low, mask, to }) => {
                let mut sum = self.constant(*constant);
                for &(factor, load) in parts {
                    let (value, factor) = (self.loaded(load, 0), self.constant(factor));
                    let product = self.build.ins().imul(value, factor);
                    sum = self.build.ins().iadd(sum, product);
                }
                let (sum, mask) = (self.shift(sum, -i32::from(*low)), self.constant(*mask));
                let bits = self.build.ins().band(sum, mask);
                (to.slot, self.shift(bits, to.shift.into()))
            }
        }
    }
}
