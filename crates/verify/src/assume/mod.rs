//! Conditions that limit the packets of a comparison. `docs/verifying.md` describes them.

mod read;

use p3_compiler::SourceFile;
use p3_logic::{Bit, Inputs, Word, constant};
use p3_tables::model::{HeadIndex, Segment};
use p3_tables::{Bits, Bytes, RegisterValue, Release, Status};

use crate::DiffError;
use crate::pipeline::{LayerInputs, Parse};
use crate::search::Search;

enum Condition {
    /// All of them if the flag is set, else any.
    Joined(bool, Vec<Condition>),
    Not(Box<Condition>),
    /// The layer at this place is recorded; or, with a head, is entered with it.
    Present(usize, Option<HeadIndex>),
    Status(Status),
    Reason(String),
    NextHeader(Option<String>),
    /// The orders of left and right for which it holds: less, equal, greater.
    Compare(Value, [bool; 3], Value),
}

enum Value {
    Constant(RegisterValue),
    Length,
    Offset,
    Packet(Segment),
    Input(String),
    Register(usize, String),
    Field(usize, HeadIndex, Segment),
    /// From this bit, so many.
    Slice(Box<Value>, Bits, Bits),
}

pub(crate) struct Assumption {
    condition: Condition,
    /// How much longer a packet may have to be for the condition to tell it from shorter ones.
    pub telling_length: u64,
}

impl Assumption {
    pub fn new(texts: &[String], old: &Release, source: &[SourceFile]) -> Result<Self, DiffError> {
        let symbols = p3_compiler::outline(if texts.is_empty() { &[] } else { source });
        let mut telling_length = 0;
        let all =
            texts.iter().map(|text| read::condition(text, old, &symbols, &mut telling_length));
        Ok(Self {
            condition: Condition::Joined(true, all.collect::<Result<_, _>>()?),
            telling_length,
        })
    }

    pub fn holds(&self, search: &mut Search, parse: &Parse<'_>) -> Bit {
        holds(&self.condition, search, parse)
    }
}

fn entered(parse: &Parse<'_>, place: usize, head: HeadIndex) -> Bit {
    let taking = parse.passes[place].heads.iter().find(|taking| taking.index == head);
    taking.map_or(Bit::FALSE, |taking| taking.entered)
}

fn holds(condition: &Condition, search: &mut Search, parse: &Parse<'_>) -> Bit {
    match condition {
        Condition::Joined(all, parts) => {
            let parts: Word =
                parts.iter().map(|part| holds(part, search, parse).is(*all)).collect();
            search.circuit.all(parts).is(*all)
        }
        Condition::Not(inner) => !holds(inner, search, parse),
        Condition::Present(place, None) => parse.passes[*place].recorded,
        Condition::Present(place, Some(head)) => entered(parse, *place, *head),
        Condition::Status(status) => parse.has_status(&mut search.circuit, *status),
        Condition::Reason(reason) => parse.is_rejected_for(reason),
        Condition::NextHeader(Some(header)) => parse.pending(header),
        Condition::NextHeader(None) => !search.circuit.any(parse.header.values().copied()),
        Condition::Compare(left, orders, right) => {
            let ((here, left), (there, right)) =
                (value(left, search, parse), value(right, search, parse));
            let circuit = &mut search.circuit;
            let each = [
                circuit.less(&left, &right),
                circuit.equal(&left, &right),
                circuit.less(&right, &left),
            ];
            let holds = circuit.any(
                each.into_iter().zip(orders).filter(|(_, wanted)| **wanted).map(|(bit, _)| bit),
            );
            circuit.all([here, there, holds])
        }
    }
}

/// Whether the value is there, and what it is.
fn value(wanted: &Value, search: &mut Search, parse: &Parse<'_>) -> (Bit, Word) {
    let read = |search: &mut Search, window, room: &[Bit], there, segment| {
        let (circuit, reader) = search.reader(window, there, Bytes(0), room);
        (there, LayerInputs(reader, &[]).read(circuit, segment))
    };
    match *wanted {
        Value::Constant(ref number) => (Bit::TRUE, constant(number.words().iter().copied())),
        Value::Length => (Bit::TRUE, search.length.clone()),
        Value::Offset => (Bit::TRUE, search.circuit.subtract(&search.length, &parse.rest)),
        Value::Input(ref name) => (Bit::TRUE, search.inputs[name].clone()),
        Value::Packet(segment) => {
            let window = search.window(&search.length.clone());
            read(search, window, &search.length.clone(), Bit::TRUE, segment)
        }
        Value::Field(place, head, segment) => read(
            search,
            parse.passes[place].window,
            &parse.passes[place].room,
            entered(parse, place, head),
            segment,
        ),
        Value::Register(place, ref name) => {
            let pass = &parse.passes[place];
            let word =
                pass.register(name).map(|register| pass.value(&mut search.circuit, register));
            (pass.recorded, word.unwrap_or_default())
        }
        Value::Slice(ref whole, low, width) => {
            let (there, word) = value(whole, search, parse);
            (there, word.into_iter().skip(low.get()).take(width.get()).collect())
        }
    }
}
