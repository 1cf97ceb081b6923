//! A checked numeric expression, with what is known of the values that it can take.

use num_bigint::{BigInt, Sign};
use num_traits::{One, Signed, Zero};
use p3_tables::Bits;

use crate::typed::{Arithmetic, Atom, Comparator, Step, Value};

pub(super) fn ones(width: Bits) -> BigInt {
    if width.0 <= 64 { width.mask().into() } else { (BigInt::one() << width.0) - 1 }
}

pub(super) struct Number {
    pub value: Value,
    /// With a width, a bit string; without, an Int.
    pub width: Option<Bits>,
    pub min: BigInt,
    pub max: BigInt,
    /// Whether `min` is also the bits that are always 1, and `max` those that ever are.
    bitwise: bool,
    pub reads_packet: bool,
}

impl Number {
    pub fn constant(value: BigInt, width: Option<Bits>) -> Self {
        let (min, max, bitwise) = (value.clone(), value.clone(), !value.is_negative());
        Self { value: Atom::Constant(value).into(), width, min, max, bitwise, reads_packet: false }
    }

    /// Any bit string of this width.
    pub fn input(atom: Atom, width: Bits) -> Self {
        let reads_packet = matches!(atom, Atom::Field { .. });
        let (min, max) = (BigInt::ZERO, ones(width));
        Self { value: atom.into(), width: Some(width), min, max, bitwise: true, reads_packet }
    }

    /// A register that is 0 here, but not in other copies of the layer. It does not count as a
    /// constant, so that every copy is checked alike.
    pub fn unwritten(width: Bits) -> Self {
        let mut number = Self::input(Atom::Constant(BigInt::ZERO), width);
        number.value.steps.push(Step::Slice { low: Bits(0), width });
        number
    }

    /// Any Int in a range.
    pub fn between(atom: Atom, min: BigInt, max: BigInt) -> Self {
        Self { value: atom.into(), width: None, min, max, bitwise: false, reads_packet: false }
    }

    /// The value, if it names nothing but constants.
    pub fn as_constant(&self) -> Option<&BigInt> {
        match &self.value {
            Value { atom: Atom::Constant(value), steps } if steps.is_empty() => Some(value),
            _ => None,
        }
    }

    pub fn fits(&self, width: Bits) -> bool {
        !self.min.is_negative() && self.max.bits() <= width.0.into()
    }

    /// The bits needed for any value that it takes.
    pub fn magnitude(&self) -> u64 {
        self.min.bits().max(self.max.bits())
    }

    /// Takes `step`, whose effect on a bound is `on_bound`. On a constant the bounds are the value.
    fn step(mut self, step: impl FnOnce() -> Step, on_bound: impl Fn(BigInt) -> BigInt) -> Self {
        if self.as_constant().is_some() {
            return Self::constant(on_bound(self.min), self.width);
        }
        self.value.steps.push(step());
        Self { min: on_bound(self.min), max: on_bound(self.max), ..self }
    }

    /// Widens a range until it describes single bits. The value is not negative.
    fn by_bits(self) -> Self {
        if self.bitwise {
            return self;
        }
        Self { min: BigInt::ZERO, max: ones(Bits(self.max.bits() as u32)), bitwise: true, ..self }
    }

    pub fn slice(self, low: Bits, width: Bits) -> Self {
        let whole = match self.as_constant() {
            Some(_) => self,
            // In two's complement any bit may be set.
            None if self.min.is_negative() => {
                Self { min: BigInt::ZERO, max: ones(low + width), bitwise: true, ..self }
            }
            None => self.by_bits(),
        };
        let sliced = whole.step(|| Step::Slice { low, width }, |n| (n >> low.0) & ones(width));
        Self { width: Some(width), ..sliced }
    }

    pub fn and(self, mask: &BigInt) -> Self {
        let any =
            |number: Self| Self { min: BigInt::ZERO, max: mask.clone(), bitwise: true, ..number };
        let signed = self.min.is_negative() && self.as_constant().is_none();
        let number = if signed { any(self) } else { self.by_bits_unless_constant() };
        number.step(|| Step::And(mask.clone()), |n| n & mask)
    }

    pub fn or(self, mask: &BigInt) -> Self {
        if self.min.is_negative() && self.as_constant().is_none() {
            let (min, max) = (self.min.clone(), self.max.abs() + mask);
            return Self { min, max, ..self.step(|| Step::Or(mask.clone()), |n| n) };
        }
        self.by_bits_unless_constant().step(|| Step::Or(mask.clone()), |n| n | mask)
    }

    fn by_bits_unless_constant(self) -> Self {
        if self.as_constant().is_some() { self } else { self.by_bits() }
    }

    pub fn shift_left(self, by: Bits) -> Self {
        match self.width {
            None => self.step(|| Step::ShiftLeft { by, keep: None }, |n| n << by.0),
            keep @ Some(width) => {
                let by = by.min(width);
                self.by_bits().step(|| Step::ShiftLeft { by, keep }, |n| (n << by.0) & ones(width))
            }
        }
    }

    pub fn shift_right(self, by: Bits) -> Self {
        self.step(|| Step::ShiftRight(by), |n| n >> by.0)
    }

    /// `self ++ low`, where `low` has `width` bits.
    pub fn join(self, low: Self, width: Bits) -> Self {
        let (high, low) = (self.by_bits(), low.by_bits());
        let (min, max) = (&high.min << width.0 | &low.min, &high.max << width.0 | &low.max);
        let joined = high.width.map(|high| high + width);
        high.combine(low, |low| Step::Join(low, width), (min, max), joined, true)
    }

    pub fn arithmetic(self, operator: Arithmetic, right: Self) -> Self {
        use num_integer::Integer;
        let corners = |apply: fn(&BigInt, &BigInt) -> BigInt| {
            let mut all = [&self.min, &self.max]
                .map(|l| [&right.min, &right.max].map(|r| apply(l, r)))
                .concat();
            all.sort();
            (all[0].clone(), all[3].clone())
        };
        let signs = [right.min.sign(), right.max.sign()];
        let nonzero = signs[0] == signs[1] && signs[0] != Sign::NoSign;
        let bounds = match operator {
            Arithmetic::Add => (&self.min + &right.min, &self.max + &right.max),
            Arithmetic::Subtract => (&self.min - &right.max, &self.max - &right.min),
            Arithmetic::Multiply => corners(|l, r| l * r),
            Arithmetic::Divide if nonzero => corners(BigInt::div_floor),
            Arithmetic::Divide => {
                let most = self.min.abs().max(self.max.abs());
                (-&most, most)
            }
            Arithmetic::Remainder if nonzero && self.min == self.max && right.min == right.max => {
                corners(BigInt::mod_floor)
            }
            Arithmetic::Remainder => {
                ((&right.min + 1_u8).min(BigInt::ZERO), (&right.max - 1_u8).max(BigInt::ZERO))
            }
        };
        self.combine(right, |right| Step::Arithmetic(operator, right), bounds, None, false)
    }

    fn combine(
        mut self,
        right: Self,
        step: impl FnOnce(Value) -> Step,
        (min, max): (BigInt, BigInt),
        width: Option<Bits>,
        bitwise: bool,
    ) -> Self {
        if self.as_constant().is_some() && right.as_constant().is_some() {
            return Self::constant(min, width);
        }
        let reads_packet = self.reads_packet || right.reads_packet;
        self.value.steps.push(step(right.value));
        Self { value: self.value, width, min, max, bitwise, reads_packet }
    }

    /// The result of `self operator right`, if it is the same for all their values.
    pub fn decides(&self, operator: Comparator, right: &Self) -> Option<bool> {
        let less = |a: &Self, b: &Self| match (a.max < b.min, a.min >= b.max) {
            (false, false) => None,
            (always, _) => Some(always),
        };
        let lacks =
            |a: &Self, b: &Self| a.bitwise && b.bitwise && !(&a.min & &b.max ^ &a.min).is_zero();
        let equal = || {
            if self.max < right.min
                || self.min > right.max
                || lacks(self, right)
                || lacks(right, self)
            {
                return Some(false);
            }
            (self.min == self.max && right.min == right.max).then_some(true)
        };
        match operator {
            Comparator::Equal => equal(),
            Comparator::Unequal => equal().map(|holds| !holds),
            Comparator::Less => less(self, right),
            Comparator::GreaterOrEqual => less(self, right).map(|holds| !holds),
            Comparator::Greater => less(right, self),
            Comparator::LessOrEqual => less(right, self).map(|holds| !holds),
        }
    }
}
