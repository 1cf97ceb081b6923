//! Where source text comes from, and how its bytes become text.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::syntax::lexer::{Kind, Lexer};
use crate::{Excerpt, Place, limits};
use p3_text::decode;

/// Gives the compiler the files that it asks for.
pub trait Sources: Sync {
    /// Reads the file with this name: the one given to the compiler, or an [`import_path`].
    fn read(&self, name: &str) -> Result<SourceFile, SourceError>;
}

/// A file's name and bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceFile {
    /// What diagnostics call it, and what its imports are relative to.
    pub name: String,
    /// The same for all names of one file, so that it is read once.
    pub identity: String,
    /// The content, in any encoding that the language allows.
    pub bytes: Arc<Vec<u8>>,
}

impl SourceFile {
    /// A file that has only this name.
    pub fn new(name: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        let name = name.into();
        Self { identity: name.clone(), name, bytes: Arc::new(bytes.into()) }
    }

    /// The content as text with `\n` line ends.
    pub fn text(&self) -> String {
        decode(&self.bytes).0
    }
}

/// A file's text, which can say where some of its bytes are.
#[derive(Debug)]
pub struct SourceText {
    /// What diagnostics call it.
    pub name: String,
    /// With `\n` line ends.
    pub text: String,
    line_starts: OnceLock<Vec<usize>>,
}

impl SourceText {
    /// One from its parts.
    pub fn new(name: String, text: String) -> Self {
        Self { name, text, line_starts: OnceLock::new() }
    }

    /// Where `bytes` stand, with the line that they start on.
    pub fn place(&self, bytes: Range<usize>) -> Place {
        /// Characters of a line shown on each side of a place, and of the place itself.
        const SHOWN: usize = 120;
        let starts = self.line_starts.get_or_init(|| {
            let ends = memchr::memchr_iter(b'\n', self.text.as_bytes());
            [0].into_iter().chain(ends.map(|end| end + 1)).collect()
        });
        let line = starts.partition_point(|&start| start <= bytes.start);
        let line_end = starts.get(line).map_or(self.text.len(), |next| next - 1);
        let before = &self.text[starts[line - 1]..bytes.start];
        let (marked, after) =
            self.text[bytes.start..line_end].split_at(bytes.end.min(line_end) - bytes.start);
        let column = before.chars().count();
        let cut = before.char_indices().rev().nth(SHOWN - 1).map_or(0, |(at, _)| at);
        let mut place = Place::new(&self.name, line as u32, column as u32 + 1);
        place.excerpt = Excerpt {
            before: before[cut..].to_owned(),
            marked: marked.chars().take(SHOWN).collect(),
            after: after.chars().take(if marked.len() > SHOWN { 0 } else { SHOWN }).collect(),
        };
        place
    }
}

/// Why a file cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SourceError {
    /// It does not exist.
    #[error("there is no such file")]
    NotFound,
    /// It is larger than [`limits::FILE`].
    #[error("it is larger than the limit of {} MiB", limits::FILE.0 >> 20)]
    TooLarge,
    /// It lies where the compiler may not look.
    #[error("it lies outside the watched directories")]
    Outside,
    /// Anything else, in the system's words.
    #[error("{0}")]
    Unreadable(String),
}

/// Files held in memory, by name.
#[derive(Clone, Debug, Default)]
pub struct MemorySources(BTreeMap<String, SourceFile>);

impl MemorySources {
    /// Just one file.
    pub fn single(name: &str, bytes: impl Into<Vec<u8>>) -> Self {
        let mut sources = Self::default();
        sources.insert(name, bytes);
        sources
    }

    /// Adds a file, or replaces it.
    pub fn insert(&mut self, name: &str, bytes: impl Into<Vec<u8>>) {
        let name = import_path("", name);
        self.0.insert(name.clone(), SourceFile::new(name, bytes));
    }
}

impl Sources for MemorySources {
    fn read(&self, name: &str) -> Result<SourceFile, SourceError> {
        self.0.get(&import_path("", name)).cloned().ok_or(SourceError::NotFound)
    }
}

/// The name of the file that `importer` means by `path`, with `.` and `..` worked out.
pub fn import_path(importer: &str, path: &str) -> String {
    let folder = if path.starts_with('/') { "" } else { importer.trim_end_matches(|c| c != '/') };
    let joined = format!("{folder}{path}");
    let mut parts = Vec::new();
    for part in joined.split('/') {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            part => parts.push(part),
        }
    }
    format!("{}{}", if joined.starts_with('/') { "/" } else { "" }, parts.join("/"))
}

/// Whether a file is a spec, and not a library: whether it names any of the four parameters.
pub fn is_spec(bytes: &[u8]) -> bool {
    Lexer::new(&decode(bytes).0).any(|token| Kind::PARAMETERS.contains(&token.kind))
}
