//! The parameters that a core is built with.

use std::fmt;
use std::str::FromStr;

use p3_tables::Bytes;

use crate::parameters::{self, Parameter, require};

/// In the order of the core's registers. `rtl/p3_core.v` has the same names in upper case.
const PARAMETERS: [Parameter; 12] = [
    Parameter("stages", 10, 1..=64, 1),
    Parameter("heads", 8, 2..=127, 1),
    Parameter("rows", 32, 2..=127, 1),
    Parameter("key_bytes", 24, 4..=64, 4),
    Parameter("key_register_bytes", 2, 0..=64, 1),
    Parameter("moves", 4, 1..=32, 1),
    Parameter("compares", 2, 1..=8, 1),
    Parameter("terms", 3, 1..=8, 1),
    Parameter("register_bytes", 24, 4..=64, 4),
    Parameter("reach", 64, 4..=256, 1),
    Parameter("window", 256, 4..=1024, 4),
    Parameter("data_bytes", 64, 4..=1024, 4),
];

/// The sizes of one pipelined core, known to be ones that it can be built with.
///
/// As text it is `default`, or the parameters that differ from that, as in `stages=12,rows=48`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub(crate) stages: usize,
    pub(crate) heads: usize,
    pub(crate) rows: usize,
    pub(crate) key: Bytes,
    /// The first bytes of a key, which come from the previous layer's registers.
    pub(crate) key_registers: Bytes,
    pub(crate) moves: usize,
    pub(crate) compares: usize,
    pub(crate) terms: usize,
    pub(crate) register_file: Bytes,
    pub(crate) reach: Bytes,
    pub(crate) window: Bytes,
    values: [u32; PARAMETERS.len()],
}

/// Why there is no such geometry.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GeometryError {
    /// A part of the text is not a setting.
    #[error("{0:?} is not NAME=NUMBER; write `default`, or such as `stages=12,rows=48`")]
    NotASetting(String),
    /// The core has no such parameter.
    #[error("a core has no parameter {0:?}; it has {names}", names = PARAMETERS.map(|p| p.0).join(", "))]
    Unknown(String),
    /// The compact core has no such parameter.
    #[error("the compact core has no parameter {0:?}; it has {names}", names = crate::compact::parameter_names())]
    UnknownToCompact(String),
    /// The named parameter breaks this rule.
    #[error("{0} must be {1}")]
    OutOfRange(&'static str, String),
}

impl Geometry {
    pub(crate) const WORDS: usize = PARAMETERS.len();

    pub(crate) fn new(values: [u32; Self::WORDS]) -> Result<Self, GeometryError> {
        parameters::check(&PARAMETERS, values)?;
        let [stages, heads, rows, key, key_registers, moves, compares, terms, ..] = values;
        let [.., register_file, reach, window, beat] = values;
        require(key_registers <= key, "key_register_bytes", format!("at most key_bytes, {key}"))?;
        require(reach <= window, "reach", format!("at most the window, {window}"))?;
        require(window % beat == 0, "window", format!("a multiple of data_bytes, {beat}"))?;
        Ok(Self {
            stages: stages as usize,
            heads: heads as usize,
            rows: rows as usize,
            key: Bytes(key),
            key_registers: Bytes(key_registers),
            moves: moves as usize,
            compares: compares as usize,
            terms: terms as usize,
            register_file: Bytes(register_file),
            reach: Bytes(reach),
            window: Bytes(window),
            values,
        })
    }

    /// Each parameter's name and value.
    pub fn parameters(&self) -> impl Iterator<Item = (&'static str, u32)> + use<> {
        PARAMETERS.iter().map(|parameter| parameter.0).zip(self.values)
    }

    /// How much of a packet the core keeps.
    pub fn window(&self) -> Bytes {
        self.window
    }

    /// A layer's three register files together.
    pub(crate) fn layer_registers(&self) -> Bytes {
        Bytes(3 * self.register_file.0)
    }

    /// The words of one stage's record in a result.
    pub(crate) fn record_words(&self) -> usize {
        1 + self.layer_registers().get() / 4
    }
}

impl Default for Geometry {
    fn default() -> Self {
        Self::new(PARAMETERS.map(|parameter| parameter.1)).expect("the defaults are in range")
    }
}

impl FromStr for Geometry {
    type Err = GeometryError;

    fn from_str(text: &str) -> Result<Self, GeometryError> {
        Self::new(parameters::parse(&PARAMETERS, text.split(','), GeometryError::Unknown)?)
    }
}

impl fmt::Display for Geometry {
    /// The alternate form, `{:#}`, names every parameter.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = parameters::settings(&PARAMETERS, self.values, f.alternate());
        f.pad(&if shown.is_empty() { "default".to_owned() } else { shown.join(",") })
    }
}
