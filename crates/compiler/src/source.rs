//! Where source text comes from, and how its bytes become text.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::limits;
use crate::syntax::lexer::{Kind, Lexer};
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
