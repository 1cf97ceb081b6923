//! What goes into a parse and what comes out, by name. Every engine speaks these types.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};
use smallvec::SmallVec;

use crate::view::Viewed;
use crate::{Bits, Bytes};

/// How a parse ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// No layer was left to run.
    Ok,
    /// The packet ended inside a header.
    Truncated,
    /// A header's length made no sense.
    Malformed,
    /// The headers go on past the part of the packet that a hardware core keeps.
    BeyondWindow,
    /// The spec says that the packet is wrong, and [`Parsed::reason`] says why.
    Rejected,
}

impl Status {
    /// Each status, at the place of its [`number`](Self::number). Other crates cannot match on a
    /// status exhaustively, so they loop over this, and their tests do too.
    pub const ALL: &[Self] =
        &[Self::Ok, Self::Truncated, Self::Malformed, Self::BeyondWindow, Self::Rejected];

    /// How engines and the hardware core give it: 0 for `ok`, then upwards in the order above.
    #[inline]
    pub fn number(self) -> u8 {
        self as u8
    }

    /// The status that has this [`number`](Self::number).
    #[inline]
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// As results spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Truncated => "truncated",
            Self::Malformed => "malformed",
            Self::BeyondWindow => "beyond_window",
            Self::Rejected => "rejected",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// An unsigned number of any width. It prints as lower-case hex, and reads from hex or decimal.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct RegisterValue(SmallVec<[u64; 2]>);

impl RegisterValue {
    /// From 64-bit words, the least significant first.
    pub fn from_words(words: impl IntoIterator<Item = u64>) -> Self {
        let mut words: SmallVec<[u64; 2]> = words.into_iter().collect();
        while words.last() == Some(&0) {
            words.pop();
        }
        Self(words)
    }

    /// The 64-bit words, the least significant first, with no zeros on top.
    pub fn words(&self) -> &[u64] {
        &self.0
    }

    /// The width needed to hold the value.
    pub fn width(&self) -> Bits {
        self.0.last().map_or(Bits(0), |top| Bits(64 * self.0.len() as u32 - top.leading_zeros()))
    }

    /// The value, if it fits.
    pub fn to_u128(&self) -> Option<u128> {
        (self.0.len() <= 2)
            .then(|| self.0.iter().rev().fold(0, |sum, &w| sum << 64 | u128::from(w)))
    }

    /// The 64 bits that start at bit `low`.
    pub(crate) fn word_at(&self, low: Bits) -> u64 {
        let word = |place: usize| u128::from(self.0.get(place).copied().unwrap_or(0));
        let place = low.get() / 64;
        ((word(place + 1) << 64 | word(place)) >> (low.0 % 64)) as u64
    }

    /// Writes the value to `bits` of a register file, which is given in 64-bit words.
    pub(crate) fn write_to(&self, file: &mut [u64], bits: crate::model::Target) {
        for bit in 0..bits.width.0 {
            let (set, to) = (self.word_at(Bits(bit)) & 1, (bits.offset + Bits(bit)).get());
            file[to / 64] = file[to / 64] & !(1 << (to % 64)) | set << (to % 64);
        }
    }
}

impl Ord for RegisterValue {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_words = || self.0.iter().rev().cmp(other.0.iter().rev());
        self.0.len().cmp(&other.0.len()).then_with(by_words)
    }
}

impl PartialOrd for RegisterValue {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<u64> for RegisterValue {
    fn from(value: u64) -> Self {
        Self::from_words([value])
    }
}

impl fmt::Display for RegisterValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words = self.0.iter().rev();
        write!(f, "{:#x}", words.next().unwrap_or(&0))?;
        words.try_for_each(|word| write!(f, "{word:016x}"))
    }
}

impl fmt::Debug for RegisterValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for RegisterValue {
    type Err = SetupError;

    fn from_str(text: &str) -> Result<Self, SetupError> {
        /// No register is wider: three register files of the largest size.
        const MOST_WORDS: usize = 3 * crate::limits::REGISTER_FILE.get() / 8;
        let bad = || SetupError::NotANumber(text.to_owned());
        let hex = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
        let (digits, radix) = hex.map_or((text, 10), |digits| (digits, 16));
        let mut words: SmallVec<[u64; 2]> = SmallVec::new();
        for digit in digits.chars() {
            let mut carry = u128::from(digit.to_digit(radix).ok_or_else(bad)?);
            for word in &mut words {
                carry += u128::from(*word) * u128::from(radix);
                *word = carry as u64;
                carry >>= 64;
            }
            words.extend((carry > 0).then_some(carry as u64));
            if words.len() > MOST_WORDS {
                return Err(bad());
            }
        }
        if digits.is_empty() { Err(bad()) } else { Ok(Self(words)) }
    }
}

impl Serialize for RegisterValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A layer that ran.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ParsedLayer {
    /// The layer's name.
    pub layer: String,
    /// The protocol that it took.
    pub header: String,
    /// Where it starts in the packet.
    pub offset: Bytes,
    /// How long it is.
    pub length: Bytes,
    /// All its registers: cell A's, B0's, then B1's.
    #[serde(serialize_with = "as_map")]
    pub registers: Vec<(String, RegisterValue)>,
}

fn as_map<S: Serializer>(pairs: &[(String, RegisterValue)], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

impl ParsedLayer {
    /// A layer with no registers yet.
    pub fn new(
        layer: impl Into<String>,
        header: impl Into<String>,
        offset: Bytes,
        length: Bytes,
    ) -> Self {
        Self { layer: layer.into(), header: header.into(), offset, length, registers: Vec::new() }
    }

    /// The value of the register with this name.
    pub fn register(&self, name: &str) -> Option<&RegisterValue> {
        self.registers.iter().find(|(found, _)| found == name).map(|(_, value)| value)
    }
}

/// One packet's result.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parsed {
    /// How the parse ended.
    pub status: Status,
    /// Why the packet was [rejected](Status::Rejected), such as `bad_version`.
    pub reason: Option<String>,
    /// The first byte that no recorded layer holds.
    pub offset: Bytes,
    /// The header at that offset, if one was named.
    pub next_header: Option<String>,
    /// The layers that ran, in order.
    pub layers: Vec<ParsedLayer>,
    /// The result in P4's names, which [`Release::with_view`](crate::Release::with_view) adds.
    #[doc(hidden)]
    pub view: Option<Box<Viewed>>,
}

/// A result that has a view serialises as that.
impl Serialize for Parsed {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if let Some(view) = &self.view {
            return view.serialize(to);
        }
        let mut fields = to.serialize_struct("Parsed", 4 + usize::from(self.reason.is_some()))?;
        fields.serialize_field("status", &self.status)?;
        if self.reason.is_some() {
            fields.serialize_field("reason", &self.reason)?;
        }
        fields.serialize_field("offset", &self.offset)?;
        fields.serialize_field("next_header", &self.next_header)?;
        fields.serialize_field("layers", &self.layers)?;
        fields.end()
    }
}

impl Parsed {
    /// A result with no layers yet.
    pub fn new(status: Status, offset: Bytes, next_header: Option<String>) -> Self {
        Self { status, reason: None, offset, next_header, layers: Vec::new(), view: None }
    }
}

/// What a caller may choose about a parse.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setup {
    /// The protocol of the first header, if not that of the entry layer's head.
    pub start: Option<String>,
    /// Values for input registers; the others are 0. A later value for a register wins.
    pub inputs: Vec<(String, RegisterValue)>,
}

impl Setup {
    /// Checks the setup against a parser's protocols and input registers, and returns the bits
    /// that it sets, as a register file in 64-bit words.
    pub fn resolve(
        &self,
        protocols: &[String],
        inputs: &[crate::model::Register],
    ) -> Result<Vec<u64>, SetupError> {
        let known =
            |names: Vec<&str>| if names.is_empty() { "none".into() } else { names.join(", ") };
        if let Some(name) = self.start.as_ref().filter(|name| !protocols.contains(name)) {
            let known = known(protocols.iter().map(String::as_str).collect());
            return Err(SetupError::UnknownProtocol { name: name.clone(), known });
        }
        let end = inputs.iter().map(|input| input.bits.end().get()).max().unwrap_or(0);
        let mut file = vec![0; end.div_ceil(64)];
        for (name, value) in &self.inputs {
            let Some(input) = inputs.iter().find(|input| input.name == *name) else {
                let known = known(inputs.iter().map(|input| input.name.as_str()).collect());
                return Err(SetupError::UnknownRegister { name: name.clone(), known });
            };
            if value.width() > input.bits.width {
                return Err(SetupError::TooWide { name: name.clone(), width: input.bits.width });
            }
            value.write_to(&mut file, input.bits);
        }
        Ok(file)
    }
}

/// Why a [`Setup`] does not suit a parser.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The start protocol is not in `pset`.
    #[error("there is no protocol {name:?} to start with (the parser has: {known})")]
    UnknownProtocol {
        /// What was asked for.
        name: String,
        /// What there is.
        known: String,
    },
    /// The register is not an input.
    #[error("there is no input register {name:?} (the parser has: {known})")]
    UnknownRegister {
        /// What was asked for.
        name: String,
        /// What there is.
        known: String,
    },
    /// The value is wider than its register.
    #[error("the value does not fit the {width} bits of {name}")]
    TooWide {
        /// The register.
        name: String,
        /// Its width.
        width: Bits,
    },
    /// The text is no register value.
    #[error("{0:?} is not a decimal or 0x hex number that a register could hold")]
    NotANumber(String),
}
