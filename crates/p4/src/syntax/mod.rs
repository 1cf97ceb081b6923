//! Tokens to a syntax tree, by recursive descent. It stops at the first error.

pub(crate) mod ast;
mod declarations;
mod expressions;
mod statements;

use p3_compiler::Code;
use rustc_hash::FxHashSet;

use self::ast::{Ident, Members, Program};
use crate::preprocess::{Kind, Token};
use crate::source::{Checked, Fault, Name, Spot};

pub(crate) fn program(tokens: &[Token]) -> Checked<Program> {
    let (mut cursor, mut program) = (Cursor::new(tokens, Spot::default()), Program::default());
    while cursor.at < tokens.len() {
        p3_budget::checkpoint();
        cursor.declaration(&mut program)?;
    }
    Ok(program)
}

/// Reads `NAME = MEMBER, MEMBER`. There may be no member.
pub(crate) fn value_set(tokens: &[Token]) -> Checked<Members> {
    let mut cursor = Cursor::new(tokens, Spot::default());
    let (set, mut members) = (cursor.ident()?, Vec::new());
    cursor.expect("=")?;
    while cursor.at < tokens.len() && (members.is_empty() || cursor.eat(",")) {
        members.push(cursor.keyset()?);
    }
    cursor.expect_end().map(|()| Members { set, members })
}

/// A place among tokens.
pub(crate) struct Cursor<'a> {
    tokens: &'a [Token],
    at: usize,
    /// What to blame if there are no tokens.
    fallback: Spot,
    depth: usize,
    /// The types declared so far. Only they tell the cast `(T) -x` from the difference `(a) - x`.
    types: FxHashSet<Name>,
}

impl<'a> Cursor<'a> {
    pub fn new(tokens: &'a [Token], fallback: Spot) -> Self {
        Self { tokens, at: 0, fallback, depth: 0, types: FxHashSet::default() }
    }

    /// The text of the token that is `ahead` of the next; empty past the end.
    fn peek(&self, ahead: usize) -> &'a str {
        self.tokens.get(self.at + ahead).map_or("", |token| &token.text)
    }

    fn kind(&self, ahead: usize) -> Option<Kind> {
        self.tokens.get(self.at + ahead).map(|token| token.kind)
    }

    /// The next token's spot, or at the end the last one's.
    fn spot(&self) -> Spot {
        self.tokens.get(self.at).or(self.tokens.last()).map_or(self.fallback, |token| token.spot)
    }

    /// From `start` to the last token taken.
    fn since(&self, start: Spot) -> Spot {
        self.tokens[..self.at].last().map_or(start, |last| start.to(last.spot))
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let is_next = self.peek(0) == text;
        self.at += usize::from(is_next);
        is_next
    }

    pub fn eat_kind(&mut self, kind: Kind) -> Option<&'a Token> {
        let token = self.tokens.get(self.at).filter(|token| token.kind == kind)?;
        self.at += 1;
        Some(token)
    }

    /// Whether the token that is `ahead` of the next is `text`, with no space before it.
    fn is_joined(&self, ahead: usize, text: &str) -> bool {
        self.tokens.get(self.at + ahead).is_some_and(|token| token.is(text) && !token.is_spaced)
    }

    /// The operator that comes next, and how many tokens it has.
    fn operator(&self) -> (&'a str, usize) {
        match self.peek(0) {
            ">" if self.is_joined(1, ">") => (">>", 2),
            ">" if self.is_joined(1, "=") => (">=", 2),
            other => (other, 1),
        }
    }

    /// Takes the next operator if it is one of `signs`, and not the start of one such as `+=`.
    pub fn eat_operator(&mut self, signs: &[&'static str]) -> Option<&'static str> {
        let (next, length) = self.operator();
        let sign = signs.iter().find(|sign| **sign == next && !self.is_joined(length, "="))?;
        self.at += length;
        Some(sign)
    }

    pub fn expected(&self, what: &str) -> Box<Fault> {
        let found = match self.peek(0) {
            "" => "the end".to_owned(),
            text => format!("`{text:.40}`"),
        };
        self.spot().fault(Code::Syntax, format!("expected {what}, found {found}"))
    }

    pub fn expect(&mut self, text: &str) -> Checked<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    pub fn expect_end(&self) -> Checked<()> {
        if self.at == self.tokens.len() { Ok(()) } else { Err(self.expected("the end")) }
    }

    fn ident(&mut self) -> Checked<Ident> {
        let token = self.eat_kind(Kind::Word).ok_or_else(|| self.expected("a name"))?;
        Ok(Ident { name: token.text.clone(), spot: token.spot })
    }

    pub fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Checked<T>) -> Checked<T> {
        p3_budget::checkpoint();
        self.spot().within_nesting(self.depth + 1, "brackets and branches")?;
        self.depth += 1;
        let read = read(self);
        self.depth -= 1;
        read
    }

    /// What `read` gives; or, if it fails, `None` with nothing taken.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Checked<T>) -> Option<T> {
        let start = self.at;
        read(self).inspect_err(|_| self.at = start).ok()
    }

    /// Items between commas, up to and with `close`. The last may have a comma too.
    fn list<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Checked<T>,
    ) -> Checked<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(item(self)?);
            if !self.eat(",") && self.peek(0) != close {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
        }
        Ok(items)
    }

    /// Passes over the next token, or if it opens a bracket, all up to the one that closes it.
    fn skip_group(&mut self) -> Checked<()> {
        let mut open: Vec<(&str, Spot)> = Vec::new();
        loop {
            match (self.peek(0), open.last()) {
                ("(", _) => open.push((")", self.spot())),
                ("[", _) => open.push(("]", self.spot())),
                ("{", _) => open.push(("}", self.spot())),
                (next, Some((close, _))) if next == *close => drop(open.pop()),
                ("", Some((close, spot))) => {
                    return spot.fail(Code::Syntax, format!("this has no `{close}`"));
                }
                (")" | "]" | "}", Some((close, _))) => {
                    return Err(self.expected(&format!("`{close}`")));
                }
                ("" | ")" | "]" | "}", None) => return Err(self.expected("`;`")),
                _ => {}
            }
            self.at += 1;
            if open.is_empty() {
                return Ok(());
            }
        }
    }

    /// Passes over all up to and with the next `;` or body in braces.
    fn skip_declaration(&mut self) -> Checked<()> {
        loop {
            let is_last = matches!(self.peek(0), ";" | "{");
            self.skip_group()?;
            if is_last {
                return Ok(());
            }
        }
    }
}
