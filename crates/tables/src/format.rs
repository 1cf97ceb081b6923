//! How a value is shown to people.

use serde::{Deserialize, Serialize};

use crate::Bits;
use crate::model::{HeadIndex, Segment};

/// How a field, or a register that it was moved into, is shown. The order of the variants is their
/// encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Format {
    /// `443`. A value above 128 bits is shown in hex.
    Decimal,
    /// `0x0800`, with a digit for each four bits of the width.
    Hex,
    /// `02:00:00:00:00:01`.
    Mac,
    /// `192.0.2.1`.
    Ipv4,
    /// `2001:db8::1`.
    Ipv6,
}

impl Format {
    /// Every format, in the order above.
    pub const ALL: &[Self] = &[Self::Decimal, Self::Hex, Self::Mac, Self::Ipv4, Self::Ipv6];

    /// The format of a value of this width whose field names none.
    pub fn default_for(width: Bits) -> Self {
        if width <= Bits(64) { Self::Decimal } else { Self::Hex }
    }

    /// Its name in a spec and in assembly.
    pub fn name(self) -> &'static str {
        match self {
            Self::Decimal => "decimal",
            Self::Hex => "hex",
            Self::Mac => "mac",
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
        }
    }

    /// The format with this [name](Self::name).
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|format| format.name() == name)
    }

    /// The width of an address; `None` for a number, which may have any.
    pub fn width(self) -> Option<Bits> {
        match self {
            Self::Decimal | Self::Hex => None,
            Self::Mac => Some(Bits(48)),
            Self::Ipv4 => Some(Bits(32)),
            Self::Ipv6 => Some(Bits(128)),
        }
    }
}

/// A field of a header that a layer takes. Tables have no names of fields, so these come from the
/// source.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeaderField {
    /// The layer's place in the pipeline.
    pub layer: usize,
    /// The head that the instance is, or lies behind.
    pub head: HeadIndex,
    /// The instance's name.
    pub instance: String,
    /// Its protocol.
    pub protocol: String,
    /// The field's name.
    pub name: String,
    /// Its bits, from the layer's first.
    pub bits: Segment,
    /// How it is shown.
    pub format: Format,
}
