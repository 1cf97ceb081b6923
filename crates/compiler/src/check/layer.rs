//! Checks one layer: where its instances lie, then its heads' protocols and its cells.

use std::collections::{BTreeMap, BTreeSet};

use p3_tables::model::{Cell, HeadIndex, Register, Target};
use p3_tables::{Bytes, limits};
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::Calls;
use super::statements::unknown_protocol;
use super::{Checker, Within};
use crate::Code;
use crate::declared::Layout;
use crate::finding::{Finding, Namespace, Origin};
use crate::input::LayerInput;
use crate::syntax::ast::{self, Ident, Name, Start};
use crate::typed::{self, Instance, InstanceId};

/// The names that a layer's statements can see. `None` marks a declaration with an error.
pub(super) struct LayerScope<'a> {
    pub registers: [FxHashMap<Name, Option<Target>>; 3],
    pub instance_ids: FxHashMap<Name, Option<InstanceId>>,
    pub instances: Vec<Instance>,
    layouts: Vec<&'a Layout>,
    /// Each head, with its line of instances.
    heads: Vec<(InstanceId, usize)>,
    pub previous: &'a BTreeMap<Name, Option<Target>>,
    pub headers: &'a BTreeSet<Name>,
    pub has_pset: bool,
}

impl<'a> LayerScope<'a> {
    pub fn instance(&self, id: InstanceId) -> &Instance {
        &self.instances[id.0 as usize]
    }

    pub fn layout(&self, id: InstanceId) -> &'a Layout {
        self.layouts[id.0 as usize]
    }
}

/// Gives the typed tree, unless the layer or something that it uses has an error.
pub(crate) fn check(input: &LayerInput<'_>) -> (Option<typed::Layer>, Vec<Finding>) {
    let body = input.body;
    let mut placer = Placer {
        input,
        scope: LayerScope {
            registers: input
                .registers
                .each_ref()
                .map(|file| file.declared.iter().cloned().collect()),
            instance_ids: FxHashMap::default(),
            instances: Vec::new(),
            layouts: Vec::new(),
            heads: Vec::new(),
            previous: &input.previous,
            headers: &input.headers,
            has_pset: input.has_pset,
        },
        findings: repeated_names(body),
        complete: !input.broken,
    };
    (0..body.instances.len()).for_each(|line| placer.line(line));
    let Placer { scope, findings, complete, .. } = placer;

    let mut checker = Checker {
        findings,
        calls: Calls::of(&input.definitions),
        ..Checker::new(&input.constants)
    };
    let heads = scope.heads.iter().map(|&(instance, line)| {
        checker.within = Some(Within { layer: &scope, cell: Cell::A, head: Some(instance) });
        checker.origin = Origin::Protocol(line as u32);
        let statements = input.protocols[line].and_then(|protocol| protocol.statements);
        typed::Head { instance, statements: checker.statements(statements.unwrap_or_default()) }
    });
    let heads = heads.collect();
    checker.origin = Origin::Own;
    let cells = Cell::ALL.map(|cell| {
        checker.within = Some(Within { layer: &scope, cell, head: None });
        let declared = input.registers[cell.index()].declared.iter();
        let registers = declared
            .filter_map(|(name, bits)| Some(Register { name: name.to_string(), bits: (*bits)? }));
        typed::Cell {
            registers: registers.collect(),
            statements: checker.statements(&body.cells[cell.index()]),
        }
    });
    let Checker { failed, findings, .. } = checker;
    let sound = complete
        && !failed
        && input.registers.iter().all(|file| !file.broken)
        && findings.iter().all(|finding| finding.code.severity() != crate::Severity::Error);
    let layer = typed::Layer {
        register_file: input.register_file,
        instances: scope.instances,
        heads,
        cells,
    };
    (sound.then_some(layer), findings)
}

fn repeated_names(layer: &ast::Layer) -> Vec<Finding> {
    let registers = layer.registers.iter().flatten().map(|register| &register.name);
    let mut seen = FxHashSet::default();
    (registers.chain(layer.instances.iter().flat_map(|line| &line.names)))
        .filter(|ident| !seen.insert(&ident.name))
        .map(|Ident { name, span }| {
            Finding::new(
                Code::Duplicate,
                *span,
                format!("`{name}` is declared twice in this layer"),
            )
        })
        .collect()
}

/// Works out where each instance lies.
struct Placer<'a> {
    input: &'a LayerInput<'a>,
    scope: LayerScope<'a>,
    findings: Vec<Finding>,
    complete: bool,
}

impl<'a> Placer<'a> {
    fn line(&mut self, index: usize) {
        let line = &self.input.body.instances[index];
        let layout = self.layout(index);
        let mut before = match &line.start {
            Start::After(after) => self.declared_above(after),
            _ if self.input.body.is_head(index, self.input.entry) => None,
            Start::Head | Start::Unsaid => self.input.body.instances[0]
                .names
                .last()
                .and_then(|last| self.scope.instance_ids[&last.name]),
        };
        for (place, name) in line.names.iter().enumerate() {
            let id = layout.map(|layout| {
                let id = InstanceId(self.scope.instances.len() as u32);
                let is_head = place == 0 && self.input.body.is_head(index, self.input.entry);
                let (head, offset) = if is_head {
                    self.head(id, index)
                } else {
                    self.follower(before, name, layout)
                };
                if offset + layout.reach() > limits::REACH {
                    let message = format!(
                        "`{}` ends past the limit of {} bytes for a layer",
                        name.name,
                        limits::REACH
                    );
                    self.findings.push(Finding::new(Code::Limit, name.span, message));
                }
                let (size, protocol) = (layout.size, line.protocol.name.clone());
                let length = layout.length.unwrap_or(size);
                self.scope.instances.push(Instance {
                    name: name.name.clone(),
                    protocol,
                    head,
                    offset,
                    size,
                    length,
                    has_options: layout.reach() > size,
                    formats: layout.formats.clone(),
                });
                self.scope.layouts.push(layout);
                id
            });
            self.complete &= layout.is_some_and(|layout| !layout.broken);
            self.scope.instance_ids.insert(name.name.clone(), id);
            before = id;
        }
    }

    fn layout(&mut self, line: usize) -> Option<&'a Layout> {
        let protocol = &self.input.body.instances[line].protocol;
        if let Some(found) = self.input.protocols[line] {
            return Some(found.layout);
        }
        self.findings.push(if self.input.headers.contains(&protocol.name) {
            let message = format!("`{}` has an instance, but no body", protocol.name);
            Finding::new(Code::UnknownProtocol, protocol.span, message)
                .help(format!("write or import `protocol {} {{ … }}`", protocol.name))
                .unknown(&protocol.name, [], Namespace::Nowhere)
        } else {
            unknown_protocol(protocol, protocol.span.into(), self.input.has_pset)
        });
        None
    }

    fn declared_above(&mut self, after: &Ident) -> Option<InstanceId> {
        let known = &self.scope.instance_ids;
        known.get(&after.name).copied().unwrap_or_else(|| {
            let message = format!("no instance `{}` is declared above", after.name);
            let finding = Finding::new(Code::UnknownName, after.span, message);
            self.findings.push(finding.unknown(&after.name, known.keys(), Namespace::Nowhere));
            None
        })
    }

    fn head(&mut self, id: InstanceId, line: usize) -> (HeadIndex, Bytes) {
        let protocol = &self.input.body.instances[line].protocol;
        let same = |&&(other, _): &&(InstanceId, usize)| {
            self.scope.instance(other).protocol == protocol.name
        };
        if let Some(&(other, _)) = self.scope.heads.iter().find(same) {
            let other = self.scope.instance(other);
            let message = format!("this layer already has a head of `{}`", protocol.name);
            let help = format!("to lay this one behind it, add `after {}`", other.name);
            self.findings.push(Finding::new(Code::Placement, protocol.span, message).help(help));
            return (other.head, Bytes(0));
        }
        self.scope.heads.push((id, line));
        (HeadIndex(self.scope.heads.len() as u16 - 1), Bytes(0))
    }

    fn follower(
        &mut self,
        before: Option<InstanceId>,
        name: &Ident,
        layout: &Layout,
    ) -> (HeadIndex, Bytes) {
        let varies = |layout: &Layout| layout.length.is_none() && !layout.broken;
        let help =
            "only a head that nothing lies after may vary in length; give it a layer of its own";
        if varies(layout) {
            let message =
                format!("`{}` is not a head, and its protocol's length is not constant", name.name);
            self.findings.push(Finding::new(Code::Placement, name.span, message).help(help));
        }
        let Some(id) = before else {
            self.complete = false;
            return (HeadIndex(0), Bytes(0));
        };
        let before = self.scope.instance(id);
        if varies(self.scope.layout(id)) && self.scope.heads.iter().any(|&(head, _)| head == id) {
            let message = format!(
                "`{}` lies after `{}`, whose length is not constant",
                name.name, before.name
            );
            self.findings.push(Finding::new(Code::Placement, name.span, message).help(help));
        }
        (before.head, before.offset + before.length)
    }
}
