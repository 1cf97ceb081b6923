//! Gathers the [`LayerInput`] of one layer, and enters each part in its [`Reads`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use p3_tables::model::{Cell, Target};
use rustc_hash::FxHashMap;

use super::Spec;
use super::definitions::Reached;
use crate::declared::Constants;
use crate::input::{Dependency, LayerInput, ProtocolInput, Reads};
use crate::syntax::ast::{self, Name};

impl<'a> Spec<'a> {
    /// All that compiling the layer at `place` reads. Its name and place are no part of that, so
    /// copies of a layer share one key unless they read different previous registers.
    pub fn input(&'a self, place: usize) -> LayerInput<'a> {
        static EMPTY: LazyLock<ast::Layer> = LazyLock::new(ast::Layer::default);
        let (layer, entry) = (&self.layers[place], Some(place) == self.entry());
        let declaration = layer.body.map(|(at, _)| at.declaration());
        let body = layer.body.map_or(&*EMPTY, |(_, body)| body);
        let mut input = LayerInput {
            body,
            entry,
            register_file: self.register_file,
            registers: &layer.registers,
            protocols: Vec::new(),
            headers: BTreeSet::new(),
            has_pset: false,
            definitions: Vec::new(),
            constants: Constants::default(),
            previous: BTreeMap::new(),
            broken: self.guessed || declaration.is_some_and(|declaration| declaration.broken),
            reads: Reads::new(),
        };
        let text = if declaration.is_some() { &body.name.name } else { &layer.name };
        input.reads.add(Dependency::Text(text.clone()), &declaration.map(|found| found.digest));
        input.reads.add(Dependency::Sizes, &self.register_file);
        input.reads.add(Dependency::Entry, &entry);

        let mut reached = Reached::default();
        for (cell, uses) in body.uses.iter().enumerate() {
            reached.add(self.definitions.follow(uses), |name| body.declares(cell, name));
        }
        self.read_protocols(&mut input, &mut reached);
        for definition in reached.definitions.iter().filter_map(|name| self.definitions.get(name)) {
            let declaration = definition.at.declaration();
            input.reads.add(
                Dependency::Definition(definition.body.name.name.clone()),
                &declaration.digest,
            );
            input.definitions.push(definition.body);
            input.broken |= declaration.broken;
        }
        for name in reached.headers {
            if self.known.contains(name) {
                input.reads.add(Dependency::Listed(name.clone()), &());
                input.headers.insert(name.clone());
            } else if self.has_pset && !input.has_pset {
                input.reads.add(Dependency::HasPset, &());
                input.has_pset = true;
            }
        }
        self.read_values(&mut input, place, reached.values);
        input
    }

    /// Reads the layout of each instance's protocol, and the statements of each head's.
    fn read_protocols(&'a self, input: &mut LayerInput<'a>, reached: &mut Reached<'a>) {
        let body = input.body;
        for (index, line) in body.instances.iter().enumerate() {
            let name = &line.protocol.name;
            let protocol = self.protocols.get(name);
            let head = if body.is_head(index, input.entry) { protocol } else { None };
            let read = (protocol.map(|p| p.layout_digest), head.map(|p| p.at.declaration().digest));
            input.reads.add(Dependency::Protocol(name.clone()), &read);
            input.protocols.push(protocol.map(|protocol| ProtocolInput {
                layout: &protocol.layout,
                statements: head.map(|head| head.body.statements.as_slice()),
            }));
            reached.headers.insert(name);
            if let Some(head) = head {
                input.broken |= head.at.declaration().broken;
                let is_own = |name: &Name| {
                    head.layout.fields.contains_key(name) || body.declares(Cell::A.index(), name)
                };
                reached.add(self.definitions.follow(&head.body.uses), is_own);
            }
        }
    }

    /// Reads each of `values` as a register of the previous layer, or else as a constant.
    fn read_values(&self, input: &mut LayerInput<'a>, place: usize, values: BTreeSet<&'a Name>) {
        let mut previous = FxHashMap::default();
        for (cell, file) in self.previous(place) {
            for (name, bits) in file.declared.iter().filter(|(name, _)| values.contains(name)) {
                let moved = |bits: Target| Target {
                    offset: cell.base(self.register_file) + bits.offset,
                    ..bits
                };
                previous.insert(name, if file.broken { None } else { bits.map(moved) });
            }
        }
        let mut constants: BTreeSet<&Name> = input.body.constants.iter().collect();
        for name in values {
            if let Some(bits) = previous.get(name) {
                input.reads.add(Dependency::Previous(name.clone()), bits);
                input.previous.insert(name.clone(), *bits);
            } else {
                constants.insert(name);
            }
        }
        for (name, value) in
            constants.into_iter().filter_map(|name| self.constants.get_key_value(name))
        {
            input.reads.add(Dependency::Constant(name.clone()), value);
            input.constants.insert(name.clone(), value.clone());
        }
    }
}
