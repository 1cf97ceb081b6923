//! The words, numbers and signs of assembly.

use super::AssemblyError;
use crate::{Bits, InvalidTables};

pub(super) type Read<T> = Result<T, AssemblyError>;

/// A place in the text, at the start of a token or at the end.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spot(usize);

#[derive(Clone, Copy)]
pub(super) struct Scanner<'a> {
    text: &'a [u8],
    at: usize,
}

fn ends_line(byte: &u8) -> bool {
    *byte == b'\n'
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Self {
        let mut scanner = Self { text: text.as_bytes(), at: 0 };
        scanner.skip(0);
        scanner
    }

    /// Moves past `bytes` bytes, and the spaces and comments after them.
    fn skip(&mut self, bytes: usize) {
        self.at += bytes;
        loop {
            self.at += match &self.text[self.at..] {
                rest @ [b'/', b'/', ..] => rest.iter().position(ends_line).unwrap_or(rest.len()),
                [space, ..] if space.is_ascii_whitespace() => 1,
                // A no-break space, as pasted from a page.
                [0xc2, 0xa0, ..] => 2,
                _ => return,
            };
        }
    }

    /// The next token; empty at the end.
    fn peek(&self) -> &'a [u8] {
        let rest = &self.text[self.at..];
        let run = |also: &[u8]| {
            rest.iter().take_while(|c| c.is_ascii_alphanumeric() || also.contains(c)).count()
        };
        &rest[..match rest {
            [b'0'..=b'9', ..] => run(b""),
            [b'A'..=b'Z' | b'a'..=b'z' | b'_', ..] => run(b"_-"),
            [b'=', b'=', ..] | [b'<', b'<', ..] => 2,
            _ => rest.len().min(1),
        }]
    }

    pub fn spot(&self) -> Spot {
        Spot(self.at)
    }

    pub fn at_end(&self) -> bool {
        self.peek().is_empty()
    }

    pub fn at_number(&self) -> bool {
        self.peek().first().is_some_and(u8::is_ascii_digit)
    }

    /// Whether a name and then `sign` come next.
    pub fn at_name_before(&self, sign: &str) -> bool {
        let mut ahead = *self;
        ahead.take_name().is_some() && ahead.eat(sign)
    }

    pub fn error(&self, Spot(at): Spot, problem: impl ToString) -> AssemblyError {
        let before = &self.text[..at];
        let line = 1 + before.iter().copied().filter(ends_line).count();
        let column = 1 + before.iter().rev().take_while(|byte| !ends_line(byte)).count();
        AssemblyError { line, column, problem: problem.to_string() }
    }

    /// What the validity check found, without its own preamble.
    pub fn invalid(&self, spot: Spot, error: InvalidTables) -> AssemblyError {
        self.error(spot, error.to_string().trim_start_matches("invalid tables: "))
    }

    pub fn expected(&self, what: &str) -> AssemblyError {
        let found = match self.peek() {
            [] => "the end of the file".to_owned(),
            [0x80..=0xff] => "a character that is not ASCII".to_owned(),
            token => format!("`{}`", token[..token.len().min(40)].escape_ascii()),
        };
        self.error(self.spot(), format!("expected {what}, found {found}"))
    }

    pub fn eat(&mut self, token: &str) -> bool {
        let is_next = self.peek() == token.as_bytes();
        if is_next {
            self.skip(token.len());
        }
        is_next
    }

    pub fn expect(&mut self, token: &str) -> Read<()> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    fn take_name(&mut self) -> Option<&'a str> {
        let name = str::from_utf8(self.peek()).ok();
        let name =
            name.filter(|name| name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_'))?;
        self.skip(name.len());
        Some(name)
    }

    pub fn name(&mut self) -> Read<&'a str> {
        self.take_name().ok_or_else(|| self.expected("a name"))
    }

    /// A decimal or `0x` number that fits a `T`.
    pub fn number<T: TryFrom<u64>>(&mut self) -> Read<T> {
        let token = self.peek();
        let (digits, radix) = match token {
            [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
            digits => (digits, 10),
        };
        if digits.is_empty() || !digits.iter().all(|&digit| char::from(digit).is_digit(radix)) {
            return Err(self.expected("a number"));
        }
        let value =
            str::from_utf8(digits).ok().and_then(|text| u64::from_str_radix(text, radix).ok());
        let value = value.and_then(|value| T::try_from(value).ok());
        let value = value.ok_or_else(|| {
            self.expected(&format!("a number of at most {} bits", 8 * size_of::<T>()))
        })?;
        self.skip(token.len());
        Ok(value)
    }

    /// A comma, and then what `read` reads.
    pub fn then<T>(&mut self, read: impl FnOnce(&mut Self) -> Read<T>) -> Read<T> {
        self.expect(",")?;
        read(self)
    }

    /// `(name, offset, width)`.
    pub fn run(&mut self) -> Read<(&'a str, Bits, Bits)> {
        self.expect("(")?;
        let run = (self.name()?, Bits(self.then(Self::number)?), Bits(self.then(Self::number)?));
        self.expect(")")?;
        Ok(run)
    }

    /// `{item, item}`, with any number of items.
    pub fn braced<T>(&mut self, mut item: impl FnMut(&mut Self) -> Read<T>) -> Read<Vec<T>> {
        self.expect("{")?;
        let mut items = Vec::new();
        while !self.eat("}") {
            if !items.is_empty() && !self.eat(",") {
                return Err(self.expected("`,` or `}`"));
            }
            items.push(item(self)?);
        }
        Ok(items)
    }
}
