//! Tests a condition on rows.
//!
//! A [`Test`] is a condition whose names have become words of a row. Lists are sorted and merged
//! beforehand, so a value is found among a thousand prefixes in ten steps.

use std::cmp::Ordering;

use p3_engine::Pick;
use p3_tables::model::Segment;
use p3_tables::{Bits, Format, RegisterValue, Release};

use crate::condition::{Condition, Orders, Span, Value};
use crate::names::{Fact, Meaning};
use crate::row::{Layout, Seen, Tagged, Words};

#[derive(Debug)]
pub(crate) enum Test {
    All(Vec<Test>),
    Any(Vec<Test>),
    Not(Box<Test>),
    Has(Operand),
    /// This word of the row holds this number.
    Word(usize, u64),
    Compare(Operand, Orders, Operand),
    /// For each of [`Format::ALL`], the spans that suit it, in order and apart.
    Within(Operand, bool, Vec<Vec<Span>>),
}

#[derive(Debug)]
pub(crate) enum Operand {
    Constant(RegisterValue),
    Number,
    Time,
    Length,
    Word(usize),
    Tagged(Tagged),
    Bytes(Segment),
    Slice { of: Box<Operand>, low: Bits, width: Bits },
}

/// An operand's value for one packet.
enum Number<'a> {
    Small(u64),
    Words(&'a [u64]),
    Made(RegisterValue),
}

impl Number<'_> {
    /// Its words, the least significant first. There may be zeros on top.
    #[inline]
    fn words(&self) -> &[u64] {
        match self {
            Self::Small(word) => std::slice::from_ref(word),
            Self::Words(words) => words,
            Self::Made(value) => value.words(),
        }
    }
}

#[inline]
fn compare(left: &[u64], right: &[u64]) -> Ordering {
    let word = |words: &[u64], nth: usize| words.get(nth).copied().unwrap_or(0);
    let from_top = (0..left.len().max(right.len())).rev();
    let mut orders = from_top.map(|nth| word(left, nth).cmp(&word(right, nth)));
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

impl Test {
    pub fn new(condition: &Condition, release: &Release, layout: &mut Layout<'_>) -> Self {
        let mut each = |parts: &[Condition]| -> Vec<Self> {
            parts.iter().map(|part| Self::new(part, release, layout)).collect()
        };
        match condition {
            Condition::All(parts) => Self::All(each(parts)),
            Condition::Any(parts) => Self::Any(each(parts)),
            Condition::Not(inner) => Self::Not(Self::new(inner, release, layout).into()),
            Condition::Has(value) => Self::Has(Operand::new(value, layout)),
            Condition::Status(status) => {
                Self::Word(layout.word(Pick::Status), status.number().into())
            }
            Condition::Reason(reason) => {
                let place = release.reasons().partition_point(|other| other < reason);
                Self::Word(layout.word(Pick::Reason), 1 + place as u64)
            }
            Condition::NextHeader(header) => {
                let id = header.as_ref().and_then(|name| release.header_id(name));
                Self::Word(layout.word(Pick::NextHeader), id.map_or(0, |id| id.get().into()))
            }
            Condition::Compare(left, orders, right) => {
                Self::Compare(Operand::new(left, layout), *orders, Operand::new(right, layout))
            }
            Condition::Within(value, is_inside, spans) => {
                let lists = Format::ALL.iter().map(|&format| merged(spans, format)).collect();
                Self::Within(Operand::new(value, layout), *is_inside, lists)
            }
        }
    }

    pub fn holds(&self, seen: Seen<'_>) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(seen)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(seen)),
            Self::Not(inner) => !inner.holds(seen),
            Self::Has(operand) => operand.get(seen).is_some(),
            Self::Word(word, number) => seen.row[*word] == *number,
            Self::Compare(left, orders, right) => (left.get(seen).zip(right.get(seen)))
                .is_some_and(|(left, right)| {
                    orders.allow(compare(left.0.words(), right.0.words()))
                }),
            Self::Within(operand, is_inside, lists) => {
                operand.get(seen).is_some_and(|(number, format)| {
                    let (spans, words) = (&lists[format as usize], number.words());
                    let first =
                        spans.partition_point(|span| compare(span.high.words(), words).is_lt());
                    let reaches = |span: &Span| compare(span.low.words(), words).is_le();
                    spans.get(first).is_some_and(reaches) == *is_inside
                })
            }
        }
    }
}

/// Those of `spans` that suit `format`, in order, with each that overlaps another joined to it.
fn merged(spans: &[Span], format: Format) -> Vec<Span> {
    let mut spans: Vec<_> = spans.iter().filter(|span| span.suits(format)).cloned().collect();
    spans.sort_by(|one, other| one.low.cmp(&other.low));
    spans.dedup_by(|next, kept| {
        let overlaps = next.low <= kept.high;
        if overlaps && next.high > kept.high {
            kept.high = next.high.clone();
        }
        overlaps
    });
    spans
}

impl Operand {
    fn new(value: &Value, layout: &mut Layout<'_>) -> Self {
        match value {
            Value::Constant(number) => Self::Constant(number.clone()),
            Value::Bytes(segment) => Self::Bytes(*segment),
            &Value::Slice { ref of, low, width } => {
                Self::Slice { of: Self::new(of, layout).into(), low, width }
            }
            Value::Named(Meaning::Input(name, _)) => Self::Constant(layout.input(name)),
            Value::Named(Meaning::Register(places) | Meaning::Last(places)) => {
                Self::Tagged(layout.last(places))
            }
            Value::Named(Meaning::Fact(fact)) => match fact {
                Fact::Number => Self::Number,
                Fact::Time => Self::Time,
                Fact::Length => Self::Length,
                Fact::Offset => Self::Word(layout.word(Pick::End)),
                // These are no numbers, and the reader lets none of them through.
                Fact::Status
                | Fact::Reason
                | Fact::Error
                | Fact::NextHeader
                | Fact::Layers
                | Fact::Headers => Self::Tagged(layout.last(&[])),
            },
        }
    }

    /// The value and its format, if the packet has it.
    #[inline]
    fn get<'a>(&'a self, seen: Seen<'a>) -> Option<(Number<'a>, Format)> {
        let number = match self {
            Self::Tagged(tagged) => {
                return tagged.get(seen).map(|(words, shape)| match words {
                    Words::Many(words) => (Number::Words(words), shape.format),
                    Words::One(word) => (Number::Small(word), shape.format),
                });
            }
            Self::Constant(number) => Number::Words(number.words()),
            Self::Number => Number::Small(seen.number),
            Self::Length => Number::Small(seen.packet.length.into()),
            Self::Word(word) => Number::Small(seen.row[*word]),
            Self::Time => {
                let time = seen.packet.time?;
                let nanoseconds =
                    i128::from(time.seconds()) * 1_000_000_000 + i128::from(time.nanoseconds());
                Number::Small(nanoseconds.clamp(0, u64::MAX.into()) as u64)
            }
            Self::Bytes(segment) => Number::Made(bytes(seen.packet.data, *segment)),
            &Self::Slice { ref of, low, width } => {
                Number::Made(slice(of.get(seen)?.0.words(), low, width))
            }
        };
        Some((number, Format::Decimal))
    }
}

/// The whole bytes of `segment` as a number, with zeros past the packet's end.
fn bytes(packet: &[u8], segment: Segment) -> RegisterValue {
    let (first, end) = (segment.offset.get() / 8, segment.end().get() / 8);
    let word = |end: usize| {
        let bytes = (end.saturating_sub(8).max(first)..end).map(|at| packet.get(at).unwrap_or(&0));
        bytes.fold(0, |word, &byte| word << 8 | u64::from(byte))
    };
    RegisterValue::from_words((first + 1..=end).rev().step_by(8).map(word))
}

/// The `width` bits of `words` from bit `low` up.
fn slice(words: &[u64], low: Bits, width: Bits) -> RegisterValue {
    let word = |nth: usize| u128::from(words.get(nth).copied().unwrap_or(0));
    let width = width.min(Bits(64 * words.len() as u32));
    RegisterValue::from_words((0..width.0).step_by(64).map(Bits).map(|done| {
        let from = (low + done).get();
        ((word(from / 64 + 1) << 64 | word(from / 64)) >> (from % 64)) as u64
            & (width - done).mask()
    }))
}
