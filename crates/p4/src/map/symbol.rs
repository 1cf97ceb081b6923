//! Values in terms of what a node reads.

use std::rc::Rc;

use num_bigint::{BigInt, BigUint};
use p3_tables::model::Relation;
use p3_tables::{Bits, Bytes};

use crate::machine::{SlotId, Unknown};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Bit {
    Zero,
    One,
    /// Counted from the node's first bit on the wire.
    Packet(Bits),
    /// This bit of what the slot held when the node began.
    Carried(SlotId, Bits),
}

impl Bit {
    pub fn of(is_set: bool) -> Self {
        if is_set { Self::One } else { Self::Zero }
    }

    pub fn varies(self) -> bool {
        !matches!(self, Self::Zero | Self::One)
    }

    /// Whether it is the next more significant bit after `below`, in one unbroken run.
    pub fn continues(self, below: Self) -> bool {
        match (self, below) {
            (Self::Packet(at), Self::Packet(next)) => at + Bits(1) == next,
            (Self::Carried(slot, at), Self::Carried(its, under)) => {
                slot == its && at == under + Bits(1)
            }
            _ => false,
        }
    }
}

/// Where each bit of a number comes from, the least significant first. There is no zero on top.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Wire(Rc<[Bit]>);

impl FromIterator<Bit> for Wire {
    fn from_iter<T: IntoIterator<Item = Bit>>(bits: T) -> Self {
        let bits: Vec<Bit> = bits.into_iter().collect();
        Self(bits[..bits.iter().rposition(|bit| *bit != Bit::Zero).map_or(0, |top| top + 1)].into())
    }
}

impl Wire {
    pub fn constant(value: &BigUint) -> Self {
        (0..value.bits()).map(|place| Bit::of(value.bit(place))).collect()
    }

    pub fn packet(offset: Bits, width: Bits) -> Self {
        (offset.0..(offset + width).0).rev().map(|at| Bit::Packet(Bits(at))).collect()
    }

    pub fn carried(slot: SlotId, width: Bits) -> Self {
        (0..width.0).map(|at| Bit::Carried(slot, Bits(at))).collect()
    }

    pub fn bits(&self) -> &[Bit] {
        &self.0
    }

    /// Its bits, and zeros for ever after.
    pub fn padded(&self) -> impl Iterator<Item = Bit> + Clone {
        self.0.iter().copied().chain(std::iter::repeat(Bit::Zero))
    }

    /// How many bits may be other than 0.
    pub fn width(&self) -> Bits {
        Bits(self.0.len() as u32)
    }

    pub fn slice(&self, low: usize, width: Bits) -> Self {
        self.0.iter().copied().skip(low).take(width.get()).collect()
    }

    /// Its value if `is_set` says which of the bits that vary are 1.
    pub fn value(&self, is_set: impl Fn(Bit) -> bool) -> BigUint {
        let mut value = BigUint::ZERO;
        for (place, &bit) in self.0.iter().enumerate().rev() {
            value.set_bit(place as u64, bit == Bit::One || bit.varies() && is_set(bit));
        }
        value
    }

    pub fn least(&self) -> BigUint {
        self.value(|_| false)
    }

    pub fn most(&self) -> BigUint {
        self.value(|_| true)
    }

    pub fn as_constant(&self) -> Option<BigUint> {
        self.varying().next().is_none().then(|| self.least())
    }

    pub fn varying(&self) -> impl Iterator<Item = Bit> {
        self.0.iter().copied().filter(|bit| bit.varies())
    }

    /// Whether it is one unbroken run of bits that vary.
    pub fn is_run(&self) -> bool {
        self.0.first().is_some_and(|low| low.varies())
            && self.0.is_sorted_by(|below, next| next.continues(*below))
    }
}

/// `constant + factor × wire + …`, cut to `width` bits.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Sum {
    pub constant: BigInt,
    pub terms: Vec<(BigInt, Wire)>,
    pub width: Bits,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Symbol {
    Wire(Wire),
    /// A command must compute it, so its bits can be used only in the next node.
    Sum(Rc<Sum>),
    /// Likewise. Both sides are unbroken runs.
    Flag(Relation, Wire, Wire),
    /// A `varbit`: where it starts, and how long it is, if it does not run to the node's end.
    Bytes(Bits, Option<Bytes>),
    /// This many low bits of the packet's length.
    Length(Bits),
    Unknown(Rc<Unknown>),
}

impl Symbol {
    pub fn constant(value: impl Into<BigUint>) -> Self {
        Self::Wire(Wire::constant(&value.into()))
    }

    pub fn as_constant(&self) -> Option<BigUint> {
        if let Self::Wire(wire) = self { wire.as_constant() } else { None }
    }

    /// How many bits of a register it needs.
    pub fn width(&self) -> Bits {
        match self {
            Self::Wire(wire) => wire.width(),
            Self::Sum(sum) => sum.needed(),
            Self::Flag(..) => Bits(1),
            Self::Bytes(..) | Self::Length(_) | Self::Unknown(_) => Bits(0),
        }
    }

    pub fn wires(&self) -> Vec<&Wire> {
        match self {
            Self::Wire(wire) => vec![wire],
            Self::Sum(sum) => sum.terms.iter().map(|(_, wire)| wire).collect(),
            Self::Flag(_, left, right) => vec![left, right],
            Self::Bytes(..) | Self::Length(_) | Self::Unknown(_) => Vec::new(),
        }
    }
}
