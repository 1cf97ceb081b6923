//! What a spec's layers share: the parameters, constants, definitions, protocols and registers.
//!
//! This is worked out afresh for every build. It reads no cell's statements, so it stays quick
//! however large the layers are.

mod definitions;
mod heads;
mod input;
mod parameters;
mod pipeline;
mod protocols;
mod resolver;

use std::collections::BTreeMap;

use p3_tables::model::Cell;
use p3_tables::{Bytes, Digest, limits};
use rustc_hash::{FxHashMap, FxHashSet};

use self::definitions::Definitions;
use self::resolver::Resolver;
use crate::declared::{Constants, Layout, Registers};
use crate::load::{Loaded, Located};
use crate::report::Report;
use crate::syntax::ast::{self, Name, Span};

#[derive(Default)]
pub(crate) struct Spec<'a> {
    /// Whether the file has none of the four parameters.
    pub is_library: bool,
    /// Whether a parameter is missing or wrong, so that a guess stands in for it.
    pub guessed: bool,
    pub register_file: Bytes,
    pub has_pset: bool,
    /// The release's protocols, in order of id.
    pub pset: Vec<&'a Name>,
    /// The protocols that a layer may name.
    pub known: FxHashSet<&'a Name>,
    pub constants: Constants,
    pub definitions: Definitions<'a>,
    pub protocols: FxHashMap<&'a Name, Protocol<'a>>,
    /// The header that each link type starts with.
    pub links: BTreeMap<u16, &'a Name>,
    pub inputs: Registers,
    /// In the order of `lset`.
    pub layers: Vec<Layer<'a>>,
}

pub(crate) struct Protocol<'a> {
    pub at: &'a Located,
    pub body: &'a ast::Protocol,
    pub layout: Layout,
    pub layout_digest: Digest,
}

pub(crate) struct Layer<'a> {
    /// Its name in results, which for a copy is not that of its body.
    pub name: Name,
    /// Where `lset` lists it.
    pub listed: (&'a Located, Span),
    pub body: Option<(&'a Located, &'a ast::Layer)>,
    pub registers: [Registers; 3],
    /// Whether a link type or an earlier layer names any of its heads.
    pub has_named_head: bool,
}

impl<'a> Spec<'a> {
    pub fn new(loaded: &'a Loaded, report: &mut Report<'a>) -> Self {
        // With no `creglen` a register file is as large as it can be. Were it as large as the
        // widest layer needs, an edit to that layer would recompile all the others.
        let spec = Self { register_file: limits::REGISTER_FILE, ..Self::default() };
        let mut resolver = Resolver::new(spec, loaded, report);
        resolver.constants();
        resolver.definitions();
        let [lreglen, creglen, pset, lset] = resolver.parameters();
        resolver.spec.has_pset = pset.is_some();
        resolver.sizes(lreglen, creglen);
        resolver.layers(lset);
        resolver.protocols(pset);
        resolver.links();
        resolver.inputs();
        if !resolver.spec.guessed && !loaded.has_lost_names() {
            resolver.unnamed_heads();
            resolver.hidden_heads();
        }
        resolver.spec
    }

    /// The place of the first layer that has instances.
    pub fn entry(&self) -> Option<usize> {
        self.layers
            .iter()
            .position(|layer| layer.body.is_some_and(|(_, body)| !body.instances.is_empty()))
    }

    /// The lines of instances that start with a head, in the layer at `place`.
    pub fn heads(&self, place: usize) -> Vec<&'a ast::Instances> {
        let Some((_, body)) = self.layers[place].body else { return Vec::new() };
        let is_entry = Some(place) == self.entry();
        let lines = (0..body.instances.len()).filter(|&line| body.is_head(line, is_entry));
        lines.map(|line| &body.instances[line]).collect()
    }

    /// The register files that the layer at `place` reads, each with the cell that it stands as.
    /// The inputs are one file, which starts at bit 0 as B1's does.
    pub fn previous(&self, place: usize) -> Vec<(Cell, &Registers)> {
        match place.checked_sub(1) {
            Some(before) => Cell::ALL.into_iter().zip(&self.layers[before].registers).collect(),
            None => vec![(Cell::B1, &self.inputs)],
        }
    }
}
