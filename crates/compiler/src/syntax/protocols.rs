//! The grammar of protocols and their fields.

use p3_tables::Format;

use super::ast::{Field, Item, Protocol, Span};
use super::lexer::Kind;
use super::parser::Parser;
use super::uses::Uses;

impl Parser<'_> {
    pub(super) fn protocol(&mut self) -> Option<Item> {
        self.bump();
        let mut protocol = Protocol { name: self.ident()?, ..Protocol::default() };
        for kind in [Kind::OpenBrace, Kind::Fields, Kind::Assign, Kind::OpenBrace] {
            self.expect(kind)?;
        }
        protocol.fields = self.list(Self::at_options, Self::field);
        if self.at_options() {
            protocol.options = self.options();
            if !self.at_block_end() {
                self.expected_with::<()>("`}`", Some("`options` is the last field".to_owned()));
                protocol.fields.extend(self.list(|_| false, Self::field));
            }
        }
        self.expect(Kind::CloseBrace);
        protocol.statements = self.block_body();
        protocol.uses = Uses::of_statements(&protocol.statements);
        Some(Item::Protocol(protocol))
    }

    fn at_options(&self) -> bool {
        self.peek() == Kind::Options && matches!(self.nth(2), Kind::Star | Kind::OpenBrace)
    }

    /// `options : *;` or `options : { fields }`.
    fn options(&mut self) -> Vec<Field> {
        self.bump();
        self.expect(Kind::Colon);
        if !self.eat(Kind::OpenBrace) {
            self.expect(Kind::Star);
            self.semicolon();
            return Vec::new();
        }
        let fields = self.list(|_| false, Self::field);
        self.expect(Kind::CloseBrace);
        fields
    }

    fn field(&mut self) -> Option<Field> {
        let name = self.ident()?;
        self.expect(Kind::Colon)?;
        let width = self.constant()?;
        // Before a colon either word is the next field's name, and a `;` is missing.
        let format = if self.is_word(0, "as") && self.nth(1) != Kind::Colon {
            Some(self.format()?)
        } else {
            None
        };
        let secret =
            self.is_word(0, "secret") && self.nth(1) != Kind::Colon && self.eat(Kind::Name);
        self.semicolon();
        Some(Field { name, width, format, secret })
    }

    fn format(&mut self) -> Option<(Format, Span)> {
        self.bump();
        match Format::named(self.word()) {
            Some(format) => Some((format, self.bump())),
            None => self.expected("`decimal`, `hex`, `mac`, `ipv4` or `ipv6`"),
        }
    }
}
