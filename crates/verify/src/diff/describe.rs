//! Puts a difference into plain words.
//!
//! Invariant: a message is returned only if the engine's two results for a real packet show the
//! difference. So describing a difference also checks the solver's claim.

use p3_tables::Parsed;
use p3_tables::contrast::{Aspect, contrast};

use super::DifferenceKind as Kind;
use super::only::ResultPart;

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
            Self::Ending(ResultPart::Offset) => Aspect::Offset,
            Self::Ending(ResultPart::NextHeader) => Aspect::Left,
            Self::Ending(ResultPart::Register([ours, theirs])) => {
                let names = if ours == theirs {
                    format!("`{ours}`")
                } else {
                    format!("`{ours}` or `{theirs}`")
                };
                let values = [ours.value(old), theirs.value(new)];
                return Some((
                    Kind::Register,
                    contrast(format!("the register {names} is"), values)?,
                ));
            }
        };
        let kinds = [
            Kind::Layers,
            Kind::Length,
            Kind::NextHeader,
            Kind::Register,
            Kind::Status,
            Kind::Offset,
        ];
        let kind = kinds.into_iter().find(|kind| kind.name() == aspect.kind());
        Some((kind.expect("each aspect is of one of these kinds"), aspect.describe(old, new)?))
    }
}
