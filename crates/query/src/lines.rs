//! Lays a packet's fields out as one line.
//!
//! All that stands between the values is prepared once. For `src,dport` in JSON that is `{"src":`,
//! `,"dport":` and `}`, and a packet adds only its values.

use crate::{Answer, Kind};

/// How lines are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Values with tabs between.
    Text,
    /// Values with commas between, under a row of names.
    Csv,
    /// An object for each packet.
    Json,
}

/// Text that is appended often. It is copied in blocks of a fixed size, which need no call to
/// `memcpy`, and the line is then cut back.
#[derive(Debug)]
pub(crate) struct Piece {
    blocks: Box<[[u8; 16]]>,
    length: usize,
}

impl Piece {
    pub fn new(text: &str) -> Self {
        let mut bytes = text.as_bytes().to_vec();
        bytes.resize(text.len().next_multiple_of(16), 0);
        Self { blocks: bytes.as_chunks().0.into(), length: text.len() }
    }

    #[inline(always)]
    pub fn write(&self, line: &mut Vec<u8>) {
        let end = line.len() + self.length;
        self.blocks.iter().for_each(|block| line.extend_from_slice(block));
        line.truncate(end);
    }
}

/// The template of a line.
#[derive(Debug)]
pub struct Lines {
    heading: String,
    /// What stands before each field.
    leads: Vec<Piece>,
    is_json: bool,
}

impl Lines {
    /// A template for the fields of a [`Query`](crate::Query), whose names need no escaping.
    pub fn new(style: Style, names: &[String]) -> Self {
        let lead = |(nth, name): (usize, &String)| match (style, nth) {
            (Style::Json, 0) => format!("{{\"{name}\":"),
            (Style::Json, _) => format!(",\"{name}\":"),
            (Style::Text | Style::Csv, 0) => String::new(),
            (Style::Text, _) => "\t".to_owned(),
            (Style::Csv, _) => ",".to_owned(),
        };
        Self {
            heading: if style == Style::Csv { names.join(",") + "\n" } else { String::new() },
            leads: names.iter().enumerate().map(|field| Piece::new(&lead(field))).collect(),
            is_json: style == Style::Json,
        }
    }

    /// What goes before the first line: CSV's row of names, and else nothing.
    pub fn heading(&self) -> &str {
        &self.heading
    }

    /// Appends the line of one packet.
    #[inline]
    pub fn write(&self, answer: Answer<'_>, line: &mut Vec<u8>) {
        self.write_with(line, |nth, line| answer.write(nth, line, self.is_json).is_some());
    }

    /// Appends a line of values that were made elsewhere. `value` gives the field at each place,
    /// which its kind must [admit](Kind::admits).
    pub fn write_given<'a>(
        &self,
        line: &mut Vec<u8>,
        value: impl Fn(usize) -> Option<(&'a str, Kind)>,
    ) {
        self.write_with(line, |nth, line| {
            let Some((text, kind)) = value(nth) else { return false };
            let quote = if self.is_json && kind == Kind::Text { "\"" } else { "" };
            line.extend([quote, text, quote].into_iter().flat_map(str::bytes));
            true
        });
    }

    /// `value` appends the field at a place, and says whether the packet has it.
    #[inline(always)]
    fn write_with(&self, line: &mut Vec<u8>, value: impl Fn(usize, &mut Vec<u8>) -> bool) {
        for (nth, lead) in self.leads.iter().enumerate() {
            lead.write(line);
            if !value(nth, line) && self.is_json {
                line.extend_from_slice(b"null");
            }
        }
        if self.is_json {
            line.push(b'}');
        }
        line.push(b'\n');
    }
}
