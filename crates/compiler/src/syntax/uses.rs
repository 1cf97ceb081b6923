//! The names that some statements use. A layer's cache key is made of what
//! these names mean.

use std::collections::BTreeSet;

use super::ast::{
    BitRange, Expr, ExprKind, Extent, Name, Register, Statement, StatementKind, Target,
};

/// The word before the dot in `previous.left`.
pub(crate) const PREVIOUS: &str = "previous";

#[derive(Clone, Debug, Default)]
pub(crate) struct Uses {
    /// Names that stand alone: fields, registers, instances, constants or parameters.
    pub values: BTreeSet<Name>,
    /// After `previous.`.
    pub previous: BTreeSet<Name>,
    /// As `next_header`.
    pub headers: BTreeSet<Name>,
    /// Each definition that is called, with those of the arguments that are a plain name.
    pub calls: BTreeSet<(Name, Vec<Option<Name>>)>,
    /// Whether a statement sets `length`.
    pub sets_length: bool,
    /// Whether a statement sets `end`, or rejects.
    pub judges: bool,
}

impl Uses {
    pub fn of_expr(expr: &Expr) -> Self {
        let mut uses = Self::default();
        uses.expr(expr);
        uses
    }

    pub fn of_statements(statements: &[Statement]) -> Self {
        let mut uses = Self::default();
        uses.statements(statements);
        uses
    }

    pub fn of_registers<'a>(registers: impl IntoIterator<Item = &'a Register>) -> Self {
        let mut uses = Self::default();
        for register in registers {
            match &register.extent {
                Extent::Range(range) => uses.range(range),
                Extent::Width(width) => uses.expr(width),
            }
        }
        uses
    }

    fn statements(&mut self, statements: &[Statement]) {
        statements.iter().for_each(|statement| self.statement(&statement.kind));
    }

    fn statement(&mut self, kind: &StatementKind) {
        match kind {
            StatementKind::If(arms) => {
                for arm in arms {
                    arm.condition.iter().for_each(|condition| self.expr(condition));
                    self.statements(&arm.body);
                }
            }
            StatementKind::Match(subject, cases) => {
                self.expr(subject);
                for case in cases {
                    for label in &case.labels {
                        [&label.first]
                            .into_iter()
                            .chain(&label.last)
                            .for_each(|end| self.expr(end));
                    }
                    self.statements(&case.body);
                }
            }
            StatementKind::Call(definition, arguments) => {
                arguments.iter().for_each(|argument| self.expr(argument));
                let names = arguments.iter().map(|argument| match &argument.kind {
                    ExprKind::Name(name) => Some(name.clone()),
                    _ => None,
                });
                self.calls.insert((definition.name.clone(), names.collect()));
            }
            StatementKind::NextHeader(header) => drop(self.headers.insert(header.name.clone())),
            StatementKind::Reject(_) => self.judges = true,
            StatementKind::End(value) => {
                self.judges = true;
                self.expr(value);
            }
            StatementKind::Length(value) => {
                self.sets_length = true;
                self.expr(value);
            }
            StatementKind::Bypass(value) => self.expr(value),
            StatementKind::Set(target, value) => {
                self.target(target);
                self.expr(value);
            }
            StatementKind::Mov(targets, value) => {
                targets.iter().for_each(|target| self.target(target));
                self.expr(value);
            }
            StatementKind::Compare(_, target, sides) => {
                self.target(target);
                sides.iter().for_each(|side| self.expr(side));
            }
        }
    }

    fn target(&mut self, target: &Target) {
        self.values.insert(target.register.name.clone());
        target.slices.iter().for_each(|range| self.range(range));
    }

    fn range(&mut self, range: &BitRange) {
        [&range.high].into_iter().chain(&range.low).for_each(|bound| self.expr(bound));
    }

    fn expr(&mut self, expr: &Expr) {
        match &expr.kind {
            ExprKind::Name(name) => drop(self.values.insert(name.clone())),
            ExprKind::Length(instance) | ExprKind::Present(instance) => {
                self.values.insert(instance.name.clone());
            }
            ExprKind::Field(inner, field) => {
                if matches!(&inner.kind, ExprKind::Name(name) if name == PREVIOUS) {
                    self.previous.insert(field.name.clone());
                }
                self.expr(inner);
            }
            ExprKind::Prefix(_, inner) => self.expr(inner),
            ExprKind::Slice(inner, range) => {
                self.expr(inner);
                self.range(range);
            }
            ExprKind::Chain(first, rest) => {
                self.expr(first);
                rest.iter().for_each(|(_, operand)| self.expr(operand));
            }
            ExprKind::Integer(_) | ExprKind::BitString(..) | ExprKind::Broken => {}
        }
    }
}
