//! Paths to rows, and their final registers to commands.

use p3_tables::model::{Cell, CellTables, Command, Entry, EntryIndex, NextIndex, Row, Target};
use p3_tables::{Bits, limits};
use rustc_hash::FxHashMap;

use super::Lowered;
use super::run::{Path, Run, State};
use super::symbolic::Bit;
use crate::finding::Trails;
use crate::syntax::ast::{Name, Span};
use crate::typed::Layer;

pub(super) struct Emitter<'a> {
    name: Span,
    cells: [CellTables; 3],
    /// Each cell's registers, from the lowest.
    registers: [Vec<Target>; 3],
    entries: [FxHashMap<Entry, EntryIndex>; 3],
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

    pub fn rows(&mut self, run: &Run<'a>, paths: Vec<Path<'a>>) -> Lowered<()> {
        let index = run.cell.index();
        if self.cells[index].rows.len() + paths.len() > limits::ROWS {
            return Err(run.too_many_rows(self.name.into()));
        }
        let only = paths.len() == 1;
        for (cube, outcome) in paths {
            let entry = self.entry(run, &outcome.state);
            // A cell with nothing to do for a head needs no row for it.
            if only && run.cell != Cell::A && entry.commands.is_empty() {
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

    fn entry(&self, run: &Run<'_>, state: &State<'_>) -> Entry {
        let mut entry =
            Entry { commands: self.commands(run, &state.registers), ..Entry::default() };
        if let Some(head) = state.head_length.as_ref().filter(|_| run.cell == Cell::A) {
            let size = run.layer.instance(run.layer.heads[run.head.get()].instance).size;
            entry.length = state.layer_length.as_ref().unwrap_or(head).to_length();
            entry.head_length = (head.min() < size.0.into()).then(|| head.to_length());
        }
        entry
    }

    /// Registers start as zero, so zeros need no command. Moves run on across registers.
    fn commands(&self, run: &Run<'_>, bits: &[Bit]) -> Vec<Command> {
        let mut commands = Vec::new();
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
        commands
    }

    pub fn finish(mut self) -> (Vec<String>, [CellTables; 3], Trails) {
        for (cell, entries) in self.cells.iter_mut().zip(self.entries) {
            cell.entries = in_order(entries);
        }
        (
            in_order(self.next_headers).into_iter().map(Name::to_string).collect(),
            self.cells,
            self.trails,
        )
    }
}

fn in_order<T>(numbered: FxHashMap<T, impl Ord + Copy>) -> Vec<T> {
    let mut pairs: Vec<_> = numbered.into_iter().collect();
    pairs.sort_unstable_by_key(|(_, number)| *number);
    pairs.into_iter().map(|(item, _)| item).collect()
}
