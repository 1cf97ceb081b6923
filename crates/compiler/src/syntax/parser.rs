//! The parser's cursor, and its ways of reporting an error and finding its feet again.
//!
//! A rule that cannot go on reports why and returns `None`. The nearest loop then skips to a token
//! that it knows. Every such loop takes at least one token a turn, or ends.

use p3_tables::Digest;

use super::ast::{Declaration, Ident, Name, Span};
use super::lexer::{self, Kind, Lexer, Token};
use super::{Chunk, SyntaxError};
use crate::{Code, limits};

pub(super) struct Parser<'a> {
    text: &'a str,
    tokens: Vec<Token>,
    /// The next token.
    pub at: usize,
    /// The first token of the current declaration.
    base: usize,
    depth: usize,
    errors: Vec<SyntaxError>,
    /// Errors before this token would only be echoes of the last one.
    quiet_until: usize,
    broken: bool,
    lost: Vec<Name>,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str) -> Self {
        let mut tokens = Vec::with_capacity(text.len() / 4);
        tokens.extend(Lexer::new(text));
        let end = tokens.last().map_or(0, |token| token.end);
        tokens.push(Token { kind: Kind::End, start: end, end });
        tokens.shrink_to_fit();
        let bad = tokens.iter().filter(|token| token.kind == Kind::Bad);
        let errors = bad.take(limits::DIAGNOSTICS + 1).map(|token| {
            let (message, help) = lexer::complaint(&text[token.bytes()]);
            let help = help.map(str::to_owned);
            SyntaxError { code: Code::BadWord, bytes: token.bytes(), message, help }
        });
        let integers = tokens.iter().filter(|token| token.kind == Kind::Integer);
        let doubts = integers.filter_map(|token| {
            let (message, help) = lexer::leading_zero(&text[token.bytes()])?;
            Some(SyntaxError {
                code: Code::LeadingZero,
                bytes: token.bytes(),
                message,
                help: Some(help),
            })
        });
        // Warnings must leave room for errors.
        let (errors, lost) =
            (errors.chain(doubts.take(limits::DIAGNOSTICS / 10)).collect(), Vec::new());
        Self { text, tokens, at: 0, base: 0, depth: 0, errors, quiet_until: 0, broken: false, lost }
    }

    pub fn chunk(mut self) -> Chunk {
        let mut declarations = Vec::new();
        while self.peek() != Kind::End {
            (self.base, self.broken) = (self.at, false);
            if let Some(item) = self.item() {
                let (first_token, digest) = (self.base, self.digest());
                declarations.push(Declaration { item, first_token, digest, broken: self.broken });
            } else {
                self.skip_from(self.base, Self::at_declaration);
                self.lose_names_from(self.base);
            }
        }
        Chunk { tokens: self.tokens, declarations, errors: self.errors, lost: self.lost }
    }

    fn digest(&self) -> Digest {
        let tokens = &self.tokens[self.base..self.at];
        let mut joined = Vec::with_capacity(tokens.len() * 6);
        for token in tokens {
            joined.extend_from_slice(&self.text.as_bytes()[token.bytes()]);
            joined.push(b' ');
        }
        Digest::of(&joined)
    }

    fn token(&self, ahead: usize) -> Token {
        self.tokens[(self.at + ahead).min(self.tokens.len() - 1)]
    }

    pub fn peek(&self) -> Kind {
        self.nth(0)
    }

    pub fn nth(&self, ahead: usize) -> Kind {
        self.token(ahead).kind
    }

    /// The next token's text.
    pub fn word(&self) -> &'a str {
        &self.text[self.token(0).bytes()]
    }

    /// Whether the token `ahead` of the next is a name with this spelling.
    pub fn is_word(&self, ahead: usize, word: &str) -> bool {
        let token = self.token(ahead);
        token.kind == Kind::Name && self.text[token.bytes()] == *word
    }

    /// Takes a name that is a word of the language here, and marks its token as `kind`.
    pub fn bump_as(&mut self, kind: Kind) -> Span {
        self.tokens[self.at].kind = kind;
        self.bump()
    }

    /// The next token's span.
    pub fn here(&self) -> Span {
        let index = (self.at - self.base) as u32;
        Span { first: index, last: index }
    }

    /// From `start` to the last token taken.
    pub fn since(&self, start: Span) -> Span {
        Span { first: start.first, last: self.here().first.saturating_sub(1).max(start.first) }
    }

    pub fn bump(&mut self) -> Span {
        p3_budget::checkpoint();
        let span = self.here();
        self.at = (self.at + 1).min(self.tokens.len() - 1);
        span
    }

    pub fn eat(&mut self, kind: Kind) -> bool {
        let found = self.peek() == kind;
        if found {
            self.bump();
        }
        found
    }

    pub fn expect(&mut self, kind: Kind) -> Option<()> {
        if self.eat(kind) {
            return Some(());
        }
        let help = match (kind, self.peek()) {
            (Kind::Close, Kind::Assign) => Some("a comparison is written `==`"),
            (Kind::Comma, Kind::Assign) => Some("a comma follows the target: `set r, 1;`"),
            _ => None,
        };
        self.expected_with(&format!("`{}`", kind.text()), help.map(str::to_owned))
    }

    /// Takes a `;`. If it is missing, the error points at the token that it should follow.
    pub fn semicolon(&mut self) -> Option<()> {
        if self.eat(Kind::Semicolon) {
            return Some(());
        }
        let message = format!("expected `;` after this, found {}", self.found());
        self.report_at(self.tokens[self.at.saturating_sub(1)], Code::Syntax, message, None);
        None
    }

    pub fn ident(&mut self) -> Option<Ident> {
        if self.peek() == Kind::Name {
            return Some(Ident { name: self.word().into(), span: self.bump() });
        }
        let reserved = self.peek().is_reserved();
        self.expected_with("a name", reserved.then(|| format!("`{}` is reserved", self.word())))
    }

    /// One or more of what `rule` takes, between commas.
    pub fn separated<T>(&mut self, rule: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = vec![rule(self)?];
        while self.eat(Kind::Comma) {
            items.push(rule(self)?);
        }
        Some(items)
    }

    /// Any number of what `rule` takes, between commas and in round brackets.
    pub fn bracketed<T>(&mut self, rule: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        self.expect(Kind::Open)?;
        let items = if self.peek() == Kind::Close { Vec::new() } else { self.separated(rule)? };
        self.expect(Kind::Close).map(|()| items)
    }

    fn found(&self) -> String {
        match self.peek() {
            Kind::End => "nothing more".to_owned(),
            _ => format!("`{:.40}`", self.word()),
        }
    }

    pub fn expected<T>(&mut self, what: &str) -> Option<T> {
        self.expected_with(what, None)
    }

    pub fn expected_with<T>(&mut self, what: &str, help: Option<String>) -> Option<T> {
        self.report(Code::Syntax, format!("expected {what}, found {}", self.found()), help);
        None
    }

    /// Reports an error at the next token.
    pub fn report(&mut self, code: Code, message: String, help: Option<String>) {
        self.report_at(self.token(0), code, message, help);
    }

    fn report_at(&mut self, token: Token, code: Code, message: String, help: Option<String>) {
        let after_bad = self.tokens[self.at.saturating_sub(1)].kind == Kind::Bad;
        let echo = self.at < self.quiet_until || self.peek() == Kind::Bad || after_bad;
        if !echo && self.errors.len() <= limits::DIAGNOSTICS {
            self.errors.push(SyntaxError { code, bytes: token.bytes(), message, help });
        }
        self.quiet_until = self.at + 1;
        self.broken = true;
    }

    /// Runs `rule` one level deeper. Past the limit, the rest of the chunk is given up.
    pub fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.within_limit(1)?;
        self.depth += 1;
        let parsed = rule(self);
        self.depth -= 1;
        parsed
    }

    /// Checks that `more` levels may open here.
    pub fn within_limit(&mut self, more: usize) -> Option<()> {
        if self.depth + more <= limits::NESTING {
            return Some(());
        }
        let message = format!("this nests deeper than the limit of {}", limits::NESTING);
        self.report(Code::Limit, message, None);
        self.at = self.tokens.len() - 1;
        self.quiet_until = self.at + 1;
        None
    }

    /// Skips to where `stop` holds, taking at least one token since `start`.
    pub fn skip_from(&mut self, start: usize, stop: fn(&Self) -> bool) {
        if self.at == start {
            self.bump();
        }
        while self.peek() != Kind::End && !stop(self) {
            self.bump();
        }
    }

    /// Whether the last token taken was a `;`.
    pub fn after_semicolon(&self) -> bool {
        self.at > 0 && self.tokens[self.at - 1].kind == Kind::Semicolon
    }

    pub fn lose_names_from(&mut self, start: usize) {
        let names = self.tokens[start..self.at]
            .iter()
            .filter(|token| token.kind == Kind::Name || Kind::PARAMETERS.contains(&token.kind));
        self.lost.extend(names.map(|token| Name::from(&self.text[token.bytes()])));
    }
}
