//! Reads a condition by recursive descent, and looks its names up.
//!
//! ```text
//! any    = all { ("||" | "or") all }
//! all    = single { ("&&" | "and") single }
//! single = "(" any ")" | ("not" | "!") single | "present(" NAME ")"
//!        | value [ COMPARISON value | ["not"] "in" list ]
//! list   = LITERAL | "{" LITERAL { "," LITERAL } "}"
//! ```
//!
//! A name that the release lacks does not stop the reading. It is reported beside the condition,
//! where it stands for something that no packet has.

use p3_tables::model::{Segment, Source};
use p3_tables::{Bits, Bytes, Release, Status};

use super::literal::{is_literal, span};
use super::{Condition, Orders, Span, Value};
use crate::names::{Fact, Meaning, Names, Scope};

/// The length of the longest condition.
pub const LONGEST: Bytes = Bytes(64 << 10);
const NESTING: usize = 64;
/// The most bytes in one `packet[first:last]`.
const WIDEST: u32 = 512;
/// Numbers in square brackets are below this.
const FURTHEST: u32 = 256 << 10;
/// Only so many unknown names are explained, as each takes a search for a suggestion.
const EXPLAINED: usize = 8;

const COMPARISONS: [(&str, Orders); 7] = [
    ("==", Orders::EQUAL),
    ("!=", Orders::UNEQUAL),
    ("<>", Orders::UNEQUAL),
    ("<=", Orders([true, true, false])),
    (">=", Orders([false, true, true])),
    ("<", Orders([true, false, false])),
    (">", Orders([false, false, true])),
];

/// What is wrong with a condition, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("in the condition {condition:?}, at character {column}, {why}")]
pub struct ConditionError {
    /// Its first 100 characters.
    pub condition: String,
    /// From 1.
    pub column: usize,
    /// What is wrong there.
    pub why: String,
}

/// Reads `text`, and returns it with the first few of its names that `names` lacks. With no
/// `names`, only its form is checked.
pub fn read(
    text: &str,
    names: Option<Names<'_>>,
) -> Result<(Condition, Vec<ConditionError>), ConditionError> {
    let mut reader = Reader { text, rest: text, at: text, names, depth: 0, unknown: Vec::new() };
    match reader.whole() {
        Ok(condition) => Ok((condition, reader.unknown)),
        Err(why) => Err(reader.error(why)),
    }
}

type Read<T> = Result<T, String>;

struct Reader<'a> {
    text: &'a str,
    rest: &'a str,
    /// From the start of what was last looked at.
    at: &'a str,
    names: Option<Names<'a>>,
    depth: usize,
    unknown: Vec<ConditionError>,
}

impl<'a> Reader<'a> {
    fn error(&self, why: String) -> ConditionError {
        let column = self.text[..self.text.len() - self.at.len()].chars().count() + 1;
        ConditionError { condition: format!("{:.100}", self.text), column, why }
    }

    fn eat(&mut self, sign: &str) -> bool {
        self.at = self.rest.trim_start();
        self.rest = self.at.strip_prefix(sign).unwrap_or(self.at);
        self.rest.len() < self.at.len()
    }

    fn expect(&mut self, sign: &str) -> Read<()> {
        if self.eat(sign) { Ok(()) } else { Err(format!("expected `{sign}`")) }
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        self.at = self.rest.trim_start();
        self.rest = self.at.trim_start_matches(belongs);
        &self.at[..self.at.len() - self.rest.len()]
    }

    /// A name with its dots, or a literal.
    fn word(&mut self) -> &'a str {
        let belongs = |c: char| c.is_ascii_alphanumeric() || "_-.:/".contains(c);
        let mut word = self.take_while(belongs);
        // An index is part of a P4 name if more of the name follows, as in `vlan[0].id`.
        while let Some(rest) =
            after_index(self.rest).filter(|rest| !word.is_empty() && rest.starts_with('.'))
        {
            self.rest = rest.trim_start_matches(belongs);
            word = &self.at[..self.at.len() - self.rest.len()];
        }
        word
    }

    /// What `read` gives; or, if that is nothing, `None` with nothing taken.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let before = (self.at, self.rest);
        read(self).or_else(|| {
            (self.at, self.rest) = before;
            None
        })
    }

    /// The P4 header that `word` starts, if it is asked about as `ipv4.isValid()` or as `vlan[0]`.
    fn header(&mut self, word: &'a str) -> Option<&'a str> {
        if let Some((header, rest)) =
            word.strip_suffix(".isValid").zip(self.rest.strip_prefix("()"))
        {
            self.rest = rest;
            return Some(header);
        }
        self.attempt(|own| {
            own.rest = after_index(own.rest)?;
            let whole = &own.at[..own.at.len() - own.rest.len()];
            own.ends_here().then_some(whole)
        })
    }

    fn eat_word(&mut self, keyword: &str) -> bool {
        let is_there = self.word() == keyword;
        if !is_there {
            self.rest = self.at;
        }
        is_there
    }

    /// Looks up the word that was just read. If that fails, it notes what `explain` says.
    fn look_up<T>(
        &mut self,
        find: impl FnOnce(&Names<'a>) -> Option<T>,
        explain: impl FnOnce(&Names<'a>) -> String,
    ) -> Option<T> {
        let names = self.names?;
        let found = find(&names);
        if found.is_none() && self.unknown.len() < EXPLAINED {
            self.unknown.push(self.error(explain(&names)));
        }
        found
    }

    /// What `find` says that `name` means.
    fn meaning(&mut self, name: &str, find: fn(&Names<'a>, &str) -> Option<Meaning>) -> Meaning {
        let found = self.look_up(|names| find(names, name), |names| names.why_unknown(name));
        found.unwrap_or(Meaning::NOTHING)
    }

    fn whole(&mut self) -> Read<Condition> {
        if self.text.len() > LONGEST.get() {
            return Err(format!("it is longer than the limit of {} KiB", LONGEST.0 >> 10));
        }
        let condition = self.any()?;
        match self.word() {
            "" if self.rest.is_empty() => Ok(condition),
            "" if self.rest.starts_with('=') => {
                Err("expected a comparison such as `==`".to_owned())
            }
            _ => Err("expected `&&`, `||` or the end".to_owned()),
        }
    }

    fn any(&mut self) -> Read<Condition> {
        self.joined(["||", "or"], Self::all, Condition::Any)
    }

    fn all(&mut self) -> Read<Condition> {
        self.joined(["&&", "and"], Self::single, Condition::All)
    }

    fn joined(
        &mut self,
        [sign, keyword]: [&str; 2],
        part: fn(&mut Self) -> Read<Condition>,
        join: fn(Vec<Condition>) -> Condition,
    ) -> Read<Condition> {
        let mut parts = vec![part(self)?];
        while self.eat(sign) || self.eat_word(keyword) {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
    }

    fn nested(&mut self, rule: fn(&mut Self) -> Read<Condition>) -> Read<Condition> {
        if self.depth == NESTING {
            return Err(format!("it nests deeper than the limit of {NESTING}"));
        }
        self.depth += 1;
        let read = rule(self);
        self.depth -= 1;
        read
    }

    fn single(&mut self) -> Read<Condition> {
        if self.eat("(") {
            let inner = self.nested(Self::any)?;
            return self.expect(")").map(|()| inner);
        }
        if self.eat("!") || self.eat_word("not") {
            return Ok(not(self.nested(Self::single)?));
        }
        let word = self.word();
        if let Some(header) = self.header(word) {
            return self.has(header);
        }
        match word {
            "present" => {
                self.expect("(")?;
                let name = self.word();
                let name = self.header(name).unwrap_or(name);
                let has = self.has(name)?;
                self.expect(")").map(|()| has)
            }
            _ if self.ends_here() => self.has(word),
            "status" | "reason" | "next_header" => self.ending(word),
            // In P3 it may be a register's name.
            "error" => match self.names.map(|names| names.value(word)) {
                Some(None | Some(Meaning::Fact(_))) => self.ending(word),
                Some(Some(_)) => self.comparison(word),
                None => self
                    .attempt(|own| own.ending(word).ok())
                    .map_or_else(|| self.comparison(word), Ok),
            },
            _ => self.comparison(word),
        }
    }

    /// Whether nothing follows that could be done to the last word.
    fn ends_here(&mut self) -> bool {
        let (at, rest) = (self.at, self.rest);
        let follows = self.rest.trim_start().starts_with(['=', '!', '<', '>', '[']);
        let goes_on = follows || ["in", "not"].contains(&self.word());
        (self.at, self.rest) = (at, rest);
        !goes_on
    }

    fn has(&mut self, name: &str) -> Read<Condition> {
        if name.is_empty() || is_literal(name) {
            return Err("expected a name".to_owned());
        }
        Ok(match self.meaning(name, Names::presence) {
            Meaning::Fact(Fact::Reason) => Condition::Status(Status::Rejected),
            Meaning::Fact(Fact::NextHeader) => not(Condition::NextHeader(None)),
            Meaning::Fact(Fact::Status | Fact::Error | Fact::Layers | Fact::Headers) => {
                return Err(format!("every packet has `{name}`"));
            }
            meaning => Condition::Has(Value::Named(meaning)),
        })
    }

    /// Reads `in` or `not in`, and says which. `None` if neither is there.
    fn membership(&mut self) -> Read<Option<bool>> {
        match (self.eat_word("not"), self.eat_word("in")) {
            (true, false) => Err("expected `in`".to_owned()),
            (is_negated, is_there) => Ok(is_there.then_some(!is_negated)),
        }
    }

    /// One item, or several in brackets of any kind.
    fn list<T>(&mut self, item: impl Fn(&mut Self, &'a str) -> Read<T>) -> Read<Vec<T>> {
        let brackets = [("{", "}"), ("[", "]"), ("(", ")")];
        let closing = brackets.into_iter().find(|(open, _)| self.eat(open)).map(|pair| pair.1);
        let mut items = Vec::new();
        while items.is_empty() || closing.is_some() && self.eat(",") {
            let word = self.word();
            items.push(item(self, word)?);
        }
        match closing {
            Some(closing) if !self.eat(closing) => Err(format!("expected `,` or `{closing}`")),
            _ => Ok(items),
        }
    }

    /// What follows `status`, `reason`, `error` or `next_header`.
    fn ending(&mut self, part: &str) -> Read<Condition> {
        let item = |reader: &mut Self, word: &str| reader.outcome(part, word);
        let (is_wanted, items) = match self.membership()? {
            Some(is_inside) => (is_inside, self.list(item)?),
            None => {
                let is_equal = !self.eat("!=") && !self.eat("<>");
                is_equal.then(|| self.expect("==")).transpose()?;
                let word = self.word();
                (is_equal, vec![item(self, word)?])
            }
        };
        Ok(if is_wanted { Condition::Any(items) } else { not(Condition::Any(items)) })
    }

    fn outcome(&mut self, part: &str, word: &str) -> Read<Condition> {
        if part == "status" {
            let status = Status::ALL.iter().find(|status| status.name() == word);
            let status = status.ok_or("expected `ok`, `truncated`, `malformed` or `rejected`")?;
            return Ok(Condition::Status(*status));
        }
        if word.is_empty() || is_literal(word) {
            return Err("expected a name".to_owned());
        }
        let reason = |release: &Release| {
            release.reasons().iter().find(|own| *own == word).cloned().map(Condition::Reason)
        };
        let find = |&Names { release, .. }: &Names<'_>| match part {
            "error" if release.view().is_none() => None,
            "error" if word == "PacketTooShort" => Some(Condition::Status(Status::Truncated)),
            // A parser that goes to `reject` by name leaves no error either.
            "error" if word == "NoError" => Some(Condition::Any(
                [Condition::Status(Status::Ok)].into_iter().chain(reason(release)).collect(),
            )),
            "reason" | "error" => reason(release),
            _ if release.header_id(word).is_some() => {
                Some(Condition::NextHeader(Some(word.into())))
            }
            _ => (word == "none").then_some(Condition::NextHeader(None)),
        };
        let found = self.look_up(find, |_| match part {
            "error" => format!("the parser never gives the error `{word:.100}`"),
            "reason" => format!("there is no reason `{word:.100}`"),
            _ => format!("there is no protocol `{word:.100}`"),
        });
        Ok(found.unwrap_or(Condition::Any(Vec::new())))
    }

    /// A comparison or a test of membership, whose first word has been read.
    fn comparison(&mut self, word: &'a str) -> Read<Condition> {
        let left = self.value(word)?;
        let is_time = left == TIME || word == "time" && self.names.is_none();
        if let Some(is_inside) = self.membership()? {
            let spans = self.list(|_, word| span(word, is_time))?;
            return Ok(Condition::Within(left, is_inside, spans));
        }
        let found = COMPARISONS.into_iter().find(|(sign, _)| self.eat(sign));
        let (_, orders) = found.ok_or("expected a comparison such as `==`")?;
        let word = self.word();
        let is_sliced = self.rest.trim_start().starts_with('[');
        if is_time || is_literal(word) && !is_sliced {
            let span = span(word, is_time)?;
            return match orders {
                Orders::EQUAL | Orders::UNEQUAL => {
                    Ok(Condition::Within(left, orders == Orders::EQUAL, vec![span]))
                }
                _ => Ok(Condition::Compare(left, orders, constant(span)?)),
            };
        }
        match self.value(word)? {
            right if right == TIME => Err("write `time` on the left of a number".to_owned()),
            right => Ok(Condition::Compare(left, orders, right)),
        }
    }

    /// `[a]` or `[a:b]`, after its `[`.
    fn range(&mut self) -> Read<(u32, u32)> {
        let number = |reader: &mut Self| {
            let number = reader.take_while(|c| c.is_ascii_alphanumeric()).parse().ok();
            number.filter(|&n| n < FURTHEST).ok_or(format!("expected a number below {FURTHEST}"))
        };
        let first = number(self)?;
        let second = if self.eat(":") { number(self)? } else { first };
        self.expect("]").map(|()| (first, second))
    }

    /// `packet[first:last]`, after its first word.
    fn bytes(&mut self) -> Read<Value> {
        let may_see = self.look_up(
            |names| (names.scope != Scope::Watching).then_some(()),
            |_| "a device shows no bytes of a packet, as they could be secret".to_owned(),
        );
        let (first, last) = self.expect("[").and_then(|()| self.range())?;
        if !(first..first + WIDEST).contains(&last) {
            return Err(format!("write `packet[FIRST:LAST]`, for 1 to {WIDEST} bytes"));
        }
        let (offset, width) = (Bytes(first).bits(), Bytes(last - first + 1).bits());
        let bytes = Value::Bytes(Segment { source: Source::Packet, offset, width });
        Ok(may_see.map_or(Value::Named(Meaning::NOTHING), |()| bytes))
    }

    fn value(&mut self, word: &str) -> Read<Value> {
        let whole = match word {
            "" => return Err("expected a name or a number".to_owned()),
            "packet" if self.rest.trim_start().starts_with('[') => self.bytes()?,
            _ if is_literal(word) => constant(span(word, false)?)?,
            _ => match self.meaning(word, Names::value) {
                Meaning::Fact(Fact::Layers | Fact::Headers) => {
                    return Err("a layer or a header is tested by its name alone".to_owned());
                }
                Meaning::Fact(Fact::Status | Fact::Reason | Fact::Error | Fact::NextHeader) => {
                    return Err(format!("write `{word}` on the left of a name"));
                }
                meaning => Value::Named(meaning),
            },
        };
        if !self.eat("[") {
            return Ok(whole);
        }
        let (high, low) = self.range()?;
        let width = high.checked_sub(low).ok_or("the higher bit goes first")? + 1;
        Ok(Value::Slice { of: whole.into(), low: Bits(low), width: Bits(width) })
    }
}

const TIME: Value = Value::Named(Meaning::Fact(Fact::Time));

/// What follows `[digits]`, if `text` starts with that.
fn after_index(text: &str) -> Option<&str> {
    text.strip_prefix('[')?.trim_start_matches(|c: char| c.is_ascii_digit()).strip_prefix(']')
}

fn not(condition: Condition) -> Condition {
    Condition::Not(condition.into())
}

fn constant(span: Span) -> Read<Value> {
    if span.low == span.high {
        Ok(Value::Constant(span.low))
    } else {
        Err("a range or a prefix goes after `in`".to_owned())
    }
}
