//! Values in terms of a layer's inputs.
//!
//! Tables can copy bits anywhere, and add input bits up. So a value is a *wire*, which says where
//! each bit comes from, or a linear sum of input bits, and changes form when an operator needs the
//! other. Every form is exact: what has none is refused, never approximated.
//!
//! With a four-bit field `x`, `x ++ '00'` is a wire and `x * 4` is a sum that can become the same
//! wire. `x + 1` can carry, so its bits are those of a sum command. They can be moved to a register,
//! but a cell's commands run at once, so nothing in the same cell can test them or add to them.

use std::cell::RefCell;

use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, Zero};
use p3_tables::model::Source;
use p3_tables::{Bits, limits};
use rustc_hash::FxHashMap;

use super::cube::Input;
use super::linear::Linear;
use super::run::{Run, SymbolicCell};
use crate::typed::{Arithmetic, Atom, InstanceId, Step, Value};

/// What one bit of a value or a register holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Bit {
    Zero,
    One,
    Input(Input),
    /// The result of the comparing command at this place in [`Run::flags`].
    Flag(u32),
    /// A bit of the sum at this place in [`Run::sums`].
    Sum {
        place: u32,
        bit: u8,
    },
}

impl Bit {
    /// Fails for a bit that a command of this cell computes, as nothing in the cell can read it.
    pub fn readable(self) -> Result<(), Refusal> {
        match self {
            Self::Zero | Self::One | Self::Input(_) => Ok(()),
            Self::Flag(_) => Err(FLAG_READ),
            Self::Sum { .. } => Err(SUM_READ),
        }
    }
}

/// The sums whose bits a run has needed. Equal sums have one place, so equal paths look equal.
#[derive(Default)]
pub(super) struct Sums(RefCell<(Vec<Linear>, FxHashMap<Linear, u32>)>);

impl Sums {
    pub fn get(&self, place: u32) -> Linear {
        self.0.borrow().0[place as usize].clone()
    }

    /// The low `width` bits of `sum`, in two's complement.
    fn bits(&self, sum: Linear, width: usize) -> Result<Vec<Bit>, Refusal> {
        if width > limits::WORD.get() {
            return Err(WIDE_SUM);
        }
        let (all, places) = &mut *self.0.borrow_mut();
        let place = *places.entry(sum).or_insert_with_key(|sum| {
            all.push(sum.clone());
            all.len() as u32 - 1
        });
        Ok((0..width as u8).map(|bit| Bit::Sum { place, bit }).collect())
    }
}

impl From<bool> for Bit {
    fn from(set: bool) -> Self {
        if set { Self::One } else { Self::Zero }
    }
}

/// Why tables cannot hold a value, and the way round.
#[derive(Clone, Copy)]
pub(super) struct Refusal(pub &'static str, pub &'static str);

const FLAG_READ: Refusal = Refusal(
    "this reads what `lg` or `eq` wrote in the same cell, and a cell's commands run at once",
    "read the register in the next layer",
);
const SUM_READ: Refusal = Refusal(
    "this reads the bits of a sum, and a cell's commands run at once",
    "`mov` them to a register, and read that in the next layer",
);
const WIDE_SUM: Refusal = Refusal(
    "tables give only the low 64 bits of a sum, and this value has more or may be negative",
    "take a slice of the sum, such as `(a - b)[15:0]`",
);
const PRODUCT: Refusal = Refusal(
    "tables cannot multiply two values that both vary",
    "branch on one of them with `if`, and use a constant in each branch",
);
const QUOTIENT: Refusal = Refusal(
    "tables can divide only by a constant power of two",
    "branch on the value with `if`, and use a constant in each branch",
);
const FOREIGN_LENGTH: Refusal = Refusal(
    "cells B0 and B1 cannot see a length that cell A chooses with `if`",
    "test the field that the length comes from, or move this to `cellA`",
);

#[derive(Clone, Debug)]
pub(super) enum Symbol {
    Constant(BigInt),
    /// The least significant bit first, with zeros understood above the last.
    Wire(Vec<Bit>),
    Linear(Linear),
}

impl Symbol {
    /// The same value as a `Constant`, if it is one.
    fn settled(self) -> Self {
        match &self {
            Self::Wire(wire) if wire.iter().all(|bit| matches!(bit, Bit::Zero | Bit::One)) => {
                Linear::of_wire(wire).map_or(self, |sum| Self::Constant(sum.constant))
            }
            Self::Linear(sum) => sum.as_constant().cloned().map_or(self, Self::Constant),
            _ => self,
        }
    }

    /// The value bit by bit. Fails if it may be negative, or is a sum of over 64 bits.
    pub fn into_wire(self, sums: &Sums) -> Result<Vec<Bit>, Refusal> {
        match self {
            Self::Constant(value) if value.is_negative() => Err(WIDE_SUM),
            Self::Constant(value) => {
                Ok((0..value.bits()).map(|bit| value.bit(bit).into()).collect())
            }
            Self::Wire(wire) => Ok(wire),
            Self::Linear(sum) => match sum.as_wire() {
                Some(wire) => Ok(wire),
                None if sum.min().is_negative() => Err(WIDE_SUM),
                None => {
                    let width = sum.max().bits() as usize;
                    sums.bits(sum, width)
                }
            },
        }
    }

    /// The value as a sum. Fails if it holds what a command of this cell computes.
    pub fn into_linear(self) -> Result<Linear, Refusal> {
        match self {
            Self::Constant(value) => Ok(value.into()),
            Self::Wire(wire) => Linear::of_wire(&wire),
            Self::Linear(sum) => Ok(sum),
        }
    }

    /// At most the low `width` bits, in two's complement.
    fn low_bits(self, width: usize, sums: &Sums) -> Result<Vec<Bit>, Refusal> {
        let mut wire = match self {
            Self::Constant(value) => (0..width as u64).map(|bit| value.bit(bit).into()).collect(),
            Self::Linear(sum) if sum.as_wire().is_none() => {
                let needed =
                    if sum.min().is_negative() { width } else { sum.max().bits() as usize };
                sums.bits(sum, width.min(needed))?
            }
            plain => plain.into_wire(sums)?,
        };
        wire.truncate(width);
        Ok(wire)
    }

    /// The bits from `low` up: `width` of them, or all.
    fn slice(self, low: usize, width: Option<usize>, sums: &Sums) -> Result<Self, Refusal> {
        let wire = match width {
            Some(width) => self.low_bits(low + width, sums)?,
            None => self.into_wire(sums)?,
        };
        Ok(Self::Wire(wire.into_iter().skip(low).collect()))
    }

    /// `self operator right`. Fails on a product of two varying values, and on dividing a varying
    /// value by anything but a constant power of two.
    fn arithmetic(self, operator: Arithmetic, right: Self, sums: &Sums) -> Result<Self, Refusal> {
        Ok(match (operator, self.settled(), right) {
            (Arithmetic::Add, left, right) => {
                Self::Linear(left.into_linear()?.plus(right.into_linear()?))
            }
            (Arithmetic::Subtract, left, right) => {
                Self::Linear(left.into_linear()?.plus(right.into_linear()?.times(&(-1).into())))
            }
            (Arithmetic::Multiply, Self::Constant(factor), other)
            | (Arithmetic::Multiply, other, Self::Constant(factor)) => {
                Self::Linear(other.into_linear()?.times(&factor))
            }
            (Arithmetic::Multiply, ..) => return Err(PRODUCT),
            (
                Arithmetic::Divide | Arithmetic::Remainder,
                Self::Constant(left),
                Self::Constant(right),
            ) if !right.is_zero() => {
                let (quotient, remainder) = left.div_mod_floor(&right);
                Self::Constant(if operator == Arithmetic::Divide { quotient } else { remainder })
            }
            (Arithmetic::Divide | Arithmetic::Remainder, left, Self::Constant(right))
                if right.is_positive() && right.magnitude().count_ones() == 1 =>
            {
                let bits = right.bits() as usize - 1;
                if operator == Arithmetic::Divide {
                    left.slice(bits, None, sums)?
                } else {
                    left.slice(0, Some(bits), sums)?
                }
            }
            (Arithmetic::Divide | Arithmetic::Remainder, ..) => return Err(QUOTIENT),
        })
    }
}

impl Run<'_> {
    pub fn is_present(&self, instance: InstanceId) -> bool {
        self.layer.instance(instance).head == self.head
    }

    /// Whether `value` reads an instance that belongs to another head than the one being run.
    pub fn names_absent(&self, value: &Value) -> bool {
        matches!(value.atom, Atom::Field { instance, .. } | Atom::Length(instance) if !self.is_present(instance))
            || value.steps.iter().any(|step| match step {
                Step::Join(inner, _) | Step::Arithmetic(_, inner) => self.names_absent(inner),
                Step::Slice { .. }
                | Step::And(_)
                | Step::Or(_)
                | Step::ShiftLeft { .. }
                | Step::ShiftRight(_) => false,
            })
    }

    /// Evaluates `value`, which must name no absent instance, on the path that has reached `state`.
    /// Fails if tables cannot compute it.
    pub fn symbol(&self, value: &Value, state: &SymbolicCell<'_>) -> Result<Symbol, Refusal> {
        let first = self.atom(&value.atom, state)?;
        Ok(value.steps.iter().try_fold(first, |left, step| self.step(left, step, state))?.settled())
    }

    fn atom(&self, atom: &Atom, state: &SymbolicCell<'_>) -> Result<Symbol, Refusal> {
        let input = |source| move |offset| Bit::Input(Input { source, offset: Bits(offset) });
        Ok(match *atom {
            Atom::Constant(ref value) => Symbol::Constant(value.clone()),
            Atom::Field { instance, offset, width } => {
                let first = self.layer.instance(instance).offset.bits() + offset;
                Symbol::Wire(
                    (first.0..(first + width).0).rev().map(input(Source::Packet)).collect(),
                )
            }
            Atom::Own(bits) => {
                Symbol::Wire(state.registers[bits.offset.get()..bits.end().get()].to_vec())
            }
            Atom::Previous(bits) => {
                Symbol::Wire((bits.offset.0..bits.end().0).map(input(Source::Previous)).collect())
            }
            Atom::Length(id) if id == self.layer.heads[self.head.get()].instance => {
                Symbol::Linear(state.head_length.as_deref().ok_or(FOREIGN_LENGTH)?.clone())
                    .settled()
            }
            Atom::Length(id) => Symbol::Constant(self.layer.instance(id).length.0.into()),
        })
    }

    fn step(&self, left: Symbol, step: &Step, state: &SymbolicCell<'_>) -> Result<Symbol, Refusal> {
        let left = if matches!(left, Symbol::Linear(_)) { left.settled() } else { left };
        let mut wire = match step {
            Step::Slice { low, width } => {
                return left.slice(low.get(), Some(width.get()), &self.sums);
            }
            Step::ShiftRight(by) => return left.slice(by.get(), None, &self.sums),
            Step::Arithmetic(operator, right) => {
                return left.arithmetic(*operator, self.symbol(right, state)?, &self.sums);
            }
            Step::ShiftLeft { by, keep: None } if !matches!(left, Symbol::Wire(_)) => {
                return Ok(Symbol::Linear(left.into_linear()?.times(&(BigInt::from(1) << by.0))));
            }
            Step::And(mask) if matches!(left, Symbol::Linear(_)) => {
                left.low_bits(mask.bits() as usize, &self.sums)?
            }
            _ => left.into_wire(&self.sums)?,
        };
        match step {
            Step::Join(low, width) => {
                let mut low = self.symbol(low, state)?.into_wire(&self.sums)?;
                low.resize(width.get(), Bit::Zero);
                wire.splice(..0, low);
            }
            Step::And(mask) => {
                (0..)
                    .zip(&mut wire)
                    .filter(|(at, _)| !mask.bit(*at))
                    .for_each(|(_, bit)| *bit = Bit::Zero);
            }
            Step::Or(mask) => {
                wire.resize(wire.len().max(mask.bits() as usize), Bit::Zero);
                (0..)
                    .zip(&mut wire)
                    .filter(|(at, _)| mask.bit(*at))
                    .for_each(|(_, bit)| *bit = Bit::One);
            }
            Step::ShiftLeft { by, keep } => {
                wire.splice(..0, std::iter::repeat_n(Bit::Zero, by.get()));
                wire.truncate(keep.map_or(usize::MAX, Bits::get));
            }
            Step::Slice { .. } | Step::ShiftRight(_) | Step::Arithmetic(..) => {}
        }
        Ok(Symbol::Wire(wire))
    }
}
