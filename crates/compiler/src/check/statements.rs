//! Checks statements.

use num_bigint::BigInt;
use p3_tables::Bytes;
use p3_tables::model::{Bypass, Cell, Target};

use super::expressions::Meaning;
use super::number::Number;
use super::{Checker, show};
use crate::Code;
use crate::finding::{Finding, Namespace, Site};
use crate::syntax::ast::{self, Expr, Ident, Span, StatementKind};
use crate::typed::{Action, Arm, Condition, Statement};

impl<'a> Checker<'a> {
    pub(super) fn statements(&mut self, statements: &'a [ast::Statement]) -> Vec<Statement> {
        let mut checked = Vec::with_capacity(statements.len());
        for statement in statements {
            self.failed |=
                self.counted(|checker| checker.statement(statement, &mut checked)).is_none();
        }
        checked
    }

    /// Adds what `statement` stands for to `checked`.
    fn statement(
        &mut self,
        statement: &'a ast::Statement,
        checked: &mut Vec<Statement>,
    ) -> Option<()> {
        let span = statement.span;
        let action = match &statement.kind {
            StatementKind::Call(name, arguments) => {
                return self.call(name, arguments).map(|called| checked.extend(called));
            }
            StatementKind::If(arms) => all(arms, |arm| self.arm(arm)).map(Action::If),
            StatementKind::Match(subject, cases) => self.cases(subject, cases).map(Action::If),
            StatementKind::NextHeader(header) => {
                self.only_in_cell_a("set `next_header`", span)?;
                self.named(header, &Self::next_header)
            }
            StatementKind::Reject(reason) => {
                self.only_in_cell_a("`reject`", span)?;
                self.named(reason, &|_, reason| Some(Action::Reject(reason.name.clone())))
            }
            StatementKind::End(value) => {
                self.only_in_cell_a("set `end`", span)?;
                self.bytes(value).map(|number| Action::End(number.value))
            }
            StatementKind::Length(value) => {
                self.only_in_cell_a("set `length`", span)?;
                self.length(value)
            }
            StatementKind::Bypass(value) => {
                self.only_in_cell_a("set `bypass`", span)?;
                let choice = self.count(value, "`bypass`")? as usize;
                let bypass = [Bypass::None, Bypass::Next, Bypass::All].get(choice).copied();
                bypass.map(Action::Bypass).or_else(|| {
                    let help = "0 goes on, 1 skips the next layer, 2 stops";
                    self.advise(Code::DoesNotFit, value.span, "`bypass` is 0, 1 or 2", help)
                })
            }
            StatementKind::Set(target, value) => self.set(target, value),
            StatementKind::Mov(targets, value) => self.mov(targets, value),
            StatementKind::Compare(relation, target, sides) => {
                let (target, left, right) =
                    (self.target(target), self.number(&sides[0]), self.number(&sides[1]));
                Some(Action::Compare(*relation, target?, Box::new([left?.value, right?.value])))
            }
        };
        checked.push(Statement { site: self.site(span), action: action? });
        Some(())
    }

    fn arm(&mut self, arm: &'a ast::Arm) -> Option<Arm> {
        let condition =
            arm.condition.as_ref().map_or(Some(Condition::Constant(true)), |c| self.condition(c));
        let body = self.statements(&arm.body);
        Some(Arm { site: self.site(arm.span), condition: condition?, body })
    }

    fn only_in_cell_a(&mut self, deed: &str, span: Span) -> Option<()> {
        match self.within?.cell {
            Cell::A => Some(()),
            cell => {
                let message = format!("cell {} cannot {deed}", cell.name());
                self.advise(Code::WrongCell, span, message, "move this to `cellA`")
            }
        }
    }

    fn next_header(&mut self, header: &Ident) -> Option<Action> {
        if self.within?.layer.headers.contains(&header.name) {
            return Some(Action::NextHeader(header.name.clone()));
        }
        self.report(unknown_protocol(header, self.site(header.span), self.within?.layer.has_pset))
    }

    /// A number of bytes, for `length` or `end`.
    fn bytes(&mut self, expr: &Expr) -> Option<Number> {
        self.in_length = true;
        let number = self.number(expr);
        self.in_length = false;
        number
    }

    fn length(&mut self, expr: &Expr) -> Option<Action> {
        let (number, within) = (self.bytes(expr)?, self.within?);
        let Some(head) = within.head else { return Some(Action::LayerLength(number.value)) };
        let layout = within.layer.layout(head);
        match number.as_constant() {
            Some(length) if !layout.broken && *length < layout.size.0.into() => {
                self.report(too_short(length, layout.size, self.site(expr.span)))
            }
            // The layout took a name for a constant, but here a register hides that constant.
            None if layout.length.is_some() => {
                let message = "a register here hides a constant that this `length` uses elsewhere";
                self.advise(Code::Duplicate, expr.span, message, "rename one of them")
            }
            _ => Some(Action::HeadLength(number.value)),
        }
    }

    fn set(&mut self, target: &ast::Target, expr: &Expr) -> Option<Action> {
        let (target, number) = (self.target(target), self.number(expr)?);
        let Some(value) = number.as_constant() else {
            return self.advise(
                Code::NotConstant,
                expr.span,
                "`set` takes a constant",
                "`mov` copies other values",
            );
        };
        let target = target?;
        if !number.fits(target.width) {
            let message =
                format!("{} does not fit the target's {} bits", show(value), target.width);
            return self.error(Code::DoesNotFit, expr.span, message);
        }
        Some(Action::Write(vec![target], number.value))
    }

    fn mov(&mut self, targets: &[ast::Target], expr: &Expr) -> Option<Action> {
        let (targets, number) = (all(targets, |target| self.target(target)), self.number(expr)?);
        if number.width.is_none() && number.as_constant().is_some() {
            return self.advise(
                Code::Type,
                expr.span,
                "`mov` takes a bit string, not an Int",
                "write `set`",
            );
        }
        let targets = targets?;
        let room = targets.iter().map(|target| target.width).reduce(|sum, width| sum + width)?;
        let width = self.width_of(&number, room, expr.span)?;
        if room != width {
            let help = match width < room {
                true => format!("widen it: `(…) bits {room}`"),
                false => format!("take a slice: `(…)[{}:0]`", room.0 - 1),
            };
            let message = format!("this has {width} bits, and the target has {room}");
            return self.advise(Code::WidthMismatch, expr.span, message, help);
        }
        Some(Action::Write(targets, number.value))
    }

    fn target(&mut self, target: &ast::Target) -> Option<Target> {
        let whole = self.named(&target.register, &Self::own_register);
        let slices = all(&target.slices, |range| Some((self.bit_range(range)?, range.span)));
        slices?.into_iter().try_fold(whole?, |whole, (part, span)| {
            self.within_width(part, whole.width, span)?;
            Some(Target { offset: whole.offset + part.offset, width: part.width })
        })
    }

    fn own_register(&mut self, Ident { name, span }: &Ident) -> Option<Target> {
        let what = match self.meaning(name, *span, "register")? {
            Meaning::Own(whole) => return Some(whole),
            Meaning::Field(..) => "a field",
            Meaning::Instance(_) => "an instance",
            Meaning::Previous(_) => "an input of this layer",
            Meaning::Constant(_) => "a constant",
        };
        let help = "a cell writes only the registers in its own `…Registers` block";
        self.advise(
            Code::NotWritable,
            *span,
            format!("`{name}` is {what}, and cannot be written"),
            help,
        )
    }
}

/// Checks every item, even after one has failed.
pub(super) fn all<'t, T, U>(
    items: &'t [T],
    check: impl FnMut(&'t T) -> Option<U>,
) -> Option<Vec<U>> {
    let checked: Vec<U> = items.iter().filter_map(check).collect();
    (checked.len() == items.len()).then_some(checked)
}

pub(super) fn unknown_protocol(protocol: &Ident, site: Site, has_pset: bool) -> Finding {
    let name = &protocol.name;
    let message = if has_pset {
        format!("`{name}` is not in `pset`")
    } else {
        format!("unknown protocol `{name}`")
    };
    Finding::new(Code::UnknownProtocol, site, message).unknown(
        &protocol.name,
        [],
        Namespace::Protocols,
    )
}

pub(super) fn too_short(length: &BigInt, size: Bytes, site: Site) -> Finding {
    let message =
        format!("a length of {} is below the protocol's fixed size of {size} bytes", show(length));
    Finding::new(Code::BadLength, site, message)
}
