//! Sums of multiples of input bits: what a computed length can be.
//!
//! Each input bit has one weight, and no weight is 0, so equal values have equal forms. For a
//! four-bit `ihl`, both `ihl * 4` and `ihl * 2 + ihl * 2` give its bits the weights 4, 8, 16 and
//! 32. That is how paths with the same length are recognised.

use std::collections::BTreeMap;

use num_bigint::BigInt;
use num_traits::{Signed, Zero};
use p3_tables::model::{Length, Term};
use p3_tables::{Bits, limits};

use super::cube::Input;
use super::symbolic::{Bit, Refusal};

/// A constant, plus the weight of each input bit that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Linear {
    pub constant: BigInt,
    weights: BTreeMap<Input, BigInt>,
}

impl From<BigInt> for Linear {
    fn from(constant: BigInt) -> Self {
        Self { constant, weights: BTreeMap::new() }
    }
}

impl Linear {
    /// The number that `wire` spells. Fails if it holds what a command of this cell computes.
    pub fn of_wire(wire: &[Bit]) -> Result<Self, Refusal> {
        let mut sum = Self::default();
        for (place, bit) in wire.iter().enumerate() {
            match bit {
                Bit::Zero => {}
                Bit::One => sum.constant.set_bit(place as u64, true),
                Bit::Input(input) => {
                    *sum.weights.entry(*input).or_default() += BigInt::from(1) << place
                }
                Bit::Flag(_) | Bit::Sum { .. } => bit.readable()?,
            }
        }
        Ok(sum)
    }

    pub fn as_constant(&self) -> Option<&BigInt> {
        self.weights.is_empty().then_some(&self.constant)
    }

    pub fn plus(mut self, other: Self) -> Self {
        self.constant += other.constant;
        for (input, weight) in other.weights {
            let sum = self.weights.remove(&input).unwrap_or_default() + weight;
            if !sum.is_zero() {
                self.weights.insert(input, sum);
            }
        }
        self
    }

    pub fn times(mut self, factor: &BigInt) -> Self {
        if factor.is_zero() {
            return Self::default();
        }
        self.weights.values_mut().chain([&mut self.constant]).for_each(|weight| *weight *= factor);
        self
    }

    /// The least value that any input gives.
    pub fn min(&self) -> BigInt {
        self.weights.values().filter(|weight| weight.is_negative()).sum::<BigInt>() + &self.constant
    }

    /// The greatest value that any input gives.
    pub fn max(&self) -> BigInt {
        self.weights.values().filter(|weight| weight.is_positive()).sum::<BigInt>() + &self.constant
    }

    /// `(factor, wire)` such that the sum is `constant + factor × wire`, if there are such.
    pub fn as_scaled_wire(&self) -> Option<(BigInt, Vec<Bit>)> {
        let factor = self.weights.values().min_by_key(|weight| weight.magnitude())?;
        let mut wire = Vec::new();
        for (&input, weight) in &self.weights {
            let place = (weight.bits() - factor.bits()) as usize;
            wire.resize(wire.len().max(place + 1), Bit::Zero);
            if factor << place != *weight || wire[place] != Bit::Zero {
                return None;
            }
            wire[place] = Bit::Input(input);
        }
        Some((factor.clone(), wire))
    }

    /// The sum as plain bits, if no addition in it can carry.
    pub fn as_wire(&self) -> Option<Vec<Bit>> {
        let (factor, bits) = self.as_scaled_wire()?;
        if factor.is_negative()
            || factor.magnitude().count_ones() != 1
            || self.constant.is_negative()
        {
            return None;
        }
        let mut wire = vec![Bit::Zero; factor.bits() as usize - 1];
        wire.extend(bits);
        wire.resize(wire.len().max(self.constant.bits() as usize), Bit::Zero);
        for (_, bit) in (0..).zip(&mut wire).filter(|(place, _)| self.constant.bit(*place)) {
            *bit = (*bit == Bit::Zero).then_some(Bit::One)?;
        }
        Some(wire)
    }

    /// The sum as the tables hold it: runs of bits with doubling weights become one term.
    pub fn to_length(&self) -> Length {
        let mut runs: Vec<(Input, Input, Bits, &BigInt)> = Vec::new();
        let (packet, previous): (Vec<_>, Vec<_>) = self
            .weights
            .iter()
            .partition(|(input, _)| input.source == p3_tables::model::Source::Packet);
        for (&input, weight) in packet.into_iter().rev().chain(previous) {
            match runs.last_mut() {
                Some((_, top, width, factor))
                    if input.continues(*top)
                        && *width < limits::TERM
                        && *factor << width.0 == *weight =>
                {
                    (*top, *width) = (input, *width + Bits(1));
                }
                _ => runs.push((input, input, Bits(1), weight)),
            }
        }
        let sources =
            runs.into_iter().map(|(low, _, width, factor)| (Some(low.run(width)), factor));
        let mut length = Length::default();
        for (source, factor) in sources.chain([(None, &self.constant)]) {
            let sign = if factor.is_negative() { -1 } else { 1 };
            let limbs = (0..).zip(factor.iter_u32_digits()).filter(|(_, limb)| *limb != 0);
            length.0.extend(limbs.map(|(scale, limb)| Term {
                factor: sign * i64::from(limb),
                source,
                scale,
            }));
        }
        length.0.sort_by_key(|term| std::cmp::Reverse(term.scale));
        length
    }
}
