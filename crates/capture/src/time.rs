//! The time of a packet, kept as its capture states it: a count of ticks, the length of a tick,
//! and the second at which counting began.
//!
//! So nothing is rounded, a copy is exact, and a reader that never looks at the time pays for no
//! division.

use std::fmt;

const MILLION: u64 = 1_000_000;
const BILLION: u64 = 1_000_000_000;

/// The length of a tick. The ticks in a second always fit in 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Resolution {
    /// Ten to the minus this many seconds.
    Decimal(u8),
    /// Two to the minus this many seconds.
    Binary(u8),
}

impl Resolution {
    pub const MICROSECONDS: Self = Self::Decimal(6);
    pub const NANOSECONDS: Self = Self::Decimal(9);

    /// Decodes pcapng's `if_tsresol`. `None` if a timestamp could not count up to one second.
    pub fn from_option(byte: u8) -> Option<Self> {
        match byte {
            0..=19 => Some(Self::Decimal(byte)),
            0x80..=0xbf => Some(Self::Binary(byte & 0x7f)),
            _ => None,
        }
    }

    /// Encodes pcapng's `if_tsresol`.
    pub fn to_option(self) -> u8 {
        match self {
            Self::Decimal(power) => power,
            Self::Binary(power) => 0x80 | power,
        }
    }

    #[inline]
    pub fn ticks_per_second(self) -> u64 {
        match self {
            Self::Decimal(power) => 10_u64.pow(power.into()),
            Self::Binary(power) => 1 << power,
        }
    }

    #[inline]
    pub fn digits(self) -> u32 {
        let (Self::Decimal(power) | Self::Binary(power)) = self;
        power.into()
    }
}

/// When a packet was captured: seconds since 1970 and a fraction, exact to the capture's
/// resolution.
///
/// It displays with [`digits`](Self::digits) decimal places, as in `1700000000.000123`. Two times
/// are equal if they are the same instant, whatever their resolutions.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub(crate) ticks: u64,
    /// The second since 1970 at which `ticks` was zero.
    pub(crate) offset: i64,
    pub(crate) resolution: Resolution,
}

impl Time {
    /// The time this many nanoseconds after 1970 began. It has nine digits.
    #[inline]
    pub fn from_nanoseconds(nanoseconds: u64) -> Self {
        Self { ticks: nanoseconds, offset: 0, resolution: Resolution::NANOSECONDS }
    }

    /// The time this many microseconds after 1970 began. It has six digits.
    #[inline]
    pub fn from_microseconds(microseconds: u64) -> Self {
        Self { ticks: microseconds, offset: 0, resolution: Resolution::MICROSECONDS }
    }

    /// Whole seconds since 1970, rounded down, so that the fraction is to be added even before
    /// 1970. It saturates at `i64::MAX`.
    #[inline]
    pub fn seconds(self) -> i64 {
        self.offset.saturating_add_unsigned(self.split().0)
    }

    /// The fraction of the second in nanoseconds, rounded down. It is exact if
    /// [`digits`](Self::digits) is at most 9.
    #[inline]
    pub fn nanoseconds(self) -> u32 {
        let ticks = self.split().1;
        match self.resolution {
            Resolution::MICROSECONDS => ticks as u32 * 1000,
            Resolution::NANOSECONDS => ticks as u32,
            other => {
                let scaled = u128::from(ticks) * u128::from(BILLION);
                (scaled / u128::from(other.ticks_per_second())) as u32
            }
        }
    }

    /// The exact fraction of the second: its ticks, and the ticks in a whole second.
    #[inline]
    pub fn fraction(self) -> (u64, u64) {
        (self.split().1, self.resolution.ticks_per_second())
    }

    /// The decimal places that show any time of this resolution exactly: 6 for microseconds, 9
    /// for nanoseconds, and 10 for ticks of 2⁻¹⁰ seconds. At most 63.
    #[inline]
    pub fn digits(self) -> u32 {
        self.resolution.digits()
    }

    /// The whole seconds since `offset`, and the ticks left over.
    #[inline]
    fn split(self) -> (u64, u64) {
        let by = |divisor| (self.ticks / divisor, self.ticks % divisor);
        // Division by a constant compiles to a multiplication.
        match self.resolution {
            Resolution::MICROSECONDS => by(MILLION),
            Resolution::NANOSECONDS => by(BILLION),
            other => by(other.ticks_per_second()),
        }
    }

    /// Like `seconds`, in a type that cannot overflow.
    fn wide_seconds(self) -> i128 {
        i128::from(self.offset) + i128::from(self.split().0)
    }
}

impl PartialEq for Time {
    fn eq(&self, other: &Self) -> bool {
        let scaled = |a: &Self, b: &Self| u128::from(a.fraction().0) * u128::from(b.fraction().1);
        self.wide_seconds() == other.wide_seconds() && scaled(self, other) == scaled(other, self)
    }
}

impl Eq for Time {}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut ticks, per_second) = self.fraction();
        let seconds = self.wide_seconds();
        if seconds < 0 && ticks > 0 {
            // A quarter of a second after -2 is written -1.75.
            write!(f, "-{}", -(seconds + 1))?;
            ticks = per_second - ticks;
        } else {
            write!(f, "{seconds}")?;
        }
        match self.resolution {
            Resolution::Decimal(0) | Resolution::Binary(0) => Ok(()),
            Resolution::Decimal(power) => write!(f, ".{ticks:0width$}", width = power.into()),
            Resolution::Binary(power) => {
                // Long division, which leaves no remainder after `power` places.
                f.write_str(".")?;
                let mut rest = u128::from(ticks);
                (0..power).try_for_each(|_| {
                    let digit = (rest * 10) >> power;
                    rest = rest * 10 - (digit << power);
                    write!(f, "{digit}")
                })
            }
        }
    }
}
