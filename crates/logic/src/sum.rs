//! Whole numbers of any size and sign, as a constant plus multiples of bits.
//!
//! Solvers are slow at showing that two adders agree. Sums that agree are mostly the same sum, so
//! adders are built late, and only for what does not cancel.
//!
//! Each bit has one weight, which is not 0, and a negated bit `!b` is stored as `1 - b`. So `x * 4
//! + 8` and `(x + 2) * 4` are equal as [`Sum`]s, and their difference is 0 without a single gate.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Add, Neg, Sub};

use num_bigint::BigInt;
use num_traits::{One, Signed, Zero};

use crate::{Bit, Choice, Circuit, Effort, Word};

/// A constant plus multiples of bits.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sum {
    constant: BigInt,
    /// No bit is negated or constant, and no weight is 0.
    weights: BTreeMap<Bit, BigInt>,
}

impl From<BigInt> for Sum {
    fn from(constant: BigInt) -> Self {
        Self { constant, weights: BTreeMap::new() }
    }
}

impl Add for Sum {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self.constant += other.constant;
        other.weights.into_iter().for_each(|(bit, weight)| self.add_bit(bit, weight));
        self
    }
}

impl Neg for Sum {
    type Output = Self;

    fn neg(self) -> Self {
        self.times(&-BigInt::one())
    }
}

impl Sub for Sum {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl Sum {
    fn add_bit(&mut self, bit: Bit, mut weight: BigInt) {
        if bit.is_negated() {
            self.constant += &weight;
            weight = -weight;
        }
        if bit.plain() != Bit::FALSE {
            weight += self.weights.remove(&bit.plain()).unwrap_or_default();
            self.weights.extend((!weight.is_zero()).then_some((bit.plain(), weight)));
        }
    }

    /// The value of `word`, less `2^width` if `negative` holds.
    pub fn of_bits(word: &[Bit], negative: Bit) -> Self {
        let mut sum = Self::default();
        for (place, &bit) in word.iter().enumerate().filter(|(_, bit)| **bit != Bit::FALSE) {
            sum.add_bit(bit, BigInt::one() << place);
        }
        sum.add_bit(negative, -(BigInt::one() << word.len()));
        sum
    }

    /// The value, if it has no bits.
    pub fn as_constant(&self) -> Option<&BigInt> {
        self.weights.is_empty().then_some(&self.constant)
    }

    /// The bits that it depends on.
    pub fn terms(&self) -> impl Iterator<Item = Bit> {
        self.weights.keys().copied()
    }

    /// `self × factor`.
    pub fn times(mut self, factor: &BigInt) -> Self {
        self.weights.values_mut().chain([&mut self.constant]).for_each(|weight| *weight *= factor);
        self.weights.retain(|_, weight| !weight.is_zero());
        self
    }

    /// No value is below the first or above the second.
    pub fn bounds(&self) -> (BigInt, BigInt) {
        let bound = |negative: bool| {
            let weights = self.weights.values().filter(|weight| weight.is_negative() == negative);
            weights.sum::<BigInt>() + &self.constant
        };
        (bound(true), bound(false))
    }

    /// The value in two's complement: the bits, and what stands in all places above them.
    pub fn bits(&self, circuit: &mut Circuit) -> (Word, Bit) {
        let (least, most) = self.bounds();
        let width = least.bits().max(most.bits()) as usize;
        // With each negative weight moved to its bit's opposite, all are added to the least value.
        let mut columns: Vec<VecDeque<Bit>> = vec![VecDeque::new(); width + 2];
        let addends = self.weights.values().map(|weight| weight.magnitude().count_ones() as usize);
        if !circuit.has_room(3 * addends.sum::<usize>()) {
            return (Word::new(), Bit::FALSE);
        }
        for (bit, weight) in &self.weights {
            let (size, low) = (weight.magnitude(), weight.trailing_zeros().unwrap_or(0));
            for place in (low..size.bits()).filter(|&place| size.bit(place)) {
                columns[place as usize].push_back(bit.is(weight.is_positive()));
            }
        }
        let mut word = Word::new();
        for place in 0..=width {
            let mut column = std::mem::take(&mut columns[place]);
            column.extend(least.bit(place as u64).then_some(Bit::TRUE));
            while column.len() > 1 {
                let [a, b, c] = [(); 3].map(|()| column.pop_front().unwrap_or(Bit::FALSE));
                column.push_back(circuit.parity(a, b, c));
                columns[place + 1].push_back(circuit.majority(a, b, c));
            }
            word.push(column.pop_front().unwrap_or(Bit::FALSE));
        }
        let negative = match word.pop() {
            _ if most.is_negative() => Bit::TRUE,
            Some(top) if least.is_negative() => top,
            _ => Bit::FALSE,
        };
        (word, negative)
    }

    /// `self < 0`.
    pub fn is_negative(&self, circuit: &mut Circuit) -> Bit {
        match self.bounds() {
            (least, _) if !least.is_negative() => Bit::FALSE,
            _ => self.bits(circuit).1,
        }
    }

    /// `self == 0`.
    pub fn is_zero(&self, circuit: &mut Circuit) -> Bit {
        let (word, negative) = self.bits(circuit);
        !circuit.any(word.into_iter().chain([negative]))
    }

    /// `self × other`.
    pub fn product(&self, circuit: &mut Circuit, other: &Self) -> Self {
        let mut product = other.clone().times(&self.constant);
        if circuit.has_room(8 * self.weights.len() * other.weights.len()) {
            for (&bit, weight) in &self.weights {
                product.add_bit(bit, weight * &other.constant);
                for (&inner, factor) in &other.weights {
                    product.add_bit(circuit.and(bit, inner), weight * factor);
                }
            }
        }
        product
    }

    /// `self / 2^by`, rounded down.
    pub fn shifted_right(&self, circuit: &mut Circuit, by: usize) -> Self {
        let (word, negative) = self.bits(circuit);
        Self::of_bits(word.get(by..).unwrap_or_default(), negative)
    }

    /// `self / divisor` rounded down, and what that leaves. Both are 0 if the divisor is.
    pub fn quotient(&self, circuit: &mut Circuit, divisor: &Self) -> (Self, Self) {
        let power = |value: &&BigInt| value.is_positive() && value.magnitude().count_ones() == 1;
        if let Some(by) = divisor.as_constant().filter(power).map(|value| value.bits() - 1) {
            let (word, negative) = self.bits(circuit);
            let low: Word =
                word.into_iter().chain(std::iter::repeat(negative)).take(by as usize).collect();
            return (self.shifted_right(circuit, by as usize), Self::of_bits(&low, Bit::FALSE));
        }
        // Make the divisor positive. Then a negative `a` gives the complement of `!a / divisor`.
        let sign = Self::of_bits(&[Bit::TRUE], divisor.is_negative(circuit));
        let (top, negative) = self.product(circuit, &sign).bits(circuit);
        let (bottom, _) = divisor.product(circuit, &sign).bits(circuit);
        let flip = |circuit: &mut Circuit, word: Word| -> Word {
            word.into_iter().map(|bit| circuit.xor(bit, negative)).collect()
        };
        let top = flip(circuit, top);
        let quotient = circuit.divide(&top, &bottom);
        let defined = Self::of_bits(&[circuit.any(bottom)], Bit::FALSE);
        let quotient = Self::of_bits(&flip(circuit, quotient), negative).product(circuit, &defined);
        let rest = self.product(circuit, &defined) - quotient.product(circuit, divisor);
        (quotient, rest)
    }
}

impl Choice<Sum> {
    /// The chosen sum in two's complement, as [`Sum::bits`] gives it.
    pub fn bits(&self, circuit: &mut Circuit) -> (Word, Bit) {
        let all: Vec<_> = self.iter().map(|(sum, case)| (case, sum.bits(circuit))).collect();
        let width = all.iter().map(|(_, (word, _))| word.len()).max().unwrap_or(0);
        let mut at = |place: usize| {
            let bits =
                all.iter().map(|(case, (word, top))| (*case, *word.get(place).unwrap_or(top)));
            circuit.select(bits, Bit::FALSE)
        };
        ((0..width).map(&mut at).collect(), at(width))
    }

    /// The chosen sum.
    pub fn sum(&self, circuit: &mut Circuit) -> Sum {
        match self.iter().next() {
            Some((only, Bit::TRUE)) => only.clone(),
            _ => {
                let (word, negative) = self.bits(circuit);
                Sum::of_bits(&word, negative)
            }
        }
    }

    /// Whether `given` holds and the two come to different numbers, which different sums need not.
    /// `effort` is for showing that they are always the same sum, which saves the adders.
    pub fn differs_in_value(
        &self,
        circuit: &mut Circuit,
        other: &Self,
        given: Bit,
        effort: Effort,
    ) -> Bit {
        let in_form = self.differs(circuit, other);
        let in_form = circuit.and(given, in_form);
        if circuit.can_hold(in_form, effort) == Ok(false) {
            return Bit::FALSE;
        }
        let (mut ours, mut theirs) = (self.bits(circuit), other.bits(circuit));
        let width = ours.0.len().max(theirs.0.len()) + 1;
        ours.0.resize(width, ours.1);
        theirs.0.resize(width, theirs.1);
        let equal = circuit.equal(&ours.0, &theirs.0);
        circuit.and(in_form, !equal)
    }
}
