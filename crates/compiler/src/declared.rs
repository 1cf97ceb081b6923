//! What a spec's declarations come to once they are checked: constants, the layouts of protocols,
//! and register files.

use std::collections::BTreeMap;

use num_bigint::BigInt;
use p3_tables::model::Target;
use p3_tables::{Bits, Bytes, Format};
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::syntax::ast::Name;

/// The value of a `const`.
#[derive(Clone, Debug, Serialize)]
pub(crate) enum Constant {
    Bool(bool),
    /// With a width, a bit string; without, an Int.
    Number(BigInt, Option<Bits>),
}

/// `None` stands for a constant whose definition has an error.
pub(crate) type Constants = FxHashMap<Name, Option<Constant>>;

/// A protocol as its instances see it.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Layout {
    /// Offsets count from the first bit on the wire. `None` for a field with an error.
    pub fields: BTreeMap<Name, Option<Target>>,
    /// The fields that say how they are shown.
    pub formats: Vec<(Target, Format)>,
    pub size: Bytes,
    /// `None` if it may vary.
    pub length: Option<Bytes>,
    /// Whether it has an error, so that sizes mean nothing.
    pub broken: bool,
}

impl Layout {
    /// Where its last field ends, which is past its size if it names options.
    pub fn reach(&self) -> Bytes {
        let ends = self.fields.values().flatten().map(|bits| bits.end().bytes_up());
        ends.max().unwrap_or_default()
    }
}

/// The registers of one register file, as they are declared.
#[derive(Debug, Default)]
pub(crate) struct Registers {
    /// `None` if even the width is unknown.
    pub declared: Vec<(Name, Option<Target>)>,
    /// Those that are marked `secret`.
    pub secrets: Vec<(Name, Target)>,
    /// Whether any has an error.
    pub broken: bool,
    /// The end and the place in `declared` of each good one, by its lowest bit.
    pub taken: BTreeMap<Bits, (Bits, usize)>,
}
