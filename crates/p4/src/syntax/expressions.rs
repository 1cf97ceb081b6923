//! Reads expressions.

use num_bigint::BigInt;
use p3_compiler::Code;
use p3_tables::Bits;

use super::Cursor;
use super::ast::{Argument, Expression, ExpressionKind as Form, Type, TypeKind};
use crate::limits;
use crate::preprocess::{Kind, Token};
use crate::source::{Checked, Spot};

/// From the loosest. Unlike C's, the bitwise ones bind tighter than comparisons.
const OPERATORS: [&[&str]; 10] = [
    &["||"],
    &["&&"],
    &["==", "!="],
    &["<", "<=", ">", ">="],
    &["|"],
    &["^"],
    &["&"],
    &["<<", ">>"],
    &["+", "-", "++", "|+|", "|-|"],
    &["*", "/", "%"],
];
/// The first level with no `>`, which would close `bit<…>`.
const ADDITIVE: usize = 8;

impl Cursor<'_> {
    fn made(&self, start: Spot, kind: Form) -> Expression {
        Expression { spot: self.since(start), kind }
    }

    pub(super) fn expression(&mut self) -> Checked<Expression> {
        self.nested(|own| {
            let condition = own.binary(0)?;
            if !own.eat("?") {
                return Ok(condition);
            }
            let then = own.expression()?;
            own.expect(":")?;
            let otherwise = own.expression()?;
            Ok(own.made(condition.spot, Form::Choice([condition, then, otherwise].into())))
        })
    }

    /// What stands within `bit<…>`.
    pub(super) fn width(&mut self) -> Checked<Expression> {
        self.binary(ADDITIVE)
    }

    fn binary(&mut self, level: usize) -> Checked<Expression> {
        let Some(signs) = OPERATORS.get(level) else { return self.unary() };
        let (mut left, mut chain) = (self.binary(level + 1)?, 0);
        while let Some(sign) = self.eat_operator(signs) {
            chain += 1;
            left.spot.at_most(chain, limits::CHAIN, "operators in a row")?;
            let right = self.binary(level + 1)?;
            left = self.made(left.spot, Form::Binary(sign, [left, right].into()));
        }
        Ok(left)
    }

    fn unary(&mut self) -> Checked<Expression> {
        let start = self.spot();
        let kind = if let Some(sign) = self.eat_operator(&["!", "~", "-", "+"]) {
            Form::Unary(sign, self.nested(Self::unary)?.into())
        } else if let Some(to) = self.is_at_cast().then(|| self.attempt(Self::cast)).flatten() {
            Form::Cast(to, self.nested(Self::unary)?.into())
        } else {
            return self.postfix();
        };
        Ok(self.made(start, kind))
    }

    fn is_at_cast(&self) -> bool {
        self.peek(0) == "(" && self.kind(1) == Some(Kind::Word)
    }

    /// `(type)`, if what follows can only be its operand.
    fn cast(&mut self) -> Checked<Type> {
        self.at += 1;
        // A name with an index is far more often a value, and trying both would take exponential time.
        if self.peek(1) == "[" && (self.peek(3), self.peek(4)) != ("]", ")") {
            return Err(self.expected("a type"));
        }
        let to = self.type_name()?;
        self.expect(")")?;
        let is_surely_a_type = match &to.kind {
            TypeKind::Named(name, _) => name == "int" || self.types.contains(name),
            TypeKind::Bits { .. } | TypeKind::Varbit(_) => true,
            TypeKind::Stack(..) => false,
        };
        let has_operand = match self.peek(0) {
            "(" | "{" | "{#}" | "~" | "!" | "..." => true,
            "-" | "+" | "." => is_surely_a_type,
            _ => self.kind(0).is_some_and(|kind| kind != Kind::Sign),
        };
        if has_operand { Ok(to) } else { Err(self.expected("a value")) }
    }

    fn postfix(&mut self) -> Checked<Expression> {
        let mut inner = self.primary()?;
        for chain in 0.. {
            let start = inner.spot;
            start.at_most(chain, limits::CHAIN, "members and calls in a row")?;
            let kind = if self.eat(".") {
                Form::Member(inner.into(), self.ident()?)
            } else if self.eat("(") {
                Form::Call(inner.into(), self.list(")", Self::argument)?)
            } else if self.eat("[") {
                let first = self.expression()?;
                let kind = match self.eat_operator(&[":", "+:"]) {
                    Some(":") => Form::Slice([inner, first, self.expression()?].into()),
                    Some(_) => Form::SliceFrom([inner, first, self.expression()?].into()),
                    None => Form::Index([inner, first].into()),
                };
                self.expect("]").map(|()| kind)?
            } else if let Some(types) =
                (self.peek(0) == "<").then(|| self.attempt(Self::type_arguments)).flatten()
            {
                Form::Specialised(inner.into(), types)
            } else {
                break;
            };
            inner = self.made(start, kind);
        }
        Ok(inner)
    }

    /// `<types>`, if a call or a member follows. Otherwise the `<` is a comparison.
    fn type_arguments(&mut self) -> Checked<Vec<Type>> {
        self.at += 1;
        let types = self.list(">", Self::type_name)?;
        if matches!(self.peek(0), "(" | ".") { Ok(types) } else { Err(self.expected("`(`")) }
    }

    pub(super) fn argument(&mut self) -> Checked<Argument> {
        let name = (self.peek(1) == "=").then(|| self.ident()).transpose()?;
        self.at += usize::from(name.is_some());
        Ok(Argument { name, value: self.expression()? })
    }

    fn primary(&mut self) -> Checked<Expression> {
        let start = self.spot();
        let kind = if let Some(token) = self.eat_kind(Kind::Number) {
            number(token)?
        } else if let Some(token) = self.eat_kind(Kind::Word) {
            Form::Name(token.text.clone())
        } else if self.eat_kind(Kind::Quoted).is_some() {
            Form::Quoted
        } else if self.eat(".") {
            Form::Global(self.ident()?.name)
        } else if self.eat("{#}") || self.eat("...") {
            Form::Blank
        } else if self.eat("{") {
            let mut items = self.list("}", Self::argument)?;
            let has_dots = self.tokens[..self.at - 1]
                .iter()
                .rfind(|it| !it.is(","))
                .is_some_and(|it| it.is("..."));
            let rest = items.pop_if(|last| has_dots && last.name.is_none());
            Form::List(items, rest.is_some())
        } else if self.eat("(") {
            let inner = self.expression()?;
            self.expect(")").map(|()| inner.kind)?
        } else {
            return Err(self.expected("a value"));
        };
        Ok(self.made(start, kind))
    }
}

/// Reads `10`, `0x0800`, `16w0x800` or `8s0b101`.
fn number(token: &Token) -> Checked<Form> {
    let most = p3_compiler::limits::VALUE;
    token.spot.at_most(token.text.len(), most.get(), "digits")?;
    let (text, mut width) = (token.text.replace('_', "").to_ascii_lowercase(), None);
    let mut digits = text.as_str();
    let malformed =
        || token.spot.fault(Code::BadWord, format!("`{:.40}` is not a number", token.text));
    if let Some((bits, rest)) = text.split_once(['w', 's']) {
        let bits: u32 = bits.parse().map_err(|_| malformed())?;
        token.spot.at_most(bits as usize, most.get(), "bits")?;
        (digits, width) = (rest, Some((Bits(bits), text.contains('s'))));
    }
    let radixes = [("0x", 16), ("0b", 2), ("0o", 8), ("0d", 10), ("", 10)];
    let read =
        radixes.into_iter().find_map(|(prefix, radix)| Some((digits.strip_prefix(prefix)?, radix)));
    let value = read.and_then(|(digits, radix)| BigInt::parse_bytes(digits.as_bytes(), radix));
    Ok(Form::Number(value.ok_or_else(malformed)?, width))
}
