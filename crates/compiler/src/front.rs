//! The seam at which another language's front end joins a build.
//!
//! A front end gives each layer as a [typed tree](typed). From there on nothing differs: the layer is
//! looked for in the cache, or lowered and proved, and the layers are linked.
//!
//! This is for the programs, and no part of the promised interface.

use std::fmt;

use p3_tables::Bytes;
use p3_tables::model::Register;
use p3_tables::view::View;

pub use crate::finding::{Site, nearest};
pub use crate::source::SourceText;
use crate::syntax::ast::Span;
pub use crate::typed;
use crate::{Diagnostic, Place, SourceFile, Sources};

/// Takes source in some language to checked layers.
pub trait FrontEnd: fmt::Debug + Send + Sync {
    /// Whether the file with this name is in its language.
    fn takes(&self, root: &str) -> bool;

    /// Reads and checks the program in the file `root`.
    fn read(&self, root: &str, sources: &dyn Sources) -> Reading;
}

/// What a front end made of a program.
pub struct Reading {
    /// The files that it read, the root first.
    pub files: Vec<SourceFile>,
    /// Errors, and warnings before any level is applied to them.
    pub diagnostics: Vec<Diagnostic>,
    /// `None` after an error.
    pub checked: Option<CheckedSpec>,
}

/// All that linking needs, with typed trees in the place of tables.
pub struct CheckedSpec {
    /// The size of a cell's register file.
    pub register_file: Bytes,
    /// In order of id.
    pub protocols: Vec<String>,
    /// The registers that a caller may set.
    pub inputs: Vec<Register>,
    /// The pipeline.
    pub layers: Vec<CheckedLayer>,
    /// How results are given in the language's own names.
    pub view: View,
}

/// One layer of a [`CheckedSpec`].
pub struct CheckedLayer {
    /// Its name.
    pub name: String,
    /// Its hash is the cache key.
    pub typed: typed::Layer,
    /// Where its statements stand today.
    pub sites: Sites,
}

/// The places of one layer's statements. A [`Site`] is only a number among them, so a layer stays in the
/// cache while its text moves about.
#[derive(Debug, Default)]
pub struct Sites(Vec<Place>);

impl Sites {
    /// A new site. The first stands for the layer as a whole.
    pub fn add(&mut self, place: Place) -> Site {
        self.0.push(place);
        Self::nth(self.0.len() as u32 - 1).into()
    }

    pub(crate) fn nth(place: u32) -> Span {
        Span { first: place, last: place }
    }

    pub(crate) fn place(&self, site: Site) -> Option<Place> {
        self.0.get(site.span.first as usize).cloned()
    }
}
