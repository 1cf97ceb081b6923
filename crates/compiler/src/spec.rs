//! What a spec's layers share: the parameters, constants, protocols and registers.
//!
//! This is worked out afresh for every build. It reads no cell's statements, so it stays quick
//! however large the layers are.

use p3_tables::model::Cell;
use p3_tables::{Bytes, Digest, limits};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::check::{Checker, Constants, Layout, Registers};
use crate::finding::{Finding, nearest};
use crate::load::{Loaded, Located};
use crate::report::{Hints, Report};
use crate::syntax::ast::{self, Ident, Item, Name, Span};
use crate::syntax::lexer::Kind;
use crate::{Code, Diagnostic, Place};

pub(crate) struct Spec<'a> {
    /// Whether the file has none of the four parameters.
    pub is_library: bool,
    /// Whether a parameter is missing or wrong, so that a guess stands in for it.
    pub guessed: bool,
    pub register_file: Bytes,
    pub pset: Vec<&'a Name>,
    pub listed: FxHashSet<&'a Name>,
    pub constants: Constants,
    pub protocols: FxHashMap<&'a Name, Protocol<'a>>,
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
    pub name: &'a Name,
    pub body: Option<(&'a Located, &'a ast::Layer)>,
    pub registers: [Registers; 3],
    /// Whether an earlier layer names any of its heads as `next_header`.
    pub has_named_head: bool,
}

impl<'a> Spec<'a> {
    pub fn new(loaded: &'a Loaded, report: &mut Report<'a>) -> Self {
        let spec = Self {
            is_library: false,
            guessed: false,
            register_file: limits::REGISTER_FILE,
            pset: Vec::new(),
            listed: FxHashSet::default(),
            constants: Constants::default(),
            protocols: FxHashMap::default(),
            inputs: Registers::default(),
            layers: Vec::new(),
        };
        let mut resolver = Resolver { spec, loaded, report, constant_names: Vec::new() };
        resolver.constants();
        let [lreglen, creglen, pset, lset] = resolver.parameters();
        resolver.sizes(lreglen, creglen);
        resolver.layers(lset);
        resolver.protocols(pset);
        resolver.inputs();
        if !resolver.spec.guessed && !loaded.has_lost_names() {
            resolver.unnamed_heads();
        }
        resolver.spec
    }

    /// The place of the first layer that has instances.
    pub fn entry(&self) -> Option<usize> {
        self.layers
            .iter()
            .position(|layer| layer.body.is_some_and(|(_, body)| !body.instances.is_empty()))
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

struct Resolver<'a, 'r> {
    spec: Spec<'a>,
    loaded: &'a Loaded,
    report: &'r mut Report<'a>,
    constant_names: Vec<&'a Name>,
}

impl<'a> Resolver<'a, '_> {
    fn error(&mut self, at: &Located, code: Code, span: Span, message: String) {
        self.report.add(at, &Finding::new(code, span, message), &Hints::default());
    }

    /// Runs a checker that sees the constants so far, and reports what it finds in `at`.
    fn check<T>(&mut self, at: &Located, check: impl FnOnce(&mut Checker<'_>) -> T) -> T {
        let mut checker = Checker::new(&self.spec.constants);
        let checked = check(&mut checker);
        if !checker.findings.is_empty() && self.report.has_room() {
            let hints =
                Hints { values: std::mem::take(&mut self.constant_names), ..Hints::default() };
            checker.findings.iter().for_each(|finding| self.report.add(at, finding, &hints));
            self.constant_names = hints.values;
        }
        checked
    }

    fn items<T>(&self, pick: impl Fn(&'a Item) -> Option<T>) -> Vec<(&'a Located, T)> {
        self.loaded.declarations.iter().filter_map(|at| Some((at, pick(at.item())?))).collect()
    }

    /// Keeps the first declaration of each name.
    fn unique<T>(
        &mut self,
        what: &str,
        mut found: Vec<(&'a Located, T)>,
        name: fn(&T) -> &Ident,
    ) -> Vec<(&'a Located, T)> {
        let mut first: FxHashMap<Name, (&Located, Span)> = FxHashMap::default();
        found.retain(|(at, item)| {
            let Ident { name, span } = name(item);
            let (first_at, first_span) = *first.entry(name.clone()).or_insert((at, *span));
            let is_first = std::ptr::eq(first_at, *at) && first_span == *span;
            if !is_first && self.report.has_room() {
                let Place { file, line, .. } = first_at.place(first_span);
                let finding = Finding::new(
                    Code::Duplicate,
                    *span,
                    format!("the {what} `{name}` stands twice"),
                );
                self.report.add(
                    at,
                    &finding.help(format!("the first is at {file}:{line}")),
                    &Hints::default(),
                );
            }
            is_first
        });
        found
    }

    fn constants(&mut self) {
        let found = self.items(|item| {
            if let Item::Const(name, value) = item { Some((name, value)) } else { None }
        });
        self.constant_names = found.iter().map(|(_, (ident, _))| &ident.name).collect();
        for (at, (ident, value)) in self.unique("constant", found, |(name, _)| name) {
            let value = self.check(at, |checker| checker.constant(value));
            self.spec.constants.insert(ident.name.clone(), value);
        }
    }

    fn parameters(&mut self) -> [Option<&'a Located>; 4] {
        let mut found = [None; 4];
        let mut in_order = true;
        for (place, at) in self.loaded.declarations.iter().enumerate() {
            let Some(kind) = at.item().parameter() else { continue };
            let index = Kind::PARAMETERS.iter().take_while(|other| **other != kind).count();
            let due = found[index..].iter().all(Option::is_none)
                && place == found.iter().flatten().count();
            if !due && std::mem::take(&mut in_order) {
                let finding = Finding::new(
                    Code::Parameters,
                    Span::default(),
                    format!("`{}` is out of place", kind.text()),
                );
                let help = "a spec starts with `lreglen`, `creglen`, `pset` and `lset`, once each and in that order";
                self.report.add(at, &finding.help(help), &Hints::default());
            }
            found[index].get_or_insert(at);
        }
        let missing = Kind::PARAMETERS.iter().zip(&found).filter(|(_, at)| at.is_none());
        let missing: Vec<String> = missing.map(|(kind, _)| format!("`{}`", kind.text())).collect();
        self.spec.guessed = !missing.is_empty();
        self.spec.is_library = missing.len() == found.len();
        // A syntax error may have eaten a parameter.
        if let Some(last) = found.iter().flatten().last()
            && self.spec.guessed
            && !self.loaded.diagnostics.iter().any(Diagnostic::is_error)
        {
            let message = format!("the spec lacks {}", missing.join(" and "));
            self.report.push(Diagnostic::new(
                crate::Severity::Error,
                Code::Parameters,
                message,
                last.place(Span::default()),
            ));
        }
        found
    }

    fn sizes(&mut self, lreglen: Option<&'a Located>, creglen: Option<&'a Located>) {
        let [layer, cell] = [lreglen, creglen].map(|at| match at?.item() {
            Item::Size(_, size) => {
                Some((at?, size.span, self.check(at?, |c| c.count(size, "a size"))?))
            }
            _ => None,
        });
        match (layer, cell) {
            (_, Some((at, span, 0))) => {
                self.error(at, Code::Parameters, span, "`creglen` must be above 0".into())
            }
            (_, Some((at, span, size))) if Bytes(size) > limits::REGISTER_FILE => {
                self.error(
                    at,
                    Code::Limit,
                    span,
                    format!("`creglen` is above the limit of {}", limits::REGISTER_FILE),
                );
            }
            (Some((at, span, all)), Some((_, _, size))) => {
                self.spec.register_file = Bytes(size);
                if all != 3 * size {
                    self.error(
                        at,
                        Code::Parameters,
                        span,
                        format!("`lreglen` must be {}, three times `creglen`", 3 * size),
                    );
                }
                return;
            }
            _ => {}
        }
        self.spec.guessed = true;
    }

    /// The names that `pset` or `lset` lists, up to `limit`.
    fn set(&mut self, at: Option<&'a Located>, what: &str, limit: usize) -> Option<Vec<&'a Name>> {
        let Item::Set(_, names) = at?.item() else { return None };
        if let Some(extra) = names.get(limit) {
            self.error(
                at?,
                Code::Limit,
                extra.span,
                format!("there are more {what}s than the limit of {limit}"),
            );
            self.spec.guessed = true;
            return None;
        }
        let found = names.iter().filter_map(|name| Some((at?, name))).collect();
        Some(
            self.unique(what, found, |name| name)
                .into_iter()
                .map(|(_, ident)| &ident.name)
                .collect(),
        )
    }

    fn not_listed(&mut self, at: &Located, ident: &Ident, set: &str, listed: &[&Name]) {
        if !self.report.has_room() {
            return;
        }
        let help = match nearest(&ident.name, listed.iter().map(|name| name.as_str())) {
            Some(near) => format!("add it to `{set}`, or did you mean `{near}`?"),
            None => format!("add it to `{set}`"),
        };
        let message = format!("`{}` has a body, but is not in `{set}`", ident.name);
        self.report.add(
            at,
            &Finding::new(Code::NotListed, ident.span, message).help(help),
            &Hints::default(),
        );
    }

    fn layers(&mut self, lset: Option<&'a Located>) {
        let found =
            self.items(|item| if let Item::Layer(layer) = item { Some(&**layer) } else { None });
        let bodies = self.unique("layer", found, |layer| &layer.name);
        // Without the order nothing can be said about a layer's inputs.
        let Some(order) = self.set(lset, "layer", limits::LAYERS) else { return };
        let mut by_name: FxHashMap<_, _> =
            bodies.iter().map(|body| (&body.1.name.name, *body)).collect();
        for &name in &order {
            let body = by_name.remove(name);
            let mut registers: [Registers; 3] = Default::default();
            if let Some((at, body)) = body {
                let size = self.spec.register_file;
                self.check(at, |checker| {
                    for (file, declared) in registers.iter_mut().zip(&body.registers) {
                        declared
                            .iter()
                            .for_each(|register| checker.register(file, register, size, "creglen"));
                    }
                });
            }
            self.spec.layers.push(Layer { name, body, registers, has_named_head: false });
        }
        for (at, body) in
            bodies.into_iter().filter(|(_, body)| by_name.contains_key(&body.name.name))
        {
            self.not_listed(at, &body.name, "lset", &order);
        }
    }

    fn protocols(&mut self, pset: Option<&'a Located>) {
        let mut found = self
            .items(|item| if let Item::Protocol(protocol) = item { Some(protocol) } else { None });
        let pset = self.set(pset, "protocol", limits::PROTOCOLS).unwrap_or_else(|| {
            let bodies = found.iter().map(|(_, body)| &body.name.name);
            let layers = self.spec.layers.iter().filter_map(|layer| layer.body);
            let uses =
                found.iter().map(|(_, body)| &body.uses).chain(layers.map(|(_, body)| &body.uses));
            bodies.chain(uses.flat_map(|uses| &uses.headers)).collect()
        });
        self.spec.listed = pset.iter().copied().collect();
        found.retain(|(at, body)| {
            let listed = self.spec.listed.contains(&body.name.name);
            if !listed && at.file.is_root {
                self.not_listed(at, &body.name, "pset", &pset);
            }
            listed
        });
        self.spec.pset = pset;
        let lines = self
            .spec
            .layers
            .iter()
            .filter_map(|layer| layer.body)
            .flat_map(|(_, body)| &body.instances);
        let with_instance: FxHashSet<&Name> = lines.map(|line| &line.protocol.name).collect();
        for (at, body) in self.unique("protocol", found, |protocol| &protocol.name) {
            let name = &body.name.name;
            let layout = self.check(at, |c| {
                c.layout(body, at.declaration().broken, with_instance.contains(name))
            });
            let layout_digest = Digest::of(&crate::codec::encode(&layout));
            self.spec.protocols.insert(name, Protocol { at, body, layout, layout_digest });
        }
    }

    fn inputs(&mut self) {
        let found = self
            .items(|item| if let Item::Register(register) = item { Some(register) } else { None });
        let (mut inputs, size) = (Registers::default(), Bytes(3 * self.spec.register_file.0));
        for (at, register) in self.unique("register", found, |register| &register.name) {
            self.check(at, |checker| checker.register(&mut inputs, register, size, "lreglen"));
        }
        self.spec.inputs = inputs;
    }

    fn unnamed_heads(&mut self) {
        let mut named: FxHashSet<&Name> = FxHashSet::default();
        let entry = self.spec.entry();
        for (place, layer) in self.spec.layers.iter_mut().enumerate() {
            let Some((at, body)) = layer.body else { continue };
            let heads =
                (0..body.instances.len()).filter(|&line| body.is_head(line, Some(place) == entry));
            let heads: Vec<_> = heads.map(|line| &body.instances[line]).collect();
            for line in heads.iter().filter(|_| Some(place) != entry) {
                let protocol = &line.protocol.name;
                layer.has_named_head |= named.contains(protocol);
                if !named.contains(protocol) && self.spec.protocols.contains_key(protocol) {
                    let message = format!("no earlier layer names `{protocol}` as `next_header`");
                    let help = "if it lies behind another header of this layer, add `after` and that instance's name";
                    let finding =
                        Finding::new(Code::UnnamedHead, line.protocol.span, message).help(help);
                    self.report.add(at, &finding, &Hints::default());
                }
            }
            let protocols =
                heads.iter().filter_map(|line| self.spec.protocols.get(&line.protocol.name));
            named.extend(
                protocols
                    .flat_map(|protocol| &protocol.body.uses.headers)
                    .chain(&body.uses.headers),
            );
        }
    }
}
