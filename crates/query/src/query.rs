//! A query as text, and prepared for one release.

use std::sync::Arc;

use p3_capture::Packet;
use p3_engine::{Batch, Parser, SelectError, Selector};
use p3_tables::Setup;

use crate::condition::{self, ConditionError};
use crate::field::{Field, Kind};
use crate::filter::Test;
use crate::names::{Meaning, Names};
use crate::row::{Layout, Seen};

/// What a line holds when it must have fields and none are named.
pub const DEFAULT_FIELDS: [&str; 5] = ["packet", "time", "length", "status", "layers"];
const MOST_FIELDS: usize = 256;
const LONGEST_NAME: usize = 1024;

/// What is wrong with a query.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueryError {
    /// A field's name has a character that no name has.
    #[error("{0:?} cannot be the name of a field")]
    NotAName(String),
    /// There are too many fields.
    #[error("there are more fields than the limit of {MOST_FIELDS}")]
    TooManyFields,
    /// The release has no such field. The text may suggest another.
    #[error("{0}")]
    UnknownField(String),
    /// The condition cannot be read, or has a name that the release lacks.
    #[error(transparent)]
    Condition(#[from] ConditionError),
    /// A setup does not suit the release.
    #[error(transparent)]
    Select(#[from] SelectError),
}

/// Which packets are wanted, and what of them. Its form is right, whatever release it meets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    fields: Vec<String>,
    condition: Option<String>,
}

impl Query {
    /// Checks the form of the names and of the condition.
    pub fn new(fields: &[impl AsRef<str>], condition: Option<&str>) -> Result<Self, QueryError> {
        if fields.len() > MOST_FIELDS {
            return Err(QueryError::TooManyFields);
        }
        let fields: Vec<_> = fields.iter().map(|name| name.as_ref().trim().to_owned()).collect();
        let is_name = |name: &str| {
            name.len() <= LONGEST_NAME
                && name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
                && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"_-.[]".contains(&c))
        };
        if let Some(bad) = fields.iter().find(|name| !is_name(name)) {
            return Err(QueryError::NotAName(format!("{bad:.100}")));
        }
        condition.map(|text| condition::read(text, None)).transpose()?;
        Ok(Self { fields, condition: condition.map(str::to_owned) })
    }

    /// The names of its fields.
    pub fn fields(&self) -> &[String] {
        &self.fields
    }

    /// The text of its condition.
    pub fn condition(&self) -> Option<&str> {
        self.condition.as_deref()
    }

    /// Itself if it has fields, and else the same condition with these.
    pub fn or_fields<T: Into<String>>(&self, fields: impl IntoIterator<Item = T>) -> Self {
        let mut query = self.clone();
        if query.fields.is_empty() {
            query.fields.extend(fields.into_iter().map(Into::into));
        }
        query
    }
}

/// A query that is ready for one release's packets. It can be shared between threads.
#[derive(Debug)]
pub struct Prepared {
    filter: Option<(Test, Selector)>,
    names: Vec<String>,
    fields: Vec<Field>,
    selector: Selector,
    unknown: Vec<QueryError>,
}

/// What one thread needs to run queries. Once it has grown, they allocate nothing.
#[derive(Debug, Default)]
pub struct Work {
    batch: Batch,
    rows: Vec<u64>,
    passed: Vec<usize>,
}

impl Prepared {
    /// Prepares `query` for packets that start as one of `setups` says, which all have the same
    /// inputs. A name that the release lacks is no error, but [unknown](Self::unknown).
    pub fn new(
        query: &Query,
        parser: &Arc<Parser>,
        names: Names<'_>,
        setups: &[Setup],
    ) -> Result<Self, QueryError> {
        let (mut layout, mut unknown) = (Layout::new(names.release, setups), Vec::new());
        let field = |name: &String| {
            let meaning = names.value(name).unwrap_or_else(|| {
                unknown.push(QueryError::UnknownField(names.why_unknown(name)));
                Meaning::NOTHING
            });
            Field::new(&meaning, names.release, &mut layout)
        };
        let fields = query.fields.iter().map(field).collect();
        let (selector, mut filter) = (layout.finish(parser)?, None);
        if let Some(text) = &query.condition {
            let (condition, lacking) = condition::read(text, Some(names))?;
            unknown.extend(lacking.into_iter().map(QueryError::from));
            let mut layout = Layout::new(names.release, setups);
            let test = Test::new(&condition, names.release, &mut layout);
            filter = Some((test, layout.finish(parser)?));
        }
        Ok(Self { filter, names: query.fields.clone(), fields, selector, unknown })
    }

    /// The names that the release lacks. No packet has them.
    pub fn unknown(&self) -> &[QueryError] {
        &self.unknown
    }

    /// Itself, unless a name is unknown.
    pub fn strictly(self) -> Result<Self, QueryError> {
        self.unknown.first().cloned().map_or(Ok(self), Err)
    }

    /// Generates machine code. Another thread may call it while packets run.
    pub fn compile(&self) {
        let selectors = self.filter.iter().map(|filter| &filter.1).chain([&self.selector]);
        selectors.filter(|selector| selector.words() > 0).for_each(|own| _ = own.compile());
    }

    /// The first `most` of `packets` that pass, with their fields. They all start as the setup at
    /// the place `setup` says, and `before` packets came before them.
    pub fn run<'a>(
        &'a self,
        setup: usize,
        packets: &'a [Packet<'a>],
        before: u64,
        most: usize,
        work: &'a mut Work,
    ) -> Answers<'a> {
        let Work { batch, rows, passed } = work;
        passed.clear();
        match &self.filter {
            None => passed.extend(0..packets.len().min(most)),
            Some((test, selector)) => {
                let words = selector.words();
                selector.run(setup, packets, batch, room(rows, packets.len() * words));
                let passes = |&place: &usize| {
                    let (number, row) =
                        (before + 1 + place as u64, &rows[place * words..][..words]);
                    test.holds(Seen { packet: &packets[place], number, row })
                };
                passed.extend((0..packets.len()).filter(passes).take(most));
            }
        }
        let words = self.selector.words();
        let filled = room(rows, passed.len() * words);
        if passed.len() == packets.len() {
            self.selector.run(setup, packets, batch, filled);
        } else if words > 0 {
            let mut chosen = [&[][..]; Batch::PACKETS];
            for (places, rows) in
                passed.chunks(chosen.len()).zip(filled.chunks_mut(chosen.len() * words))
            {
                chosen.iter_mut().zip(places).for_each(|(slot, &at)| *slot = packets[at].data);
                self.selector.run(setup, &chosen[..places.len()], batch, rows);
            }
        }
        Answers { prepared: self, packets, before, passed, rows }
    }
}

/// The first `words` of `rows`, which grows if it must.
fn room(rows: &mut Vec<u64>, words: usize) -> &mut [u64] {
    rows.resize(rows.len().max(words), 0);
    &mut rows[..words]
}

/// The packets of a batch that passed, in order.
#[derive(Clone)]
pub struct Answers<'a> {
    prepared: &'a Prepared,
    packets: &'a [Packet<'a>],
    before: u64,
    passed: &'a [usize],
    rows: &'a [u64],
}

impl<'a> Iterator for Answers<'a> {
    type Item = Answer<'a>;

    #[inline]
    fn next(&mut self) -> Option<Answer<'a>> {
        let (&place, prepared) = (self.passed.split_off_first()?, self.prepared);
        let row = self.rows.split_off(..prepared.selector.words())?;
        let number = self.before + 1 + place as u64;
        Some(Answer { prepared, place, seen: Seen { packet: &self.packets[place], number, row } })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.passed.len(), Some(self.passed.len()))
    }
}

impl ExactSizeIterator for Answers<'_> {}

/// A packet that passed.
#[derive(Clone, Copy)]
pub struct Answer<'a> {
    prepared: &'a Prepared,
    place: usize,
    seen: Seen<'a>,
}

impl<'a> Answer<'a> {
    /// Its place in the batch, from 0.
    pub fn place(self) -> usize {
        self.place
    }

    /// Its place in the whole input, from 1.
    pub fn number(self) -> u64 {
        self.seen.number
    }

    /// The packet.
    pub fn packet(self) -> &'a Packet<'a> {
        self.seen.packet
    }

    /// The name, text and kind of each field that it has.
    pub fn fields(self) -> impl Iterator<Item = (&'a str, String, Kind)> {
        self.prepared.names.iter().enumerate().filter_map(move |(nth, name)| {
            let mut text = Vec::new();
            let kind = self.write(nth, &mut text, false)?;
            Some((name.as_str(), String::from_utf8(text).ok()?, kind))
        })
    }

    #[inline(always)]
    pub(crate) fn write(self, nth: usize, line: &mut Vec<u8>, quotes: bool) -> Option<Kind> {
        self.prepared.fields.get(nth)?.write(self.seen, line, quotes)
    }
}
