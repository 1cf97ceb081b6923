//! The one style. It changes only the white space between words and comments.

mod lines;
mod print;

use crate::directives::Directives;
use crate::load::Loaded;
use crate::syntax::Chunk;
use crate::syntax::lexer::{Kind, comments};
use crate::{Code, Diagnostic, Place, Severity, SourceFile};
use p3_text::decode;

/// A word or a comment, and how it stood.
#[derive(Clone, Copy)]
struct Piece<'a> {
    /// `None` for a comment.
    kind: Option<Kind>,
    text: &'a str,
    /// The line ends before it.
    breaks: usize,
    /// Its place in its line, if it is the first there.
    indent: usize,
    /// Whether a comment sets a warning's level for its line, which must then stay one line.
    pinned: bool,
}

/// `file` in the one style, with its encoding and its line ends; or its syntax errors.
///
/// ```
/// let file = p3_compiler::SourceFile::new("a.p3", "const   A=1+2 ;// three");
/// assert_eq!(p3_compiler::format(&file).unwrap(), b"const A = 1 + 2; // three\n");
/// ```
pub fn format(file: &SourceFile) -> Result<Vec<u8>, Vec<Diagnostic>> {
    let mut errors = p3_budget::run(|| Loaded::syntax_errors(file));
    let (text, encoding) = decode(&file.bytes);
    if encoding.lossy && errors.is_empty() {
        let (message, place) = (
            "this is not whole UTF-16, so it would not be written back alike",
            Place::new(&file.name, 1, 1),
        );
        errors.push(Diagnostic::new(Severity::Error, Code::Unreadable, message, place));
    }
    if !errors.is_empty() {
        return Err(errors);
    }
    Ok(encoding.encode(&print::print(&lines::lay_out(&pieces(&text)))))
}

fn pieces(text: &str) -> Vec<Piece<'_>> {
    let pinned = Directives::of(text).lines;
    let (mut pieces, mut end, mut line) = (Vec::new(), 0, 1);
    let mut add = |kind, bytes: std::ops::Range<usize>| {
        let (gap, own) = (&text[end..bytes.start], &text[bytes.clone()]);
        let (breaks, blanks) = (gap.matches('\n').count(), gap.rsplit('\n').next().unwrap_or(gap));
        let indent = blanks.len() + 3 * blanks.matches('\t').count();
        line += breaks as u32;
        pieces.push(Piece {
            kind,
            text: own.trim_ascii_end(),
            breaks,
            indent,
            pinned: pinned.contains_key(&line),
        });
        (end, line) = (bytes.end, line + own.matches('\n').count() as u32);
    };
    let mut after = 0;
    // The parser says which names are `match`, `case` and `endmatch`.
    let tokens = p3_budget::run(|| Chunk::parse(text).tokens);
    for token in tokens.into_iter().filter(|token| token.kind != Kind::End) {
        comments(text, after..token.bytes().start).for_each(|comment| add(None, comment));
        add(Some(token.kind), token.bytes());
        after = token.bytes().end;
    }
    comments(text, after..text.len()).for_each(|comment| add(None, comment));
    pieces
}
