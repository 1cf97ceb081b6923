//! How a value is shown to people.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::{Bits, RegisterValue};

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
    /// Every format.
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

    /// `value`, from a field or register of `width`, as text. A value that is too wide for the
    /// format is shown in hex, so no bit is ever hidden.
    pub fn show(self, value: &RegisterValue, width: Bits) -> impl fmt::Display {
        let fits = self.width().is_none_or(|own| value.width() <= own);
        fmt::from_fn(move |f| match (self, value.to_u128()) {
            (Self::Decimal, Some(number)) => write!(f, "{number}"),
            (Self::Ipv4, Some(number)) if fits => write!(f, "{}", Ipv4Addr::from(number as u32)),
            (Self::Ipv6, Some(number)) => write!(f, "{}", Ipv6Addr::from(number)),
            (Self::Mac, Some(number)) if fits => {
                let [.., a, b, c, d, e, g] = number.to_be_bytes();
                write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
            }
            _ => write!(f, "0x{:0>1$}", &value.to_string()[2..], width.get().div_ceil(4)),
        })
    }
}
