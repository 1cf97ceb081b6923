//! Spaces the words of each line, and wraps long ones.

use super::Piece;
use super::lines::Line;
use crate::syntax::lexer::Kind;

const WIDTH: usize = 100;
const INDENT: usize = 4;

/// Words that stay together.
#[derive(Default)]
struct Run {
    text: String,
    /// Less its comments, which never cause a wrap.
    width: usize,
    /// Whether a comment puts it on a line of its own.
    breaks: bool,
}

pub(super) fn print(lines: &[Line<'_, '_>]) -> String {
    let mut text = String::new();
    for Line { depth, blank_before, pieces } in lines {
        text.extend(blank_before.then_some('\n'));
        let (indent, runs) = (INDENT * depth, runs(pieces));
        let fits = runs.iter().all(|run| !run.breaks)
            && runs.iter().map(|run| run.width + 1).sum::<usize>() <= WIDTH + 1;
        let brace = |kind| pieces.iter().position(|piece| piece.kind == Some(kind));
        let is_set = matches!(pieces[0].kind, Some(Kind::Pset | Kind::Lset))
            && !pieces.iter().any(|piece| piece.pinned);
        match brace(Kind::OpenBrace).zip(brace(Kind::CloseBrace)).filter(|_| is_set && !fits) {
            Some((open, close)) => {
                let trailing = pieces[open + 1..]
                    .iter()
                    .take_while(|piece| piece.kind.is_none() && piece.breaks == 0);
                let names = open + 1 + trailing.count();
                fill(&mut text, self::runs(&pieces[..names]), 0, INDENT);
                fill(&mut text, self::runs(&pieces[names..close]), INDENT, INDENT);
                fill(&mut text, self::runs(&pieces[close..]), 0, INDENT);
            }
            None => fill(&mut text, runs, indent, indent + 2 * INDENT),
        }
    }
    text
}

/// Writes `runs` at `indent`, and what does not fit at `further`.
fn fill(text: &mut String, runs: Vec<Run>, indent: usize, further: usize) {
    let mut column = None;
    for run in runs {
        let start = match column {
            Some(column) if !run.breaks && column + 1 + run.width <= WIDTH => {
                text.push(' ');
                column + 1
            }
            _ => {
                let start = if column.is_some() { further } else { indent };
                text.extend(
                    column.map(|_| '\n').into_iter().chain(std::iter::repeat_n(' ', start)),
                );
                start
            }
        };
        text.push_str(&run.text);
        column = Some(start + run.width);
    }
    text.push('\n');
}

fn runs(pieces: &[Piece<'_>]) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    let (mut before, mut word, mut brackets): (Option<Piece<'_>>, Option<Kind>, usize) =
        (None, None, 0);
    // Whether the last piece is a comment that nothing may follow on its line.
    let mut ends_line = false;
    // A warning's level goes by lines, so where one is set they stay as they are.
    let pinned = pieces.iter().any(|piece| piece.pinned);
    for piece in pieces {
        let alone = piece.kind.is_none() && (piece.breaks > 0 || before.is_none());
        let breaks = before.is_some()
            && if pinned { piece.breaks > 0 } else { alone || ends_line && piece.kind.is_some() };
        let wraps = piece.kind.is_some()
            && !pinned
            && (matches!(
                piece.kind,
                Some(Kind::OrOr | Kind::AndAnd | Kind::Join | Kind::Plus | Kind::Minus)
            ) || word == Some(Kind::Comma));
        if before.is_none() || breaks || wraps {
            runs.push(Run { breaks, ..Run::default() });
            ends_line = false;
        }
        let last = runs.len() - 1;
        let run = &mut runs[last];
        let ends_labels = piece.kind == Some(Kind::Colon) && pieces[0].kind == Some(Kind::Case);
        if !run.text.is_empty()
            && !ends_labels
            && before.is_some_and(|before| spaced(&before, piece, brackets > 0))
        {
            run.text.push(' ');
            run.width += usize::from(piece.kind.is_some());
        }
        run.text.push_str(piece.text);
        run.width += piece.kind.map_or(0, |_| piece.text.len());
        brackets = (brackets + usize::from(piece.kind == Some(Kind::OpenBracket)))
            .saturating_sub((piece.kind == Some(Kind::CloseBracket)).into());
        ends_line = piece.kind.is_none() && (ends_line || alone || piece.text.starts_with("//"));
        (before, word) = (Some(*piece), piece.kind.or(word));
    }
    runs
}

fn spaced(before: &Piece<'_>, after: &Piece<'_>, in_range: bool) -> bool {
    use Kind::*;
    let (Some(before), Some(after)) = (before.kind, after.kind) else { return true };
    match (before, after) {
        (Open | OpenBracket | Dot | Through | Tilde, _)
        | (OpenBrace, CloseBrace)
        | (Length | Name, Open) => false,
        (_, Semicolon | Comma | Close | OpenBracket | CloseBracket | Dot | Through) => false,
        (Colon, _) | (_, Colon) => !in_range,
        _ => true,
    }
}
