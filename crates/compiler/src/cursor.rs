//! What a place in a file can name, for editors. It goes by the words alone, as a file that is being
//! typed seldom parses.

use std::ops::Range;

use p3_tables::model::Cell;

use crate::syntax::lexer::{Kind, Lexer, Token};
use crate::syntax::uses::PREVIOUS;
use crate::{Symbol, SymbolKind, import_path, library};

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
    Definition(String),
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
    /// Whether it follows `import library`.
    is_built_in: bool,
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
                (Kind::Open, 0, [.., first, name], _) if word(first) == "define" => {
                    within = Within::Definition(word(name))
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
        let is_stop = |token: &Token| {
            matches!(token.kind, Kind::Semicolon | Kind::OpenBrace | Kind::CloseBrace)
        };
        let statement = before.rsplit(is_stop).next().unwrap_or_default();
        let statement_word = statement.first().map(|token| &text[token.bytes()]);
        let is_built_in = statement.get(1).is_some_and(|token| word(token) == "library");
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
            [Kind::Name, _] if in_layer && word(&before[before.len() - 1]) == "head" => {
                Wanted::Protocol
            }
            [Kind::Assign, _] if statement_word == Some("link") && depth == 0 => Wanted::Protocol,
            _ if set == Some(Kind::Pset) => Wanted::Protocol,
            _ if set == Some(Kind::Lset) || depth == 0 && next == Some(Kind::OpenBrace) => {
                Wanted::Layer
            }
            _ => Wanted::Value,
        };
        Self { text, token, wanted, is_built_in, within }
    }

    /// The bytes of the word that it is in, or just after.
    pub fn word(&self) -> Option<Range<usize>> {
        self.token.map(Token::bytes)
    }

    /// The file that it names, if it is in the path of an import of the file `importer`.
    pub fn import(&self, importer: &str) -> Option<String> {
        let path = self.token.filter(|token| token.kind == Kind::String)?;
        let importer = if self.is_built_in { library::FOLDER } else { importer };
        Some(import_path(importer, self.text[path.bytes()].trim_matches('"')))
    }

    /// The words of the language that may stand here.
    pub fn keywords(&self) -> Vec<&'static str> {
        const STATEMENTS: &str = "if elseif else endif match case endmatch next_header length end bypass \
            reject action set mov lg eq present previous not int bits hexes secret";
        let lists: &[&'static str] = match (&self.wanted, &self.within) {
            (Wanted::Protocol, Within::Layer(_, None)) => {
                &["ARegisters B0Registers B1Registers head cellA cellB0 cellB1"]
            }
            (Wanted::Value, Within::Layer(_, None)) => &["after"],
            (Wanted::Value, Within::File) => &[
                "lreglen creglen bytes pset lset import library const link define protocol secret IRF",
            ],
            (Wanted::Value, Within::Protocol(_)) => {
                &[STATEMENTS, "fields options as decimal hex mac ipv4 ipv6"]
            }
            (Wanted::Value, Within::Layer(..)) => &[STATEMENTS, "IRF"],
            (Wanted::Value, Within::Definition(_)) => &[STATEMENTS],
            _ => &[],
        };
        lists.iter().flat_map(|list| list.split(' ')).collect()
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
            Within::Definition(name) => {
                (of(name, &|kind| *kind == SymbolKind::Parameter), Vec::new())
            }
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
        // What `previous.` can name: the registers of the layer before, then the layer's own.
        let mut previous = Vec::new();
        for (layer, within) in scopes {
            visible.extend(of(layer, &|kind| {
                is_instance(kind)
                    || matches!(kind, SymbolKind::Register { cell, .. } if *cell == within)
            }));
            if within.is_some() {
                let before = body_before(layer, symbols)
                    .map(|before| of(before, &is_register))
                    .unwrap_or_default();
                visible.extend(&before);
                previous.extend(before.into_iter().chain(of(layer, &is_register)));
            }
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
                _ if instance == PREVIOUS => previous,
                _ => Vec::new(),
            },
            Wanted::Value => [
                visible,
                of("", &|kind| matches!(kind, SymbolKind::Constant(_) | SymbolKind::Definition(_))),
            ]
            .concat(),
        }
    }

    /// What the word here names.
    pub fn symbol<'s>(&self, symbols: &'s [Symbol]) -> Option<&'s Symbol> {
        let word = &self.text[self.word()?];
        self.visible(symbols).into_iter().find(|symbol| symbol.name == word)
    }
}

/// The owner of the registers that the first copy of `layer` reads: the body of the layer before
/// it in `lset`, or the empty name for the inputs.
fn body_before<'s>(layer: &str, symbols: &'s [Symbol]) -> Option<&'s str> {
    let mut placed = symbols.iter().filter_map(|symbol| match &symbol.kind {
        SymbolKind::Layer(place) => Some(((*place)?, symbol.name.as_str())),
        SymbolKind::Copy { place, body } => Some((*place, body.as_str())),
        _ => None,
    });
    match placed.clone().filter(|(_, body)| *body == layer).min()? {
        (0, _) => Some(""),
        (own, _) => placed.find(|(place, _)| *place == own - 1).map(|(_, body)| body),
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
