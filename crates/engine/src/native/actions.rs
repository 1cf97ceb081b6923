//! A cell's actions without a branch between them.
//!
//! Whatever differs between actions becomes a column of a table, indexed by the action's number: a
//! constant, a factor, or a mask that turns a move on or off.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{InstBuilder, Value};
use cranelift_frontend::Switch;
use p3_tables::Bytes;
use p3_tables::model::Relation;

use super::bits::shifted;
use super::kernel::Kernel;
use crate::prepare::{Action, Flag, Program, Sum};
use p3_tables::load::{Load, Window};

/// With more distinct moves and flags than this, a branch costs less than doing them all.
const MASKED: usize = 24;

/// A cell, and the number of the action that it has chosen.
pub(super) struct Chosen<'a> {
    actions: &'a [Action],
    number: Value,
}

impl<'a> Chosen<'a> {
    /// A cell that can only choose `action`. `any` is not read.
    pub fn only(action: &'a Action, any: Value) -> Self {
        Self { actions: std::slice::from_ref(action), number: any }
    }

    pub fn never_longer_than(&self, bytes: u32) -> bool {
        let short = |action: &Action| matches!(&action.length, Sum::Narrow(length, parts) if parts.is_empty() && (0..=bytes.into()).contains(length));
        self.actions.iter().all(short)
    }
}

/// Something that sets bits of a stored word.
#[derive(Clone, Copy, PartialEq)]
enum Write<'a> {
    /// The bits `mask` of a window, moved up by `by`.
    Move {
        slot: usize,
        window: Window,
        mask: u64,
        by: i32,
    },
    Flag(&'a Flag),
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
    writes
}

/// A fused load must end no later than the two that it stands for, which the bounds check covers.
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
    pub fn choose<'a>(&mut self, program: &'a Program) -> Chosen<'a> {
        Chosen { actions: &program.actions, number: self.action(&program.graph) }
    }

    /// The chosen action's value among `values`.
    fn column(&mut self, cell: &Chosen<'_>, values: impl Iterator<Item = u64>) -> Value {
        let values: Vec<u64> = values.collect();
        if values.iter().all(|value| *value == values[0]) {
            return self.constant(values[0]);
        }
        let (column, row) = (8 * self.data.len(), self.word_at(self.tables, cell.number));
        self.data.extend(values);
        self.load(row, column)
    }

    /// The exit's number, times `scale`.
    pub fn exit(&mut self, cell: &Chosen<'_>, scale: usize) -> Value {
        self.column(cell, cell.actions.iter().map(|action| (action.exit * scale) as u64))
    }

    /// The layer's length, and the head's if any action checks it.
    pub fn lengths(&mut self, cell: &Chosen<'_>, size: Bytes) -> (Value, Option<Value>) {
        let enough = Sum::Narrow(size.0.into(), Vec::new());
        let layer: Vec<_> = cell.actions.iter().map(|action| &action.length).collect();
        let head: Vec<_> = cell
            .actions
            .iter()
            .map(|action| action.head_length.as_ref().unwrap_or(&enough))
            .collect();
        let length = self.sum(cell, &layer);
        let checked = cell.actions.iter().any(|action| action.head_length.is_some());
        (length, checked.then(|| if head == layer { length } else { self.sum(cell, &head) }))
    }

    fn sum(&mut self, cell: &Chosen<'_>, sums: &[&Sum]) -> Value {
        let sums = sums.iter().map(|sum| match sum {
            Sum::Narrow(constant, parts) => (*constant, parts.as_slice()),
            Sum::Wide(_) => unreachable!("such a head gets no code"),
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

    /// Sets the cell's bits in `words`.
    pub fn registers(&mut self, cell: &Chosen<'_>, words: &mut [Value]) {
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

    fn branch_to_writes(
        &mut self,
        cell: &Chosen<'_>,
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

    /// The stored word that `write` is for, and the bits that it sets.
    fn write(&mut self, write: Write<'_>) -> (usize, Value) {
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
        }
    }
}
