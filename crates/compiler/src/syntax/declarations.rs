//! The grammar of parameters, imports, constants, registers, definitions and layers.

use super::ast::{Definition, Extent, Import, Instances, Item, Layer, Listing, Register, Start};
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
                let item = if kind == Kind::Pset {
                    Item::Protocols(self.separated(Self::ident)?)
                } else {
                    Item::Pipeline(self.separated(Self::listing)?)
                };
                self.eat(Kind::CloseBrace).then_some(()).or_else(|| self.expected("`,` or `}`"))?;
                item
            }
            (Kind::Const, _) => {
                self.bump();
                let name = self.ident()?;
                self.expect(Kind::Assign)?;
                Item::Const(name, self.expr()?)
            }
            _ if self.at_import() => {
                self.bump();
                let is_built_in = self.eat(Kind::Name);
                let path = self.word().trim_matches('"').to_owned();
                Item::Import(Import { path, span: self.bump(), is_built_in })
            }
            (Kind::Name, Kind::Name | Kind::Integer | Kind::Hex) if self.word() == "link" => {
                self.bump();
                let link_types = self.separated(Self::constant)?;
                self.expect(Kind::Assign)?;
                Item::Link(link_types, self.ident()?)
            }
            _ if self.at_definition() => return self.definition(),
            (Kind::Name, Kind::Assign | Kind::Colon) => return self.register().map(Item::Register),
            _ if self.at_secret() => return self.register().map(Item::Register),
            (Kind::Name, Kind::OpenBrace) => return self.layer(),
            (Kind::Protocol, _) => return self.protocol(),
            _ => {
                let words = [
                    "lreglen", "creglen", "pset", "lset", "const", "protocol", "import", "define",
                    "link",
                ];
                let help = match self.word() {
                    "import" => Some("write the path in double quotes".to_owned()),
                    "define" => Some("write `define name(parameters) { … }`".to_owned()),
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
            (Kind::Name, Kind::String | Kind::Name) => self.at_import() || self.at_definition(),
            (kind, next) => Kind::PARAMETERS.contains(&kind) && next == Kind::Assign,
        }
    }

    fn at_import(&self) -> bool {
        let path = if self.is_word(1, "library") { 2 } else { 1 };
        self.is_word(0, "import") && self.nth(path) == Kind::String
    }

    fn at_definition(&self) -> bool {
        self.is_word(0, "define") && self.nth(1) == Kind::Name && self.nth(2) == Kind::Open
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
    pub(super) fn list<T>(
        &mut self,
        stop: fn(&Self) -> bool,
        rule: fn(&mut Self) -> Option<T>,
    ) -> Vec<T> {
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

    fn listing(&mut self) -> Option<Listing> {
        let name = self.ident()?;
        let body = if self.eat(Kind::Assign) { Some(self.ident()?) } else { None };
        let copies = if self.eat(Kind::Star) { Some(self.constant()?) } else { None };
        Some(Listing { name, body, copies })
    }

    /// Whether the word `secret` stands here before a register's name.
    fn at_secret(&self) -> bool {
        self.is_word(0, "secret")
            && self.nth(1) == Kind::Name
            && matches!(self.nth(2), Kind::Assign | Kind::Colon)
    }

    fn register(&mut self) -> Option<Register> {
        let secret = self.at_secret() && self.eat(Kind::Name);
        let name = self.ident()?;
        let extent = if self.eat(Kind::Colon) {
            Extent::Width(self.constant()?)
        } else {
            self.eat(Kind::Assign).then_some(()).or_else(|| self.expected("`:` or `=`"))?;
            self.expect(Kind::Irf)?;
            Extent::Range(self.bit_range()?)
        };
        self.semicolon();
        Some(Register { name, extent, secret })
    }

    fn definition(&mut self) -> Option<Item> {
        self.bump();
        if ["match", "case", "endmatch", "reject"].contains(&self.word()) {
            let help = format!("`{}` is a statement's first word", self.word());
            return self.expected_with("another name", Some(help));
        }
        let (name, parameters) = (self.ident()?, self.bracketed(Self::ident)?);
        self.expect(Kind::OpenBrace)?;
        let statements = self.block_body();
        let uses = Uses::of_statements(&statements);
        Some(Item::Definition(Definition { name, parameters, statements, uses }))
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
        layer.constants = Uses::of_registers(layer.registers.iter().flatten()).values;
        layer.uses = layer.cells.each_ref().map(|cell| Uses::of_statements(cell));
        Some(Item::Layer(Box::new(layer)))
    }

    fn instances(&mut self) -> Option<Instances> {
        if self.peek() != Kind::Name {
            return self.expected("registers, an instance or a cell");
        }
        // In `head h after x;` and `head h;`, the protocol is called `head`.
        let is_head = self.is_word(0, "head")
            && [self.nth(1), self.nth(2)] == [Kind::Name; 2]
            && !(self.is_word(2, "after") && self.nth(3) == Kind::Name)
            && self.eat(Kind::Name);
        let (protocol, names) = (self.ident()?, self.separated(Self::ident)?);
        let start = if is_head {
            Start::Head
        } else if self.is_word(0, "after") {
            self.bump();
            Start::After(self.ident()?)
        } else {
            Start::Unsaid
        };
        self.semicolon();
        Some(Instances { protocol, names, start })
    }
}
