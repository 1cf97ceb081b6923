//! Checks binary operators.

use num_traits::{Signed, Zero};
use p3_tables::Bits;

use super::number::Number;
use super::{Checker, Typed, show};
use crate::Code;
use crate::syntax::ast::Span;
use crate::syntax::lexer::Kind;
use crate::typed::{Arithmetic, Comparator, Comparison, Condition};

impl Checker<'_> {
    pub(super) fn binary(
        &mut self,
        operator: Kind,
        (left, left_span): (Typed, Span),
        (right, right_span): (Typed, Span),
    ) -> Option<Typed> {
        if matches!(operator, Kind::OrOr | Kind::AndAnd) {
            let left = self.as_condition(left, left_span);
            let right = self.as_condition(right, right_span);
            return Some(Typed::Bool(logical(operator == Kind::AndAnd, left?, right?)));
        }
        let span = left_span.to(right_span);
        if matches!((operator, &right), (Kind::And | Kind::Or, Typed::Bool(_))) {
            // Whether that accidental comparison holds is beside the point.
            self.findings
                .pop_if(|last| last.code == Code::FixedComparison && last.site.span == right_span);
            let sign = operator.text();
            let help = format!(
                "`==` binds tighter than `{sign}`: write `(x {sign} m) == c`, or `{sign}{sign}`"
            );
            return self.advise(Code::Type, right_span, "expected a number, found a Bool", help);
        }
        let (left, right) = (self.as_number(left, left_span), self.as_number(right, right_span));
        let (left, right) = (left?, right?);
        let number = match operator {
            Kind::Equal => return self.compare(left, Comparator::Equal, right, span),
            Kind::Unequal | Kind::BangEqual => {
                return self.compare(left, Comparator::Unequal, right, span);
            }
            Kind::Less => return self.compare(left, Comparator::Less, right, span),
            Kind::LessEqual => return self.compare(left, Comparator::LessOrEqual, right, span),
            Kind::Greater => return self.compare(left, Comparator::Greater, right, span),
            Kind::GreaterEqual => {
                return self.compare(left, Comparator::GreaterOrEqual, right, span);
            }
            Kind::Plus => self.arithmetic(left, Arithmetic::Add, right, span),
            Kind::Minus => self.arithmetic(left, Arithmetic::Subtract, right, span),
            Kind::Star => self.arithmetic(left, Arithmetic::Multiply, right, span),
            Kind::Slash => self.arithmetic(left, Arithmetic::Divide, right, span),
            Kind::Percent => self.arithmetic(left, Arithmetic::Remainder, right, span),
            Kind::And | Kind::Or | Kind::Xor => self.bitwise(operator, left, right, span),
            Kind::Join => {
                let widths = (
                    self.width_of(&left, Bits(8), left_span),
                    self.width_of(&right, Bits(8), right_span),
                );
                let (high, low) = (widths.0?, widths.1?);
                self.within_limit((high + low).0.into(), span).map(|()| left.join(right, low))
            }
            Kind::Bits | Kind::Hexes => {
                let count = u64::from(self.as_count(&right, right_span, "a width")?);
                self.resize(left, if operator == Kind::Hexes { 4 * count } else { count }, span)
            }
            _ => {
                let by = Bits(self.as_count(&right, right_span, "a shift")?);
                self.shift(operator, left, by, span)
            }
        };
        number.map(Typed::Number)
    }

    fn compare(
        &mut self,
        left: Number,
        operator: Comparator,
        right: Number,
        span: Span,
    ) -> Option<Typed> {
        let decided = left.decides(operator, &right);
        if let Some(holds) = decided
            && self.within.is_some()
            // What is fixed for one call's arguments need not be for another's.
            && !self.calls.is_open()
        {
            let message = if holds {
                "this comparison always holds"
            } else {
                "this comparison can never hold"
            };
            let mut warning = self.finding(Code::FixedComparison, span, message);
            let (constant, other) =
                if right.as_constant().is_some() { (&right, &left) } else { (&left, &right) };
            if other.as_constant().is_none() {
                warning = warning.help(match other.width {
                    Some(width) if constant.min.bits() > width.0.into() => {
                        format!(
                            "the constant needs {} bits, and the other side has {width}",
                            constant.min.bits()
                        )
                    }
                    _ => format!(
                        "one side is always from {} to {}",
                        show(&other.min),
                        show(&other.max)
                    ),
                });
            }
            self.findings.push(warning);
        }
        Some(Typed::Bool(match (left.as_constant(), right.as_constant(), decided) {
            (Some(_), Some(_), Some(holds)) => Condition::Constant(holds),
            _ => {
                let (site, left, right) = (self.site(span), left.value, right.value);
                Condition::Compare(Box::new(Comparison { site, left, operator, right }))
            }
        }))
    }

    fn arithmetic(
        &mut self,
        left: Number,
        operator: Arithmetic,
        right: Number,
        span: Span,
    ) -> Option<Number> {
        let divides = matches!(operator, Arithmetic::Divide | Arithmetic::Remainder);
        if divides && right.as_constant().is_some_and(Zero::is_zero) {
            return self.error(Code::Arithmetic, span, "this divides by zero");
        }
        self.within_limit(left.magnitude().max(right.magnitude()), span)?;
        self.checked_int(left.arithmetic(operator, right), span)
    }

    fn bitwise(
        &mut self,
        operator: Kind,
        left: Number,
        right: Number,
        span: Span,
    ) -> Option<Number> {
        let sign = operator.text();
        // The side whose width counts goes first.
        let swap = left.as_constant().is_some()
            && (right.as_constant().is_none() || right.width > left.width);
        let (number, mask) = if swap { (right, left) } else { (left, right) };
        let Some(constant) = mask.as_constant() else {
            return self.error(
                Code::NotConstant,
                span,
                format!("one side of `{sign}` must be constant"),
            );
        };
        self.within_limit(number.magnitude().max(mask.magnitude()), span)?;
        let fits = match number.width {
            Some(width) => mask.fits(width),
            None => number.as_constant().is_some() || !constant.is_negative(),
        };
        if !fits {
            let room = number
                .width
                .map_or("a mask".to_owned(), |width| format!("the other side's {width} bits"));
            return self.error(
                Code::DoesNotFit,
                span,
                format!("{} does not fit {room}", show(constant)),
            );
        }
        match (operator, number.as_constant()) {
            (Kind::And, _) => Some(number.and(constant)),
            (Kind::Or, _) => Some(number.or(constant)),
            (_, Some(value)) => Some(Number::constant(value ^ constant, number.width)),
            (_, None) => self.error(Code::NotConstant, span, "`^` works on constants only"),
        }
    }

    fn resize(&mut self, mut number: Number, width: u64, span: Span) -> Option<Number> {
        self.within_limit(width, span)?;
        let width = Bits(width as u32);
        if width.0 == 0 {
            return self.error(Code::DoesNotFit, span, "a bit string has at least 1 bit");
        }
        if !number.fits(width) {
            let worst = show(if number.min.is_negative() { &number.min } else { &number.max });
            let help = format!("take a slice to drop bits on purpose: `(…)[{}:0]`", width.0 - 1);
            return self.advise(
                Code::DoesNotFit,
                span,
                format!("this may be {worst}, which does not fit {width} bits"),
                help,
            );
        }
        number.width = Some(width);
        Some(number)
    }

    fn shift(&mut self, operator: Kind, number: Number, by: Bits, span: Span) -> Option<Number> {
        if operator == Kind::ShiftRight {
            return Some(number.shift_right(by));
        }
        if self.in_length && number.reads_packet {
            let help = format!(
                "write `* {}`",
                1_u32.checked_shl(by.0).map_or("…".into(), |n| n.to_string())
            );
            let message =
                "`<<` keeps a field's width, so it would drop the top bits of this length";
            return self.advise(Code::BadLength, span, message, help);
        }
        match number.width {
            Some(width) => self.within_limit(width.0.into(), span).map(|()| number.shift_left(by)),
            None => {
                // Any longer shift of a constant but 0 overflows as well.
                let by = if number.as_constant().is_some() { by.min(Bits(300)) } else { by };
                self.within_limit(by.0.into(), span)?;
                self.checked_int(number.shift_left(by), span)
            }
        }
    }
}

/// `left && right` if `all`, else `left || right`. A chain stays one flat list.
fn logical(all: bool, left: Condition, right: Condition) -> Condition {
    let mut parts = match (all, left, &right) {
        (_, Condition::Constant(a), &Condition::Constant(b)) => {
            return Condition::Constant(if all { a && b } else { a || b });
        }
        (true, Condition::All(parts), _) | (false, Condition::Any(parts), _) => parts,
        (_, other, _) => vec![other],
    };
    parts.push(right);
    if all { Condition::All(parts) } else { Condition::Any(parts) }
}
