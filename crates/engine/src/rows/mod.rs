//! Parses packets straight into *rows*: a few words for each packet, with only what was asked for.
//!
//! [`Extractor`] and [`Selector`] are two ways to ask. What lies under them is the same:
//!
//! | Module | Job |
//! | --- | --- |
//! | [`request`] | says what a row is to hold |
//! | [`planner`] | cuts the pipeline down to what that needs |
//! | [`fills`] | works out what one action writes for the row |
//! | [`plan`] | is the result, which every form runs |
//! | [`walk`] | runs a plan on any packet, with no machine code |
//! | [`filler`] | drives a batch through the machine code, or else the tables |

mod extractor;
mod filler;
mod fills;
#[doc(hidden)]
pub mod plan;
pub(crate) mod planner;
mod request;
mod selector;
mod walk;

pub use extractor::{Column, Extractor};
pub use selector::{Datum, Origin, Pick, SelectError, Selector};
