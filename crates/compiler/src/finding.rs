//! Diagnostics before they have a place in a file.
//!
//! A finding points at tokens, counted from the start of their declaration. It therefore stays
//! true in the cache while comments and other declarations move its text about.

use serde::{Deserialize, Serialize};

use crate::Code;
use crate::syntax::ast::{Name, Span};

/// Which declaration a span counts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Origin {
    /// The one being checked.
    Own,
    /// The protocol of the layer's n-th line of instances.
    Protocol(u32),
    /// The n-th, by name, of the definitions that the layer calls.
    Definition(u32),
}

/// Where a statement stands, in terms that outlast an edit elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Site {
    pub(crate) origin: Origin,
    pub(crate) span: Span,
}

impl From<Span> for Site {
    fn from(span: Span) -> Self {
        Self { origin: Origin::Own, span }
    }
}

/// For each cell and each of its rows, the branches that a packet takes to match that row.
pub(crate) type Trails = [Vec<Vec<Site>>; 3];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub code: Code,
    pub site: Site,
    pub message: String,
    pub help: Option<String>,
    pub unknown: Option<Box<Unknown>>,
}

/// A name that was not found. The suggestion is chosen when the finding is placed, as it may be
/// a name that the layer does not read, and which is therefore not in its cache key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Unknown {
    pub name: Name,
    /// The nearest of the names that the checker could see.
    pub nearest: Option<Name>,
    pub also: Namespace,
}

/// Where else to look for a near miss.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Namespace {
    Nowhere,
    /// Constants, and the previous layer's registers.
    Values,
    Protocols,
    Definitions,
}

impl Finding {
    pub fn new(code: Code, site: impl Into<Site>, message: impl Into<String>) -> Self {
        Self { code, site: site.into(), message: message.into(), help: None, unknown: None }
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    pub fn unknown<'a>(
        mut self,
        name: &Name,
        candidates: impl IntoIterator<Item = &'a Name>,
        also: Namespace,
    ) -> Self {
        let nearest = nearest(name, candidates.into_iter().map(Name::as_str)).map(Name::from);
        self.unknown = Some(Box::new(Unknown { name: name.clone(), nearest, also }));
        self
    }
}

/// The candidate that `name` is most likely a slip for. Ties go to the first in the alphabet.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    /// Edit distance is quadratic, and nobody types a longer name.
    const LONGEST: usize = 64;
    /// Keeps a spec with very many names and very many slips from taking minutes.
    const MOST_CANDIDATES: usize = 2000;
    if name.len() > LONGEST {
        return None;
    }
    let (lower, allowed) = (name.to_ascii_lowercase(), (name.len() / 3).clamp(1, 3));
    (candidates.into_iter().take(MOST_CANDIDATES))
        .filter(|other| *other != name && other.len().abs_diff(name.len()) <= allowed)
        .map(|other| (strsim::osa_distance(&lower, &other.to_ascii_lowercase()), other))
        .filter(|&(distance, _)| distance <= allowed && distance < name.len())
        .min()
        .map(|(_, other)| other)
}
