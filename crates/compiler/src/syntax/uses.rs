//! The names that a declaration takes from outside itself. A layer's cache key is made of what
//! these names mean.

use std::collections::BTreeSet;

use super::ast::{
    BitRange, Expr, ExprKind, Layer, Name, Protocol, Statement, StatementKind, Target,
};

#[derive(Debug, Default)]
pub(crate) struct Uses {
    /// In statements: the previous layer's registers, or constants.
    pub values: BTreeSet<Name>,
    /// In the ranges of registers, where only constants count.
    pub constants: BTreeSet<Name>,
    /// As `next_header`.
    pub headers: BTreeSet<Name>,
}

impl Uses {
    pub fn of_expr(expr: &Expr) -> Self {
        let mut uses = Self::default();
        uses.expr(expr);
        uses
    }

    pub fn of_protocol(protocol: &Protocol) -> Self {
        let mut uses = Self::default();
        uses.statements(&protocol.statements);
        for (field, _) in &protocol.fields {
            uses.values.remove(&field.name);
        }
        uses
    }

    pub fn of_layer(layer: &Layer) -> Self {
        let mut uses = Self::default();
        layer.registers.iter().flatten().for_each(|register| uses.range(&register.bits));
        uses.constants = std::mem::take(&mut uses.values);
        for (statements, registers) in layer.cells.iter().zip(&layer.registers) {
            let mut cell = Self::default();
            cell.statements(statements);
            let instances = layer.instances.iter().flat_map(|line| &line.names);
            for own in registers.iter().map(|register| &register.name).chain(instances) {
                cell.values.remove(&own.name);
            }
            uses.values.append(&mut cell.values);
            uses.headers.append(&mut cell.headers);
        }
        uses
    }

    fn statements(&mut self, statements: &[Statement]) {
        for statement in statements {
            match &statement.kind {
                StatementKind::If(arms) => {
                    for arm in arms {
                        arm.condition.iter().for_each(|condition| self.expr(condition));
                        self.statements(&arm.body);
                    }
                }
                StatementKind::NextHeader(header) => drop(self.headers.insert(header.name.clone())),
                StatementKind::Length(value) | StatementKind::Bypass(value) => self.expr(value),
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
            ExprKind::Field(inner, _) | ExprKind::Prefix(_, inner) => self.expr(inner),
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
