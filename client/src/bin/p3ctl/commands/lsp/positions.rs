//! Converts between our file names and offsets and the editor's URIs, lines and columns.

use p3_compiler::Place;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};

pub const MARK: char = '\u{feff}';

/// What a column counts.
#[derive(Clone, Copy)]
pub enum Unit {
    Utf8,
    Utf16,
    Utf32,
}

/// A text with `\n` line ends, and where its lines start.
pub struct Lines {
    pub text: String,
    starts: Vec<usize>,
    unit: Unit,
    /// The columns of a byte order mark that the editor has before the text.
    mark: usize,
}

impl Unit {
    pub fn name(self) -> &'static str {
        ["utf-8", "utf-16", "utf-32"][self as usize]
    }

    /// The first that the editor offers; every editor has UTF-16.
    pub fn choose(offered: &Value) -> Self {
        let known = |name: &Value| {
            [Self::Utf8, Self::Utf16, Self::Utf32].into_iter().find(|unit| name == unit.name())
        };
        offered.as_array().into_iter().flatten().find_map(known).unwrap_or(Self::Utf16)
    }

    fn of(self, c: char) -> usize {
        [c.len_utf8(), c.len_utf16(), 1][self as usize]
    }
}

impl Lines {
    pub fn new(text: String, unit: Unit, has_mark: bool) -> Self {
        let starts =
            [0].into_iter().chain(text.match_indices('\n').map(|(end, _)| end + 1)).collect();
        Self { text, starts, unit, mark: if has_mark { unit.of(MARK) } else { 0 } }
    }

    fn margin(&self, line: usize) -> usize {
        if line == 0 { self.mark } else { 0 }
    }

    /// The offsets of a line's characters and of its end, each with the character there.
    fn line(&self, line: usize) -> impl Iterator<Item = (usize, char)> {
        let start = self.starts.get(line).copied().unwrap_or(self.text.len());
        let line = self.text[start..].split('\n').next().unwrap_or_default();
        line.char_indices().chain([(line.len(), '\n')]).map(move |(at, c)| (start + at, c))
    }

    /// A position past its line's end is at that end.
    pub fn offset(&self, position: &Value) -> Option<usize> {
        let (line, column) = (position["line"].as_u64()? as usize, position["character"].as_u64()?);
        let mut left = column.saturating_sub(self.margin(line) as u64);
        let is_there = |&(_, c): &(usize, char)| {
            left.checked_sub(self.unit.of(c) as u64).map(|rest| left = rest).is_none() || c == '\n'
        };
        self.line(line).find(is_there).map(|(at, _)| at)
    }

    fn position(&self, offset: usize) -> Value {
        let line = self.starts.partition_point(|&start| start <= offset) - 1;
        let column: usize =
            self.text[self.starts[line]..offset].chars().map(|c| self.unit.of(c)).sum();
        json!({ "line": line, "character": self.margin(line) + column })
    }

    pub fn range(&self, bytes: std::ops::Range<usize>) -> Value {
        json!({ "start": self.position(bytes.start), "end": self.position(bytes.end) })
    }

    pub fn range_of(&self, place: &Place) -> Value {
        let at = |column: usize| {
            self.line(place.line.saturating_sub(1) as usize)
                .take(column.max(1))
                .last()
                .map_or(0, |(at, _)| at)
        };
        let first = place.column as usize;
        self.range(at(first)..at(first + place.excerpt.marked.chars().count()))
    }
}

/// The compiler's name for the file at `uri`: its path, or for an unsaved buffer the URI itself.
pub fn name_of(uri: &str) -> String {
    let path = uri.strip_prefix("file:").map(|rest| {
        rest.strip_prefix("//").map_or(rest, |rest| rest.trim_start_matches(|c| c != '/'))
    });
    path.map_or(uri.to_owned(), |path| percent_decode_str(path).decode_utf8_lossy().into_owned())
}

pub fn uri_of(name: &str) -> String {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');
    format!("file://{}", utf8_percent_encode(name, ESCAPED))
}
