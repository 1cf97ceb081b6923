//! The sizes that a compact core is built with.

use std::fmt;
use std::str::FromStr;

use p3_tables::Bytes;

use crate::GeometryError;
use crate::parameters::{self, Parameter, require};

/// In the order of the core's registers. `rtl/compact/p3_compact.v` has the same names in upper case.
const PARAMETERS: [Parameter; 8] = [
    Parameter("engines", 4, 1..=8, 1),
    Parameter("steps", 1024, 64..=8192, 1),
    Parameter("branches", 512, 32..=4096, 1),
    Parameter("scratch_words", 32, 2..=256, 1),
    Parameter("tags", 512, 256..=4096, 1),
    Parameter("window", 256, 64..=512, 1),
    Parameter("result_beats", 32, 8..=64, 1),
    Parameter("pass_on_beats", 512, 0..=8192, 1),
];

pub(crate) fn parameter_names() -> String {
    PARAMETERS.map(|parameter| parameter.0).join(", ")
}

/// The sizes of one compact core, known to be ones that it can be built with.
///
/// As text it is `compact`, and then the parameters that differ from the defaults, as in
/// `compact,engines=1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CompactGeometry {
    pub(crate) engines: usize,
    pub(crate) steps: usize,
    pub(crate) branches: usize,
    pub(crate) scratch_words: usize,
    pub(crate) tags: usize,
    pub(crate) window: Bytes,
    pub(crate) result_beats: usize,
    values: [u32; PARAMETERS.len()],
}

impl CompactGeometry {
    pub(crate) fn new(values: [u32; PARAMETERS.len()]) -> Result<Self, GeometryError> {
        parameters::check(&PARAMETERS, values)?;
        for (parameter, value) in PARAMETERS.iter().zip(values).skip(1) {
            require(value.count_ones() <= 1, parameter.0, format!("a power of two, not {value}"))?;
        }
        let [engines, steps, branches, scratch_words, tags, window, result_beats, pass_on] =
            values.map(|value| value as usize);
        let holds_a_window = pass_on == 0 || pass_on >= 64;
        require(holds_a_window, "pass_on_beats", format!("0, or at least 64, not {pass_on}"))?;
        let window = Bytes(window as u32);
        Ok(Self { engines, steps, branches, scratch_words, tags, window, result_beats, values })
    }

    /// Each parameter's name and value.
    pub fn parameters(&self) -> impl Iterator<Item = (&'static str, u32)> + use<> {
        PARAMETERS.iter().map(|parameter| parameter.0).zip(self.values)
    }

    /// How much of a packet the core keeps.
    pub fn window(&self) -> Bytes {
        self.window
    }

    /// The most beats that a result can have.
    pub fn result_beats(&self) -> usize {
        self.result_beats
    }

    /// The copies of the program. Two engines share one.
    pub(crate) fn copies(&self) -> usize {
        self.engines.div_ceil(2)
    }
}

impl Default for CompactGeometry {
    fn default() -> Self {
        Self::new(PARAMETERS.map(|parameter| parameter.1)).expect("the defaults are in range")
    }
}

impl FromStr for CompactGeometry {
    type Err = GeometryError;

    fn from_str(text: &str) -> Result<Self, GeometryError> {
        let settings = text.split(',').filter(|setting| setting.trim() != "compact");
        Self::new(parameters::parse(&PARAMETERS, settings, GeometryError::UnknownToCompact)?)
    }
}

impl fmt::Display for CompactGeometry {
    /// The alternate form, `{:#}`, names every parameter.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let settings = parameters::settings(&PARAMETERS, self.values, f.alternate());
        f.pad(&[vec!["compact".to_owned()], settings].concat().join(","))
    }
}
