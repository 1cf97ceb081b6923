//! The grammar of parameters, constants, registers, protocols and layers.

use super::ast::{Expr, Ident, Instances, Item, Layer, Protocol, Register};
use super::lexer::Kind;
use super::parser::Parser;
use super::uses::Uses;
use crate::Code;
use crate::finding::nearest;

/// The parts of a layer, in the order that they must have. `Name` stands for the instances.
const SECTIONS: [Kind; 7] = [
    Kind::ARegisters,
    Kind::B0Registers,
    Kind::B1Registers,
    Kind::Name,
    Kind::CellA,
    Kind::CellB0,
    Kind::CellB1,
];
const INSTANCES: usize = 3;

impl Parser<'_> {
    pub(super) fn item(&mut self) -> Option<Item> {
        let kind = self.peek();
        let item = match (kind, self.nth(1)) {
            (Kind::Lreglen | Kind::Creglen, _) => {
                self.bump();
                self.expect(Kind::Assign)?;
                let size = self.constant()?;
                self.expect(Kind::Bytes);
                Item::Size(kind, size)
            }
            (Kind::Pset | Kind::Lset, _) => {
                self.bump();
                self.expect(Kind::Assign)?;
                self.expect(Kind::OpenBrace)?;
                let names = self.idents()?;
                self.eat(Kind::CloseBrace).then_some(()).or_else(|| self.expected("`,` or `}`"))?;
                Item::Set(kind, names)
            }
            (Kind::Const, _) => {
                self.bump();
                let name = self.ident()?;
                self.expect(Kind::Assign)?;
                Item::Const(name, self.expr()?)
            }
            (Kind::Name, Kind::String) if self.word() == "import" => {
                self.bump();
                Item::Import(self.word().trim_matches('"').to_owned(), self.bump())
            }
            (Kind::Name, Kind::Assign) => return self.register().map(Item::Register),
            _ if self.at_secret() => return self.register().map(Item::Register),
            (Kind::Name, Kind::OpenBrace) => return self.layer(),
            (Kind::Protocol, _) => return self.protocol(),
            _ => {
                let words = ["lreglen", "creglen", "pset", "lset", "const", "protocol", "import"];
                let help = match self.word() {
                    "import" => Some("write the path in double quotes".to_owned()),
                    _ if self.at_section() => Some("a `}` above may close its layer early".into()),
                    word => nearest(word, words).map(|word| format!("did you mean `{word}`?")),
                };
                return self.expected_with("a declaration", help);
            }
        };
        self.semicolon();
        Some(item)
    }

    /// Whether a top-level declaration starts here, when no body is open.
    pub(super) fn at_declaration(&self) -> bool {
        self.at_top_level()
            || [self.peek(), self.nth(1), self.nth(2)] == [Kind::Name, Kind::Assign, Kind::Irf]
                && self.after_semicolon()
    }

    /// Whether what starts here can only be a top-level declaration.
    fn at_top_level(&self) -> bool {
        match (self.peek(), self.nth(1)) {
            (Kind::End, _) | (Kind::Const | Kind::Protocol, Kind::Name) => true,
            (Kind::Name, Kind::OpenBrace) => self.section().is_none(),
            (Kind::Name, Kind::String) => self.word() == "import",
            (kind, next) => Kind::PARAMETERS.contains(&kind) && next == Kind::Assign,
        }
    }

    /// The place in [`SECTIONS`] of the block that starts here, even if its word is misspelt.
    fn section(&self) -> Option<usize> {
        let word = match (self.peek(), self.nth(1)) {
            (Kind::Name, Kind::OpenBrace) => nearest(self.word(), SECTIONS.map(Kind::text))?,
            (Kind::Name | Kind::End, _) => return None,
            _ => self.word(),
        };
        SECTIONS.iter().position(|section| section.text() == word)
    }

    fn at_section(&self) -> bool {
        self.section().is_some()
    }

    /// Whether the open block ends here, properly or not.
    pub(super) fn at_block_end(&self) -> bool {
        self.peek() == Kind::CloseBrace || self.at_section() || self.at_top_level()
    }

    /// Parses `;`-ended declarations with `rule` until `stop`, going on past broken ones.
    fn list<T>(&mut self, stop: fn(&Self) -> bool, rule: fn(&mut Self) -> Option<T>) -> Vec<T> {
        let mut items = Vec::new();
        while !self.at_block_end() && !stop(self) {
            let start = self.at;
            match rule(self) {
                Some(item) => items.push(item),
                None => {
                    self.skip_from(start, |p| p.after_semicolon() || p.at_block_end());
                    self.lose_names_from(start);
                }
            }
        }
        items
    }

    /// Whether the word `secret` stands here before a register's name.
    fn at_secret(&self) -> bool {
        self.word() == "secret" && self.nth(1) == Kind::Name && self.nth(2) == Kind::Assign
    }

    fn register(&mut self) -> Option<Register> {
        let secret = self.at_secret() && self.eat(Kind::Name);
        let name = self.ident()?;
        self.expect(Kind::Assign)?;
        self.expect(Kind::Irf)?;
        let bits = self.bit_range()?;
        self.semicolon();
        Some(Register { name, bits, secret })
    }

    fn protocol(&mut self) -> Option<Item> {
        self.bump();
        let mut protocol = Protocol { name: self.ident()?, ..Protocol::default() };
        for kind in [Kind::OpenBrace, Kind::Fields, Kind::Assign, Kind::OpenBrace] {
            self.expect(kind)?;
        }
        if self.at_block_end() || self.at_options() {
            self.expected::<()>("a field");
        }
        let mut fields = self.list(Self::at_options, Self::field);
        if self.at_options() {
            for kind in [Kind::Options, Kind::Colon, Kind::Star] {
                self.expect(kind);
            }
            self.semicolon();
            if !self.at_block_end() {
                self.expected_with::<()>("`}`", Some("`options` is the last field".to_owned()));
                fields.extend(self.list(|_| false, Self::field));
            }
        }
        for (name, width, secret) in fields {
            protocol.secrets.extend(secret.then(|| name.clone()));
            protocol.fields.push((name, width));
        }
        self.expect(Kind::CloseBrace);
        protocol.statements = self.block_body();
        protocol.uses = Uses::of_protocol(&protocol);
        Some(Item::Protocol(protocol))
    }

    fn at_options(&self) -> bool {
        self.peek() == Kind::Options && self.nth(2) == Kind::Star
    }

    /// Its name, its width, and whether it is secret.
    fn field(&mut self) -> Option<(Ident, Expr, bool)> {
        let name = self.ident()?;
        self.expect(Kind::Colon)?;
        let width = self.constant()?;
        let secret = self.word() == "secret" && self.nth(1) != Kind::Colon && self.eat(Kind::Name);
        self.semicolon();
        Some((name, width, secret))
    }

    fn layer(&mut self) -> Option<Item> {
        let mut layer = Layer { name: self.ident()?, ..Layer::default() };
        self.bump();
        let mut next_section = 0;
        while self.peek() != Kind::CloseBrace && !self.at_top_level() {
            let section = self.section().unwrap_or(INSTANCES);
            if section < next_section && (section != INSTANCES || self.peek() == Kind::Name) {
                let help = "the order is ARegisters, B0Registers, B1Registers, instances, cellA, \
                            cellB0, cellB1, and each block stands once";
                self.report(Code::Syntax, "this is out of order".into(), Some(help.into()));
            }
            next_section = section + 1;
            if section == INSTANCES {
                layer.instances.extend(self.list(|_| false, Self::instances));
                continue;
            }
            if self.peek() == Kind::Name {
                let help = format!("did you mean `{}`?", SECTIONS[section].text());
                self.expected_with::<()>("a part of a layer", Some(help));
            }
            self.bump();
            self.expect(Kind::OpenBrace);
            if section < INSTANCES {
                layer.registers[section].extend(self.list(|_| false, Self::register));
                self.expect(Kind::CloseBrace);
            } else {
                layer.cells[section - INSTANCES - 1].extend(self.block_body());
            }
        }
        let help = format!("the layer `{}` is still open", layer.name.name);
        if !self.eat(Kind::CloseBrace) {
            self.expected_with::<()>("`}`", Some(help));
        }
        layer.uses = Uses::of_layer(&layer);
        Some(Item::Layer(Box::new(layer)))
    }

    fn instances(&mut self) -> Option<Instances> {
        if self.peek() != Kind::Name {
            return self.expected("registers, an instance or a cell");
        }
        let (protocol, names) = (self.ident()?, self.idents()?);
        let after = if self.peek() == Kind::Name && self.word() == "after" {
            self.bump();
            Some(self.ident()?)
        } else {
            None
        };
        self.semicolon();
        Some(Instances { protocol, names, after })
    }
}
