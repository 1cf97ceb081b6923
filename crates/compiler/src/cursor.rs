//! What a place in a file can name, for editors. It goes by the words alone, as a file that is being
//! typed seldom parses.

use std::ops::Range;

use p3_tables::model::Cell;

use crate::syntax::lexer::{Kind, Lexer, Token};
use crate::{Symbol, SymbolKind, import_path};

/// What the words before a place ask for.
#[derive(Debug, PartialEq, Eq)]
enum Wanted {
    /// After `instance.`.
    Field(String),
    Protocol,
    Layer,
    /// Whatever its place can see.
    Value,
    /// It lies in a comment or a string.
    Nothing,
}

#[derive(Debug, PartialEq, Eq)]
enum Within {
    File,
    Protocol(String),
    /// With a cell, in that cell's registers or statements.
    Layer(String, Option<Cell>),
}

/// A place in a file.
#[derive(Debug)]
pub struct Cursor<'a> {
    text: &'a str,
    /// The word that it is in, or just after.
    token: Option<Token>,
    wanted: Wanted,
    within: Within,
}

impl<'a> Cursor<'a> {
    /// `offset` is in bytes, and the line ends of `text` are `\n`.
    pub fn new(text: &'a str, offset: usize) -> Self {
        let is_word = |token: &Token| {
            matches!(token.kind, Kind::Name | Kind::String) || token.kind.is_reserved()
        };
        let mut before: Vec<Token> =
            Lexer::new(text).take_while(|token| token.bytes().start <= offset).collect();
        before.pop_if(|last| last.bytes().start == offset && !is_word(last));
        let token = before.pop_if(|last| is_word(last) && last.bytes().end >= offset);
        let word = |token: &Token| text[token.bytes()].to_owned();

        let (mut depth, mut within, mut set) = (0_usize, Within::File, None);
        for (place, token) in before.iter().enumerate() {
            match (token.kind, depth, &before[..place], &mut within) {
                (Kind::OpenBrace, 0, [.., first, name], _) if first.kind == Kind::Protocol => {
                    within = Within::Protocol(word(name))
                }
                (Kind::OpenBrace, 0, [.., name], _) if name.kind == Kind::Name => {
                    within = Within::Layer(word(name), None)
                }
                (Kind::OpenBrace, 0, [.., which, _], _) => set = Some(which.kind),
                (Kind::OpenBrace, 1, [.., section], Within::Layer(_, cell)) => {
                    *cell = cell_of(section.kind)
                }
                (Kind::CloseBrace, 2, _, Within::Layer(_, cell)) => *cell = None,
                (Kind::CloseBrace, 1, ..) => (within, set) = (Within::File, None),
                _ => {}
            }
            depth = (depth + usize::from(token.kind == Kind::OpenBrace))
                .saturating_sub((token.kind == Kind::CloseBrace).into());
        }
        let gap = before.last().map_or(0, |last| last.bytes().end)
            ..token.map_or(offset, |own| own.bytes().start);
        let commented = token.is_none() && gap.start <= gap.end && {
            let open = |comment: Range<usize>| {
                comment.end > offset || comment.end == offset && text[comment].starts_with("//")
            };
            crate::syntax::lexer::comments(text, gap).any(open)
        };
        let kinds: Vec<Kind> = before.iter().rev().take(2).map(|token| token.kind).collect();
        let in_layer = matches!(within, Within::Layer(_, None));
        let next =
            token.and_then(|own| Lexer::new(&text[own.bytes().end..]).next()).map(|next| next.kind);
        let wanted = match kinds[..] {
            _ if commented || token.is_some_and(|own| own.kind == Kind::String) => Wanted::Nothing,
            [Kind::Dot, _] => Wanted::Field(word(&before[before.len() - 2])),
            [Kind::Assign, Kind::NextHeader] | [Kind::Protocol, ..] => Wanted::Protocol,
            [Kind::OpenBrace | Kind::CloseBrace | Kind::Semicolon, ..] if in_layer => {
                Wanted::Protocol
            }
            _ if set == Some(Kind::Pset) => Wanted::Protocol,
            _ if set == Some(Kind::Lset) || depth == 0 && next == Some(Kind::OpenBrace) => {
                Wanted::Layer
            }
            _ => Wanted::Value,
        };
        Self { text, token, wanted, within }
    }

    /// The bytes of the word that it is in, or just after.
    pub fn word(&self) -> Option<Range<usize>> {
        self.token.map(Token::bytes)
    }

    /// The file that it names, if it is in the path of an import of the file `importer`.
    pub fn import(&self, importer: &str) -> Option<String> {
        let path = self.token.filter(|token| token.kind == Kind::String)?;
        Some(import_path(importer, self.text[path.bytes()].trim_matches('"')))
    }

    /// The words of the language that may stand here.
    pub fn keywords(&self) -> &'static [&'static str] {
        const STATEMENTS: &[&str] = &[
            "if",
            "elseif",
            "else",
            "endif",
            "next_header",
            "length",
            "bypass",
            "action",
            "set",
            "mov",
            "lg",
            "eq",
            "present",
            "not",
            "int",
            "bits",
            "hexes",
            "secret",
            "IRF",
            "fields",
            "options",
        ];
        match (&self.wanted, &self.within) {
            (Wanted::Protocol, Within::Layer(_, None)) => {
                &["ARegisters", "B0Registers", "B1Registers", "cellA", "cellB0", "cellB1"]
            }
            (Wanted::Value, Within::Layer(_, None)) => &["after"],
            (Wanted::Value, Within::File) => &[
                "lreglen", "creglen", "bytes", "pset", "lset", "import", "const", "protocol",
                "secret", "IRF",
            ],
            (Wanted::Value, Within::Protocol(_)) => STATEMENTS,
            (Wanted::Value, Within::Layer(..)) => &STATEMENTS[..STATEMENTS.len() - 2],
            _ => &[],
        }
    }

    /// What may be named here, in the order that a name is looked up.
    pub fn visible<'s>(&self, symbols: &'s [Symbol]) -> Vec<&'s Symbol> {
        let of = |owner: &str, wanted: &dyn Fn(&SymbolKind) -> bool| -> Vec<&'s Symbol> {
            symbols
                .iter()
                .filter(|symbol| {
                    symbol.owner.as_deref().unwrap_or("") == owner && wanted(&symbol.kind)
                })
                .collect()
        };
        let is_field = |kind: &SymbolKind| matches!(kind, SymbolKind::Field { .. });
        let is_register = |kind: &SymbolKind| matches!(kind, SymbolKind::Register { .. });
        let is_instance = |kind: &SymbolKind| matches!(kind, SymbolKind::Instance(_));
        let layers = of("", &|kind| matches!(kind, SymbolKind::Layer(_)));
        // A protocol's statements run in cell A of each layer that takes it.
        let (mut visible, scopes): (_, Vec<(&str, _)>) = match &self.within {
            Within::File => (of("", &is_register), Vec::new()),
            Within::Layer(layer, cell) => (Vec::new(), vec![(layer, *cell)]),
            Within::Protocol(name) => {
                let users = symbols.iter().filter(
                    |symbol| matches!(&symbol.kind, SymbolKind::Instance(own) if own == name),
                );
                (
                    of(name, &is_field),
                    users
                        .filter_map(|user| Some((user.owner.as_deref()?, Some(Cell::A))))
                        .collect(),
                )
            }
        };
        for (layer, within) in scopes {
            visible.extend(of(layer, &|kind| {
                is_instance(kind)
                    || matches!(kind, SymbolKind::Register { cell, .. } if *cell == within)
            }));
            let before =
                layers.iter().find(|symbol| symbol.name == layer).and_then(|own| match own.kind {
                    SymbolKind::Layer(Some(0)) => Some(""),
                    SymbolKind::Layer(place) => {
                        let place = place?;
                        Some(
                            &layers
                                .iter()
                                .find(|other| other.kind == SymbolKind::Layer(Some(place - 1)))?
                                .name,
                        )
                    }
                    _ => None,
                });
            visible.extend(
                before
                    .filter(|_| within.is_some())
                    .into_iter()
                    .flat_map(|before| of(before, &is_register)),
            );
        }
        match &self.wanted {
            Wanted::Nothing => Vec::new(),
            Wanted::Layer => layers,
            Wanted::Protocol => of("", &|kind| matches!(kind, SymbolKind::Protocol { .. })),
            Wanted::Field(instance) => match visible
                .iter()
                .find(|symbol| symbol.name == *instance)
                .map(|found| &found.kind)
            {
                Some(SymbolKind::Instance(protocol)) => of(protocol, &is_field),
                _ => Vec::new(),
            },
            Wanted::Value => {
                [visible, of("", &|kind| matches!(kind, SymbolKind::Constant(_)))].concat()
            }
        }
    }

    /// What the word here names.
    pub fn symbol<'s>(&self, symbols: &'s [Symbol]) -> Option<&'s Symbol> {
        let word = &self.text[self.word()?];
        self.visible(symbols).into_iter().find(|symbol| symbol.name == word)
    }
}

fn cell_of(section: Kind) -> Option<Cell> {
    match section {
        Kind::ARegisters | Kind::CellA => Some(Cell::A),
        Kind::B0Registers | Kind::CellB0 => Some(Cell::B0),
        Kind::B1Registers | Kind::CellB1 => Some(Cell::B1),
        _ => None,
    }
}
