//! Between 32-bit words and what they hold.

use p3_tables::{Bits, RegisterValue};

/// Bytes as words, the first lowest.
pub(crate) fn packed(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes
        .chunks(4)
        .map(|chunk| chunk.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)))
}

/// `width` bits of `words`, from their bit `low`.
pub(crate) fn register_value(words: &[u32], low: Bits, width: Bits) -> RegisterValue {
    RegisterValue::from_words((0..width.0).step_by(64).map(Bits).map(|done| {
        let from = low + done;
        let three = words[from.get() / 32..].iter().take(3);
        let three = three.rev().fold(0, |all, &word| all << 32 | u128::from(word));
        (three >> (from.0 % 32)) as u64 & (width - done).mask()
    }))
}
