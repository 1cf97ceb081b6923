//! Says what an expression stands for.

use p3_compiler::Code;
use p3_tables::Bits;

use super::places::Place;
use super::types::Type;
use super::values::{Value, wrapped};
use super::{Checker, Meaning};
use crate::machine::Operand;
use crate::source::{Checked, Spot};
use crate::syntax::ast::{Expression, ExpressionKind as Form};

impl<'a> Checker<'a> {
    pub(super) fn meaning(&mut self, expression: &'a Expression) -> Checked<Meaning<'a>> {
        let spot = expression.spot;
        self.count_step(spot)?;
        let value = match &expression.kind {
            Form::Name(name) => return self.named(name, spot),
            Form::Global(name) => return self.global(name, spot),
            Form::Specialised(generic, types) => {
                let generic = self.meaning(generic)?;
                return self.specialised(generic, types);
            }
            Form::Member(whole, member) => {
                let whole = self.meaning(whole)?;
                return self.member(whole, member, spot);
            }
            Form::Index(parts) => {
                let (whole, index) = (self.meaning(&parts[0])?, self.value(&parts[1])?);
                return self.element(whole, &index, spot);
            }
            Form::Slice(parts) | Form::SliceFrom(parts) => {
                return self.slice(parts, matches!(expression.kind, Form::SliceFrom(_)), spot);
            }
            Form::Call(callee, arguments) => {
                let nothing = || {
                    spot.fault(Code::Type, "this call gives no value, or its type is not stated")
                };
                return self.call(callee, arguments, spot)?.ok_or_else(nothing);
            }
            Form::Number(value, None) => Value::Int(value.clone()),
            &Form::Number(ref value, Some((width, is_signed))) => Value::one(
                Type::Bits { width, is_signed },
                Operand::Constant(wrapped(value, width), width),
            ),
            Form::Quoted => Value::Text,
            Form::Blank => Value::Blank,
            Form::List(items, has_rest) => {
                let items =
                    items.iter().map(|item| Ok((item.name.clone(), self.value(&item.value)?)));
                Value::List(items.collect::<Checked<_>>()?, *has_rest)
            }
            Form::Cast(to, inner) => {
                let (to, inner) = (self.resolve(to)?.known()?, self.value(inner)?);
                self.cast(inner, &to, spot)?
            }
            Form::Unary(sign, inner) => {
                let inner = self.value(inner)?;
                self.unary(sign, inner, spot)?
            }
            Form::Binary(sign @ ("&&" | "||"), sides) => {
                self.logical(*sign == "&&", sides, spot)?
            }
            Form::Binary(sign, sides) => {
                let sides = [self.value(&sides[0])?, self.value(&sides[1])?];
                self.binary(sign, sides, spot)?
            }
            Form::Choice(parts) => self.choice(parts, spot)?,
        };
        Ok(Meaning::Value(value))
    }

    pub(super) fn value(&mut self, expression: &'a Expression) -> Checked<Value> {
        let meaning = self.meaning(expression)?;
        self.value_of(meaning, expression.spot)
    }

    pub(super) fn value_of(&mut self, meaning: Meaning<'a>, spot: Spot) -> Checked<Value> {
        match meaning {
            Meaning::Value(value) => Ok(value),
            Meaning::Place(place) => {
                Ok(Value::Typed(place.of.clone().known()?, self.load(&place, spot)?))
            }
            _ => spot.fail(Code::Type, "this is not a value"),
        }
    }

    pub(super) fn place(&mut self, expression: &'a Expression) -> Checked<Place> {
        match self.meaning(expression)? {
            Meaning::Place(place) => Ok(Place::known(place)?),
            _ => expression.spot.fail(Code::NotWritable, "this cannot be written to"),
        }
    }

    /// The one operand of a value that must have the type `of`.
    pub(super) fn single(&mut self, expression: &'a Expression, of: &Type) -> Checked<Operand> {
        let value = self.value(expression)?;
        Ok(self.convert(value, of, expression.spot)?.remove(0))
    }

    fn slice(
        &mut self,
        [whole, first, second]: &'a [Expression; 3],
        has_width: bool,
        spot: Spot,
    ) -> Checked<Meaning<'a>> {
        let (whole, most) = (self.meaning(whole)?, p3_compiler::limits::VALUE.get());
        let [first, second] =
            [self.natural(first, most, "bits")?, self.natural(second, most, "bits")?]
                .map(|n| Bits(n as u32));
        let (low, end) =
            if has_width { (first, first + second) } else { (second, first + Bits(1)) };
        let fits = |of: &Type| match of.plain() {
            Type::Bits { width, .. } if low < end && end <= *width => Ok(()),
            _ => spot.fail(Code::SliceRange, format!("`{of}` has no such bits")),
        };
        if let Meaning::Place(place) = whole {
            return fits(&place.of).map(|()| Meaning::Place(place.slice(low, end - low)));
        }
        let mut value = self.value_of(whole, spot)?;
        if value.of().is_none() {
            value = self.cast(value, &Type::unsigned(end), spot)?;
        }
        let (of, operand) = value.number(spot)?;
        fits(&of)?;
        Ok(Meaning::Value(Value::one(
            Type::unsigned(end - low),
            self.bits_of(operand, low, end - low, spot)?,
        )))
    }

    /// `left && right` or `left || right`. The right side runs only if it is needed, as it may read the packet.
    fn logical(
        &mut self,
        is_and: bool,
        [left, right]: &'a [Expression; 2],
        spot: Spot,
    ) -> Checked<Value> {
        let first = self.single(left, &Type::Bool)?;
        let operand = match first.as_constant() {
            Some(value) if value.bit(0) == is_and => self.single(right, &Type::Bool)?,
            Some(_) => first,
            None => {
                let result = self.variable("", Type::Bool, spot)?;
                self.branch(&first, left.spot, |own, holds| {
                    let value = if holds == is_and {
                        own.single(right, &Type::Bool)?
                    } else {
                        Operand::flag(holds)
                    };
                    own.store(&result, &[value], spot)
                })?;
                Operand::Slot(result.at.base)
            }
        };
        Ok(Value::one(Type::Bool, operand))
    }

    fn choice(
        &mut self,
        [condition, then, otherwise]: &'a [Expression; 3],
        spot: Spot,
    ) -> Checked<Value> {
        let holds = self.single(condition, &Type::Bool)?;
        let sides = self.branch(&holds, condition.spot, |own, holds| {
            own.value(if holds { then } else { otherwise })
        })?;
        let sides = match sides {
            [Some(then), Some(otherwise)] => [then, otherwise],
            [then, otherwise] => return Ok(then.or(otherwise).unwrap_or(Value::Blank)),
        };
        let of = sides.iter().find_map(Value::of).cloned();
        let either = Value::Either(holds, sides.into());
        of.map_or(Ok(either.clone()), |of| self.given_type(either, &of, spot))
    }
}

impl Place {
    fn known(self) -> Checked<Self> {
        self.of.clone().known().map(|_| self)
    }
}
