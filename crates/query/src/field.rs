//! Turns the words of a row into the text of one field.
//!
//! Invariant: that text has only letters, digits and `_-.:[]`, and starts with `-` only if it is a
//! number. Names in a release are checked to be such, so no style has anything to escape.

use p3_engine::{Datum, Origin, Pick};
use p3_tables::view::{Held, ItemId, ItemKind, error_name};
use p3_tables::{Bits, Format, RegisterValue, Release, Status};

use crate::digits;
use crate::names::{Fact, Meaning, Shape};
use crate::row::{Layout, Seen, Tagged, Words, tag};

/// How JSON takes a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// As it stands.
    Number,
    /// In quotes.
    Text,
}

/// A word of the row that picks one of some names. 0 picks none.
#[derive(Debug)]
pub(crate) struct Choice {
    word: usize,
    names: Vec<String>,
}

impl Choice {
    fn get(&self, row: &[u64]) -> Option<&str> {
        self.names.get((row[self.word] as usize).wrapping_sub(1)).map(String::as_str)
    }
}

#[derive(Debug)]
pub(crate) enum Field {
    Number,
    Time,
    Length,
    Offset(usize),
    Status(usize),
    Choice(Choice),
    /// The status's word, and the reason.
    Error(usize, Choice),
    /// A choice for each layer. Those that pick a name are joined by colons.
    Path(Vec<Choice>),
    Constant(RegisterValue, Shape),
    Tagged(Tagged),
}

impl Field {
    pub fn new(meaning: &Meaning, release: &Release, layout: &mut Layout<'_>) -> Self {
        let mut choice =
            |pick, names: &[String]| Choice { word: layout.word(pick), names: names.to_vec() };
        match meaning {
            Meaning::Fact(Fact::Number) => Self::Number,
            Meaning::Fact(Fact::Time) => Self::Time,
            Meaning::Fact(Fact::Length) => Self::Length,
            Meaning::Fact(Fact::Offset) => Self::Offset(layout.word(Pick::End)),
            Meaning::Fact(Fact::Status) => Self::Status(layout.word(Pick::Status)),
            Meaning::Fact(Fact::Reason) => Self::Choice(choice(Pick::Reason, release.reasons())),
            Meaning::Fact(Fact::NextHeader) => {
                Self::Choice(choice(Pick::NextHeader, &release.manifest().protocols))
            }
            Meaning::Fact(Fact::Error) => {
                let reason = choice(Pick::Reason, release.reasons());
                Self::Error(layout.word(Pick::Status), reason)
            }
            Meaning::Fact(Fact::Layers | Fact::Headers) if let Some(view) = release.view() => {
                let headers = (0..)
                    .map(ItemId)
                    .zip(&view.items)
                    .filter(|(_, item)| item.kind == ItemKind::Header);
                let of_header = headers.map(|(id, item)| {
                    // The second tag picks no name.
                    let origin = |(layer, head, held): (_, _, &Held)| Origin {
                        layer,
                        head,
                        value: Datum::Recorded,
                        tag: tag((*held == Held::Nothing).into()),
                    };
                    choice(
                        Pick::Last(view.writes_to(id).map(origin).collect()),
                        std::slice::from_ref(&item.name),
                    )
                });
                Self::Path(of_header.collect())
            }
            Meaning::Fact(fact @ (Fact::Layers | Fact::Headers)) => {
                let of_layer = |layer: usize| {
                    let (own, tables) =
                        (&release.manifest().layers[layer].0, release.layers()[layer].tables());
                    let (mut origins, mut names) = (Vec::new(), Vec::new());
                    for (head, taken) in tables.indexed_heads() {
                        let (value, tag) = (Datum::Recorded, tag(head.get()));
                        origins.push(Origin { layer, head, value, tag });
                        names.push(
                            if *fact == Fact::Layers { own } else { &taken.protocol }.clone(),
                        );
                    }
                    choice(Pick::Last(origins), &names)
                };
                Self::Path((0..release.layers().len()).map(of_layer).collect())
            }
            Meaning::Input(name, width) => Self::Constant(layout.input(name), Shape::plain(*width)),
            Meaning::Register(places) | Meaning::Last(places) => Self::Tagged(layout.last(places)),
        }
    }

    /// Appends the packet's value, in quotes if it is text and `quotes` says so. If the packet has
    /// none, it appends nothing.
    #[inline(always)]
    pub fn write(&self, seen: Seen<'_>, line: &mut Vec<u8>, quotes: bool) -> Option<Kind> {
        let number = |line: &mut Vec<u8>, number| {
            digits::decimal(line, number);
            Kind::Number
        };
        let name = |line: &mut Vec<u8>, name: &str| {
            text(line, quotes, |line| line.extend_from_slice(name.as_bytes()))
        };
        Some(match self {
            Self::Number => number(line, seen.number),
            Self::Length => number(line, seen.packet.length.into()),
            Self::Offset(word) => number(line, seen.row[*word]),
            Self::Time => {
                digits::time(line, seen.packet.time?);
                Kind::Number
            }
            Self::Status(word) => name(line, Status::from_number(seen.row[*word] as u8)?.name()),
            Self::Choice(choice) => name(line, choice.get(seen.row)?),
            Self::Error(status, reason) => name(
                line,
                error_name(Status::from_number(seen.row[*status] as u8)?, reason.get(seen.row)),
            ),
            Self::Path(layers) => {
                let mut names = layers.iter().filter_map(|layer| layer.get(seen.row));
                let first = names.next()?;
                text(line, quotes, |line| {
                    line.extend_from_slice(first.as_bytes());
                    for name in names {
                        line.push(b':');
                        line.extend_from_slice(name.as_bytes());
                    }
                })
            }
            Self::Constant(constant, shape) => value(line, quotes, constant.words(), *shape),
            Self::Tagged(tagged) => match tagged.get(seen)? {
                (Words::Many(words), shape) => value(line, quotes, words, shape),
                (Words::One(word), shape) => value(line, quotes, &[word], shape),
            },
        })
    }
}

#[inline(always)]
fn value(line: &mut Vec<u8>, quotes: bool, words: &[u64], shape: Shape) -> Kind {
    if shape.format == Format::Decimal && shape.width <= Bits(64) {
        digits::decimal(line, words.first().copied().unwrap_or(0));
        return Kind::Number;
    }
    text(line, quotes, |line| digits::value(line, words, shape))
}

#[inline(always)]
fn text(line: &mut Vec<u8>, quotes: bool, write: impl FnOnce(&mut Vec<u8>)) -> Kind {
    if quotes {
        line.push(b'"');
    }
    write(line);
    if quotes {
        line.push(b'"');
    }
    Kind::Text
}

impl Kind {
    /// Whether `text`, which came from elsewhere, keeps this module's invariant.
    pub fn admits(self, text: &str) -> bool {
        let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
        match self {
            Self::Number => text.strip_prefix('-').unwrap_or(text).splitn(2, '.').all(is_digits),
            Self::Text => {
                text.starts_with(|c| c != '-')
                    && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"_-.:[]".contains(&c))
            }
        }
    }
}
