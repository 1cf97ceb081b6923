//! The conditions of `--where` and `--assume`, as trees with their names looked up.
//!
//! A comparison holds only if the packet has both sides. So on a packet with no ports, `dport == 53`
//! and `dport != 53` are both false, and `not dport == 53` is true.

mod literal;
mod read;

use std::cmp::Ordering;

use p3_tables::model::Segment;
use p3_tables::{Bits, Format, RegisterValue, Status};

pub use read::{ConditionError, LONGEST, read};

use crate::names::Meaning;

/// Something that is true of some packets.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    /// Every one holds.
    All(Vec<Condition>),
    /// At least one holds.
    Any(Vec<Condition>),
    /// It does not hold.
    Not(Box<Condition>),
    /// The packet has this value.
    Has(Value),
    /// The parse ends with this status.
    Status(Status),
    /// The packet is rejected for this reason.
    Reason(String),
    /// The parse ends before this header, or before none.
    NextHeader(Option<String>),
    /// The two stand in one of these orders.
    Compare(Value, Orders, Value),
    /// The value lies in one of these spans; or, if the flag is false, in none of them.
    Within(Value, bool, Vec<Span>),
}

/// A number that a packet may have.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// The same for all packets. A time is in nanoseconds.
    Constant(RegisterValue),
    /// What a name means. A fact here is a number, a time, a length or an offset.
    Named(Meaning),
    /// Bits from the packet's first byte on, with zeros past its end.
    Bytes(Segment),
    /// So many bits of a value, from this one up.
    Slice {
        /// The whole value.
        of: Box<Value>,
        /// The lowest bit taken.
        low: Bits,
        /// How many are taken.
        width: Bits,
    },
}

/// Whether a comparison holds when its left side is less than, equal to or greater than its right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Orders(pub [bool; 3]);

impl Orders {
    const EQUAL: Self = Self([false, true, false]);
    const UNEQUAL: Self = Self([true, false, true]);

    pub(crate) fn allow(self, order: Ordering) -> bool {
        self.0[(order as isize + 1) as usize]
    }
}

/// A range of numbers or of addresses, with both its ends. A prefix is one.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    /// The kind of address, if it was written as one.
    pub family: Option<Format>,
    /// The first.
    pub low: RegisterValue,
    /// The last.
    pub high: RegisterValue,
}

impl Span {
    /// Whether a value that is shown in `format` can lie in it. One kind of address is never
    /// another, so `::1` is not in `0.0.0.0/0`, although the number 1 is.
    pub fn suits(&self, format: Format) -> bool {
        format.width().is_none() || self.family.is_none_or(|family| family == format)
    }
}
