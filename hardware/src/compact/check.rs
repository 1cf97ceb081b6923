//! Checks a program's words against the tables that they were made of, before they are loaded.
//!
//! For every row of every head, it makes inputs that match the row, with the other bits at random, and runs
//! the head both ways: once by the steps, and once straight from the tables. Each is also cut at the lengths
//! where the outcome changes. This is a test and no proof, but no row goes untried.

use std::collections::BTreeMap;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive};
use p3_tables::model::{Cell, Command, HeadIndex, Length, Operand, Row, Segment, Source};
use p3_tables::{Bits, HeaderId, Release};

use super::Program;
use super::layout::{CELLS, Exit, RegisterWord, Station, exit_of_row, reason_of, words_read};
use super::lower::{first_exit, first_headers};
use super::machine::{Ending, LANES, Machine};
use super::step::{Label, part};

/// Out of 256, how many of the untested bits are 1. Few give short lengths, which a layer survives.
const DENSITIES: [u8; 4] = [0, 16, 64, 128];

/// What one head does.
#[derive(Debug, PartialEq)]
enum Outcome {
    /// With the tag that the summary has.
    Stops(Ending, u32),
    Records {
        words: Vec<u32>,
        limit: u32,
        carried: Vec<u32>,
        next: Next,
    },
}

#[derive(Debug, PartialEq)]
enum Next {
    Step(Label),
    Done(u32),
}

struct Inputs {
    packet: Vec<u8>,
    previous: Vec<bool>,
}

impl Inputs {
    fn bits(&self, segment: Segment) -> impl DoubleEndedIterator<Item = bool> {
        (0..segment.width.0).map(move |nth| {
            let at = segment.slice(Bits(nth), Bits(1)).offset.get();
            match segment.source {
                Source::Packet => {
                    self.packet.get(at / 8).is_some_and(|byte| byte >> (7 - at % 8) & 1 == 1)
                }
                Source::Previous => self.previous[at],
            }
        })
    }

    fn number(&self, segment: Segment) -> u64 {
        self.bits(segment).rfold(0, |above, bit| above << 1 | u64::from(bit))
    }

    fn sum(&self, length: &Length) -> BigInt {
        let terms = length.0.iter().map(|term| {
            let value = term.source.map_or(1, |source| self.number(source));
            (BigInt::from(term.factor) * value) << (32 * u32::from(term.scale))
        });
        terms.sum()
    }

    fn satisfy(&mut self, row: &Row) {
        for (test, nth) in
            row.tests.iter().flat_map(|test| (0..test.segment.width.0).map(move |nth| (test, nth)))
        {
            let (at, bit) = (
                test.segment.slice(Bits(nth), Bits(1)).offset.get(),
                (test.value >> nth & 1) as u8,
            );
            match (test.segment.source, self.packet.get_mut(at / 8)) {
                (Source::Packet, Some(byte)) => {
                    *byte = *byte & !(0x80 >> (at % 8)) | bit << (7 - at % 8)
                }
                (Source::Packet, None) => {}
                (Source::Previous, _) => self.previous[at] = bit == 1,
            }
        }
    }
}

/// The word from `low`, of bits that start with the lowest.
fn word_of(bits: &[bool], low: usize) -> u32 {
    bits.iter().skip(low).take(32).rfold(0, |above, &bit| above << 1 | u32::from(bit))
}

struct Checker<'a> {
    program: &'a Program,
    release: &'a Release,
    labels: &'a BTreeMap<Station, Label>,
}

/// Names the first place where `program` is not as its tables are.
pub(super) fn difference(program: &Program, labels: &BTreeMap<Station, Label>) -> Option<String> {
    let checker = Checker { program, release: &program.release, labels };
    let mut headers = first_headers(checker.release).into_iter().map(Some).chain([None]);
    if !headers.all(|header| checker.starts_rightly(header)) {
        return Some("the choice of a first header".to_owned());
    }
    let mut random = fastrand::Rng::with_seed(0);
    for &station in labels.keys() {
        let tables = checker.release.layers()[station.layer].tables();
        let rows = Cell::ALL.into_iter().flat_map(|cell| tables.rows(cell, station.head).1);
        for (row, density) in
            rows.map(Some).chain([None]).flat_map(|row| DENSITIES.map(|it| (row, it)))
        {
            if !checker.agrees(station, checker.inputs(station, row, || random.u8(..) < density)) {
                let (layer, header) = (
                    &checker.release.manifest().layers[station.layer].0,
                    &tables.heads[station.head.get()].protocol,
                );
                return Some(format!("layer {layer}, header {header}"));
            }
        }
    }
    None
}

impl Checker<'_> {
    fn next(&self, exit: Exit) -> Option<Next> {
        match exit {
            Exit::To(station) => self.labels.get(&station).copied().map(Next::Step),
            Exit::Done(pending) => Some(Next::Done(pending.map_or(0, HeaderId::get).into())),
        }
    }

    /// Runs until the next layer's first step, or until the end, whose tag it gives.
    fn run(&self, machine: &mut Machine<'_>, mut is_first: bool) -> Option<(Ending, u32)> {
        loop {
            let step = &self.program.steps[machine.label.0];
            if step.enters && !std::mem::take(&mut is_first) {
                return None;
            } else if let Some(ending) = machine.take(step) {
                return Some((ending, part(machine.result[machine.result.len() - LANES], 0, 12)));
            }
        }
    }

    fn starts_rightly(&self, header: Option<HeaderId>) -> bool {
        let sideband = [header.map_or(0, HeaderId::get).into(), 0, 0, 0];
        let mut machine = Machine::new(self.program.geometry, &[], sideband);
        let found = self
            .run(&mut machine, false)
            .map_or(Next::Step(machine.label), |(_, tag)| Next::Done(tag));
        Some(found) == self.next(first_exit(self.release, header))
    }

    fn inputs(&self, station: Station, row: Option<&Row>, mut bit: impl FnMut() -> bool) -> Inputs {
        let file = self.release.layers()[station.layer].tables().register_file.bits().get();
        let mut byte = || (0..8).fold(0, |above, _| above << 1 | u8::from(bit()));
        let packet = (0..self.program.geometry.window.0).map(|_| byte()).collect();
        let mut inputs = Inputs { packet, previous: vec![false; 3 * file] };
        let words = words_read(self.release, station.layer, station.head);
        let read = words.iter().flat_map(|&(cell, word)| {
            (32 * word as usize..file).take(32).map(move |at| cell * file + at)
        });
        let given = if station.layer == 0 { &self.program.layout.inputs[..] } else { &[] };
        read.chain(given.iter().copied()).for_each(|at| inputs.previous[at] = bit());
        row.into_iter().for_each(|row| inputs.satisfy(row));
        if station.layer == 0 || !station.has_previous {
            let kept: Vec<_> = given.iter().map(|&at| (at, inputs.previous[at])).collect();
            inputs.previous.fill(false);
            kept.into_iter().for_each(|(at, bit)| inputs.previous[at] = bit);
        }
        inputs
    }

    fn agrees(&self, station: Station, mut inputs: Inputs) -> bool {
        let size =
            self.release.layers()[station.layer].tables().heads[station.head.get()].size().get();
        let mut cuts = vec![inputs.packet.len(), size, size.saturating_sub(1)];
        if let Some(Outcome::Records { words, .. }) = self.by_tables(station, &inputs) {
            let length = part(words[0], 22, 10) as usize;
            cuts.extend([length, length.saturating_sub(1)]);
        }
        cuts.sort_unstable();
        cuts.dedup();
        cuts.into_iter().rev().all(|cut| {
            inputs.packet.truncate(cut);
            let found = self.by_steps(station, &inputs);
            // A record that is too long for any result is no fault of the program's.
            matches!(found, Outcome::Stops(Ending::BeyondWindow, _))
                || Some(found) == self.by_tables(station, &inputs)
        })
    }

    /// The words that the station at `next` reads of the layer before it.
    fn wanted_by(&self, station: Station, next: &Next) -> impl Iterator<Item = RegisterWord> {
        let first = Station { layer: station.layer + 1, head: HeadIndex(0), has_previous: false };
        let mut after =
            self.labels.range(first..).take_while(|(other, _)| other.layer == first.layer);
        let found = after.find(|(other, label)| other.has_previous && Next::Step(**label) == *next);
        found.into_iter().flat_map(|(next, _)| words_read(self.release, next.layer, next.head))
    }

    fn by_steps(&self, station: Station, inputs: &Inputs) -> Outcome {
        let (layout, file) = (&self.program.layout, inputs.previous.len() / 3);
        let mut machine = Machine::new(self.program.geometry, &inputs.packet, [0; 4]);
        machine.label = self.labels[&station];
        machine.sideband = layout.sideband(None, |at| inputs.previous[at]);
        // The core's scratch words hold what other packets left.
        machine.scratch.fill(0xdead_beef);
        for word in words_read(self.release, station.layer, station.head)
            .into_iter()
            .filter(|_| station.has_previous)
        {
            let bits = &inputs.previous[word.0 * file..][..file];
            machine.scratch[layout.scratch(station.layer - 1, word) as usize] =
                word_of(bits, 32 * word.1 as usize);
        }
        let next = match self.run(&mut machine, true) {
            None => Next::Step(machine.label),
            Some((Ending::Ok, pending)) => Next::Done(pending),
            Some((Ending::Truncated, _)) => return Outcome::Stops(Ending::Truncated, 0),
            Some((ending, tag)) => return Outcome::Stops(ending, tag),
        };
        let saved = self
            .wanted_by(station, &next)
            .map(|word| machine.scratch[layout.scratch(station.layer, word) as usize]);
        let words =
            machine.result.iter().take(1 + layout.record(station).words.len()).copied().collect();
        Outcome::Records { words, limit: machine.next_limit, carried: saved.collect(), next }
    }

    fn by_tables(&self, station: Station, inputs: &Inputs) -> Option<Outcome> {
        let (tables, record) = (
            self.release.layers()[station.layer].extended_tables(),
            self.program.layout.record(station),
        );
        let (size, left) = (
            BigInt::from(tables.heads[station.head.get()].size().0),
            BigInt::from(inputs.packet.len()),
        );
        let holds =
            |row: &&Row| row.tests.iter().all(|test| inputs.number(test.segment) == test.value);
        let row_of = |cell| tables.rows(cell, station.head).1.iter().find(holds);
        let row = row_of(Cell::A);
        let entry = row.map(|row| tables.entry(Cell::A, row.entry));
        let length = entry.map_or(size.clone(), |(entry, _)| inputs.sum(&entry.length));
        let own =
            entry.and_then(|(entry, _)| entry.head_length.as_ref()).map(|own| inputs.sum(own));
        let end =
            entry.and_then(|(_, extension)| extension.end.as_ref()).map(|end| inputs.sum(end));
        let reason = entry.and_then(|(_, extension)| reason_of(self.release, extension));
        if size > left {
            return Some(Outcome::Stops(Ending::Truncated, 0));
        } else if let Some(reason) = reason {
            return Some(Outcome::Stops(
                Ending::Rejected,
                self.program.layout.reject_tag(station, reason),
            ));
        } else if length.is_negative()
            || own.is_some_and(|own| own < size)
            || end.as_ref().is_some_and(|end| *end < length)
        {
            return Some(Outcome::Stops(Ending::Malformed, record.tag));
        } else if length > left {
            return Some(Outcome::Stops(Ending::Truncated, 0));
        }

        let files = CELLS.map(|cell| {
            let mut file = vec![false; tables.register_file.bits().get()];
            let Some((entry, extension)) = row_of(cell).map(|row| tables.entry(cell, row.entry))
            else {
                return file;
            };
            let side = |side| match side {
                Operand::Constant(number) => number,
                Operand::Segment(segment) => inputs.number(segment),
            };
            let commands = entry.commands.iter().map(|command| match *command {
                Command::Set(target, value) => (target, BigInt::from(value)),
                Command::Move(target, from) => (
                    target,
                    inputs
                        .bits(from)
                        .rfold(BigInt::ZERO, |above, bit| (above << 1) + u8::from(bit)),
                ),
                Command::Compare(target, relation, left, right) => {
                    (target, relation.holds(side(left), side(right)).into())
                }
            });
            let sums =
                extension.sums.iter().map(|sum| (sum.target, inputs.sum(&sum.value) >> sum.low.0));
            for (target, value) in commands.chain(sums) {
                (0..target.width.get())
                    .for_each(|nth| file[target.offset.get() + nth] = value.bit(nth as u64));
            }
            file
        });
        let next = self.next(
            row.map_or(Exit::Done(None), |row| exit_of_row(self.release, station.layer, row)),
        )?;
        let registers =
            record.words.iter().map(|(cell, low)| word_of(&files[2 - cell.index()], low.get()));
        Some(Outcome::Records {
            words: [record.tag | length.to_u32()? << 22].into_iter().chain(registers).collect(),
            limit: end.map_or(left.clone(), |end| end.min(left)).to_u32()?,
            carried: self
                .wanted_by(station, &next)
                .map(|(cell, word)| word_of(&files[cell], 32 * word as usize))
                .collect(),
            next,
        })
    }
}
