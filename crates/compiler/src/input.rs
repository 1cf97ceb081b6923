//! All that compiling one layer reads, and the cache key that is made of it.
//!
//! The checker is given a [`LayerInput`] and nothing else, and whatever enters a `LayerInput` is
//! entered in its [`Reads`]. So the key cannot miss something that the result depends on.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::LazyLock;

use p3_tables::model::{Cell, Target};
use p3_tables::{Bytes, Digest};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::check::{Constants, Layout, Registers};
use crate::codec::encode;
use crate::spec::Spec;
use crate::syntax::ast::{self, Name};

const COMPILER: &str = concat!(env!("CARGO_PKG_VERSION"), " ", env!("P3_COMPILER_FINGERPRINT"));

/// Something that a layer reads.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Dependency {
    Compiler,
    Text(Name),
    Sizes,
    Entry,
    Protocol(Name),
    Constant(Name),
    Previous(Name),
    Listed(Name),
}

impl fmt::Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Compiler => write!(f, "the compiler"),
            Self::Text(name) => write!(f, "layer {name}"),
            Self::Sizes => write!(f, "creglen"),
            Self::Entry => write!(f, "the entry layer"),
            Self::Protocol(name) => write!(f, "protocol {name}"),
            Self::Constant(name) => write!(f, "constant {name}"),
            Self::Previous(name) => write!(f, "register {name} of the previous layer"),
            Self::Listed(name) => write!(f, "pset's listing of {name}"),
        }
    }
}

/// Each thing that a layer reads, with its value.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reads(BTreeMap<Dependency, Vec<u8>>);

impl Reads {
    fn add(&mut self, dependency: Dependency, value: &impl Serialize) {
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
    /// The protocols that the layer names and `pset` lists.
    pub headers: BTreeSet<Name>,
    pub constants: Constants,
    pub previous: BTreeMap<Name, Option<Target>>,
    /// Whether part of it is missing for a syntax error. Recovery looks past a declaration's own
    /// tokens, so such a layer is checked but never cached.
    pub broken: bool,
    pub reads: Reads,
}

impl<'a> LayerInput<'a> {
    pub fn new(spec: &'a Spec<'a>, place: usize, entry: bool) -> Self {
        static EMPTY: LazyLock<ast::Layer> = LazyLock::new(ast::Layer::default);
        let layer = &spec.layers[place];
        let declaration = layer.body.map(|(at, _)| at.declaration());
        let body = layer.body.map_or(&*EMPTY, |(_, body)| body);
        let mut input = Self {
            body,
            entry,
            register_file: spec.register_file,
            registers: &layer.registers,
            protocols: Vec::new(),
            headers: BTreeSet::new(),
            constants: Constants::default(),
            previous: BTreeMap::new(),
            broken: spec.guessed || declaration.is_some_and(|declaration| declaration.broken),
            reads: Reads::default(),
        };
        input.reads.add(Dependency::Compiler, &COMPILER);
        input.reads.add(Dependency::Text(layer.name.clone()), &declaration.map(|d| d.digest));
        input.reads.add(Dependency::Sizes, &spec.register_file);
        input.reads.add(Dependency::Entry, &entry);

        let mut values: BTreeSet<&Name> = body.uses.values.iter().collect();
        let mut headers: BTreeSet<&Name> = body.uses.headers.iter().collect();
        for (index, line) in body.instances.iter().enumerate() {
            let name = &line.protocol.name;
            let protocol = spec.protocols.get(name);
            let head = protocol.filter(|_| body.is_head(index, entry));
            let read = (protocol.map(|p| p.layout_digest), head.map(|p| p.at.declaration().digest));
            input.reads.add(Dependency::Protocol(name.clone()), &read);
            input.protocols.push(protocol.map(|protocol| ProtocolInput {
                layout: &protocol.layout,
                statements: head.map(|head| head.body.statements.as_slice()),
            }));
            headers.insert(name);
            if let Some(head) = head {
                input.broken |= head.at.declaration().broken;
                values.extend(
                    head.body
                        .uses
                        .values
                        .iter()
                        .filter(|name| !body.declares(Cell::A.index(), name)),
                );
                headers.extend(&head.body.uses.headers);
            }
        }
        for name in headers.into_iter().filter(|name| spec.listed.contains(name)) {
            input.reads.add(Dependency::Listed(name.clone()), &());
            input.headers.insert(name.clone());
        }
        input.read_values(spec, place, values);
        input
    }

    fn read_values(&mut self, spec: &'a Spec<'a>, place: usize, values: BTreeSet<&'a Name>) {
        let mut previous = FxHashMap::default();
        for (cell, file) in spec.previous(place).into_iter().filter(|_| !values.is_empty()) {
            let moved = |bits: Target| Target {
                offset: cell.base(spec.register_file) + bits.offset,
                ..bits
            };
            previous.extend(
                file.declared
                    .iter()
                    .map(|(name, bits)| (name, bits.filter(|_| !file.broken).map(moved))),
            );
        }
        let mut constants: BTreeSet<&Name> = self.body.uses.constants.iter().collect();
        for name in values {
            if let Some(bits) = previous.get(name) {
                self.reads.add(Dependency::Previous(name.clone()), bits);
                self.previous.insert(name.clone(), *bits);
            } else {
                constants.insert(name);
            }
        }
        for (name, value) in
            constants.into_iter().filter_map(|name| spec.constants.get_key_value(name))
        {
            self.reads.add(Dependency::Constant(name.clone()), value);
            self.constants.insert(name.clone(), value.clone());
        }
    }
}
