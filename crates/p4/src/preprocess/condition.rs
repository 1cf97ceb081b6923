//! Works out the condition of an `#if`. Unlike P4's expressions, it has C's order of operators, and a
//! name that is no macro counts as 0.

use p3_compiler::Code;

use super::{Kind, Token, macro_name};
use crate::source::{Checked, Name, Spot};
use crate::syntax::Cursor;

/// From the loosest.
const OPERATORS: [&[&str]; 10] = [
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", "<=", ">", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];

/// `tokens`, with each `defined NAME` and `defined(NAME)` replaced by 1 or 0.
pub(super) fn without_defined(
    mut tokens: &[Token],
    is_defined: impl Fn(&Name) -> bool,
) -> Checked<Vec<Token>> {
    let mut plain = Vec::new();
    while let Some(token) = tokens.split_off_first() {
        if !token.is("defined") {
            plain.push(token.clone());
            continue;
        }
        let is_bracketed = matches!(tokens, [open, _, close, ..] if open.is("(") && close.is(")"));
        let name = macro_name(&tokens[usize::from(is_bracketed)..], token.spot)?;
        let text = if is_defined(&name.text) { "1" } else { "0" }.into();
        plain.push(Token { kind: Kind::Number, text, ..token.clone() });
        tokens = &tokens[if is_bracketed { 3 } else { 1 }..];
    }
    Ok(plain)
}

/// Whether the condition holds. Its macros have been expanded, and its directive is at `spot`.
pub(super) fn holds(tokens: &[Token], spot: Spot) -> Checked<bool> {
    let mut cursor = Cursor::new(tokens, spot);
    let value = choice(&mut cursor)?;
    cursor.expect_end()?;
    let value = value.ok_or_else(|| {
        spot.fault(Code::Arithmetic, "this condition overflows or divides by zero")
    })?;
    Ok(value != 0)
}

/// `None` stands for a failed operation, which is no error on the side of `&&` that is not needed.
type Number = Option<i128>;

fn choice(cursor: &mut Cursor<'_>) -> Checked<Number> {
    cursor.nested(|cursor| {
        let condition = binary(cursor, 0)?;
        if !cursor.eat("?") {
            return Ok(condition);
        }
        let then = choice(cursor)?;
        cursor.expect(":")?;
        let otherwise = choice(cursor)?;
        Ok(condition.and_then(|condition| if condition != 0 { then } else { otherwise }))
    })
}

fn binary(cursor: &mut Cursor<'_>, level: usize) -> Checked<Number> {
    let Some(signs) = OPERATORS.get(level) else { return unary(cursor) };
    let mut left = binary(cursor, level + 1)?;
    while let Some(sign) = cursor.eat_operator(signs) {
        let right = binary(cursor, level + 1)?;
        left = left.and_then(|left| apply(sign, left, right));
    }
    Ok(left)
}

fn apply(sign: &str, left: i128, right: Number) -> Number {
    match sign {
        "||" => Some((left != 0 || right? != 0).into()),
        "&&" => Some((left != 0 && right? != 0).into()),
        "|" => Some(left | right?),
        "^" => Some(left ^ right?),
        "&" => Some(left & right?),
        "==" => Some((left == right?).into()),
        "!=" => Some((left != right?).into()),
        "<" => Some((left < right?).into()),
        "<=" => Some((left <= right?).into()),
        ">" => Some((left > right?).into()),
        ">=" => Some((left >= right?).into()),
        "<<" => left.checked_shl(right?.try_into().ok()?),
        ">>" => left.checked_shr(right?.try_into().ok()?),
        "+" => left.checked_add(right?),
        "-" => left.checked_sub(right?),
        "*" => left.checked_mul(right?),
        "/" => left.checked_div(right?),
        _ => left.checked_rem(right?),
    }
}

fn unary(cursor: &mut Cursor<'_>) -> Checked<Number> {
    if let Some(sign) = cursor.eat_operator(&["!", "~", "-", "+"]) {
        return Ok(cursor.nested(unary)?.and_then(|inner| match sign {
            "!" => Some((inner == 0).into()),
            "~" => Some(!inner),
            _ => apply(sign, 0, Some(inner)),
        }));
    }
    if cursor.eat("(") {
        let inner = choice(cursor)?;
        return cursor.expect(")").map(|()| inner);
    }
    if cursor.eat_kind(Kind::Word).is_some() {
        return Ok(Some(0));
    }
    let token =
        cursor.eat_kind(Kind::Number).ok_or_else(|| cursor.expected("a number or a name"))?;
    let text = token.text.to_ascii_lowercase();
    let text = text.trim_end_matches(['u', 'l']);
    let prefixed = [("0x", 16), ("0b", 2)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((text.strip_prefix(prefix)?, radix)));
    let (digits, radix) = prefixed.unwrap_or((text, if text.starts_with('0') { 8 } else { 10 }));
    let number = u64::from_str_radix(digits, radix).map(|number| Some(number.into()));
    number.or_else(|_| token.spot.fail(Code::BadWord, "this is no number that `#if` takes"))
}
