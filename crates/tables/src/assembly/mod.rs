//! A release as text: [`Release::assembly`](crate::Release::assembly) prints it, and
//! [`Release::from_assembly`](crate::Release::from_assembly) reads it. `docs/formats.md` describes
//! the form.

mod print;
mod read;
mod scan;
mod tables;
mod view;

/// The version of the form for a release in format 1 or 2.
const PLAIN: u64 = 1;
/// The version for one in format 3.
const EXTENDED: u64 = 3;
/// The version for one in format 4, and the newest that is read.
const VIEWED: u64 = 4;

/// Why text is not the assembly of a valid release.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {problem}")]
#[non_exhaustive]
pub struct AssemblyError {
    /// The line, from 1.
    pub line: usize,
    /// The column, from 1.
    pub column: usize,
    /// What is wrong there.
    pub problem: String,
}

/// Whether a file that starts with `text` claims to be assembly, rather than a spec.
pub fn is_assembly(text: &str) -> bool {
    let mut scanner = scan::Scanner::new(text);
    (scanner.eat("Assembly") || scanner.eat("Creglen")) && scanner.at_number()
}
