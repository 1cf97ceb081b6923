//! Quantities that must not be mixed up.

use std::fmt;
use std::num::NonZeroU16;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub u32);

        impl $name {
            /// The count, for indexing.
            pub const fn get(self) -> usize {
                self.0 as usize
            }
        }

        /// Saturates, so that a sum of unchecked input fails its range check.
        impl Add for $name {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        /// Stops at zero.
        impl Sub for $name {
            type Output = Self;
            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }
    };
}

quantity! {
    /// A width or an offset in bits.
    Bits
}

quantity! {
    /// A length or an offset in bytes.
    Bytes
}

impl Bits {
    /// The bytes needed to hold this many bits.
    pub const fn bytes_up(self) -> Bytes {
        Bytes(self.0.div_ceil(8))
    }

    /// A word with this many low bits set.
    pub const fn mask(self) -> u64 {
        if self.0 >= 64 { u64::MAX } else { (1 << self.0) - 1 }
    }
}

impl Bytes {
    /// The same quantity in bits.
    pub const fn bits(self) -> Bits {
        Bits(self.0.saturating_mul(8))
    }
}

/// A protocol's place in its release's `pset`, from 1. "No header" is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HeaderId(NonZeroU16);

impl HeaderId {
    /// The header with this id; `None` for 0.
    pub fn new(id: u16) -> Option<Self> {
        NonZeroU16::new(id).map(Self)
    }

    /// The id, from 1.
    pub fn get(self) -> u16 {
        self.0.get()
    }

    /// The place in the list of protocols, from 0.
    pub fn index(self) -> usize {
        usize::from(self.get()) - 1
    }
}
