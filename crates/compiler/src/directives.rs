//! Comments that set the level of warnings: `// allow(W0004)`.
//!
//! One above the first word of a spec is for the whole build, and above that of a library for that
//! file. Any other is for its own line, or for the next line of code if it stands alone. No cache
//! key holds a comment, so these are applied as diagnostics are gathered.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::lints::{Lints, UnknownWarning};
use crate::syntax::lexer::{Lexer, comments};

#[derive(Debug, Default)]
pub(crate) struct Directives {
    /// Above the first word.
    pub top: Lints,
    /// By line, from 1.
    pub lines: FxHashMap<u32, Lints>,
    pub unknown: Vec<(Range<usize>, UnknownWarning)>,
}

impl Directives {
    pub fn of(text: &str) -> Self {
        let mut found = Self::default();
        let has = |word: &str| memchr::memmem::find(text.as_bytes(), word.as_bytes()).is_some();
        if !["allow(", "warn(", "deny("].into_iter().any(has) {
            return found;
        }
        let (mut counted, mut line) = (0, 1);
        let mut line_at = |offset: usize| {
            line += memchr::memchr_iter(b'\n', &text.as_bytes()[counted..offset]).count() as u32;
            counted = offset;
            line
        };
        let mut gap_start = 0;
        let tokens = Lexer::new(text).map(|token| token.bytes());
        for token in tokens.chain(std::iter::once(text.len()..text.len())) {
            let gap = std::mem::replace(&mut gap_start, token.end)..token.start;
            for comment in comments(text, gap.clone()) {
                match Lints::of_comment(&text[comment.clone()]) {
                    Err(unknown) => found.unknown.push((comment, unknown)),
                    Ok(lints) if lints.is_empty() => {}
                    Ok(lints) if gap.start == 0 => found.top.extend(&lints),
                    Ok(lints) => {
                        let alone = text[gap.start..comment.start].contains('\n');
                        let line = line_at(if alone { token.start } else { comment.start });
                        found.lines.entry(line).or_default().extend(&lints);
                    }
                }
            }
        }
        found
    }
}
