//! Text to syntax trees.
//!
//! A file is first cut into chunks at the closing brace of each top-level body. Chunks parse
//! alone, so an edit re-parses only the chunk that it touched.

pub(crate) mod ast;
mod declarations;
mod expressions;
pub(crate) mod lexer;
mod parser;
mod protocols;
mod statements;
pub(crate) mod uses;

use std::ops::Range;

use ast::{Declaration, Name};
use lexer::Token;

use crate::Code;

/// Some whole declarations. Offsets count from the chunk's first byte.
#[derive(Debug)]
pub(crate) struct Chunk {
    pub tokens: Vec<Token>,
    pub declarations: Vec<Declaration>,
    pub errors: Vec<SyntaxError>,
    /// Names that a broken declaration may have meant to declare. Nobody is told that they are
    /// unknown.
    pub lost: Vec<Name>,
}

#[derive(Debug)]
pub(crate) struct SyntaxError {
    pub code: Code,
    pub bytes: Range<usize>,
    pub message: String,
    pub help: Option<String>,
}

impl Chunk {
    pub fn parse(text: &str) -> Self {
        parser::Parser::new(text).chunk()
    }
}

/// Cuts `text` after each `}` that closes a top-level body.
pub(crate) fn chunks(text: &str) -> Vec<Range<usize>> {
    let bytes = text.as_bytes();
    let (mut cuts, mut start, mut depth, mut at) = (Vec::new(), 0, 0_usize, 0);
    // No spec within the limits has this many bodies, and each chunk has a cost of its own.
    const MOST: usize = 1 << 14;
    while at < bytes.len() && cuts.len() < MOST {
        // Inside a body only braces and comments matter. Outside, an import's path may hold either.
        let next = match depth {
            0 => bytes[at..].iter().position(|byte| b"{}/\"".contains(byte)),
            _ => memchr::memchr3(b'{', b'}', b'/', &bytes[at..]),
        };
        let Some(next) = next else { break };
        at += next;
        match bytes[at] {
            b'{' => depth += 1,
            b'}' if depth == 1 => {
                depth = 0;
                // `pset = { … };` goes on past its brace.
                if bytes.get(lexer::skip_blanks(bytes, at + 1)) != Some(&b';') {
                    cuts.push(start..at + 1);
                    start = at + 1;
                }
            }
            b'}' => depth = depth.saturating_sub(1),
            b'"' => at = lexer::quoted_end(bytes, at).0 - 1,
            _ => at = lexer::comment_end(bytes, at).map_or(at, |(end, _)| end - 1),
        }
        at += 1;
    }
    cuts.push(start..bytes.len());
    cuts
}
