//! Reads a condition, and looks its names up.

use std::net::Ipv4Addr;

use p3_compiler::{Symbol, SymbolKind, body_of};
use p3_tables::model::{HeadIndex, Pin, Segment, Source};
use p3_tables::{Bits, Bytes, RegisterValue, Release, Status};

use super::{Condition, Value};
use crate::{DiffError, LONGEST_WITNESS};

const LONGEST: usize = 64 << 10;
const NESTING: usize = 64;
/// The most bytes in one `packet[first:last]`.
const WIDEST: u32 = 512;

const COMPARISONS: [(&str, [bool; 3]); 7] = [
    ("==", [false, true, false]),
    ("!=", [true, false, true]),
    ("<>", [true, false, true]),
    ("<=", [true, true, false]),
    (">=", [false, true, true]),
    ("<", [true, false, false]),
    (">", [false, false, true]),
];

pub(super) fn condition(
    text: &str,
    release: &Release,
    symbols: &[Symbol],
    telling_length: &mut u64,
) -> Result<Condition, DiffError> {
    let mut reader = Reader { rest: text, at: text, release, symbols, depth: 0, telling_length };
    let read = match text.len() {
        ..=LONGEST => reader.joined(false),
        _ => Err(format!("it is longer than the limit of {} KiB", LONGEST >> 10)),
    };
    let read = read.and_then(|read| match reader.next_word() {
        "" if reader.rest.is_empty() => Ok(read),
        _ => Err("expected `&&`, `||` or the end".to_owned()),
    });
    let column = text[..text.len() - reader.at.len()].chars().count() + 1;
    read.map_err(|why| DiffError::Assumption { condition: format!("{text:.100}"), column, why })
}

type Read<T> = Result<T, String>;

struct Reader<'a> {
    rest: &'a str,
    /// From the start of what was last looked at.
    at: &'a str,
    release: &'a Release,
    symbols: &'a [Symbol],
    depth: usize,
    telling_length: &'a mut u64,
}

impl<'a> Reader<'a> {
    fn eat(&mut self, sign: &str) -> bool {
        self.at = self.rest.trim_start();
        self.rest = self.at.strip_prefix(sign).unwrap_or(self.at);
        self.rest.len() < self.at.len()
    }

    fn expect(&mut self, sign: &str) -> Read<()> {
        if self.eat(sign) { Ok(()) } else { Err(format!("expected `{sign}`")) }
    }

    /// A name with its dots, or a number.
    fn next_word(&mut self) -> &'a str {
        self.at = self.rest.trim_start();
        self.rest =
            self.at.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "_-.".contains(c));
        &self.at[..self.at.len() - self.rest.len()]
    }

    fn joined(&mut self, all: bool) -> Read<Condition> {
        let mut parts = Vec::new();
        while parts.is_empty() || self.eat(if all { "&&" } else { "||" }) {
            parts.push(if all { self.single()? } else { self.joined(true)? });
        }
        Ok(Condition::Joined(all, parts))
    }

    fn nested(&mut self, rule: fn(&mut Self) -> Read<Condition>) -> Read<Condition> {
        self.depth += 1;
        let read = if self.depth > NESTING {
            Err(format!("it nests deeper than the limit of {NESTING}"))
        } else {
            rule(self)
        };
        self.depth -= 1;
        read
    }

    fn single(&mut self) -> Read<Condition> {
        if self.eat("(") {
            let inner = self.nested(|reader| reader.joined(false))?;
            return self.expect(")").map(|()| inner);
        }
        let word = self.next_word();
        match word {
            "not" => return Ok(Condition::Not(self.nested(Self::single)?.into())),
            "present" => return self.present(),
            "status" | "reason" | "next_header" => return self.ending(word),
            _ => {}
        }
        let left = self.value(word)?;
        let found = COMPARISONS.into_iter().find(|(sign, _)| self.eat(sign));
        let (_, orders) = found.ok_or("expected a comparison such as `==`")?;
        let word = self.next_word();
        let right = self.value(word)?;
        for pair in [(&left, &right), (&right, &left)] {
            let needs = match pair {
                (Value::Length, Value::Constant(number)) => {
                    number.to_u128().map_or(u64::MAX, |n| n.min(1 << 32) as u64)
                }
                (Value::Length, _) => u64::MAX,
                (Value::Slice(inner, ..), _) if matches!(**inner, Value::Length) => u64::MAX,
                _ => 0,
            };
            *self.telling_length = needs.min(1 << 32).max(*self.telling_length);
        }
        Ok(Condition::Compare(left, orders, right))
    }

    fn present(&mut self) -> Read<Condition> {
        self.expect("(")?;
        let name = self.next_word();
        let instance =
            || self.instance(name).map(|(place, head, _)| Condition::Present(place, Some(head)));
        let found = self.layer(name).map(|place| Condition::Present(place, None)).or_else(instance);
        let found =
            found.ok_or_else(|| format!("the old release has no layer or instance `{name}`"))?;
        self.expect(")").map(|()| found)
    }

    fn ending(&mut self, part: &str) -> Read<Condition> {
        let equal = !self.eat("!=") && !self.eat("<>") && self.expect("==").map(|()| true)?;
        let is = match (part, self.next_word()) {
            ("status", word) => {
                let found = Status::ALL.iter().find(|status| status.name() == word);
                Condition::Status(
                    *found.ok_or("expected `ok`, `truncated`, `malformed` or `rejected`")?,
                )
            }
            ("reason", word) if self.release.reasons().iter().any(|known| known == word) => {
                Condition::Reason(word.to_owned())
            }
            ("reason", _) => return Err("the old release has no such reason".to_owned()),
            (_, word) if self.release.header_id(word).is_some() => {
                Condition::NextHeader(Some(word.to_owned()))
            }
            (_, "none") => Condition::NextHeader(None),
            _ => return Err("expected a protocol or `none`".to_owned()),
        };
        Ok(if equal { is } else { Condition::Not(is.into()) })
    }

    /// `[a]` or `[a:b]`, after its `[`.
    fn range(&mut self) -> Read<(u32, u32)> {
        let number = |reader: &mut Self| {
            let within = |number: &u32| *number < LONGEST_WITNESS.0;
            reader
                .next_word()
                .parse()
                .ok()
                .filter(within)
                .ok_or(format!("expected a number below {LONGEST_WITNESS}"))
        };
        let first = number(self)?;
        let second = if self.eat(":") { number(self)? } else { first };
        self.expect("]").map(|()| (first, second))
    }

    fn value(&mut self, word: &str) -> Read<Value> {
        let whole = match word {
            "" => return Err("expected a name or a number".to_owned()),
            "length" => Value::Length,
            "offset" => Value::Offset,
            "packet" => {
                let (first, last) = self.expect("[").and_then(|()| self.range())?;
                if !(first..first + WIDEST).contains(&last) {
                    return Err(format!("write `packet[FIRST:LAST]`, for 1 to {WIDEST} bytes"));
                }
                *self.telling_length = u64::from(last + 1).max(*self.telling_length);
                let (offset, width) = (Bytes(first).bits(), Bytes(last - first + 1).bits());
                Value::Packet(Segment { source: Source::Packet, offset, width })
            }
            _ if word.starts_with(|c: char| c.is_ascii_digit()) => {
                let address =
                    word.parse::<Ipv4Addr>().map(|address| u64::from(address.to_bits()).into());
                let number: Result<RegisterValue, _> = address.or_else(|_| word.parse());
                Value::Constant(number.or(Err("expected decimal, 0x hex or an IPv4 address"))?)
            }
            _ => self.name(word).ok_or_else(|| {
                let hint =
                    if self.symbols.is_empty() { "; an image has no names of fields" } else { "" };
                format!(
                    "the old release has no input, LAYER.REGISTER or INSTANCE.FIELD `{word}`{hint}"
                )
            })?,
        };
        if !self.eat("[") {
            return Ok(whole);
        }
        let (high, low) = self.range()?;
        let width = (high + 1)
            .checked_sub(low)
            .filter(|width| *width > 0)
            .ok_or("the higher bit goes first")?;
        Ok(Value::Slice(whole.into(), Bits(low), Bits(width)))
    }

    fn layer(&self, name: &str) -> Option<usize> {
        self.release.manifest().layers.iter().position(|(layer, _)| layer == name)
    }

    /// `LAYER.INSTANCE`, or the first instance of this name.
    fn instance(&self, name: &str) -> Option<(usize, HeadIndex, &'a Pin)> {
        let (layer, name) = match name.split_once('.') {
            Some((layer, name)) => (Some(self.layer(layer)?), name),
            None => (None, name),
        };
        let mut layers = self
            .release
            .layers()
            .iter()
            .enumerate()
            .filter(|(place, _)| layer.is_none_or(|own| own == *place));
        layers.find_map(|(place, layer)| {
            layer.tables().indexed_heads().find_map(|(index, head)| {
                let pin =
                    head.followers.iter().chain([&head.instance]).find(|pin| pin.name == name);
                Some((place, index, pin?))
            })
        })
    }

    fn name(&mut self, word: &str) -> Option<Value> {
        let Some((owner, name)) = word.rsplit_once('.') else {
            let known = self.release.manifest().inputs.iter().any(|input| input.name == word);
            return known.then(|| Value::Input(word.to_owned()));
        };
        if let Some(place) = self.layer(owner) {
            let mut registers =
                self.release.layers()[place].tables().cells.iter().flat_map(|cell| &cell.registers);
            if registers.any(|register| register.name == name) {
                return Some(Value::Register(place, name.to_owned()));
            }
        }
        let (place, head, pin) = self.instance(owner)?;
        let member = |owner: &str, name: &str| {
            let is =
                |symbol: &&Symbol| symbol.name == name && symbol.owner.as_deref() == Some(owner);
            self.symbols.iter().filter(is).map(|symbol| &symbol.kind).collect::<Vec<_>>()
        };
        let protocol =
            member(body_of(&self.release.manifest().layers[place].0, self.symbols), &pin.name)
                .into_iter()
                .find_map(|kind| match kind {
                    SymbolKind::Instance(protocol) => Some(protocol),
                    _ => None,
                });
        member(protocol?, name).into_iter().find_map(|kind| match *kind {
            SymbolKind::Field { offset, width, .. } => {
                let offset = pin.offset.bits() + offset;
                Some(Value::Field(place, head, Segment { source: Source::Packet, offset, width }))
            }
            _ => None,
        })
    }
}
