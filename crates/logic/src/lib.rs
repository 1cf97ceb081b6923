//! Boolean circuits over a layer's inputs, a solver for them, and what tables mean as a circuit.
//!
//! This crate knows nothing of P3 source or of how tables are made. It serves the compiler's proofs
//! and `p3-verify`, and is no part of the promised interface.
//!
//! Equal gates are one gate, and the builders aim at one form for one meaning. So most questions
//! about two like things are answered by building them, and only the rest reach the [`Solver`].

#![doc(hidden)]

mod choice;
mod circuit;
mod guess;
mod priority;
mod solver;
mod split;
mod sum;
mod table;
mod word;

pub use choice::Choice;
pub use circuit::{Bit, Circuit, Shape};
pub use solver::{Effort, GaveUp, Solver};
pub use split::Assignment;
pub use sum::Sum;
pub use table::{CellRun, Effect, FreeInputs, Inputs, run_cell, run_rows};
pub use word::{Word, constant};
