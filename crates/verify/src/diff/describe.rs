//! Puts a difference into plain words.
//!
//! Invariant: a message is returned only if the engine's two results for a real packet show the
//! difference. So describing a difference also checks the solver's claim.

use p3_tables::Parsed;
use p3_tables::contrast::{Aspect, contrast, either_name};
use p3_tables::view::ItemKind;

use super::DifferenceKind as Kind;
use super::only::{NamedValue, ResultPart};

/// What a difference is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum About<'a> {
    /// Something on the way through the layers.
    Way(Aspect<'a>),
    /// A part of the finished result.
    Ending(&'a ResultPart),
}

impl About<'_> {
    /// The kind of this difference and a sentence about it, or `None` if the results do not show
    /// it.
    pub fn describe(self, old: &Parsed, new: &Parsed) -> Option<(Kind, String)> {
        let aspect = match self {
            Self::Way(aspect) => aspect,
            Self::Ending(ResultPart::Status) => Aspect::Status,
            Self::Ending(ResultPart::Offset | ResultPart::AcceptedOffset) => Aspect::Offset,
            Self::Ending(ResultPart::NextHeader) => Aspect::Left,
            Self::Ending(ResultPart::Value(sides @ [ours, theirs])) => {
                let names = sides.each_ref().map(ToString::to_string);
                let (kind, what) = match sides {
                    [NamedValue::Item { kind: ItemKind::Header, .. }, NamedValue::Item { .. }] => {
                        return About::Way(Aspect::Valid([&names[0], &names[1]]))
                            .describe(old, new);
                    }
                    [NamedValue::Register { .. }, NamedValue::Register { .. }] => {
                        (Kind::Register, "the register ")
                    }
                    _ => (Kind::Field, ""),
                };
                let values = [ours.value(old), theirs.value(new)];
                return Some((kind, contrast(format!("{what}{} is", either_name(names)), values)?));
            }
        };
        let kind = Kind::NAMES.into_iter().find(|(_, name)| *name == aspect.kind());
        Some((kind.expect("each aspect is of one of these kinds").0, aspect.describe(old, new)?))
    }
}
