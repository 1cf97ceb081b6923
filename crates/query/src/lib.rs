//! Answers `--fields` and `--where` for `p3ctl` and for devices. This crate knows nothing of P3
//! source or of gRPC.
//!
//! A [`Query`] is text, and belongs to no release. [`Prepared`] is a query for one release: its
//! names have become picks of the engine's [`Selector`](p3_engine::Selector), which parses a packet
//! into a *row* of just those values. One selector serves the condition, and a second gives the
//! fields of the packets that pass.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`names`] | says what a name means in a release |
//! | [`condition`] | reads a condition; `diff --assume` shares it |
//! | [`row`] | gives each name its words in a row |
//! | [`filter`] | tests a condition on rows |
//! | [`field`] | turns a row's words into text |
//! | [`query`] | runs both on a batch |
//! | [`lines`] | lays fields out as text, CSV or JSON |
//! | [`whole`] | writes whole results as JSON |
//! | [`digits`] | writes numbers and addresses |
//! | [`starts`] | starts each packet of a capture by its link type |
//!
//! The programs share this library; it is no part of the promised interface.

#![doc(hidden)]

pub mod condition;
mod digits;
mod field;
mod filter;
mod lines;
pub mod names;
mod query;
mod row;
mod starts;
mod whole;

pub use field::Kind;
pub use lines::{Lines, Style};
pub use names::{Names, Scope};
pub use query::{Answer, Answers, DEFAULT_FIELDS, Prepared, Query, QueryError, Work};
pub use starts::Starts;
pub use whole::WholeJson;
