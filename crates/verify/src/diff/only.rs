//! The parts of a result that can be compared alone.

use std::fmt;

use p3_logic::{Circuit, Word};
use p3_tables::{Parsed, RegisterValue, Release};

use super::DiffError;
use crate::pipeline::Parse;

#[derive(PartialEq, Eq)]
pub(super) enum Item {
    Status,
    Offset,
    NextHeader,
    /// In the old release, and in the new.
    Register([Chosen; 2]),
}

/// A register of the last recorded layer that has it. If there is none, it counts as 0.
#[derive(PartialEq, Eq)]
pub(super) struct Chosen {
    layer: Option<String>,
    register: String,
}

impl Item {
    pub fn new(text: &str, old: &Release, new: &Release) -> Result<Self, DiffError> {
        Ok(match text.trim() {
            "status" => Self::Status,
            "offset" => Self::Offset,
            "next_header" => Self::NextHeader,
            text => {
                let (ours, theirs) = text.split_once('=').unwrap_or((text, text));
                let choose = |name: &str, release, side| {
                    Chosen::new(name.trim(), release).ok_or_else(|| DiffError::Only {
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

impl Chosen {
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

    pub fn value(&self, parsed: &Parsed) -> RegisterValue {
        let mut layers = parsed.layers.iter().rev().filter(|layer| self.is_in(&layer.layer));
        layers.find_map(|layer| layer.register(&self.register)).cloned().unwrap_or_default()
    }
}

impl fmt::Display for Chosen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.layer.iter().try_for_each(|layer| write!(f, "{layer}."))?;
        f.write_str(&self.register)
    }
}
