//! Turns a cell's statements into a circuit, and notes what the warnings will ask about.
//!
//! There is one [`CircuitCell`], which is right for all inputs at once. Each arm of an `if` runs on
//! a copy, and the copies are merged by multiplexers. After `if (c) set r, 1; endif`, bit 0 of a
//! cleared `r` is simply the bit for `c`.
//!
//! Each arm, register read and decision leaves an [`Observation`], for `examine` to judge.

use num_bigint::BigInt;
use p3_logic::{Bit, Choice, Circuit, Effect, Inputs, Sum, Word};
use p3_tables::Bits;
use p3_tables::model::{Bypass, Cell, HeadIndex, Relation, Target};
use rustc_hash::FxHashMap;

use super::lengths::{MOST_CASES, length_reads_own};
use super::values::Number;
use crate::finding::Site;
use crate::keyed;
use crate::typed::{Action, Arm, Atom, Condition, Layer, Statement, Value};

/// Which of the previous layer's registers a statement has written.
pub(super) enum Written {
    Unknown,
    /// The condition that each was written, keyed by its lowest bit. One not listed never is.
    Known(FxHashMap<Bits, Bit>),
}

/// What a cell has done so far.
#[derive(Clone)]
pub(super) struct CircuitCell<'a> {
    pub registers: Word,
    /// The same, as one whole file for each way that led here. It is kept only in a cell whose
    /// lengths read its registers, and only while the ways are few.
    pub files: Option<Choice<Word>>,
    /// For each register, whether a statement has written any of it.
    written: Word,
    next: Choice<Option<&'a str>>,
    skips: Bit,
    stops: Bit,
    pub head_length: Choice<Sum>,
    layer_length: Choice<Option<Sum>>,
    end: Choice<Option<Sum>>,
    /// The reason of the first `reject`. Where there is one, the other parts mean nothing.
    reason: Choice<Option<&'a str>>,
}

/// Something that the statement at `site` does, on the inputs for which `guard` holds.
pub(super) struct Observation<'a> {
    pub site: Site,
    pub guard: Bit,
    pub what: Seen<'a>,
}

pub(super) enum Seen<'a> {
    /// An arm of the `if` that has `arms`, whose condition `holds`, and which is `taken`.
    Arm { arms: &'a [Arm], holds: Bit, taken: Bit },
    /// A register is read; with no name, one of the previous layer's.
    Read { name: Option<&'a str>, bits: Target, written: Bit },
    /// A comparison or a length that depends on `bits` affects what the cell does.
    Decision { bits: Word },
}

/// A layer at work on one head.
pub(super) struct HeadRun<'a> {
    /// A, B0 and B1.
    pub cells: [Effect<'a>; 3],
    /// For each register of each cell, whether it is written.
    pub written: [Word; 3],
    pub observations: Vec<Observation<'a>>,
}

/// Builds the circuit of `layer` for each of its heads, in order.
pub(super) fn heads<'a>(
    circuit: &mut Circuit,
    inputs: &mut dyn Inputs,
    layer: &'a Layer,
    previous: &Written,
) -> Vec<HeadRun<'a>> {
    let run = |head| {
        let looks_ahead = layer.head(head).has_options
            || layer.instances.iter().filter(|found| found.head == head).count() > 1;
        Walk {
            circuit,
            inputs,
            layer,
            head,
            previous,
            looks_ahead,
            cell: Cell::A,
            by_offset: Vec::new(),
            guard: Bit::TRUE,
            reading: None,
            observations: Vec::new(),
        }
        .run()
    };
    super::head_indexes(layer).map(run).collect()
}

/// The building of one head's circuit.
pub(super) struct Walk<'a, 'c> {
    pub circuit: &'c mut Circuit,
    pub inputs: &'c mut dyn Inputs,
    pub layer: &'a Layer,
    pub head: HeadIndex,
    previous: &'c Written,
    /// Whether anything lies past the head's fixed size.
    looks_ahead: bool,
    cell: Cell,
    /// The lowest bit and the place of each of the cell's registers, sorted.
    by_offset: Vec<(Bits, usize)>,
    /// Whether the statement at hand runs.
    guard: Bit,
    /// Where the value at hand stands.
    reading: Option<Site>,
    observations: Vec<Observation<'a>>,
}

impl<'a> Walk<'a, '_> {
    /// Runs cell A, after the head's protocol, and then B0 and B1, which see the head length that A
    /// left.
    fn run(mut self) -> HeadRun<'a> {
        let (layer, mut written) = (self.layer, [const { Word::new() }; 3]);
        let head = &layer.heads[self.head.get()];
        let size = Sum::from(BigInt::from(layer.instance(head.instance).size.0));
        let mut head_length = Choice::of(size.clone());
        let cells = Cell::ALL.map(|cell| {
            let own = &layer.cells[cell.index()];
            self.cell = cell;
            self.by_offset = own.registers.iter().map(|r| r.bits.offset).zip(0..).collect();
            self.by_offset.sort_unstable();
            let width = own.registers.iter().map(|register| register.bits.end().get()).max();
            let registers = vec![Bit::FALSE; width.unwrap_or(0)];
            let needs_files = cell == Cell::A
                && (length_reads_own(&head.statements) || length_reads_own(&own.statements));
            let mut state = CircuitCell {
                files: needs_files.then(|| Choice::of(registers.clone())),
                registers,
                written: vec![Bit::FALSE; own.registers.len()],
                next: Choice::of(None),
                skips: Bit::FALSE,
                stops: Bit::FALSE,
                head_length: head_length.clone(),
                layer_length: Choice::of(None),
                end: Choice::of(None),
                reason: Choice::of(None),
            };
            self.statements(if cell == Cell::A { &head.statements } else { &[] }, &mut state);
            self.statements(&own.statements, &mut state);
            let CircuitCell { registers, next, skips, stops, layer_length, end, reason, .. } =
                state;
            (head_length, written[cell.index()]) = (state.head_length, state.written);
            let given = layer_length.iter().filter_map(|(sum, case)| Some((case, sum.clone()?)));
            let given: Vec<_> = given.map(|(case, sum)| (case, Choice::of(sum))).collect();
            let given: Vec<_> = given.iter().map(|(case, sum)| (*case, sum)).collect();
            let length = Choice::select(self.circuit, &given, &head_length);
            let short = head_length.test(self.circuit, |circuit, sum| {
                (sum.clone() - size.clone()).is_negative(circuit)
            });
            Effect { registers, next, skips, stops, length, short, end, reason }
        });
        HeadRun { cells, written, observations: self.observations }
    }

    fn statements(&mut self, statements: &'a [Statement], state: &mut CircuitCell<'a>) {
        let outer = self.guard;
        for piece in keyed::pieces(statements) {
            if piece.len() > 1 && self.exclude_each_other(piece, state) {
                self.guard = self.circuit.and(outer, state.reason.is(&None));
                self.branch(piece, state);
                continue;
            }
            for statement in piece {
                self.guard = self.circuit.and(outer, state.reason.is(&None));
                self.statement(statement, state);
            }
        }
        self.guard = outer;
    }

    /// Whether no input enters two arms of these `if`s, and none can change another's condition. They
    /// then do what a single `if` with all their arms would.
    fn exclude_each_other(&mut self, ifs: &[Statement], state: &CircuitCell<'_>) -> bool {
        let noted = self.observations.len();
        let arms = || ifs.iter().flat_map(keyed::arms);
        let conditions: Word = arms().map(|arm| self.condition(&arm.condition, state)).collect();
        self.observations.truncate(noted);
        arms().all(|arm| is_on_inputs(&arm.condition))
            && self.circuit.first_of(&conditions) == conditions
    }

    /// Applies one statement to `state`. `None` if it names an absent instance, and was skipped.
    fn statement(&mut self, statement: &'a Statement, state: &mut CircuitCell<'a>) -> Option<()> {
        p3_budget::checkpoint();
        let site = statement.site;
        match &statement.action {
            Action::If(_) => self.branch(std::slice::from_ref(statement), state),
            Action::NextHeader(name) => state.next = Choice::of(Some(name.as_str())),
            Action::Bypass(bypass) => {
                (state.skips, state.stops) = match bypass {
                    Bypass::None => (Bit::FALSE, Bit::FALSE),
                    Bypass::Next => (Bit::TRUE, Bit::FALSE),
                    Bypass::All => (Bit::FALSE, Bit::TRUE),
                };
            }
            Action::HeadLength(value) => {
                state.head_length = self.length(value, site, state, |s| s)?
            }
            Action::LayerLength(value) => {
                state.layer_length = self.length(value, site, state, Some)?
            }
            Action::End(value) => state.end = self.length(value, site, state, Some)?,
            Action::Reject(reason) => {
                let earlier = state
                    .reason
                    .iter()
                    .map(|(earlier, case)| (case, earlier.or(Some(reason.as_str()))));
                state.reason = Choice::of_cases(self.circuit, earlier);
            }
            Action::Write(targets, source) => {
                let [value] = self.values([source], site, state)?;
                state.files = self.write_files(targets, source, state);
                self.write_all(state, targets, value);
            }
            Action::Compare(relation, target, sides) => {
                let [left, right] = self.values(sides.each_ref(), site, state)?;
                let mut word = vec![Bit::FALSE; target.width.get()];
                word[0] = match relation {
                    Relation::Greater => right.below(self.circuit, left),
                    Relation::Equal => left.equals(self.circuit, right),
                };
                self.write(state, *target, &word);
                state.files = state.files.as_ref().map(|files| {
                    let bits = target.offset.get()..target.end().get();
                    let with =
                        |file: &Word| [&file[..bits.start], &word, &file[bits.end..]].concat();
                    Choice::of_cases(
                        self.circuit,
                        files.iter().map(|(file, case)| (case, with(file))),
                    )
                });
            }
        }
        Some(())
    }

    /// Spreads `value` over `targets`, the first of which takes the most significant bits.
    pub(super) fn write_all(
        &mut self,
        state: &mut CircuitCell<'_>,
        targets: &[Target],
        value: Number,
    ) {
        let width = targets.iter().fold(Bits(0), |sum, target| sum + target.width);
        let mut word = value.low(self.circuit, width);
        for target in targets {
            self.write(state, *target, &word.split_off(word.len() - target.width.get()));
        }
    }

    /// The place, among the cell's registers, of the one that holds `bits`.
    fn place_of(&self, bits: Target) -> usize {
        self.by_offset[self.by_offset.partition_point(|&(low, _)| low <= bits.offset) - 1].1
    }

    fn write(&self, state: &mut CircuitCell<'_>, target: Target, word: &[Bit]) {
        state.registers[target.offset.get()..target.end().get()].copy_from_slice(word);
        state.written[self.place_of(target)] = Bit::TRUE;
    }

    /// Works out the values that stand at `site`, and notes the registers that they read.
    pub(super) fn values<const N: usize>(
        &mut self,
        values: [&Value; N],
        site: Site,
        state: &CircuitCell<'_>,
    ) -> Option<[Number; N]> {
        let before = self.observations.len();
        self.reading = Some(site);
        let numbers = values.map(|value| self.value(value, state));
        self.reading = None;
        if numbers.iter().any(Option::is_none) {
            self.observations.truncate(before);
            return None;
        }
        Some(numbers.map(|number| number.unwrap_or(Number::Sum(Sum::default()))))
    }

    /// Notes a length, which may lie in bytes that the packet lacks.
    pub(super) fn decides(&mut self, site: Site, length: &Sum) {
        let (guard, bits) = (self.guard, || length.terms().collect());
        self.observations.extend(self.looks_ahead.then(|| Observation {
            site,
            guard,
            what: Seen::Decision { bits: bits() },
        }));
    }

    fn reads(&mut self, name: Option<&'a str>, bits: Target, written: Bit) {
        let (guard, what) = (self.guard, Seen::Read { name, bits, written });
        self.observations.extend(self.reading.map(|site| Observation { site, guard, what }));
    }

    pub(super) fn reads_own(&mut self, bits: Target, state: &CircuitCell<'_>) {
        let place = self.place_of(bits);
        let register = &self.layer.cells[self.cell.index()].registers[place];
        self.reads(Some(&register.name), bits, state.written[place]);
    }

    pub(super) fn reads_previous(&mut self, bits: Target) {
        let written = match self.previous {
            Written::Unknown => Bit::TRUE,
            Written::Known(all) => all.get(&bits.offset).copied().unwrap_or(Bit::FALSE),
        };
        self.reads(None, bits, written);
    }

    /// Runs each arm of `ifs` on a copy of `state`, and leaves `state` as their merger. The first arm
    /// whose condition holds is the one that counts.
    fn branch(&mut self, ifs: &'a [Statement], state: &mut CircuitCell<'a>) {
        let all =
            || ifs.iter().map(keyed::arms).flat_map(|arms| arms.iter().map(move |arm| (arms, arm)));
        let conditions: Word =
            all().map(|(_, arm)| self.condition(&arm.condition, state)).collect();
        let firsts = self.circuit.first_of(&conditions);
        let (outer, mut untaken) = (self.guard, self.guard);
        let (mut cases, mut default) = (Vec::new(), None);
        for (((arms, arm), &holds), &taken) in all().zip(&conditions).zip(&firsts) {
            let what = Seen::Arm { arms, holds, taken };
            self.observations.push(Observation { site: arm.site, guard: outer, what });
            if self.looks_ahead {
                self.decisions(&arm.condition, untaken, state);
                untaken = self.circuit.and(untaken, !holds);
            }
            if taken == Bit::FALSE {
                continue;
            }
            let mut after = state.clone();
            self.guard = self.circuit.and(outer, taken);
            self.statements(&arm.body, &mut after);
            self.guard = outer;
            match holds {
                Bit::TRUE => drop(default.get_or_insert(after)),
                _ => cases.push((taken, after)),
            }
        }
        *state = self.merge(&cases, default.as_ref().unwrap_or(state));
    }

    /// The state of whichever of the exclusive `cases` holds, or `default` if none does.
    fn merge(
        &mut self,
        cases: &[(Bit, CircuitCell<'a>)],
        default: &CircuitCell<'a>,
    ) -> CircuitCell<'a> {
        fn each<'s, 'a, T: ?Sized>(
            cases: &'s [(Bit, CircuitCell<'a>)],
            part: fn(&'s CircuitCell<'a>) -> &'s T,
        ) -> Vec<(Bit, &'s T)> {
            cases.iter().map(|(case, state)| (*case, part(state))).collect()
        }
        let circuit = &mut *self.circuit;
        let files: Option<Vec<_>> =
            cases.iter().map(|(case, s)| Some((*case, s.files.as_ref()?))).collect();
        let files = files
            .zip(default.files.as_ref())
            .map(|(cases, default)| Choice::select(circuit, &cases, default));
        CircuitCell {
            files: files.filter(|files| files.iter().len() <= MOST_CASES),
            registers: circuit.select_word(&each(cases, |s| &s.registers[..]), &default.registers),
            written: circuit.select_word(&each(cases, |s| &s.written[..]), &default.written),
            next: Choice::select(circuit, &each(cases, |s| &s.next), &default.next),
            skips: circuit.select(cases.iter().map(|(case, s)| (*case, s.skips)), default.skips),
            stops: circuit.select(cases.iter().map(|(case, s)| (*case, s.stops)), default.stops),
            end: Choice::select(circuit, &each(cases, |s| &s.end), &default.end),
            reason: Choice::select(circuit, &each(cases, |s| &s.reason), &default.reason),
            head_length: Choice::select(
                circuit,
                &each(cases, |s| &s.head_length),
                &default.head_length,
            ),
            layer_length: Choice::select(
                circuit,
                &each(cases, |s| &s.layer_length),
                &default.layer_length,
            ),
        }
    }

    /// Notes each comparison in `condition`, which makes a difference where `guard` holds.
    fn decisions(&mut self, condition: &Condition, guard: Bit, state: &CircuitCell<'_>) {
        let quietly = |walk: &mut Self, condition| {
            let before = walk.observations.len();
            let holds = walk.condition(condition, state);
            walk.observations.truncate(before);
            holds
        };
        match condition {
            Condition::Constant(_) | Condition::Present(_) => {}
            Condition::Not(inner) => self.decisions(inner, guard, state),
            Condition::Compare(comparison) => {
                let what = Seen::Decision { bits: vec![quietly(self, condition)] };
                self.observations.push(Observation { site: comparison.site, guard, what });
            }
            Condition::All(parts) | Condition::Any(parts) => {
                // A part makes a difference where no other settles the whole.
                let all = matches!(condition, Condition::All(_));
                let open: Word = parts.iter().map(|part| quietly(self, part).is(all)).collect();
                let mut after = vec![guard];
                for &part in open[1..].iter().rev() {
                    after.push(self.circuit.and(after[after.len() - 1], part));
                }
                let mut before = Bit::TRUE;
                for ((part, open), after) in parts.iter().zip(open).zip(after.into_iter().rev()) {
                    let guard = self.circuit.and(before, after);
                    self.decisions(part, guard, state);
                    before = self.circuit.and(before, open);
                }
            }
        }
    }
}

/// Whether `condition` reads only what the cell cannot change.
fn is_on_inputs(condition: &Condition) -> bool {
    let can_change = |atom: &Atom| matches!(atom, Atom::Own(_) | Atom::Length(_));
    match condition {
        Condition::Constant(_) | Condition::Present(_) => true,
        Condition::Compare(sides) => !sides.left.has(&can_change) && !sides.right.has(&can_change),
        Condition::Not(inner) => is_on_inputs(inner),
        Condition::All(parts) | Condition::Any(parts) => parts.iter().all(is_on_inputs),
    }
}
