//! Checks names, atoms and slices. Binary operators are in [`operators`](super::operators).

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive};
use p3_tables::Bits;
use p3_tables::model::{Cell, Target};

use super::number::{Number, ones};
use super::{Checker, Typed, show};
use crate::declared::Constant;
use crate::finding::Namespace;
use crate::syntax::ast::{BitRange, Expr, ExprKind, Ident, Name, Span};
use crate::syntax::lexer::Kind;
use crate::syntax::uses::PREVIOUS;
use crate::typed::{Atom, Condition, InstanceId};
use crate::{Code, limits};

/// What a name stands for.
pub(super) enum Meaning<'a> {
    Field(InstanceId, Target),
    Own(Target),
    Instance(InstanceId),
    Previous(Target),
    Constant(&'a Constant),
}

impl<'a> Checker<'a> {
    /// The inner `None` is a name whose declaration has an error.
    fn find(&self, name: &Name) -> Option<Option<Meaning<'a>>> {
        if let Some(within) = self.within {
            let layer = within.layer;
            if let Some(head) = within.head
                && let Some(bits) = layer.layout(head).fields.get(name)
            {
                return Some(bits.map(|bits| Meaning::Field(head, bits)));
            }
            if let Some(bits) = layer.registers[within.cell.index()].get(name) {
                return Some(bits.map(Meaning::Own));
            }
            if let Some(id) = layer.instance_ids.get(name) {
                return Some(id.map(Meaning::Instance));
            }
            if let Some(bits) = layer.previous.get(name) {
                return Some(bits.map(Meaning::Previous));
            }
        }
        self.constants.get(name).map(|constant| constant.as_ref().map(Meaning::Constant))
    }

    /// Looks `name` up. `what` says what was wanted, should it be unknown.
    pub(super) fn meaning(&mut self, name: &Name, span: Span, what: &str) -> Option<Meaning<'a>> {
        if let Some(found) = self.find(name) {
            return found;
        }
        self.has_room()?;
        let mut finding = self.finding(Code::UnknownName, span, format!("unknown {what} `{name}`"));
        let mut near: Vec<&Name> = Vec::new();
        if let Some(within) = self.within {
            let layer = within.layer;
            near.extend(
                layer.registers[within.cell.index()].keys().chain(layer.instance_ids.keys()),
            );
            near.extend(within.head.iter().flat_map(|&head| layer.layout(head).fields.keys()));
            let has_field = |id: &InstanceId| layer.layout(*id).fields.contains_key(name);
            if let Some(cell) =
                Cell::ALL.iter().find(|c| layer.registers[c.index()].contains_key(name))
            {
                let cell = cell.name();
                let help =
                    format!("`{name}` belongs to cell {cell}, and cells cannot see each other");
                return self.report(finding.help(help));
            } else if let Some(id) =
                (0..layer.instances.len() as u32).map(InstanceId).find(has_field)
            {
                finding =
                    finding.help(format!("did you mean `{}.{name}`?", layer.instance(id).name));
            }
        }
        self.report(finding.unknown(name, near, Namespace::Values))
    }

    fn instance(&mut self, ident: &Ident) -> Option<InstanceId> {
        self.named(ident, &|checker, Ident { name, span }| match checker
            .meaning(name, *span, "instance")?
        {
            Meaning::Instance(id) => Some(id),
            _ => checker.error(Code::Type, *span, format!("`{name}` is not an instance")),
        })
    }

    pub(super) fn expr(&mut self, expr: &Expr) -> Option<Typed> {
        self.counted(|checker| checker.operand(expr))
    }

    fn operand(&mut self, expr: &Expr) -> Option<Typed> {
        let number = match &expr.kind {
            ExprKind::Integer(value) => Number::constant((*value).into(), None),
            ExprKind::BitString(value, width) => Number::constant(value.clone(), Some(*width)),
            ExprKind::Name(name) => return self.name(name, expr.span),
            ExprKind::Present(instance) => {
                let id = self.instance(instance)?;
                return Some(Typed::Bool(Condition::Present(id)));
            }
            ExprKind::Length(instance) => self.length_of(instance)?,
            ExprKind::Field(instance, field) => self.field(instance, field)?,
            ExprKind::Slice(inner, range) => {
                let (whole, bits) = (self.number(inner), self.bit_range(range));
                let (whole, bits) = (whole?, bits?);
                // An Int has every bit, in two's complement.
                self.within_width(bits, whole.width.unwrap_or(limits::VALUE), range.span)?;
                self.within_limit(bits.width.0.into(), expr.span)?;
                whole.slice(bits.offset, bits.width)
            }
            ExprKind::Prefix(operator, inner) => return self.prefix(*operator, inner, expr.span),
            ExprKind::Chain(first, rest) => {
                let mut left = (self.expr(first), first.span);
                for (operator, right) in rest {
                    let checked = left.0.zip(self.expr(right));
                    let value = checked
                        .and_then(|(l, r)| self.binary(*operator, (l, left.1), (r, right.span)));
                    left = (value, left.1.to(right.span));
                }
                return left.0;
            }
            ExprKind::Broken => return None,
        };
        Some(Typed::Number(number))
    }

    fn name(&mut self, name: &Name, span: Span) -> Option<Typed> {
        if let Some(argument) = self.argument(name, Self::expr) {
            return argument;
        }
        let what = if self.within.is_some() { "name" } else { "constant" };
        Some(Typed::Number(match self.meaning(name, span, what)? {
            Meaning::Field(instance, Target { offset, width }) => {
                Number::input(Atom::Field { instance, offset, width }, width)
            }
            Meaning::Own(bits) => Number::input(Atom::Own(bits), bits.width),
            Meaning::Previous(bits) => Number::input(Atom::Previous(bits), bits.width),
            Meaning::Constant(Constant::Number(value, width)) => {
                Number::constant(value.clone(), *width)
            }
            Meaning::Constant(Constant::Bool(holds)) => {
                return Some(Typed::Bool(Condition::Constant(*holds)));
            }
            Meaning::Instance(_) => {
                let help = format!("write `{name}.FIELD`, `length({name})` or `present({name})`");
                return self.advise(
                    Code::Type,
                    span,
                    format!("the instance `{name}` is not a value"),
                    help,
                );
            }
        }))
    }

    fn length_of(&mut self, instance: &Ident) -> Option<Number> {
        let id = self.instance(instance)?;
        let layer = self.within?.layer;
        let layout = layer.layout(id);
        let (min, max) = match layout.length {
            _ if layout.broken => return None,
            // Inside a protocol, its own `length` statements may not have run yet.
            Some(length) if self.within?.head.is_none() => (length.0.into(), length.0.into()),
            // A length that is too short stops the parse only after the cells have run.
            _ => (i32::MIN.into(), i32::MAX.into()),
        };
        Some(Number::between(Atom::Length(id), min, max))
    }

    fn field(&mut self, instance: &Expr, field: &Ident) -> Option<Number> {
        let ExprKind::Name(name) = &instance.kind else {
            return self.error(Code::Type, instance.span, "only an instance has fields");
        };
        let is_taken = self.argument(name, |_, _| ()).is_some()
            || matches!(self.find(name), Some(Some(Meaning::Instance(_)) | None));
        if name == PREVIOUS && self.within.is_some() && !is_taken {
            return self.previous(field);
        }
        let instance = self.instance(&Ident { name: name.clone(), span: instance.span })?;
        let layer = self.within?.layer;
        let fields = &layer.layout(instance).fields;
        if let Some(bits) = fields.get(&field.name) {
            let Target { offset, width } = (*bits)?;
            return Some(Number::input(Atom::Field { instance, offset, width }, width));
        }
        self.has_room()?;
        let message = format!(
            "protocol `{}` has no field `{}`",
            layer.instance(instance).protocol,
            field.name
        );
        let finding = self.finding(Code::UnknownField, field.span, message);
        self.report(finding.unknown(&field.name, fields.keys(), Namespace::Nowhere))
    }

    /// `previous.name`. The first copy of a repeated layer follows some other layer, so a register
    /// that only this layer has reads as 0.
    fn previous(&mut self, Ident { name, span }: &Ident) -> Option<Number> {
        let layer = self.within?.layer;
        if let Some(bits) = layer.previous.get(name) {
            return bits.map(|bits| Number::input(Atom::Previous(bits), bits.width));
        }
        if let Some(own) = layer.registers.iter().find_map(|file| file.get(name)) {
            return own.map(|bits| Number::unwritten(bits.width));
        }
        self.has_room()?;
        let message = format!("the previous layer has no register `{name}`");
        let finding = self.finding(Code::UnknownName, *span, message);
        let own = layer.registers.iter().flat_map(|file| file.keys());
        self.report(finding.unknown(name, own, Namespace::Values))
    }

    fn prefix(&mut self, operator: Kind, inner: &Expr, span: Span) -> Option<Typed> {
        if operator == Kind::Not {
            return Some(Typed::Bool(match self.condition(inner)? {
                Condition::Constant(holds) => Condition::Constant(!holds),
                other => Condition::Not(Box::new(other)),
            }));
        }
        let mut number = self.number(inner)?;
        if operator == Kind::Int {
            number.width = None;
            return self.checked_int(number, span).map(Typed::Number);
        }
        let Some(value) = number.as_constant() else {
            return self.error(Code::NotConstant, span, "`~` works on constants only");
        };
        let flipped = number.width.map_or_else(|| !value, |width| value ^ ones(width));
        Some(Typed::Number(Number::constant(flipped, number.width)))
    }

    /// Refuses a constant Int that overflows, and any Int too wide to work with.
    pub(super) fn checked_int(&mut self, number: Number, span: Span) -> Option<Number> {
        if let Some(value) = number.as_constant().filter(|value| value.to_i32().is_none()) {
            return self.error(
                Code::Arithmetic,
                span,
                format!("{} overflows an Int's 32 bits", show(value)),
            );
        }
        self.within_limit(number.magnitude(), span).map(|()| number)
    }

    pub(super) fn within_limit(&mut self, bits: u64, span: Span) -> Option<()> {
        if bits <= limits::VALUE.0.into() {
            return Some(());
        }
        self.error(
            Code::Limit,
            span,
            format!("this value is wider than the limit of {} bits", limits::VALUE),
        )
    }

    pub(super) fn within_width(&mut self, bits: Target, width: Bits, span: Span) -> Option<()> {
        if bits.end() <= width {
            return Some(());
        }
        let message = format!("bit {} lies outside a value of {width} bits", bits.end().0 - 1);
        self.advise(Code::SliceRange, span, message, format!("its bits are [{}:0]", width.0 - 1))
    }

    pub(super) fn as_number(&mut self, typed: Typed, span: Span) -> Option<Number> {
        match typed {
            Typed::Number(number) => Some(number),
            Typed::Bool(_) => self.error(Code::Type, span, "expected a number, found a Bool"),
        }
    }

    pub(super) fn as_condition(&mut self, typed: Typed, span: Span) -> Option<Condition> {
        match typed {
            Typed::Bool(condition) => Some(condition),
            Typed::Number(_) => {
                let help = "compare it, in brackets if `not` goes before: `(x != 0)`";
                self.advise(Code::Type, span, "expected a Bool, found a number", help)
            }
        }
    }

    /// The width of a bit string. For an Int, the help says how to make one of `wanted` bits.
    pub(super) fn width_of(&mut self, number: &Number, wanted: Bits, span: Span) -> Option<Bits> {
        number.width.or_else(|| {
            let help = if number.fits(wanted) {
                format!("an Int has no width; give it one: `(…) bits {wanted}`")
            } else {
                format!("an Int has no width; take its low bits: `(…)[{}:0]`", wanted.0 - 1)
            };
            self.advise(Code::Type, span, "expected a bit string, found an Int", help)
        })
    }

    pub(super) fn number(&mut self, expr: &Expr) -> Option<Number> {
        self.expr(expr).and_then(|typed| self.as_number(typed, expr.span))
    }

    pub(super) fn condition(&mut self, expr: &Expr) -> Option<Condition> {
        self.expr(expr).and_then(|typed| self.as_condition(typed, expr.span))
    }

    /// A constant from 0 to the largest Int.
    pub(super) fn as_count(&mut self, number: &Number, span: Span, what: &str) -> Option<u32> {
        let Some(value) = number.as_constant() else {
            return self.error(Code::NotConstant, span, format!("{what} must be constant"));
        };
        value.to_i32().and_then(|count| count.to_u32()).or_else(|| {
            let fault = if value.is_negative() { "negative" } else { "above 2147483647" };
            self.error(Code::DoesNotFit, span, format!("{what} cannot be {fault}"))
        })
    }

    pub fn count(&mut self, expr: &Expr, what: &str) -> Option<u32> {
        self.number(expr).and_then(|number| self.as_count(&number, expr.span, what))
    }

    pub fn bit_range(&mut self, range: &BitRange) -> Option<Target> {
        let high = self.count(&range.high, "a bit's number");
        let low = range.low.as_ref().map_or(high, |low| self.count(low, "a bit's number"));
        let (high, low) = (high?, low?);
        if low > high {
            let help = format!("write `[{low}:{high}]`");
            return self.advise(Code::SliceRange, range.span, "the higher bit goes first", help);
        }
        Some(Target { offset: Bits(low), width: Bits(high - low + 1) })
    }

    /// The value of an expression where only constants can be seen.
    pub fn constant(&mut self, expr: &Expr) -> Option<Constant> {
        match self.expr(expr)? {
            Typed::Bool(Condition::Constant(holds)) => Some(Constant::Bool(holds)),
            Typed::Number(n) => Some(Constant::Number(BigInt::clone(n.as_constant()?), n.width)),
            Typed::Bool(_) => None,
        }
    }
}
