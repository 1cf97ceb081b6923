//! Fills in a [`Spec`] from its declarations. This has what all the steps share, and the short ones.

use p3_tables::Bytes;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Spec;
use crate::check::Checker;
use crate::declared::Registers;
use crate::finding::{Finding, nearest};
use crate::load::{Loaded, Located};
use crate::report::{Hints, Report};
use crate::syntax::ast::{Ident, Item, Name, Span};
use crate::{Code, Place};

pub(super) struct Resolver<'a, 'r> {
    pub spec: Spec<'a>,
    pub loaded: &'a Loaded,
    pub report: &'r mut Report<'a>,
    constant_names: Vec<&'a Name>,
}

impl<'a, 'r> Resolver<'a, 'r> {
    pub fn new(spec: Spec<'a>, loaded: &'a Loaded, report: &'r mut Report<'a>) -> Self {
        Self { spec, loaded, report, constant_names: Vec::new() }
    }

    pub fn add(&mut self, at: &Located, finding: Finding) {
        self.report.add(at, &finding, &Hints::default());
    }

    pub fn error(&mut self, at: &Located, code: Code, span: Span, message: String) {
        self.add(at, Finding::new(code, span, message));
    }

    /// Runs a checker that sees the constants so far, and reports what it finds in `at`.
    pub fn check<T>(&mut self, at: &Located, check: impl FnOnce(&mut Checker<'_>) -> T) -> T {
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

    pub fn items<T>(&self, pick: impl Fn(&'a Item) -> Option<T>) -> Vec<(&'a Located, T)> {
        self.loaded.declarations.iter().filter_map(|at| Some((at, pick(at.item())?))).collect()
    }

    /// Keeps one declaration of each name. The spec's own hides a library's, so that a library can
    /// grow without breaking a spec. Any other repeat is an error.
    pub fn unique<T>(
        &mut self,
        what: &str,
        mut found: Vec<(&'a Located, T)>,
        name: fn(&T) -> &Ident,
    ) -> Vec<(&'a Located, T)> {
        let own = found.iter().filter(|(at, _)| at.file.is_root);
        let own: FxHashSet<Name> = own.map(|(_, item)| name(item).name.clone()).collect();
        found.retain(|(at, item)| at.file.is_root || !own.contains(&name(item).name));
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

    pub fn constants(&mut self) {
        let found = self.items(|item| {
            if let Item::Const(name, value) = item { Some((name, value)) } else { None }
        });
        self.constant_names = found.iter().map(|(_, (ident, _))| &ident.name).collect();
        for (at, (ident, value)) in self.unique("constant", found, |(name, _)| name) {
            let value = self.check(at, |checker| checker.constant(value));
            self.spec.constants.insert(ident.name.clone(), value);
        }
    }

    /// Reports a body that `set` omits.
    pub fn not_listed(&mut self, at: &Located, ident: &Ident, set: &str, listed: &[&Name]) {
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

    pub fn definitions(&mut self) {
        let found =
            self.items(|item| if let Item::Definition(body) = item { Some(body) } else { None });
        for (at, body) in self.unique("definition", found, |body| &body.name) {
            self.unique(
                "parameter",
                body.parameters.iter().map(|name| (at, name)).collect(),
                |name| name,
            );
            self.spec.definitions.insert(at, body);
        }
    }

    pub fn inputs(&mut self) {
        let found = self
            .items(|item| if let Item::Register(register) = item { Some(register) } else { None });
        let (mut inputs, size) = (Registers::default(), Bytes(3 * self.spec.register_file.0));
        for (at, register) in self.unique("register", found, |register| &register.name) {
            self.check(at, |checker| checker.register(&mut inputs, register, size, "lreglen"));
        }
        self.spec.inputs = inputs;
    }
}
