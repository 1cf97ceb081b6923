//! The pipelined core: a stage for each layer, and a release as the rows of its tables.

pub(crate) mod configuration;
mod contents;
pub(crate) mod entry;
pub(crate) mod geometry;
mod results;
mod rows;
mod text;
