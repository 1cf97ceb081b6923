//! Arithmetic as steps. An engine has one 32-bit adder, and everything here is made of additions.
//!
//! - A register word is the sum of its fields, as they do not overlap.
//! - A product is a few shifted copies: `12 * x` is `(x << 4) - (x << 2)`.
//! - A negative field is the inverted field less a constant: for 4 bits, `-x` is `~x - 15`.
//! - A comparison is the sign of a difference.
//! - A sum of more than 32 bits is done as on paper, in columns of 16 bits from the lowest, with the
//!   upper half of each column carried into the next.

use std::collections::BTreeMap;
use std::ops::{Range, Sub};

use num_bigint::BigInt;
use num_traits::{One, Signed, ToPrimitive, Zero};

use super::graph::MOST_STEPS;
use super::step::{Bit, Effect, FAR, Field, Source, Step};

/// A number's bits from the lowest. `None` is always 0.
pub(super) type Value = Vec<Option<Bit>>;

const COLUMN: u32 = 16;

/// The fields that give `value`, shifted up to `position`. Bits that fall outside a word are left out.
pub(super) fn fields(value: &[Option<Bit>], position: i64) -> Vec<Field> {
    let mut fields: Vec<Field> = Vec::new();
    for to in 0..32_u32 {
        let from = usize::try_from(i64::from(to) - position).ok();
        let Some(bit) = from.and_then(|from| *value.get(from)?) else { continue };
        let continues = |last: &&mut Field| last.mask.ilog2() + 1 == to && last.bit_at(to) == bit;
        match fields.last_mut().filter(continues) {
            Some(last) => last.mask |= 1 << to,
            None => fields.push(Field { mask: 1 << to, ..Field::placing(bit, to) }),
        }
    }
    fields
}

/// Steps that add up `fields` and `constant`. There is at least one. Only the first field may be of the sum.
fn add_up(fields: Vec<Field>, constant: u32, keeps: bool) -> Vec<Step> {
    let lower = constant as i16;
    let upper = (constant.wrapping_sub(lower as u32) >> 16) as i16;
    let mut addends =
        [(lower, false), (upper, true)].into_iter().filter(|(addend, _)| *addend != 0).peekable();
    let (mut fields, mut steps) = (fields.into_iter().peekable(), Vec::new());
    while steps.is_empty() || fields.peek().is_some() || addends.peek().is_some() {
        let (field, (addend, is_upper)) =
            (fields.next().unwrap_or_default(), addends.next().unwrap_or_default());
        steps.push(Step {
            field,
            addend,
            is_upper,
            keeps: keeps || !steps.is_empty(),
            ..Step::default()
        });
    }
    steps
}

/// Some bits of the sum that `steps` leave, and where they go in a word.
pub(super) struct Piece {
    steps: Vec<Step>,
    field: Field,
}

impl Piece {
    fn new(steps: Vec<Step>, bits: Range<u32>, position: u32) -> Self {
        let mask = (u32::MAX >> (32 - bits.len())) << position;
        Self {
            steps,
            field: Field {
                mask,
                ..Field::placing(Bit::Word(Source::Sum, 0, bits.start), position)
            },
        }
    }

    pub fn inverted(mut self) -> Self {
        self.field.inverts = true;
        self
    }
}

/// A 32-bit word, as what must be added up to make it.
#[derive(Default)]
pub(super) struct Word {
    pub pieces: Vec<Piece>,
    pub fields: Vec<Field>,
    pub constant: u32,
}

impl Word {
    /// The scratch word that holds the pieces so far, while the sum is needed for the next.
    pub const SPARE: u32 = 0;

    /// Steps that leave it in the sum.
    pub fn steps(self) -> Vec<Step> {
        let (mut steps, count) = (Vec::new(), self.pieces.len());
        let spare =
            Field { source: Source::Scratch, at: Self::SPARE, mask: u32::MAX, ..Field::default() };
        for (nth, piece) in self.pieces.into_iter().enumerate() {
            steps.extend(piece.steps);
            steps.extend(add_up(
                [piece.field].into_iter().chain((nth > 0).then_some(spare)).collect(),
                0,
                false,
            ));
            if let Some(last) = steps.last_mut().filter(|_| nth + 1 < count) {
                (last.effect, last.tag) = (Effect::Save, Self::SPARE);
            }
        }
        if count == 0 || !self.fields.is_empty() || self.constant != 0 {
            steps.extend(add_up(self.fields, self.constant, count > 0));
        }
        steps
    }
}

/// `constant + Σ factor × value`, exactly.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Linear {
    constant: BigInt,
    factors: BTreeMap<Value, BigInt>,
}

impl Sub for Linear {
    type Output = Self;

    fn sub(mut self, other: Self) -> Self {
        self.constant -= other.constant;
        other.factors.into_iter().for_each(|(value, factor)| self.add(-factor, Some(value)));
        self
    }
}

impl Linear {
    pub fn of(factor: impl Into<BigInt>, value: Option<Value>) -> Self {
        let mut linear = Self::default();
        linear.add(factor.into(), value);
        linear
    }

    /// With no value, adds `factor` itself.
    pub fn add(&mut self, factor: BigInt, value: Option<Value>) {
        match value {
            None => self.constant += factor,
            Some(value) => *self.factors.entry(value).or_default() += factor,
        }
    }

    /// The least and the most that it can be, if the values do not depend on each other.
    pub fn bounds(&self) -> (BigInt, BigInt) {
        let (mut least, mut most) = (self.constant.clone(), self.constant.clone());
        for (value, factor) in &self.factors {
            *(if factor.is_negative() { &mut least } else { &mut most }) +=
                factor * all_ones(value);
        }
        (least, most)
    }

    /// The bits that it takes in two's complement.
    fn width(&self) -> u32 {
        let (least, most) = self.bounds();
        1 + least.bits().max(most.bits()) as u32
    }

    /// The same as a constant and values to add, each with its shift and whether to invert it.
    fn additions(&self) -> (BigInt, Vec<(&Value, u32, bool)>) {
        let (mut constant, mut additions) = (self.constant.clone(), Vec::new());
        for (value, factor) in &self.factors {
            for (shift, is_negative) in signed_digits(factor.clone()) {
                additions.push((value, shift, is_negative));
                if is_negative {
                    constant -= all_ones(value) << shift;
                }
            }
        }
        (constant, additions)
    }

    /// Steps that add up the `bits` of every addition, after `carry`.
    fn column(&self, bits: Range<u32>, carry: Option<Field>) -> Vec<Step> {
        let ((constant, additions), mask) = (self.additions(), u32::MAX >> (32 - bits.len()));
        let mut all = Vec::from_iter(carry);
        for (value, shift, inverts) in additions {
            let shifted = fields(value, i64::from(shift) - i64::from(bits.start)).into_iter();
            let cut = shifted.map(|field| Field { mask: field.mask & mask, inverts, ..field });
            all.extend(cut.filter(|field| field.mask != 0));
        }
        add_up(all, ((constant >> bits.start) & BigInt::from(mask)).to_u32().unwrap_or(0), false)
    }

    /// Its `bits`, in two's complement, for the bits of a word from `position`.
    pub fn pieces(&self, bits: Range<u32>, position: u32) -> Vec<Piece> {
        if bits.end <= 32 {
            return vec![Piece::new(self.column(0..32, None), bits, position)];
        }
        let carry = Piece::new(Vec::new(), COLUMN..32, 0).field;
        let (mut steps, mut pieces) = (Vec::new(), Vec::new());
        for low in (0..bits.end).step_by(COLUMN as usize) {
            // What is longer than any program is refused, so the rest need not be made.
            if steps.len() <= MOST_STEPS {
                steps.extend(self.column(low..low + COLUMN, (low > 0).then_some(carry)));
            }
            let wanted = bits.start.max(low)..bits.end.min(low + COLUMN);
            if !wanted.is_empty() {
                let to = position + wanted.start - bits.start;
                pieces.push(Piece::new(steps.clone(), wanted.start - low..wanted.end - low, to));
            }
        }
        pieces
    }

    /// A 1 at `position` if it is negative.
    pub fn sign(&self, position: u32) -> Piece {
        let width = self.width();
        self.pieces(width - 1..width, position).swap_remove(0)
    }

    /// Steps after which the sum is negative if this is. `None` if it never is.
    pub fn check(&self) -> Option<Vec<Step>> {
        self.bounds().0.is_negative().then(|| match self.width() {
            ..=32 => self.column(0..32, None),
            _ => Word { pieces: vec![self.sign(31)], ..Word::default() }.steps(),
        })
    }

    /// Steps that leave it in the sum, or else something at least as [`FAR`]. It must not be negative.
    pub fn length(&self) -> Vec<Step> {
        if self.bounds().0 >= FAR.into() {
            return add_up(Vec::new(), FAR, false);
        } else if self.width() <= 33 {
            return self.column(0..32, None);
        }
        let mut pieces = self.pieces(0..COLUMN, 0);
        pieces.push((Self::of(FAR, None) - self.clone()).sign(COLUMN));
        Word { pieces, ..Word::default() }.steps()
    }
}

/// The most that `value` can be.
fn all_ones(value: &Value) -> BigInt {
    value.iter().rev().fold(BigInt::zero(), |above, bit| (above << 1) + u8::from(bit.is_some()))
}

/// The fewest powers of two that add up to `number`, each with whether it is negative: 7 is `-1 + 8`.
fn signed_digits(mut number: BigInt) -> Vec<(u32, bool)> {
    let (mut digits, mut shift) = (Vec::new(), 0);
    while let Some(zeros) = number.trailing_zeros() {
        (number, shift) = (number >> zeros, shift + zeros as u32);
        let is_negative = number.bit(1);
        digits.push((shift, is_negative));
        number -= if is_negative { -BigInt::one() } else { BigInt::one() };
    }
    digits
}
