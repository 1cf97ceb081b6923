//! The machine's operations on symbols.
//!
//! Tables move bits, add up multiples of them, and compare. An operation that is none of those may
//! still be done in two steps, or by trying each value of a narrow side. What remains is [`Unknown`].
//!
//! With a four-bit `ihl`, `ihl * 4` is a wire, and `ihl * 4 - 20` is a sum. To compare that sum, the node
//! must end and carry it to the next, where it is a wire again.

use num_bigint::{BigInt, BigUint};
use num_integer::Integer;
use num_traits::{One, Signed, ToPrimitive, Zero};
use p3_compiler::Code;
use p3_tables::model::Relation;
use p3_tables::{Bits, limits::WORD};

use super::symbol::{Bit, Sum, Symbol, Wire};
use crate::limits::TRIED_BITS;
use crate::machine::{Operation, Pattern, Unknown, ones};
use crate::source::Spot;

/// How an operation can be done.
pub(super) enum Way {
    Gives(Symbol),
    /// It gives 1 if the wire matches, and else 0.
    Tests(Wire, Pattern),
    /// Once its sides are in registers.
    Later,
    /// Once the side at this place is a constant.
    ByTrying(usize),
}

impl Sum {
    fn of(symbol: &Symbol, width: Bits) -> Option<Self> {
        match symbol {
            Symbol::Wire(wire) => {
                let varying =
                    wire.bits().iter().map(|&bit| if bit.varies() { bit } else { Bit::Zero });
                Some(Self {
                    constant: wire.least().into(),
                    terms: vec![(BigInt::one(), varying.collect())],
                    width,
                })
            }
            // Bits above its width were cut off, so it is the same sum in more bits only if there were none.
            Symbol::Sum(sum) if width <= sum.width || !sum.wraps() => {
                Some(Self { width, ..Self::clone(sum) })
            }
            _ => None,
        }
    }

    fn bounds(&self) -> (BigInt, BigInt) {
        let bound = |is_negative: bool| {
            let terms = self.terms.iter().filter(|(factor, _)| factor.is_negative() == is_negative);
            terms.map(|(factor, wire)| factor * BigInt::from(wire.most())).sum::<BigInt>()
                + &self.constant
        };
        (bound(true), bound(false))
    }

    fn wraps(&self) -> bool {
        let (least, most) = self.bounds();
        least.is_negative() || most.bits() > self.width.0.into()
    }

    /// How many of its bits may be other than 0.
    pub fn needed(&self) -> Bits {
        if self.wraps() { self.width } else { Bits(self.bounds().1.bits() as u32) }
    }

    fn times(mut self, by: &BigInt) -> Self {
        self.terms
            .iter_mut()
            .map(|term| &mut term.0)
            .chain([&mut self.constant])
            .for_each(|own| *own *= by);
        self
    }

    fn plus(mut self, other: Self) -> Self {
        self.constant += other.constant;
        for (factor, wire) in other.terms {
            match self.terms.iter_mut().find(|term| term.1 == wire) {
                Some(term) => term.0 += factor,
                None => self.terms.push((factor, wire)),
            }
        }
        self
    }

    /// Drops all that only changes bits above its width, and brings its least value into range.
    fn reduced(mut self) -> Self {
        let modulus = BigInt::one() << self.width.0;
        for (factor, wire) in &mut self.terms {
            *factor = factor.mod_floor(&modulus);
            if &*factor * 2 > modulus {
                *factor -= &modulus;
            }
            *wire = wire.slice(
                0,
                self.width - Bits(factor.trailing_zeros().map_or(u32::MAX, |low| low as u32)),
            );
        }
        self.terms.retain(|(_, wire)| wire.width().0 > 0);
        self.constant -= self.bounds().0.div_floor(&modulus) * &modulus;
        self
    }

    /// Its bits, if no two of its parts have one in the same place, so that nothing carries.
    fn as_wire(&self) -> Option<Wire> {
        let mut bits: Vec<Bit> =
            Wire::constant(&self.constant.to_biguint()?).padded().take(self.width.get()).collect();
        for (factor, wire) in &self.terms {
            let low = factor
                .trailing_zeros()
                .filter(|_| factor.is_positive() && factor.magnitude().count_ones() == 1)?;
            for (held, &bit) in
                bits[low as usize..].iter_mut().zip(wire.bits()).filter(|(_, bit)| bit.varies())
            {
                *held = (*held == Bit::Zero).then_some(bit)?;
            }
        }
        Some(bits.into_iter().collect())
    }

    fn settle(self, spot: Spot) -> Way {
        let sum = self.reduced();
        match sum.as_wire() {
            Some(wire) => Way::Gives(Symbol::Wire(wire)),
            None if sum.needed() > WORD => refuse(spot, "tables add at most 64 bits"),
            None => Way::Gives(Symbol::Sum(sum.into())),
        }
    }

    /// Itself without its `low` bits, if those are always 0.
    fn shifted_right(&self, low: u32) -> Option<Self> {
        let mut sum = Self { width: self.width - Bits(low), ..self.clone() };
        for own in sum.terms.iter_mut().map(|term| &mut term.0).chain([&mut sum.constant]) {
            own.trailing_zeros().is_none_or(|zeros| zeros >= low.into()).then(|| *own >>= low)?;
        }
        Some(sum)
    }
}

fn refuse(spot: Spot, message: &str) -> Way {
    Way::Gives(Symbol::Unknown(Unknown::Refused(spot.fault(Code::NoTable, message)).into()))
}

/// How to get `width` bits of `operation` on `sides`, which have `widths`.
pub(super) fn way(
    operation: Operation,
    sides: [&Symbol; 2],
    widths: [Bits; 2],
    width: Bits,
    spot: Spot,
) -> Way {
    use Operation::*;
    let unknowns = sides.into_iter().filter(|side| matches!(side, Symbol::Unknown(_)));
    if let Some(unknown) =
        unknowns.max_by_key(|side| **side != Symbol::Unknown(Unknown::Checksum.into()))
    {
        return Way::Gives(unknown.clone());
    }
    let constant = sides[1].as_constant();
    let distance =
        constant.as_ref().map(|by| by.to_u32().unwrap_or(u32::MAX).min(widths[0].max(width).0));
    let is_cut = operation == Resize
        || operation == ExtendSign && width <= widths[0]
        || operation == ShiftRight && distance == Some(0);
    let sum = |side: usize| Sum::of(sides[side], width);
    let linear = match (operation, sides[0].as_constant(), &constant) {
        _ if is_cut => match sides[0] {
            Symbol::Length(own) => return Way::Gives(Symbol::Length(width.min(*own))),
            _ => sum(0),
        },
        (Add, ..) => sum(0).zip(sum(1)).map(|(left, right)| left.plus(right)),
        (Subtract, ..) => {
            sum(0).zip(sum(1)).map(|(left, right)| left.plus(right.times(&(-1).into())))
        }
        (Multiply, _, Some(factor)) => sum(0).map(|left| left.times(&factor.clone().into())),
        (Multiply, Some(factor), _) => sum(1).map(|right| right.times(&factor.into())),
        (ShiftLeft, ..) => {
            sum(0).zip(distance).map(|(left, by)| left.times(&(BigInt::one() << by)))
        }
        (ShiftRight, ..) => match (sides[0], distance) {
            (Symbol::Sum(whole), Some(by)) => {
                whole.shifted_right(by).and_then(|it| Sum::of(&Symbol::Sum(it.into()), width))
            }
            _ => None,
        },
        _ => None,
    };
    match (linear, sides) {
        (Some(sum), _) => sum.settle(spot),
        (None, [Symbol::Wire(left), Symbol::Wire(right)]) => {
            on_wires(operation, [left, right], widths, width, spot)
        }
        _ if sides.iter().any(|side| matches!(side, Symbol::Length(_))) => {
            refuse(spot, "tables can copy the packet's length, but cannot compute with it")
        }
        _ if sides.iter().any(|side| matches!(side, Symbol::Bytes(..))) => {
            refuse(spot, "tables cannot compute with a `varbit`")
        }
        _ => Way::Later,
    }
}

fn on_wires(
    operation: Operation,
    [left, right]: [&Wire; 2],
    widths: [Bits; 2],
    width: Bits,
    spot: Spot,
) -> Way {
    use Operation::*;
    let gives = |bits: &mut dyn Iterator<Item = Bit>| {
        Way::Gives(Symbol::Wire(bits.take(width.get()).collect()))
    };
    let by_trying = |among: &[usize], what: &str| {
        let counts = among.iter().map(|&side| ([left, right][side].varying().count(), side));
        match counts.filter(|(count, _)| (1..=TRIED_BITS).contains(count)).min() {
            Some((_, side)) => Way::ByTrying(side),
            None => refuse(
                spot,
                &format!(
                    "tables cannot {what}, unless a side has at most {TRIED_BITS} bits that vary"
                ),
            ),
        }
    };
    match (operation, left.as_constant(), right.as_constant()) {
        (ExtendSign, ..) => {
            let sign = left.padded().nth(widths[0].get().saturating_sub(1)).unwrap_or(Bit::Zero);
            gives(&mut left.padded().take(widths[0].get()).chain(std::iter::repeat(sign)))
        }
        (Join, ..) => gives(&mut right.padded().take(widths[1].get()).chain(left.padded())),
        (ShiftRight, _, Some(by)) => {
            Way::Gives(Symbol::Wire(left.slice(by.to_usize().unwrap_or(usize::MAX), width)))
        }
        (Divide | Remainder, _, Some(by)) if by.is_zero() => Way::Gives(Symbol::constant(by)),
        (Divide, Some(whole), Some(by)) => Way::Gives(Symbol::constant(whole / by)),
        (Remainder, Some(whole), Some(by)) => Way::Gives(Symbol::constant(whole % by)),
        (Divide | Remainder, _, Some(by)) if by.count_ones() == 1 => {
            let low = Bits(by.bits() as u32 - 1);
            Way::Gives(Symbol::Wire(if operation == Divide {
                left.slice(low.get(), width)
            } else {
                left.slice(0, low)
            }))
        }
        (Divide | Remainder, _, Some(_)) => {
            by_trying(&[0], "divide by anything but a power of two")
        }
        (Divide | Remainder, ..) => by_trying(&[1], "divide by a value that varies"),
        (ShiftLeft | ShiftRight, ..) => by_trying(&[1], "shift by a value that varies"),
        (And | Or | Xor, ..) => bitwise(operation, [left, right], width, spot)
            .unwrap_or_else(|| by_trying(&[0, 1], "combine two values bit by bit")),
        (Equal, _, Some(value)) => {
            Way::Tests(left.clone(), Pattern::exactly(value, widths[0].max(widths[1])))
        }
        (Equal, Some(value), _) => {
            Way::Tests(right.clone(), Pattern::exactly(value, widths[0].max(widths[1])))
        }
        (Less, _, Some(bound)) if bound.is_zero() => Way::Gives(Symbol::constant(bound)),
        (Less, _, Some(bound)) => {
            Way::Tests(left.clone(), Pattern::Range(BigUint::ZERO, bound - 1_u8))
        }
        (Less, Some(bound), _) => {
            Way::Tests(right.clone(), Pattern::Range(bound + 1_u8, ones(widths[1])))
        }
        (Equal | Less, ..) if left == right => Way::Gives(Symbol::constant(operation == Equal)),
        (Equal | Less, ..) if left.width().max(right.width()) > WORD => {
            refuse(spot, "tables order two values of at most 64 bits")
        }
        (Equal | Less, ..) if !left.is_run() || !right.is_run() => Way::Later,
        (Equal, ..) => Way::Gives(Symbol::Flag(Relation::Equal, left.clone(), right.clone())),
        (Less, ..) => Way::Gives(Symbol::Flag(Relation::Greater, right.clone(), left.clone())),
        // On two wires, all the other operations are sums.
        _ => by_trying(&[0, 1], "multiply two values that vary"),
    }
}

/// `None` if some bit varies on both sides. A bit `x` that is flipped is `1 - x`, so that takes a sum.
fn bitwise(
    operation: Operation,
    [left, right]: [&Wire; 2],
    width: Bits,
    spot: Spot,
) -> Option<Way> {
    let (mut kept, mut flipped) = (Vec::new(), Vec::new());
    for (ours, theirs) in left.padded().zip(right.padded()).take(width.get()) {
        // Constants sort first, and zero before one.
        let (bit, flips) = match (operation, ours.min(theirs), ours.max(theirs)) {
            (Operation::Xor, ..) if ours == theirs => (Bit::Zero, Bit::Zero),
            _ if ours == theirs => (ours, Bit::Zero),
            (Operation::And, Bit::Zero, _) => (Bit::Zero, Bit::Zero),
            (Operation::And, Bit::One, other) | (_, Bit::Zero, other) => (other, Bit::Zero),
            (Operation::Or, Bit::One, _) => (Bit::One, Bit::Zero),
            (_, Bit::One, other) => (Bit::One, other),
            _ => return None,
        };
        kept.push(bit);
        flipped.push(flips);
    }
    let [kept, flipped] =
        [kept, flipped].map(|bits| Sum::of(&Symbol::Wire(bits.into_iter().collect()), width));
    Some(kept?.plus(flipped?.times(&(-1).into())).settle(spot))
}
