//! Cuts a text into tokens. Nothing is an error here but a comment with no end, as a stray character
//! may stand in a part that `#if` leaves out.

use std::sync::Arc;

use p3_compiler::Code;
use p3_compiler::front::SourceText;

use crate::source::{Checked, Name, Spot, TextId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    /// Starts with a digit, as `16w0x800` does.
    Number,
    /// In double quotes.
    Quoted,
    Sign,
}

#[derive(Clone, Debug)]
pub(crate) struct Token {
    pub kind: Kind,
    pub text: Name,
    pub spot: Spot,
    /// Whether a space or a comment stands before it.
    pub is_spaced: bool,
    /// Whether it is a macro's name that was met within that macro, and so is never expanded.
    pub is_final: bool,
}

impl Token {
    pub fn is(&self, text: &str) -> bool {
        self.text == text
    }
}

/// The longest first. `>` always stands alone, as it may close a type: the parser joins `>>`.
const SIGNS: [&str; 15] =
    ["&&&", "|+|", "|-|", "...", "..", "&&", "||", "==", "!=", "<=", "<<", "++", "##", "+:", "{#}"];

/// The kind and the length of the token that `text` starts with. `text` is not empty.
pub(super) fn first_token(text: &str) -> (Kind, usize) {
    let word = text.bytes().take_while(|c| c.is_ascii_alphanumeric() || *c == b'_').count();
    match text.as_bytes()[0] {
        b'0'..=b'9' => (Kind::Number, word),
        _ if word > 0 => (Kind::Word, word),
        b'"' => quoted(text).map_or((Kind::Sign, 1), |length| (Kind::Quoted, length)),
        _ => {
            let long = SIGNS.iter().find(|sign| text.starts_with(**sign));
            (Kind::Sign, long.map_or(text.ceil_char_boundary(1), |sign| sign.len()))
        }
    }
}

/// The length of the string that `text` starts with, if it has an end.
fn quoted(text: &str) -> Option<usize> {
    let mut is_escaped = false;
    let ends = |c: u8| {
        let is_plain = !is_escaped;
        is_escaped = is_plain && c == b'\\';
        is_plain && c == b'"'
    };
    text.bytes().skip(1).position(ends).map(|inner| inner + 2)
}

pub(super) struct Lexer {
    pub source: Arc<SourceText>,
    text: TextId,
    at: usize,
}

impl Lexer {
    pub fn new(source: Arc<SourceText>, text: TextId) -> Self {
        Self { source, text, at: 0 }
    }

    fn spot(&self, length: usize) -> Spot {
        Spot { text: self.text, start: self.at as u32, end: (self.at + length) as u32, by: None }
    }

    /// The tokens up to the next line end that is not escaped or within a comment; `None` at the end.
    pub fn line(&mut self) -> Checked<Option<Vec<Token>>> {
        let (source, mut tokens, mut is_spaced) = (self.source.clone(), Vec::new(), true);
        if self.at == source.text.len() {
            return Ok(None);
        }
        while let Some(first) = source.text[self.at..].chars().next() {
            let rest = &source.text[self.at..];
            let line = || rest.split('\n').next().unwrap_or(rest);
            self.at += match first {
                '\n' => {
                    self.at += 1;
                    break;
                }
                '\\' if line()[1..].trim().is_empty() => rest.len().min(line().len() + 1),
                '/' if rest.starts_with("//") => line().len(),
                '/' if rest.starts_with("/*") => match rest[2..].find("*/") {
                    Some(inner) => inner + 4,
                    None => return self.spot(2).fail(Code::BadWord, "this comment has no end"),
                },
                _ if first.is_whitespace() => first.len_utf8(),
                _ => {
                    let (kind, length) = first_token(rest);
                    let (text, spot) = (rest[..length].into(), self.spot(length));
                    tokens.push(Token { kind, text, spot, is_spaced, is_final: false });
                    (self.at, is_spaced) = (self.at + length, false);
                    continue;
                }
            };
            is_spaced = true;
        }
        Ok(Some(tokens))
    }

    /// All the tokens that are left.
    pub fn all(mut self) -> Checked<Vec<Token>> {
        let lines = std::iter::from_fn(|| self.line().transpose());
        lines.collect::<Checked<Vec<_>>>().map(|lines| lines.concat())
    }
}
