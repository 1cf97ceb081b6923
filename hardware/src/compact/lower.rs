//! Makes a program of a release's tables.
//!
//! Each head that a packet can reach becomes a run of steps: cells B1, B0 and A in turn, each deciding its
//! row and storing its words, and A then committing the layer. Passing on and bypass are worked out here, so
//! a row leads straight to the head that takes its next header, and a layer that is skipped costs nothing.

use std::collections::{BTreeMap, BTreeSet};

use num_bigint::BigInt;
use p3_tables::extension::{ExtendedTables, Extension};
use p3_tables::model::{Cell, Command, Entry, Length, Operand, Relation, Row, Target};
use p3_tables::{HeaderId, Release};

use super::decide::{Rule, decide};
use super::graph::{Graph, MOST_STEPS};
use super::layout::{
    CELLS, Exit, Layout, RegisterWord, Station, exit, exit_of_row, reason_of, words_read,
};
use super::step::{Bit, Case, Effect, FAR, Field, Label, Source, Step};
use super::sums::{Linear, Word, fields};

#[derive(Default)]
pub(super) struct Lowered {
    pub graph: Graph,
    /// Where a packet starts if its `tuser` names no header, and where if it does.
    pub starts: [Label; 2],
    pub stations: BTreeMap<Station, Label>,
    /// The beats of the longest result, with its summary.
    pub most_beats: usize,
}

/// The headers that a packet may start with. Those of a P4 program are its steps, which nobody starts at.
pub(super) fn first_headers(release: &Release) -> Vec<HeaderId> {
    let all = release.manifest().protocols.iter().filter_map(|name| release.header_id(name));
    if release.view().is_some() { release.starts() } else { all.collect() }
}

pub(super) fn first_exit(release: &Release, header: Option<HeaderId>) -> Exit {
    exit(release, header.or(release.start()), Some(0), None)
}

/// The stations that can follow `station`.
pub(super) fn successors(release: &Release, station: Station) -> impl Iterator<Item = Station> {
    let rows = release.layers()[station.layer].tables().rows(Cell::A, station.head).1;
    stations(rows.iter().map(move |row| exit_of_row(release, station.layer, row)))
}

fn stations(exits: impl Iterator<Item = Exit>) -> impl Iterator<Item = Station> {
    exits.filter_map(|exit| if let Exit::To(station) = exit { Some(station) } else { None })
}

/// `None` if the program would be larger than any core holds.
pub(super) fn lower(release: &Release, layout: &Layout) -> Option<Lowered> {
    let firsts = first_headers(release);
    let headers = firsts.iter().copied().map(Some).chain([None]);
    let mut waiting: BTreeSet<_> =
        stations(headers.map(|header| first_exit(release, header))).collect();
    let mut reached = Vec::new();
    while let Some(station) = waiting.pop_first() {
        waiting.extend(successors(release, station));
        reached.push(station);
    }
    let (mut lowered, mut beats) = (Lowered::default(), BTreeMap::new());
    for station in reached.into_iter().rev() {
        let tables = release.layers()[station.layer].extended_tables();
        let first = Head { release, layout, tables, station }.lower(&mut lowered)?;
        lowered.stations.insert(station, lowered.graph.entering(first));
        let after = successors(release, station).map(|next| beats[&next]).max().unwrap_or(1);
        beats.insert(station, layout.record(station).beats() + after);
    }
    lowered.most_beats = beats.into_values().max().unwrap_or(1);
    let case = |header: HeaderId| {
        let target = lowered.label(first_exit(release, Some(header)));
        Case { mask: 0xfff, value: header.get(), target }
    };
    let cases: Vec<_> = firsts.into_iter().map(case).collect();
    let (named, unknown) =
        (Field::placing(Bit::Word(Source::Sideband, 0, 0), 0), lowered.label(Exit::Done(None)));
    lowered.starts =
        [lowered.label(first_exit(release, None)), lowered.graph.branch(named, &cases, unknown)];
    Some(lowered)
}

impl Lowered {
    fn label(&mut self, exit: Exit) -> Label {
        match exit {
            Exit::To(station) => self.stations[&station],
            Exit::Done(pending) => {
                let tag = pending.map_or(0, HeaderId::get).into();
                self.graph.add(Step { effect: Effect::Finish, tag, ..Step::default() })
            }
        }
    }
}

struct Head<'a> {
    release: &'a Release,
    layout: &'a Layout,
    tables: &'a ExtendedTables,
    station: Station,
}

/// `steps`, with an effect for the last.
fn with_effect(mut steps: Vec<Step>, effect: Effect, tag: u32, size: u32) -> Vec<Step> {
    if let Some(last) = steps.last_mut() {
        (last.effect, last.tag, last.size) = (effect, tag, size);
    }
    steps
}

impl Head<'_> {
    fn lower(&self, lowered: &mut Lowered) -> Option<Label> {
        let Station { layer, head, .. } = self.station;
        let next_layer =
            successors(self.release, self.station).filter(|next| next.layer == layer + 1);
        let next_heads: BTreeSet<_> = next_layer.map(|next| next.head).collect();
        let carried = next_heads
            .into_iter()
            .flat_map(|head| words_read(self.release, layer + 1, head))
            .collect();
        let mut after = None;
        for (place, cell) in CELLS.into_iter().enumerate().rev() {
            let (mut rules, mut works, mut known) = (Vec::new(), Vec::new(), BTreeMap::new());
            // What happens when no row matches comes last.
            for row in self.tables.rows(cell, head).1.iter().map(Some).chain([None]) {
                let Some(tests) = row.map_or(Some(Vec::new()), |row| self.tests(row)) else {
                    continue;
                };
                let work = *known.entry(row.map(|row| row.entry)).or_insert_with(|| {
                    let steps = self.work(
                        place,
                        row.map(|row| self.tables.entry(cell, row.entry)),
                        &carried,
                    );
                    works.iter().position(|other| *other == steps).unwrap_or_else(|| {
                        works.push(steps);
                        works.len() - 1
                    })
                });
                let exit =
                    || row.map_or(Exit::Done(None), |row| exit_of_row(self.release, layer, row));
                rules.push(Rule {
                    tests,
                    work: Some(work),
                    then: after.unwrap_or_else(|| lowered.label(exit())),
                });
                if lowered.graph.len() + works.iter().map(Vec::len).sum::<usize>() > MOST_STEPS {
                    return None;
                }
            }
            after = Some(decide(&mut lowered.graph, rules, &works)?);
        }
        after
    }

    /// `None` if the row asks for a 1 where there is always a 0.
    fn tests(&self, row: &Row) -> Option<Vec<(Bit, bool)>> {
        let mut tests = Vec::new();
        for test in &row.tests {
            for (nth, bit) in
                self.layout.value(self.release, self.station, test.segment).into_iter().enumerate()
            {
                match (bit, test.value >> nth & 1 == 1) {
                    (Some(bit), is_set) => tests.push((bit, is_set)),
                    (None, true) => return None,
                    (None, false) => {}
                }
            }
        }
        tests.sort_unstable();
        Some(tests)
    }

    /// The steps of an entry of the cell at `place`, or of none.
    fn work(
        &self,
        place: usize,
        entry: Option<(&Entry, &Extension)>,
        carried: &BTreeSet<RegisterWord>,
    ) -> Vec<Step> {
        let (cell, size) = (CELLS[place], self.tables.heads[self.station.head.get()].size().0);
        let reason = entry.and_then(|(_, extension)| reason_of(self.release, extension));
        if let Some(reason) = reason {
            let tag = self.layout.reject_tag(self.station, reason);
            return vec![Step { effect: Effect::Reject, tag, size, ..Step::default() }];
        }
        let recorded =
            self.layout.record(self.station).words.iter().filter(|(own, _)| *own == cell);
        let recorded: BTreeSet<_> = recorded.map(|(_, low)| (place, low.0 / 32)).collect();
        let mut steps = Vec::new();
        for word in recorded.union(carried).filter(|(own, _)| *own == place) {
            let mut sum =
                entry.map(|entry| self.word(entry, 32 * word.1)).unwrap_or_default().steps();
            if recorded.contains(word) {
                steps.extend(with_effect(sum, Effect::Store, 0, 0));
                sum = vec![Step { keeps: true, ..Step::default() }];
            }
            if carried.contains(word) {
                steps.extend(with_effect(
                    sum,
                    Effect::Save,
                    self.layout.scratch(self.station.layer, *word),
                    0,
                ));
            }
        }
        if cell == Cell::A {
            steps.extend(self.commit(entry, size));
        }
        steps
    }

    /// What an entry writes to the 32 bits from `low`.
    fn word(&self, (entry, extension): (&Entry, &Extension), low: u32) -> Word {
        let mut word = Word::default();
        // The bits of a target that fall in this word, and where the first of them goes.
        let overlap = |target: Target| {
            let (start, end) = (target.offset.0.max(low), target.end().0.min(low + 32));
            (start < end).then(|| (start - target.offset.0..end - target.offset.0, start - low))
        };
        for command in &entry.commands {
            let Some((bits, position)) = overlap(command.target()) else { continue };
            match *command {
                Command::Set(_, value) => {
                    let part = (value >> bits.start) as u32 & u32::MAX >> (32 - bits.len());
                    word.constant = word.constant.wrapping_add(part << position);
                }
                Command::Move(target, from) => {
                    let value = self.layout.value(self.release, self.station, from);
                    word.fields.extend(fields(&value, i64::from(target.offset.0) - i64::from(low)));
                }
                Command::Compare(..) if bits.start > 0 => {}
                Command::Compare(_, relation, left, right) => {
                    let [left, right] = [left, right].map(|side| self.operand(side));
                    let is_greater = (right.clone() - left.clone()).sign(position);
                    match relation {
                        Relation::Greater => word.pieces.push(is_greater),
                        // Not greater, plus not less, minus 1.
                        Relation::Equal => {
                            word.pieces.extend([
                                is_greater.inverted(),
                                (left - right).sign(position).inverted(),
                            ]);
                            word.constant = word.constant.wrapping_sub(1 << position);
                        }
                    }
                }
            }
        }
        for sum in &extension.sums {
            let Some((bits, position)) = overlap(sum.target) else { continue };
            word.pieces.extend(
                self.linear(&sum.value)
                    .pieces(sum.low.0 + bits.start..sum.low.0 + bits.end, position),
            );
        }
        word
    }

    fn operand(&self, operand: Operand) -> Linear {
        match operand {
            Operand::Constant(number) => Linear::of(number, None),
            Operand::Segment(segment) => {
                Linear::of(1, Some(self.layout.value(self.release, self.station, segment)))
            }
        }
    }

    fn linear(&self, length: &Length) -> Linear {
        let mut linear = Linear::default();
        for term in &length.0 {
            let value =
                term.source.map(|segment| self.layout.value(self.release, self.station, segment));
            linear.add(BigInt::from(term.factor) << (32 * u32::from(term.scale)), value);
        }
        linear
    }

    /// The checks of a layer's length, and the step that records it. That step itself checks what is usual:
    /// that the length is no less than the head's size, and no more than the end.
    fn commit(&self, entry: Option<(&Entry, &Extension)>, size: u32) -> Vec<Step> {
        let length = entry.map_or(Linear::of(size, None), |(entry, _)| self.linear(&entry.length));
        let own =
            entry.and_then(|(entry, _)| entry.head_length.as_ref()).map(|own| self.linear(own));
        let end =
            entry.and_then(|(_, extension)| extension.end.as_ref()).map(|end| self.linear(end));
        let needs_size = own.as_ref() == Some(&length);
        let mut never_negative = vec![length.clone()];
        never_negative.extend(own.filter(|_| !needs_size).map(|own| own - Linear::of(size, None)));
        if let Some(end) = &end {
            let ((least, most), far) = (end.bounds(), BigInt::from(FAR));
            let is_unusual = least < BigInt::ZERO || most >= far && length.bounds().1 > far;
            never_negative.extend(is_unusual.then(|| end.clone() - length.clone()));
        }
        let tag = self.layout.record(self.station).tag;
        let checks = never_negative.iter().filter_map(Linear::check);
        let mut steps: Vec<_> =
            checks.flat_map(|check| with_effect(check, Effect::Check, tag, size)).collect();
        steps.extend(end.into_iter().flat_map(|end| with_effect(end.length(), Effect::End, 0, 0)));
        steps.extend(with_effect(length.length(), Effect::Commit, tag, size));
        steps.last_mut().into_iter().for_each(|commit| commit.needs_size = needs_size);
        steps
    }
}
