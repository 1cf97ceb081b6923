//! All that compiling one layer reads, and the cache key that is made of it.
//!
//! The checker is given a [`LayerInput`] and nothing else, and whatever enters a `LayerInput` is
//! entered in its [`Reads`]. So the key cannot miss something that the result depends on.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use p3_tables::model::Target;
use p3_tables::{Bytes, Digest};
use serde::{Deserialize, Serialize};

use crate::codec::encode;
use crate::declared::{Constants, Layout, Registers};
use crate::syntax::ast::{self, Name};

const COMPILER: &str = concat!(env!("CARGO_PKG_VERSION"), " ", env!("P3_COMPILER_FINGERPRINT"));

/// Something that a layer reads.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Dependency {
    Compiler,
    Text(Name),
    Sizes,
    Entry,
    Protocol(Name),
    Definition(Name),
    Constant(Name),
    Previous(Name),
    Listed(Name),
    HasPset,
    /// The whole typed tree, from another front end.
    Checked,
}

impl fmt::Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Compiler => write!(f, "the compiler"),
            Self::Text(name) => write!(f, "layer {name}"),
            Self::Sizes => write!(f, "creglen"),
            Self::Entry => write!(f, "the entry layer"),
            Self::Protocol(name) => write!(f, "protocol {name}"),
            Self::Definition(name) => write!(f, "definition {name}"),
            Self::Constant(name) => write!(f, "constant {name}"),
            Self::Previous(name) => write!(f, "register {name} of the previous layer"),
            Self::Listed(name) => write!(f, "pset's listing of {name}"),
            Self::HasPset => write!(f, "pset"),
            Self::Checked => write!(f, "its states"),
        }
    }
}

/// Each thing that a layer reads, with its value.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reads(BTreeMap<Dependency, Vec<u8>>);

impl Reads {
    /// What every layer reads: the compiler itself.
    pub fn new() -> Self {
        let mut reads = Self::default();
        reads.add(Dependency::Compiler, &COMPILER);
        reads
    }

    pub fn add(&mut self, dependency: Dependency, value: &impl Serialize) {
        self.0.entry(dependency).or_default().extend(encode(value));
    }

    pub fn key(&self) -> Digest {
        Digest::of(&encode(self))
    }

    /// Why a layer that read `before` is compiled again.
    pub fn change_since(&self, before: &Self) -> String {
        /// More causes than this are only counted.
        const NAMED: usize = 3;
        let differs = |(dependency, value): &(&Dependency, &Vec<u8>)| {
            before.0.get(dependency).is_some_and(|old| old != *value)
        };
        let mut changed: Vec<&Dependency> = self.0.iter().filter(differs).map(|(d, _)| d).collect();
        // What is newly read, or no longer, is nearly always the effect of another change.
        if changed.is_empty() {
            changed.extend(self.0.keys().filter(|dependency| !before.0.contains_key(dependency)));
            changed.extend(before.0.keys().filter(|dependency| !self.0.contains_key(dependency)));
        }
        let mut causes: Vec<_> =
            changed.iter().take(NAMED).map(|d| format!("{d} changed")).collect();
        match changed.len() {
            0 => causes.push("not in the cache".to_owned()),
            count if count > NAMED => causes.push(format!("and {} more", count - NAMED)),
            _ => {}
        }
        causes.join(", ")
    }
}

#[derive(Clone, Copy)]
pub(crate) struct ProtocolInput<'a> {
    pub layout: &'a Layout,
    /// Given only for a head.
    pub statements: Option<&'a [ast::Statement]>,
}

pub(crate) struct LayerInput<'a> {
    pub body: &'a ast::Layer,
    pub entry: bool,
    pub register_file: Bytes,
    /// These follow from the body, the constants and the register file's size.
    pub registers: &'a [Registers; 3],
    /// For each line of instances, its protocol if that is listed and has a body.
    pub protocols: Vec<Option<ProtocolInput<'a>>>,
    /// The protocols that the layer names and the spec has.
    pub headers: BTreeSet<Name>,
    /// Whether the spec has a `pset`. It is false if all the layer's protocols are known, as it
    /// only words the error for one that is not.
    pub has_pset: bool,
    /// Those that the layer or its heads call, directly or not, in order of name.
    pub definitions: Vec<&'a ast::Definition>,
    pub constants: Constants,
    pub previous: BTreeMap<Name, Option<Target>>,
    /// Whether part of it is missing for a syntax error. Recovery looks past a declaration's own
    /// tokens, so such a layer is checked but never cached.
    pub broken: bool,
    pub reads: Reads,
}
