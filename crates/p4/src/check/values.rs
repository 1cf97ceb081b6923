//! Values, and how one that has no type yet gets the type that it is used as.

use num_bigint::{BigInt, BigUint};
use num_integer::Integer;
use num_traits::{One, Signed, ToPrimitive};
use p3_compiler::Code;
use p3_tables::Bits;

use super::Checker;
use super::types::{Record, Type};
use crate::machine::{Operand, Operation};
use crate::source::{Checked, Spot};
use crate::syntax::ast::{self, Expression, Ident, RecordKind};

#[derive(Clone)]
pub(super) enum Value {
    /// With an operand for each slot of the type.
    Typed(Type, Vec<Operand>),
    Int(BigInt),
    Text,
    /// `{1, 2}` or `{a = 1, b = 2}`, and whether what it leaves out is 0.
    List(Vec<(Option<Ident>, Value)>, bool),
    /// `{#}` or `...`: all zeros.
    Blank,
    /// The first if the condition holds, and else the second. Neither has a type.
    Either(Operand, Box<[Value; 2]>),
}

impl Value {
    pub fn one(of: Type, operand: Operand) -> Self {
        Self::Typed(of, vec![operand])
    }

    pub fn flag(is_set: bool) -> Self {
        Self::one(Type::Bool, Operand::flag(is_set))
    }

    pub fn of(&self) -> Option<&Type> {
        if let Self::Typed(of, _) = self { Some(of) } else { None }
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Typed(of, _) => format!("`{of}`"),
            Self::Int(_) | Self::Either(..) => "a number of no width".to_owned(),
            Self::Text => "a string".to_owned(),
            Self::List(..) | Self::Blank => "a list".to_owned(),
        }
    }

    /// Its type and its operand, if it is a `bit<…>` or an `int<…>`.
    pub fn number(&self, spot: Spot) -> Checked<(Type, Operand)> {
        match self {
            Self::Typed(of, parts) if matches!(of.plain(), Type::Bits { .. }) => {
                Ok((of.plain().clone(), parts[0].clone()))
            }
            _ => spot.fail(
                Code::Type,
                format!("expected a number with a width, found {}", self.describe()),
            ),
        }
    }

    /// The number that it is, if that is known now.
    pub fn as_integer(&self) -> Option<BigInt> {
        match self {
            Self::Int(value) => Some(value.clone()),
            Self::Typed(of, parts) => {
                let (width, value) = (of.width()?, BigInt::from(parts[0].as_constant()?.clone()));
                let is_negative = of.is_signed() && width.0 > 0 && value.bit((width.0 - 1).into());
                Some(if is_negative { value - (BigInt::one() << width.0) } else { value })
            }
            _ => None,
        }
    }
}

/// The low `width` bits of `value`, in two's complement.
pub(super) fn wrapped(value: &BigInt, width: Bits) -> BigUint {
    value.mod_floor(&(BigInt::one() << width.0)).into_parts().1
}

impl<'a> Checker<'a> {
    /// The value of a `const`.
    pub(super) fn constant(
        &mut self,
        of: &'a ast::Type,
        written: &'a Expression,
    ) -> Checked<Value> {
        let (of, value) = (self.resolve(of)?.known()?, self.value(written)?);
        match self.given_type(value, &of, written.spot)? {
            Value::Typed(_, parts) if parts.iter().any(|part| part.as_constant().is_none()) => {
                not_constant(written.spot)
            }
            value => Ok(value),
        }
    }

    /// A constant from 0 to `most`. `what` is the plural of what it counts.
    pub(super) fn natural(
        &mut self,
        written: &'a Expression,
        most: usize,
        what: &str,
    ) -> Checked<usize> {
        let Some(value) = self.value(written)?.as_integer() else {
            return not_constant(written.spot);
        };
        if value.is_negative() {
            return written.spot.fail(Code::DoesNotFit, "this must not be negative");
        }
        let value = value.to_usize().unwrap_or(usize::MAX);
        written.spot.at_most(value, most, what).map(|()| value)
    }

    /// `value` as one of the type `to`, which may also be `int` or `string`.
    pub(super) fn given_type(&mut self, value: Value, to: &Type, spot: Spot) -> Checked<Value> {
        match to {
            Type::Int => value.as_integer().map(Value::Int).map_or_else(|| not_constant(spot), Ok),
            Type::Text | Type::Unknown(_) => Ok(value),
            _ => Ok(Value::Typed(to.clone(), self.convert(value, to, spot)?)),
        }
    }

    /// What `value` puts in each slot of the type `to`, with no cast.
    pub(super) fn convert(&mut self, value: Value, to: &Type, spot: Spot) -> Checked<Vec<Operand>> {
        match (value, to.plain()) {
            (Value::Typed(of, parts), _) if of.is_like(to) => Ok(parts),
            (Value::Typed(of, parts), Type::Record(record))
                if record.kind == RecordKind::Header
                    && of.as_record(RecordKind::Struct).is_some() =>
            {
                let fields = Type::tuple(record.fields.iter().map(|field| field.of.clone()));
                let parts = self.convert(Value::Typed(of, parts), &fields, spot)?;
                Ok([Operand::flag(true)].into_iter().chain(parts).collect())
            }
            (Value::Int(value), Type::Bits { width, .. }) => {
                Ok(vec![Operand::Constant(wrapped(&value, *width), *width)])
            }
            (Value::Blank, _) => Ok(zeros(to)),
            (Value::Either(condition, sides), _) => {
                let [then, otherwise] = sides.map(|side| self.convert(side, to, spot));
                self.choose(condition, [then?, otherwise?], spot)
            }
            (Value::List(items, has_rest), Type::Record(record))
                if record.kind != RecordKind::Union =>
            {
                self.fill_record(record, items, has_rest, spot)
            }
            (Value::List(items, has_rest), Type::Stack(element, size))
                if items.len() == *size || has_rest && items.len() < *size =>
            {
                let mut parts = vec![Operand::number(items.len(), super::types::COUNT)];
                for item in items
                    .into_iter()
                    .map(|item| item.1)
                    .chain(std::iter::repeat(Value::Blank))
                    .take(*size)
                {
                    parts.extend(self.convert(item, element, spot)?);
                }
                Ok(parts)
            }
            (value, _) => spot.fail(
                Code::Type,
                format!("expected `{}`, found {}", to.clone().known()?, value.describe()),
            ),
        }
    }

    fn fill_record(
        &mut self,
        record: &Record,
        items: Vec<(Option<Ident>, Value)>,
        has_rest: bool,
        spot: Spot,
    ) -> Checked<Vec<Operand>> {
        let miscounted = || {
            spot.fault(Code::Type, format!("`{}` has {} fields", record.name, record.fields.len()))
        };
        let mut values: Vec<Option<Value>> =
            vec![has_rest.then_some(Value::Blank); record.fields.len()];
        for (place, (name, value)) in items.into_iter().enumerate() {
            let named = name.map(|name| record.field(&name)).transpose()?;
            let named =
                named.and_then(|field| record.fields.iter().position(|own| own.name == field.name));
            *values.get_mut(named.unwrap_or(place)).ok_or_else(miscounted)? = Some(value);
        }
        let mut parts =
            Vec::from_iter((record.kind == RecordKind::Header).then(|| Operand::flag(true)));
        for (field, value) in record.fields.iter().zip(values) {
            parts.extend(self.convert(value.ok_or_else(miscounted)?, &field.of, spot)?);
        }
        Ok(parts)
    }

    /// `(to) value`.
    pub(super) fn cast(&mut self, value: Value, to: &Type, spot: Spot) -> Checked<Value> {
        let is_number = |of: &Type| matches!(of.plain(), Type::Bits { .. } | Type::Bool);
        let operand = match (&value, to.width().filter(|_| is_number(to))) {
            (Value::Int(value), Some(width)) => Operand::Constant(wrapped(value, width), width),
            (Value::Typed(of, parts), Some(width)) if is_number(of) => {
                self.resize(parts[0].clone(), of.is_signed(), width, spot)?
            }
            // `(int) x` of a value that varies is taken as `x`, as its use then gives it a width again.
            (Value::Typed(..), None) if matches!(to, Type::Int) && value.as_integer().is_none() => {
                return Ok(value);
            }
            _ => return self.given_type(value, to, spot),
        };
        Ok(Value::one(to.clone(), operand))
    }

    pub(super) fn resize(
        &mut self,
        operand: Operand,
        is_signed: bool,
        width: Bits,
        spot: Spot,
    ) -> Checked<Operand> {
        if self.machine.width(&operand) == width {
            return Ok(operand);
        }
        let operation = if is_signed { Operation::ExtendSign } else { Operation::Resize };
        self.compute(operation, [operand, Operand::flag(false)], width, spot)
    }
}

pub(super) fn zeros(of: &Type) -> Vec<Operand> {
    of.leaves().iter().map(|leaf| Operand::zero(leaf.of.width().unwrap_or_default())).collect()
}

pub(super) fn not_constant<T>(spot: Spot) -> Checked<T> {
    spot.fail(Code::NotConstant, "this must be known when the program is compiled")
}
