//! What one cell's tables do with one header, as a circuit.
//!
//! Each row gives a bit that says it is the first to match, so at most one holds, and every part of
//! the [`Effect`] is chosen by those bits. If none holds, the registers are 0, no header follows,
//! and the length is the head's fixed size.
//!
//! With a row that tests `type == 0x0800` and names `ipv4`, above one that tests and names nothing,
//! the next header is `ipv4` under the conjunction of those 16 bits, and none otherwise.

use std::collections::BTreeMap;

use num_bigint::BigInt;
use p3_tables::extension::{ExtendedTables, Extension};
use p3_tables::model::{
    Bypass, Cell, Command, Entry, HeadIndex, Length, Operand, Relation, Row, Segment, Source,
};
use p3_tables::{Bits, Bytes};
use rustc_hash::FxHashMap;

use crate::{Bit, Choice, Circuit, Sum, Word, constant};

/// What a layer reads.
pub trait Inputs {
    /// One byte, its least significant bit first. Bytes are numbered as a [`Segment`]'s bits are.
    fn byte(&mut self, circuit: &mut Circuit, source: Source, at: Bytes) -> [Bit; 8];

    /// The value of `segment`.
    fn read(&mut self, circuit: &mut Circuit, segment: Segment) -> Word {
        let Segment { source, offset, width } = segment;
        let (first, end) = (offset.0 / 8, segment.end().bytes_up().0);
        let mut word = Word::with_capacity(8 * (end - first) as usize);
        let mut bytes: Vec<_> =
            (first..end).map(|at| self.byte(circuit, source, Bytes(at))).collect();
        let below = match source {
            Source::Packet => {
                bytes.reverse();
                Bytes(end).bits() - segment.end()
            }
            Source::Previous => Bits(offset.0 % 8),
        };
        word.extend_from_slice(&bytes.as_flattened()[below.get()..][..width.get()]);
        word
    }
}

/// Inputs that may be anything.
#[derive(Debug, Default)]
pub struct FreeInputs(BTreeMap<(Source, Bytes), [Bit; 8]>);

impl FreeInputs {
    /// The bytes of `source` that have been read, in order.
    pub fn bytes(&self, source: Source) -> impl DoubleEndedIterator<Item = (Bytes, &[Bit; 8])> {
        let bytes = self.0.range((source, Bytes(0))..=(source, Bytes(u32::MAX)));
        bytes.map(|(&(_, at), bits)| (at, bits))
    }
}

impl Inputs for FreeInputs {
    fn byte(&mut self, circuit: &mut Circuit, source: Source, at: Bytes) -> [Bit; 8] {
        *self.0.entry((source, at)).or_insert_with(|| [(); 8].map(|()| circuit.input()))
    }
}

/// What a cell has done. Only the registers count in cells B0 and B1, and only the reason where
/// cell A rejects.
#[derive(Clone, Debug)]
pub struct Effect<'a> {
    /// Its register file, up to the last declared bit.
    pub registers: Word,
    /// The header that follows.
    pub next: Choice<Option<&'a str>>,
    /// Whether `bypass` is 1.
    pub skips: Bit,
    /// Whether `bypass` is 2.
    pub stops: Bit,
    /// The layer's length.
    pub length: Choice<Sum>,
    /// Whether the head's length is below its fixed size.
    pub short: Bit,
    /// Where the datagram ends, if the cell says.
    pub end: Choice<Option<Sum>>,
    /// Why the packet is rejected, if it is.
    pub reason: Choice<Option<&'a str>>,
}

impl Effect<'_> {
    /// Whether the parse stops as `rejected`.
    pub fn is_rejected(&self) -> Bit {
        !self.reason.is(&None)
    }

    /// Whether the lengths stop the parse as `malformed`.
    pub fn is_malformed(&self, circuit: &mut Circuit) -> Bit {
        let negative = self.length.test(circuit, |circuit, sum| sum.is_negative(circuit));
        let ends_early = self.end.test(circuit, |circuit, end| match end {
            Some(end) => {
                self.length.test(circuit, |c, sum| (end.clone() - sum.clone()).is_negative(c))
            }
            None => Bit::FALSE,
        });
        let broken = circuit.or(self.short, negative);
        let broken = circuit.or(broken, ends_early);
        circuit.and(broken, !self.is_rejected())
    }

    /// Whether the layer is recorded, given a packet that is long enough.
    pub fn is_sound(&self, circuit: &mut Circuit) -> Bit {
        let malformed = self.is_malformed(circuit);
        circuit.and(!malformed, !self.is_rejected())
    }

    /// Whether the cell gives an end, and that end, which is 0 if it gives none.
    pub fn end(&self, circuit: &mut Circuit) -> (Bit, Choice<Sum>) {
        let ends = self.end.iter().map(|(end, case)| (case, end.clone().unwrap_or_default()));
        (!self.end.is(&None), Choice::of_cases(circuit, ends))
    }
}

/// One cell's tables at work on one header.
#[derive(Debug)]
pub struct CellRun<'a> {
    /// For each of the head's rows, whether it is the one that matches.
    pub rows: Vec<Bit>,
    /// What comes of it.
    pub effect: Effect<'a>,
}

/// The rows that `cell` has for `head`, each by itself: whether each is the one that matches, the effects
/// of those above the default, and the default's effect.
pub fn run_rows<'a>(
    circuit: &mut Circuit,
    inputs: &mut dyn Inputs,
    tables: &'a ExtendedTables,
    cell: Cell,
    head: HeadIndex,
) -> (Vec<Bit>, Vec<Effect<'a>>, Effect<'a>) {
    let (_, rows) = tables.rows(cell, head);
    let (own, size) = (tables.cell(cell), tables.heads[head.get()].size());
    let width = own.registers.iter().map(|register| register.bits.end().get()).max().unwrap_or(0);
    let mut reader = RowReader { circuit, inputs, size, lengths: FxHashMap::default() };
    let matches: Vec<Bit> = rows.iter().map(|row| reader.matches(row)).collect();
    let firsts = reader.circuit.first_of(&matches);

    let mut nexts = FxHashMap::default();
    let (no_end, no_reason) = (Choice::of(None), Choice::of(None));
    let mut effect = |row: &Row| {
        let (entry, more) = tables.entry(cell, row.entry);
        let next = row.next.map(|next| tables.next_headers[next.get()].as_str());
        let (skips, stops) = match row.bypass {
            Bypass::None => (Bit::FALSE, Bit::FALSE),
            Bypass::Next => (Bit::TRUE, Bit::FALSE),
            Bypass::All => (Bit::FALSE, Bit::TRUE),
        };
        Effect {
            registers: reader.registers(entry, more, width),
            next: nexts.entry(row.next).or_insert_with(|| Choice::of(next)).clone(),
            skips,
            stops,
            length: reader.length(&entry.length),
            short: entry.head_length.as_ref().map_or(Bit::FALSE, |length| reader.is_short(length)),
            end: more
                .end
                .as_ref()
                .map_or_else(|| no_end.clone(), |end| Choice::of(Some(reader.sum(end)))),
            reason: more
                .reject
                .as_deref()
                .map_or_else(|| no_reason.clone(), |reason| Choice::of(Some(reason))),
        }
    };
    // A row that matches everything is the default, and those below it do nothing.
    let always = matches.iter().position(|&bit| bit == Bit::TRUE).unwrap_or(rows.len());
    let cases: Vec<_> = rows[..always].iter().map(&mut effect).collect();
    let default = rows.get(always).map(effect).unwrap_or_else(|| Effect {
        registers: vec![Bit::FALSE; width],
        next: Choice::of(None),
        skips: Bit::FALSE,
        stops: Bit::FALSE,
        length: Choice::of(BigInt::from(size.0).into()),
        short: Bit::FALSE,
        end: no_end,
        reason: no_reason,
    });
    (firsts, cases, default)
}

/// Builds the circuit of the rows that `cell` has for `head`, reading from `inputs`.
pub fn run_cell<'a>(
    circuit: &mut Circuit,
    inputs: &mut dyn Inputs,
    tables: &'a ExtendedTables,
    cell: Cell,
    head: HeadIndex,
) -> CellRun<'a> {
    let (firsts, cases, default) = run_rows(circuit, inputs, tables, cell, head);
    let cases = || firsts.iter().copied().zip(&cases);
    let registers: Vec<_> = cases().map(|(case, e)| (case, e.registers.as_slice())).collect();
    let nexts: Vec<_> = cases().map(|(case, effect)| (case, &effect.next)).collect();
    let lengths: Vec<_> = cases().map(|(case, effect)| (case, &effect.length)).collect();
    let ends: Vec<_> = cases().map(|(case, effect)| (case, &effect.end)).collect();
    let reasons: Vec<_> = cases().map(|(case, effect)| (case, &effect.reason)).collect();
    let effect = Effect {
        end: Choice::select(circuit, &ends, &default.end),
        reason: Choice::select(circuit, &reasons, &default.reason),
        registers: circuit.select_word(&registers, &default.registers),
        next: Choice::select(circuit, &nexts, &default.next),
        skips: circuit.select(cases().map(|(case, effect)| (case, effect.skips)), default.skips),
        stops: circuit.select(cases().map(|(case, effect)| (case, effect.stops)), default.stops),
        length: Choice::select(circuit, &lengths, &default.length),
        short: circuit.select(cases().map(|(case, effect)| (case, effect.short)), default.short),
    };
    CellRun { rows: firsts, effect }
}

/// Turns the parts of a row into gates.
struct RowReader<'a, 'c> {
    circuit: &'c mut Circuit,
    inputs: &'c mut dyn Inputs,
    /// The head's fixed size.
    size: Bytes,
    lengths: FxHashMap<&'a Length, Choice<Sum>>,
}

impl<'a> RowReader<'a, '_> {
    /// The bit that says all of the row's tests pass, whatever the rows above it do.
    fn matches(&mut self, row: &Row) -> Bit {
        let mut demands = Word::new();
        for test in &row.tests {
            let word = self.inputs.read(self.circuit, test.segment);
            demands
                .extend((0..).zip(word).map(|(place, bit)| bit.is(test.value >> place & 1 == 1)));
        }
        self.circuit.all(demands)
    }

    /// The `width` bits of the register file after the entry's commands and sums.
    fn registers(&mut self, entry: &Entry, more: &Extension, width: usize) -> Word {
        let mut file = vec![Bit::FALSE; width];
        for command in &entry.commands {
            let value = match *command {
                Command::Set(_, value) => constant([value]),
                Command::Move(_, source) => self.inputs.read(self.circuit, source),
                Command::Compare(_, relation, left, right) => {
                    let [left, right] = [left, right].map(|operand| match operand {
                        Operand::Constant(value) => constant([value]),
                        Operand::Segment(source) => self.inputs.read(self.circuit, source),
                    });
                    vec![match relation {
                        Relation::Greater => self.circuit.less(&right, &left),
                        Relation::Equal => self.circuit.equal(&left, &right),
                    }]
                }
            };
            file[command.target().offset.get()..][..value.len()].copy_from_slice(&value);
        }
        for sum in &more.sums {
            let (mut word, negative) = self.sum(&sum.value).bits(self.circuit);
            word.resize((sum.low + sum.target.width).get(), negative);
            file[sum.target.offset.get()..sum.target.end().get()]
                .copy_from_slice(&word[sum.low.get()..]);
        }
        file
    }

    fn sum(&mut self, length: &Length) -> Sum {
        length.0.iter().fold(Sum::default(), |sum, term| {
            let source = term.source.map(|source| self.inputs.read(self.circuit, source));
            let factor = BigInt::from(term.factor) << (32 * u32::from(term.scale));
            sum + Sum::of_bits(source.as_deref().unwrap_or(&[Bit::TRUE]), Bit::FALSE).times(&factor)
        })
    }

    /// `length` as a sum, built once for all the rows that have it.
    fn length(&mut self, length: &'a Length) -> Choice<Sum> {
        if !self.lengths.contains_key(length) {
            let choice = Choice::of(self.sum(length));
            self.lengths.insert(length, choice);
        }
        self.lengths[length].clone()
    }

    fn is_short(&mut self, length: &Length) -> Bit {
        (self.sum(length) - BigInt::from(self.size.0).into()).is_negative(self.circuit)
    }
}
