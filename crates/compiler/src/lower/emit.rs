//! Paths to rows, and their final registers to commands.
//!
//! Each path becomes a row, in order. Commands come from what the registers hold at the path's end,
//! not from the statements, so no two write the same bit and they can all run at once. Rows that do
//! the same share an entry.
//!
//! After `set r, 3; mov r, '0001' ++ h.x;` on an eight-bit `r`, the entry moves `h.x` to the low
//! four bits and sets the high four to 1. Nothing is left of the 3.

use p3_tables::extension::{ExtendedTables, Extension, Sum};
use p3_tables::model::{
    Cell, CellTables, Command, Entry, EntryIndex, Head, LayerTables, NextIndex, Row, Target,
};
use p3_tables::{Bits, limits};
use rustc_hash::FxHashMap;

use super::Lowered;
use super::run::{Path, Run, SymbolicCell};
use super::symbolic::Bit;
use crate::finding::Trails;
use crate::syntax::ast::{Name, Span};
use crate::typed::Layer;

/// Collects the tables of one layer, a head and a cell at a time.
pub(super) struct Emitter<'a> {
    name: Span,
    cells: [CellTables; 3],
    /// Each cell's registers, from the lowest.
    registers: [Vec<Target>; 3],
    entries: [FxHashMap<(Entry, Extension), EntryIndex>; 3],
    next_headers: FxHashMap<&'a Name, NextIndex>,
    trails: Trails,
}

impl<'a> Emitter<'a> {
    pub fn new(layer: &Layer, name: Span) -> Self {
        let cells = layer
            .cells
            .each_ref()
            .map(|cell| CellTables { registers: cell.registers.clone(), ..CellTables::default() });
        let registers = layer.cells.each_ref().map(|cell| {
            let mut sorted: Vec<Target> =
                cell.registers.iter().map(|register| register.bits).collect();
            sorted.sort_by_key(|bits| bits.offset);
            sorted
        });
        Self {
            name,
            cells,
            registers,
            entries: Default::default(),
            next_headers: FxHashMap::default(),
            trails: Trails::default(),
        }
    }

    /// Appends a row for each of `paths` to the table of the cell that `run` ran. Fails if the rows
    /// of all heads together exceed the limit.
    pub fn rows(&mut self, run: &Run<'a>, paths: Vec<Path<'a>>) -> Lowered<()> {
        let index = run.cell.index();
        if self.cells[index].rows.len() + paths.len() > limits::ROWS {
            return Err(run.too_many_rows(self.name.into()));
        }
        let only = paths.len() == 1;
        for (cube, outcome) in paths {
            let entry = self.entry(run, &outcome.state);
            // A cell with nothing to do for a head needs no row for it.
            if only && run.cell != Cell::A && entry == Default::default() {
                break;
            }
            let (entries, names) = (self.entries[index].len(), self.next_headers.len());
            let entry = *self.entries[index].entry(entry).or_insert(EntryIndex(entries as u16));
            let next = outcome
                .state
                .next
                .map(|name| *self.next_headers.entry(name).or_insert(NextIndex(names as u16)));
            self.cells[index].rows.push(Row {
                head: run.head,
                tests: cube.tests(),
                entry,
                next,
                bypass: outcome.state.bypass,
            });
            self.trails[index].push(outcome.trail);
        }
        Ok(())
    }

    /// The commands and lengths of a path. The head's own length is kept only if it can fall below
    /// the fixed size, as a device needs it only to report `malformed`.
    fn entry(&self, run: &Run<'_>, state: &SymbolicCell<'_>) -> (Entry, Extension) {
        let (mut entry, mut more) = (Entry::default(), Extension::default());
        (entry.commands, more.sums) = self.commands(run, &state.registers);
        more.end = state.end.as_ref().map(|end| end.to_length());
        more.reject = state.reason.map(Name::to_string);
        if run.cell == Cell::A
            && let Some(head) = &state.head_length
        {
            let size = run.layer.instance(run.layer.heads[run.head.get()].instance).size;
            entry.length = state.layer_length.as_ref().unwrap_or(head).to_length();
            entry.head_length = (head.min() < size.0.into()).then(|| head.to_length());
        }
        (entry, more)
    }

    /// The commands and sums that leave the register file holding `bits`. Registers start as zero, so zeros
    /// need no command. One move may fill several neighbouring registers.
    fn commands(&self, run: &Run<'_>, bits: &[Bit]) -> (Vec<Command>, Vec<Sum>) {
        let (mut commands, mut sums) = (Vec::new(), Vec::new());
        let mut at = 0;
        for register in &self.registers[run.cell.index()] {
            at = at.max(register.offset.get());
            while at < register.end().get() {
                let own = &bits[at..register.end().get()];
                let target =
                    |width: usize| Target { offset: Bits(at as u32), width: Bits(width as u32) };
                let (width, command) = match own[0] {
                    Bit::Zero | Bit::One => {
                        let width = own
                            .iter()
                            .take(64)
                            .take_while(|bit| matches!(bit, Bit::Zero | Bit::One))
                            .count();
                        let value = own[..width]
                            .iter()
                            .rev()
                            .fold(0, |sum, bit| sum << 1 | u64::from(*bit == Bit::One));
                        (width, (value != 0).then_some(Command::Set(target(width), value)))
                    }
                    Bit::Input(low) => {
                        let joined = |pair: &&[Bit]| matches!(pair, [Bit::Input(a), Bit::Input(b)] if b.continues(*a));
                        let width = 1 + bits[at..].windows(2).take_while(joined).count();
                        (width, Some(Command::Move(target(width), low.run(Bits(width as u32)))))
                    }
                    Bit::Sum { place, bit: low } => {
                        let run_on = (low..=u8::MAX).map(|bit| Bit::Sum { place, bit });
                        let width =
                            run_on.zip(own).take_while(|(next, held)| next == *held).count();
                        sums.push(Sum::new(
                            target(width),
                            run.sums.get(place).to_length(),
                            Bits(low.into()),
                        ));
                        (width, None)
                    }
                    Bit::Flag(place) => {
                        let (relation, left, right) = run.flags[place as usize];
                        let width =
                            1 + own[1..].iter().take_while(|bit| **bit == Bit::Zero).count();
                        (width, Some(Command::Compare(target(width), relation, left, right)))
                    }
                };
                commands.extend(command);
                at += width;
            }
        }
        (commands, sums)
    }

    /// The tables of a layer with these `heads`, and the branches that lead to each row.
    pub fn finish(self, layer: &Layer, heads: Vec<Head>) -> (ExtendedTables, Trails) {
        let next_headers = in_order(self.next_headers).into_iter().map(Name::to_string).collect();
        let (register_file, cells) = (layer.register_file, self.cells);
        let mut tables =
            ExtendedTables::from(LayerTables { register_file, heads, next_headers, cells });
        for (cell, entries) in Cell::ALL.into_iter().zip(self.entries) {
            in_order(entries)
                .into_iter()
                .for_each(|(entry, more)| tables.push_entry(cell, entry, more));
        }
        (tables, self.trails)
    }
}

fn in_order<T>(numbered: FxHashMap<T, impl Ord + Copy>) -> Vec<T> {
    let mut pairs: Vec<_> = numbered.into_iter().collect();
    pairs.sort_unstable_by_key(|(_, number)| *number);
    pairs.into_iter().map(|(item, _)| item).collect()
}
