//! P4's operators, in terms of the machine's few unsigned ones.

use num_bigint::{BigInt, BigUint};
use num_traits::{One, Signed, ToPrimitive, Zero};
use p3_compiler::{Code, limits};
use p3_tables::Bits;

use super::Checker;
use super::types::{COUNT, Role, Type};
use super::values::Value;
use crate::machine::{Exit, Instruction, Operand, Operation, ones};
use crate::source::{Checked, Spot};

const PLAIN: [(&str, Operation); 8] = [
    ("+", Operation::Add),
    ("-", Operation::Subtract),
    ("*", Operation::Multiply),
    ("/", Operation::Divide),
    ("%", Operation::Remainder),
    ("&", Operation::And),
    ("|", Operation::Or),
    ("^", Operation::Xor),
];

impl Checker<'_> {
    pub(super) fn unary(&mut self, sign: &str, value: Value, spot: Spot) -> Checked<Value> {
        match sign {
            "!" => {
                let operand = self.convert(value, &Type::Bool, spot)?.remove(0);
                self.not(operand, spot).map(|operand| Value::one(Type::Bool, operand))
            }
            "~" => self.binary("^", [value, Value::Int(-BigInt::one())], spot),
            _ => self.binary(sign, [Value::Int(BigInt::ZERO), value], spot),
        }
    }

    fn not(&mut self, flag: Operand, spot: Spot) -> Checked<Operand> {
        self.compute(Operation::Equal, [flag, Operand::flag(false)], Bits(1), spot)
    }

    pub(super) fn binary(
        &mut self,
        sign: &str,
        [left, right]: [Value; 2],
        spot: Spot,
    ) -> Checked<Value> {
        match (sign, &left, &right) {
            ("++", Value::Text, Value::Text) => return Ok(Value::Text),
            ("++", ..) => return self.join([left, right], spot),
            ("<<" | ">>", ..) => return self.shift(sign == "<<", [left, right], spot),
            ("/" | "%", ..) if right.as_integer().is_some_and(|divisor| divisor.is_zero()) => {
                return spot.fail(Code::Arithmetic, "this divides by zero");
            }
            (_, Value::Int(left), Value::Int(right)) => return integers(sign, left, right, spot),
            _ => {}
        }
        let untyped = || spot.fault(Code::Type, format!("neither side of `{sign}` has a type"));
        let of = left.of().or(right.of()).ok_or_else(untyped)?.plain().clone();
        let [mut left, mut right] =
            [self.convert(left, &of, spot)?, self.convert(right, &of, spot)?];
        if matches!(sign, "==" | "!=") {
            let equal = self.equal(&of, left, right, spot)?;
            return Ok(Value::one(
                Type::Bool,
                if sign == "==" { equal } else { self.not(equal, spot)? },
            ));
        }
        let (Type::Bits { width, is_signed }, Some(left), Some(right)) =
            (&of, left.pop(), right.pop())
        else {
            return spot.fail(Code::Type, format!("`{of}` has no `{sign}`"));
        };
        let result = match PLAIN.iter().find(|(own, _)| *own == sign) {
            Some(("/" | "%", _)) if *is_signed => {
                return spot.fail(Code::Type, format!("`{of}` has no `{sign}`"));
            }
            Some(&(_, operation)) => self.compute(operation, [left, right], *width, spot)?,
            None if sign.starts_with('|') => {
                self.saturating(sign == "|+|", *is_signed, [left, right], spot)?
            }
            None => {
                let sides = if matches!(sign, "<" | ">=") { [left, right] } else { [right, left] };
                let less = self.less(*is_signed, sides, spot)?;
                return Ok(Value::one(
                    Type::Bool,
                    if sign.ends_with('=') { self.not(less, spot)? } else { less },
                ));
            }
        };
        Ok(Value::one(of, result))
    }

    /// Signed numbers stand in the order of the unsigned ones that they are with the top bit flipped.
    fn less(&mut self, is_signed: bool, mut sides: [Operand; 2], spot: Spot) -> Checked<Operand> {
        let width = self.machine.width(&sides[0]);
        for side in sides.iter_mut().filter(|_| is_signed) {
            let top = Operand::Constant((BigUint::one() << width.0) >> 1, width);
            *side = self.compute(Operation::Xor, [side.clone(), top], width, spot)?;
        }
        self.compute(Operation::Less, sides, Bits(1), spot)
    }

    /// Works with two more bits, in which nothing wraps, and then holds the result to the type's range.
    fn saturating(
        &mut self,
        is_sum: bool,
        is_signed: bool,
        [left, right]: [Operand; 2],
        spot: Spot,
    ) -> Checked<Operand> {
        let width = self.machine.width(&left);
        let wide = width + Bits(2);
        let sides =
            [self.resize(left, is_signed, wide, spot)?, self.resize(right, is_signed, wide, spot)?];
        let exact = self.compute(
            if is_sum { Operation::Add } else { Operation::Subtract },
            sides,
            wide,
            spot,
        )?;
        let most = ones(width) >> u8::from(is_signed);
        let least = if is_signed { ones(wide) - &most } else { BigUint::ZERO };
        let [least, most] = [least, most].map(|bound| Operand::Constant(bound, wide));
        let is_above = self.less(true, [most.clone(), exact.clone()], spot)?;
        let is_below = self.less(true, [exact.clone(), least.clone()], spot)?;
        let held = self.choose(is_above, [vec![most], vec![exact]], spot)?;
        let held = self.choose(is_below, [vec![least], held], spot)?.remove(0);
        self.resize(held, false, width, spot)
    }

    /// Compares slot by slot, and a wide slot in pieces that tables can compare.
    fn equal(
        &mut self,
        of: &Type,
        left: Vec<Operand>,
        right: Vec<Operand>,
        spot: Spot,
    ) -> Checked<Operand> {
        let (word, mut pairs) = (p3_tables::limits::WORD, Vec::new());
        for (leaf, (left, right)) in of.leaves().into_iter().zip(left.into_iter().zip(right)) {
            let width = self.machine.width(&left);
            match leaf.of {
                Type::Varbit(_) => {
                    return spot.fail(Code::NoTable, "tables cannot compare a `varbit`");
                }
                _ if leaf.role == Role::NextIndex => {}
                _ if width <= word || left.as_constant().or(right.as_constant()).is_some() => {
                    pairs.push([left, right])
                }
                _ => {
                    for low in (0..width.0).step_by(word.get()).map(Bits) {
                        let [left, right] = [&left, &right].map(|side| {
                            self.bits_of(side.clone(), low, word.min(width - low), spot)
                        });
                        pairs.push([left?, right?]);
                    }
                }
            }
        }
        if pairs.iter().flatten().all(|side| side.as_constant().is_some()) {
            return Ok(Operand::flag(pairs.iter().all(|[left, right]| left == right)));
        }
        let (result, after) = (self.temporary(Bits(1)), self.machine.add_block());
        for sides in pairs {
            let (from, next) =
                (self.compute(Operation::Equal, sides, Bits(1), spot)?, self.machine.add_block());
            self.emit(Instruction::Store { to: result.into(), from: from.clone() });
            self.leave(Exit::branch(from, [next, after], spot), next);
        }
        self.leave(Exit::Goto(after), after);
        Ok(Operand::Slot(result))
    }

    fn join(&mut self, [left, right]: [Value; 2], spot: Spot) -> Checked<Value> {
        let ((of, left), (_, right)) = (left.number(spot)?, right.number(spot)?);
        let width = self.machine.width(&left) + self.machine.width(&right);
        let joined = self.compute(Operation::Join, [left, right], width, spot)?;
        Ok(Value::one(Type::Bits { width, is_signed: of.is_signed() }, joined))
    }

    fn shift(&mut self, is_left: bool, [value, by]: [Value; 2], spot: Spot) -> Checked<Value> {
        let known = by.as_integer();
        if known.as_ref().is_some_and(Signed::is_negative) {
            return spot.fail(Code::Arithmetic, "this shifts by a negative amount");
        }
        let known = known.map(|by| by.to_u32().unwrap_or(u32::MAX));
        if let (Value::Int(value), Some(by)) = (&value, known) {
            let grown = value.bits() as usize + if is_left { by as usize } else { 0 };
            spot.at_most(grown, limits::VALUE.get(), "bits")?;
            return Ok(Value::Int(if is_left { value << by } else { value >> by }));
        }
        let (of, mut operand) = value.number(spot)?;
        let width = self.machine.width(&operand);
        let mut by = known
            .map_or_else(|| by.number(spot).map(|by| by.1), |by| Ok(Operand::number(by, COUNT)))?;
        if of.is_signed() && !is_left {
            // Shift in copies of the sign. More than the width makes no difference.
            let room = self.machine.width(&by).max(COUNT);
            let (most, wide) =
                (Operand::number(width.0, room), self.resize(by, false, room, spot)?);
            let is_far = self.less(false, [most.clone(), wide.clone()], spot)?;
            by = self.choose(is_far, [vec![most], vec![wide]], spot)?.remove(0);
            operand = self.resize(operand, true, width + width, spot)?;
        }
        let operation = if is_left { Operation::ShiftLeft } else { Operation::ShiftRight };
        Ok(Value::one(of, self.compute(operation, [operand, by], width, spot)?))
    }
}

fn integers(sign: &str, left: &BigInt, right: &BigInt, spot: Spot) -> Checked<Value> {
    spot.at_most((left.bits() + right.bits()) as usize, limits::VALUE.get(), "bits")?;
    Ok(match sign {
        "+" => Value::Int(left + right),
        "-" => Value::Int(left - right),
        "*" => Value::Int(left * right),
        "/" => Value::Int(left / right),
        "%" => Value::Int(left % right),
        "&" => Value::Int(left & right),
        "|" => Value::Int(left | right),
        "^" => Value::Int(left ^ right),
        "==" => Value::flag(left == right),
        "!=" => Value::flag(left != right),
        "<" => Value::flag(left < right),
        "<=" => Value::flag(left <= right),
        ">" => Value::flag(left > right),
        ">=" => Value::flag(left >= right),
        _ => return spot.fail(Code::Type, format!("`{sign}` needs a side with a width")),
    })
}
