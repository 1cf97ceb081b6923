//! Values and conditions as circuits.
//!
//! Numbers are exact and never wrap. Slices and masks work on bits and arithmetic works on sums,
//! and a number changes form only when the next step needs it. So `(x + 1) - 1` is `x` again with
//! no adder built. Unlike lowering, this refuses nothing.

use num_bigint::BigInt;
use num_traits::{One, Signed};
use p3_logic::{Bit, Circuit, Sum, Word};
use p3_tables::model::{Segment, Source, Target};
use p3_tables::{Bits, Bytes};

use super::walk::{CircuitCell, Walk};
use crate::typed::{Arithmetic, Atom, Comparator, Comparison, Condition, Step, Value};

/// A whole number, in whichever form the last step left it.
#[derive(Clone)]
pub(super) enum Number {
    /// Two's complement: the bits, and what stands in all places above them.
    Bits(Word, Bit),
    Sum(Sum),
}

impl Number {
    fn constant(value: &BigInt) -> Self {
        let bits = (0..value.bits()).map(|place| value.bit(place).into());
        Self::Bits(bits.collect(), value.is_negative().into())
    }

    fn bits(self, circuit: &mut Circuit) -> (Word, Bit) {
        match self {
            Self::Bits(word, negative) => (word, negative),
            Self::Sum(sum) => sum.bits(circuit),
        }
    }

    /// The low `width` bits.
    pub fn low(self, circuit: &mut Circuit, width: Bits) -> Word {
        let (mut word, negative) = self.bits(circuit);
        word.resize(width.get(), negative);
        word
    }

    pub fn sum(self) -> Sum {
        match self {
            Self::Bits(word, negative) => Sum::of_bits(&word, negative),
            Self::Sum(sum) => sum,
        }
    }

    pub fn equals(self, circuit: &mut Circuit, other: Self) -> Bit {
        match (self, other) {
            (Self::Bits(a, Bit::FALSE), Self::Bits(b, Bit::FALSE)) => circuit.equal(&a, &b),
            (a, b) => (a.sum() - b.sum()).is_zero(circuit),
        }
    }

    pub fn below(self, circuit: &mut Circuit, other: Self) -> Bit {
        match (self, other) {
            (Self::Bits(a, Bit::FALSE), Self::Bits(b, Bit::FALSE)) => circuit.less(&a, &b),
            (a, b) => (a.sum() - b.sum()).is_negative(circuit),
        }
    }

    /// Applies `gate` to each pair of bits, with the narrower number sign-extended.
    fn bitwise(self, circuit: &mut Circuit, other: Self, gate: Gate) -> Self {
        let ((mut a, a_top), (mut b, b_top)) = (self.bits(circuit), other.bits(circuit));
        let width = a.len().max(b.len());
        a.resize(width, a_top);
        b.resize(width, b_top);
        let word = a.into_iter().zip(b).map(|(a, b)| gate(circuit, a, b)).collect();
        Self::Bits(word, gate(circuit, a_top, b_top))
    }

    fn shifted_left(self, by: Bits) -> Self {
        match self {
            Self::Bits(word, top) => Self::Bits([vec![Bit::FALSE; by.get()], word].concat(), top),
            Self::Sum(sum) => Self::Sum(sum.times(&(BigInt::one() << by.0))),
        }
    }

    fn shifted_right(self, circuit: &mut Circuit, by: Bits) -> Self {
        let (mut word, top) = self.bits(circuit);
        word.drain(..by.get().min(word.len()));
        Self::Bits(word, top)
    }
}

type Gate = fn(&mut Circuit, Bit, Bit) -> Bit;

impl Walk<'_, '_> {
    /// The bit that says whether `condition` holds. A comparison that names an absent instance is
    /// false.
    pub(super) fn condition(&mut self, condition: &Condition, state: &CircuitCell<'_>) -> Bit {
        match condition {
            Condition::Constant(holds) => (*holds).into(),
            Condition::Present(id) => (self.layer.instance(*id).head == self.head).into(),
            Condition::Compare(comparison) => self.compare(comparison, state).unwrap_or(Bit::FALSE),
            Condition::Not(inner) => !self.condition(inner, state),
            Condition::All(parts) | Condition::Any(parts) => {
                let all = matches!(condition, Condition::All(_));
                let parts: Word = parts.iter().map(|p| self.condition(p, state).is(all)).collect();
                self.circuit.all(parts).is(all)
            }
        }
    }

    fn compare(&mut self, comparison: &Comparison, state: &CircuitCell<'_>) -> Option<Bit> {
        let sides = [&comparison.left, &comparison.right];
        let [left, right] = self.values(sides, comparison.site, state)?;
        Some(match comparison.operator {
            Comparator::Equal => left.equals(self.circuit, right),
            Comparator::Unequal => !left.equals(self.circuit, right),
            Comparator::Less => left.below(self.circuit, right),
            Comparator::GreaterOrEqual => !left.below(self.circuit, right),
            Comparator::Greater => right.below(self.circuit, left),
            Comparator::LessOrEqual => !right.below(self.circuit, left),
        })
    }

    /// Evaluates `value` with the registers of `state`. `None` if it names an absent instance.
    pub(super) fn value(&mut self, value: &Value, state: &CircuitCell<'_>) -> Option<Number> {
        let first = self.atom(&value.atom, state)?;
        value.steps.iter().try_fold(first, |left, step| self.step(left, step, state))
    }

    fn atom(&mut self, atom: &Atom, state: &CircuitCell<'_>) -> Option<Number> {
        let present = |id| Some(self.layer.instance(id)).filter(|found| found.head == self.head);
        let segment = match *atom {
            Atom::Constant(ref value) => return Some(Number::constant(value)),
            Atom::Own(bits) => {
                self.reads_own(bits, state);
                let word = state.registers[bits.offset.get()..bits.end().get()].to_vec();
                return Some(Number::Bits(word, Bit::FALSE));
            }
            Atom::Length(id) if id == self.layer.heads[self.head.get()].instance => {
                return Some(Number::Sum(state.head_length.sum(self.circuit)));
            }
            Atom::Length(id) => {
                let Bytes(length) = present(id)?.length;
                return Some(Number::constant(&length.into()));
            }
            Atom::Field { instance, offset, width } => {
                let offset = present(instance)?.offset.bits() + offset;
                Segment { source: Source::Packet, offset, width }
            }
            Atom::Previous(bits @ Target { offset, width }) => {
                self.reads_previous(bits);
                Segment { source: Source::Previous, offset, width }
            }
        };
        Some(Number::Bits(self.inputs.read(self.circuit, segment), Bit::FALSE))
    }

    fn step(&mut self, left: Number, step: &Step, state: &CircuitCell<'_>) -> Option<Number> {
        Some(match *step {
            Step::Slice { low, width } => {
                let from = left.shifted_right(self.circuit, low);
                Number::Bits(from.low(self.circuit, width), Bit::FALSE)
            }
            Step::Join(ref low, width) => {
                let low = self.value(low, state)?;
                left.shifted_left(width).bitwise(self.circuit, low, Circuit::or)
            }
            Step::And(ref mask) => left.bitwise(self.circuit, Number::constant(mask), Circuit::and),
            Step::Or(ref mask) => left.bitwise(self.circuit, Number::constant(mask), Circuit::or),
            Step::ShiftLeft { by, keep: None } => left.shifted_left(by),
            Step::ShiftLeft { by, keep: Some(width) } => {
                Number::Bits(left.shifted_left(by.min(width)).low(self.circuit, width), Bit::FALSE)
            }
            Step::ShiftRight(by) => left.shifted_right(self.circuit, by),
            Step::Arithmetic(operator, ref right) => {
                let (left, right) = (left.sum(), self.value(right, state)?.sum());
                Number::Sum(match operator {
                    Arithmetic::Add => left + right,
                    Arithmetic::Subtract => left - right,
                    Arithmetic::Multiply => left.product(self.circuit, &right),
                    Arithmetic::Divide => left.quotient(self.circuit, &right).0,
                    Arithmetic::Remainder => left.quotient(self.circuit, &right).1,
                })
            }
        })
    }
}
