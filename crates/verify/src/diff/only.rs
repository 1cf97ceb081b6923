//! The parts of a result that [`DiffOptions::only`](super::DiffOptions::only) can name.
//!
//! They let two releases be compared although their layers differ. For example, `l4.dport=port`
//! compares the old release's register `dport` in the layer `l4` with the new release's `port`, in
//! the last recorded layer that has one.
//!
//! Invariant: a register is read in the same way from the circuit ([`NamedRegister::word`]) and
//! from a real result ([`NamedRegister::value`]), so the engine confirms what the solver finds.

use std::fmt;

use p3_logic::{Circuit, Word};
use p3_tables::{Parsed, RegisterValue, Release};

use super::DiffError;
use crate::pipeline::Parse;

/// One part of a finished result.
#[derive(PartialEq, Eq)]
pub(super) enum ResultPart {
    Status,
    Offset,
    NextHeader,
    /// A register, as it is named in the old release and in the new.
    Register([NamedRegister; 2]),
}

/// A register, perhaps limited to one layer. Its value comes from the last recorded layer that has
/// it, and is 0 if there is none.
#[derive(PartialEq, Eq)]
pub(super) struct NamedRegister {
    layer: Option<String>,
    register: String,
}

impl ResultPart {
    /// Reads one item of `only`. Fails if it names a register that its release lacks.
    pub fn new(text: &str, old: &Release, new: &Release) -> Result<Self, DiffError> {
        Ok(match text.trim() {
            "status" => Self::Status,
            "offset" => Self::Offset,
            "next_header" => Self::NextHeader,
            text => {
                let (ours, theirs) = text.split_once('=').unwrap_or((text, text));
                let choose = |name: &str, release, side| {
                    NamedRegister::new(name.trim(), release).ok_or_else(|| DiffError::Only {
                        item: format!("{text:.100}"),
                        why: format!(
                            "the {side} has no such register; name `status`, `offset`, `next_header`, REGISTER, LAYER.REGISTER or OLD=NEW"
                        ),
                    })
                };
                Self::Register([choose(ours, old, "old")?, choose(theirs, new, "new")?])
            }
        })
    }
}

impl NamedRegister {
    /// Reads `REGISTER` or `LAYER.REGISTER`. `None` if `release` has no such register.
    fn new(text: &str, release: &Release) -> Option<Self> {
        let (layer, register) =
            text.split_once('.').map_or((None, text), |(l, r)| (Some(l.to_owned()), r));
        let chosen = Self { layer, register: register.to_owned() };
        let layers = release.manifest().layers.iter().zip(release.layers());
        let cells = layers
            .filter(|((name, _), _)| chosen.is_in(name))
            .flat_map(|(_, layer)| &layer.tables().cells);
        let exists = cells.flat_map(|cell| &cell.registers).any(|found| found.name == register);
        exists.then_some(chosen)
    }

    fn is_in(&self, layer: &str) -> bool {
        self.layer.as_ref().is_none_or(|own| own == layer)
    }

    /// The register's value for every packet, as a circuit.
    pub fn word(&self, circuit: &mut Circuit, parse: &Parse<'_>) -> Word {
        let passes = parse.passes.iter().filter(|pass| self.is_in(pass.name));
        passes.fold(Word::new(), |earlier, pass| match pass.register(&self.register) {
            Some(register) => {
                let value = pass.value(circuit, register);
                circuit.mux_word(pass.recorded, &value, &earlier)
            }
            None => earlier,
        })
    }

    /// The register's value in one result.
    pub fn value(&self, parsed: &Parsed) -> RegisterValue {
        let mut layers = parsed.layers.iter().rev().filter(|layer| self.is_in(&layer.layer));
        layers.find_map(|layer| layer.register(&self.register)).cloned().unwrap_or_default()
    }
}

impl fmt::Display for NamedRegister {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.layer.iter().try_for_each(|layer| write!(f, "{layer}."))?;
        f.write_str(&self.register)
    }
}
