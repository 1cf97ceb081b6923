//! The limits on a P4 program, besides those that it shares with P3. `docs/p4.md` lists them.

/// The tokens that includes and macros may come to.
pub const TOKENS: usize = 4_000_000;
/// The operators, members and calls in a row in one expression.
pub const CHAIN: usize = 1000;
/// The variables, fields and intermediate values, with every call inlined.
pub const SLOTS: usize = 500_000;
/// The instructions and blocks, likewise.
pub const STEPS: usize = 1_000_000;
/// The cases of one `select`, with its value sets and signed ranges spelt out.
pub const CASES: usize = p3_tables::limits::ROWS;
/// How often a packet may go round a loop that no stack bounds, unless `--loop-bound` says.
pub const DEFAULT_ROUNDS: u32 = 8;
/// The most bits whose values are all tried, where tables have no other way to use a value.
pub const TRIED_BITS: usize = 6;
