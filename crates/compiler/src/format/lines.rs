//! Cuts a file that has no syntax error into lines: one for each declaration, statement and branch.

use super::Piece;
use crate::syntax::lexer::Kind;

/// What goes on one line, unless it is too long or a comment breaks it.
pub(super) struct Line<'p, 'a> {
    pub depth: usize,
    pub blank_before: bool,
    pub pieces: &'p [Piece<'a>],
}

fn closes(kind: Option<Kind>) -> bool {
    matches!(
        kind,
        Some(
            Kind::CloseBrace
                | Kind::Elseif
                | Kind::Else
                | Kind::Endif
                | Kind::Case
                | Kind::Endmatch
        )
    )
}

/// How many of `pieces` make the next declaration, statement or branch, and whether it opens a body.
fn unit(pieces: &[Piece<'_>]) -> (usize, bool) {
    let after = |end: fn(Kind) -> bool| {
        pieces.iter().position(|p| p.kind.is_some_and(end)).map_or(pieces.len(), |at| at + 1)
    };
    match pieces[0].kind {
        None | Some(Kind::CloseBrace | Kind::Endif | Kind::Endmatch) => (1, false),
        Some(Kind::Else) => (1, true),
        Some(Kind::Pset | Kind::Lset) => (after(|kind| kind == Kind::Semicolon), false),
        Some(Kind::Case) => (case(pieces), true),
        Some(Kind::If | Kind::Elseif | Kind::Match) => {
            let mut open = 0;
            let last = pieces.iter().position(|piece| {
                open += i32::from(piece.kind == Some(Kind::Open))
                    - i32::from(piece.kind == Some(Kind::Close));
                open == 0 && piece.kind == Some(Kind::Close)
            });
            (last.map_or(pieces.len(), |at| at + 1), true)
        }
        Some(_) => {
            let length = after(|kind| matches!(kind, Kind::Semicolon | Kind::OpenBrace));
            let opens = pieces[length - 1].kind == Some(Kind::OpenBrace);
            let empty =
                opens && pieces.get(length).is_some_and(|next| next.kind == Some(Kind::CloseBrace));
            (length + usize::from(empty), opens && !empty)
        }
    }
}

/// How many of `pieces` make a `case` with its labels. If its body is one plain statement, that
/// stays on the line too.
fn case(pieces: &[Piece<'_>]) -> usize {
    let mut open = 0;
    let colon = pieces.iter().position(|piece| {
        open += i32::from(piece.kind == Some(Kind::OpenBracket))
            - i32::from(piece.kind == Some(Kind::CloseBracket));
        open == 0 && piece.kind == Some(Kind::Colon)
    });
    let labels = colon.map_or(pieces.len(), |at| at + 1);
    let body = &pieces[labels..];
    // A warning's level goes by lines, so a pinned line takes in no other.
    let joins = |first: &Piece<'_>| {
        first.kind.is_some()
            && !closes(first.kind)
            && (first.breaks == 0 || !first.pinned && !pieces[0].pinned)
    };
    if !body.first().is_some_and(joins) {
        return labels;
    }
    let (statement, opens) = unit(body);
    let is_only = closes(body[statement..].iter().find_map(|piece| piece.kind));
    if is_only && !opens { labels + statement } else { labels }
}

pub(super) fn lay_out<'p, 'a>(mut pieces: &'p [Piece<'a>]) -> Vec<Line<'p, 'a>> {
    let (mut lines, mut depth) = (Vec::new(), 0_usize);
    // What the line before did.
    let (mut opened, mut ended_body) = (true, false);
    // For a run of comments, the word after them.
    let mut following = None;
    while let Some(&first) = pieces.first() {
        following = match first.kind {
            None => following
                .or_else(|| Some(pieces.iter().find(|piece| piece.kind.is_some()).copied())),
            Some(_) => None,
        };
        // A comment that lines up with an `elseif`, a `case` or an `else` is about that branch.
        let heads_branch = following.flatten().is_some_and(|next: Piece<'_>| {
            matches!(next.kind, Some(Kind::Elseif | Kind::Case | Kind::Else))
                && first.indent <= next.indent
        });
        let own_depth = depth.saturating_sub(usize::from(closes(first.kind) || heads_branch));
        let blank_before = ended_body || first.breaks > 1 && !opened && !closes(first.kind);
        let mut length = 0;
        loop {
            let (start, (more, opens)) = (pieces[length].kind, unit(&pieces[length..]));
            depth = depth.saturating_sub(closes(start).into()) + usize::from(opens);
            length += more;
            if start.is_some() || length == 1 {
                opened = opens;
                ended_body = depth == 0 && pieces[length - 1].kind == Some(Kind::CloseBrace);
            }
            let stays = |next: &Piece<'_>| {
                next.breaks == 0 && (next.kind.is_none() || next.pinned && first.kind.is_some())
            };
            if !pieces.get(length).is_some_and(stays) {
                break;
            }
        }
        let (own, rest) = pieces.split_at(length);
        lines.push(Line { depth: own_depth, blank_before, pieces: own });
        pieces = rest;
    }
    lines
}
