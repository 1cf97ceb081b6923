//! The parts of a result that [`DiffOptions::only`](super::DiffOptions::only) can name.
//!
//! They let two releases be compared although their layers differ. For example, `l4.dport=port`
//! compares the old release's register `dport` in the layer `l4` with the new release's `port`, in
//! the last recorded layer that has one.
//!
//! Invariant: a register is read in the same way from the circuit ([`NamedValue::word`]) and
//! from a real result ([`NamedValue::value`]), so the engine confirms what the solver finds.

use std::fmt;

use p3_logic::Word;
use p3_query::names::Meaning;
use p3_query::{Names, Scope};
use p3_tables::view::ItemKind;
use p3_tables::{Parsed, RegisterValue, Release};

use super::DiffError;
use crate::assume::value_of;
use crate::pipeline::Parse;
use crate::search::Search;

/// One part of a finished result.
#[derive(PartialEq, Eq)]
pub(super) enum ResultPart {
    Status,
    Offset,
    /// The offset, for a packet that both releases accept. That is all that P4 says of it.
    AcceptedOffset,
    NextHeader,
    /// A register or a P4 item, as it is named in the old release and in the new.
    Value([NamedValue; 2]),
}

/// A value that is 0 for a packet that does not have it.
#[derive(PartialEq, Eq)]
pub(super) enum NamedValue {
    /// A register, perhaps limited to one layer. It comes from the last recorded layer that has it.
    Register { layer: Option<String>, register: String },
    /// A P4 header, field or value. A `varbit` has no meaning in a circuit.
    Item { name: String, kind: ItemKind, meaning: Option<Meaning> },
}

impl ResultPart {
    /// Reads one item of `only`. Fails if it names something that its release lacks.
    pub fn new(text: &str, old: &Release, new: &Release) -> Result<Self, DiffError> {
        let has_view = old.view().or(new.view()).is_some();
        Ok(match text.trim() {
            "status" => Self::Status,
            "error" if has_view => Self::Status,
            "offset" if has_view => Self::AcceptedOffset,
            "offset" => Self::Offset,
            "next_header" if !has_view => Self::NextHeader,
            text => {
                let (ours, theirs) = text.split_once('=').unwrap_or((text, text));
                let choose = |name: &str, release: &Release, side| {
                    NamedValue::new(name.trim(), release).ok_or_else(|| DiffError::Only {
                        item: format!("{text:.100}"),
                        why: match release.view() {
                            Some(_) => format!("the {side} gives no such header, field or value; name one, or `error`, `offset` or OLD=NEW"),
                            None => format!("the {side} has no such register; name `status`, `offset`, `next_header`, REGISTER, LAYER.REGISTER or OLD=NEW"),
                        },
                    })
                };
                Self::Value([choose(ours, old, "old")?, choose(theirs, new, "new")?])
            }
        })
    }
}

impl NamedValue {
    /// Reads `REGISTER`, `LAYER.REGISTER` or a P4 name. `None` if `release` has no such thing.
    pub fn new(text: &str, release: &Release) -> Option<Self> {
        if let Some(view) = release.view() {
            let item = view.item(view.find(text)?);
            let meaning =
                Names { release, header_fields: &[], scope: Scope::Proof }.value(&item.name);
            return Some(Self::Item { name: item.name.clone(), kind: item.kind, meaning });
        }
        let (layer, register) =
            text.split_once('.').map_or((None, text), |(l, r)| (Some(l.to_owned()), r));
        let layers = release.manifest().layers.iter().zip(release.layers());
        let mut registers = layers
            .filter(|((name, _), _)| is_in(&layer, name))
            .flat_map(|(_, layer)| layer.tables().registers());
        let exists = registers.any(|(_, found)| found.name == register);
        exists.then(|| Self::Register { layer: layer.clone(), register: register.to_owned() })
    }

    /// Its value for every packet, as a circuit.
    pub fn word(&self, search: &mut Search, parse: &Parse<'_>) -> Word {
        match self {
            Self::Item { meaning, .. } => {
                meaning.as_ref().map(|meaning| value_of(search, parse, meaning)).unwrap_or_default()
            }
            Self::Register { layer, register } => {
                let passes = parse.passes.iter().filter(|pass| is_in(layer, pass.name));
                passes.fold(Word::new(), |earlier, pass| match pass.register(register) {
                    Some(register) => {
                        let value = pass.value(&mut search.circuit, register);
                        search.circuit.mux_word(pass.recorded, &value, &earlier)
                    }
                    None => earlier,
                })
            }
        }
    }

    /// Its value in one result.
    pub fn value(&self, parsed: &Parsed) -> String {
        let found = match (self, &parsed.view) {
            (Self::Item { name, kind: ItemKind::Header, .. }, Some(view)) => {
                view.has(name).then(|| RegisterValue::from(1).to_string())
            }
            (Self::Item { name, .. }, view) => {
                view.as_ref().and_then(|view| view.get(name)).map(str::to_owned)
            }
            (Self::Register { layer, register }, _) => {
                let mut layers = parsed.layers.iter().rev().filter(|own| is_in(layer, &own.layer));
                layers.find_map(|layer| layer.register(register)).map(ToString::to_string)
            }
        };
        found.unwrap_or_else(|| RegisterValue::default().to_string())
    }
}

fn is_in(wanted: &Option<String>, layer: &str) -> bool {
    wanted.as_ref().is_none_or(|own| own == layer)
}

impl fmt::Display for NamedValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Item { name, .. } => f.write_str(name),
            Self::Register { layer: Some(layer), register } => write!(f, "{layer}.{register}"),
            Self::Register { layer: None, register } => f.write_str(register),
        }
    }
}
