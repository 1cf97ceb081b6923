//! The sizes that valid tables stay within.

use crate::{Bits, Bytes};

/// Layers in a release.
pub const LAYERS: usize = 256;
/// Protocols in a release.
pub const PROTOCOLS: usize = 4095;
/// Rows in one cell's branch table, over all of its heads.
pub const ROWS: usize = 4096;
/// The size of one cell's register file.
pub const REGISTER_FILE: Bytes = Bytes(256);
/// How far past its first byte a layer may look.
pub const REACH: Bytes = Bytes(1 << 24);
/// The width of a test, of a constant to set, and of an operand of a comparing command.
pub const WORD: Bits = Bits(64);
/// The width of a length term's source, and the base-2 logarithm of its largest factor.
pub const TERM: Bits = Bits(32);
/// Terms in one length.
pub const TERMS: usize = 4096;
/// Distinct reasons for which a release rejects packets.
pub const REASONS: usize = 4095;
