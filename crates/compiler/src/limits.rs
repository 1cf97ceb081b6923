//! The language's limits. Those on tables are in [`p3_tables::limits`].

use p3_tables::{Bits, Bytes};

/// The size of one source file.
pub const FILE: Bytes = Bytes(16 << 20);
/// How deep branches, calls, brackets, prefix operators and imports may nest.
pub const NESTING: usize = 128;
/// The statements and operands that one layer's calls may stand for.
pub const EXPANSION: usize = 1_000_000;
/// The width of a field.
pub const FIELD: Bits = Bits(4096);
/// The width of a computed value. A literal may be wider.
pub const VALUE: Bits = Bits(1 << 16);
/// The solver's conflicts in proving the tables for one head right.
pub const PROOF_STEPS: u64 = 100_000;
/// Diagnostics listed for one build.
pub const DIAGNOSTICS: usize = 1000;
