//! Emits loads of input bits, with the narrowest load and only the shifts and masks that are
//! needed.
//!
//! The tables name bits by a 64-bit window and a mask, but loading all eight bytes could read past
//! the packet's end. For example, the EtherType is the mask 0xffff of the window of bytes 6 to 13.
//! It is fetched by a four-byte load of bytes 10 to 13, a byte swap and a mask.
//!
//! Invariant: every packet load lies within the [`Kernel::reach`] bytes that the bounds check has
//! covered. [`span`] sizes both the check and the load, and `fetch` asserts it as the code is made.

use std::ops::Range;

use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Value};
use p3_tables::Bytes;
use p3_tables::load::{Load, Loads, Window};

use super::kernel::Kernel;

/// The 1, 4 or 8 bytes to load for the bits `mask` of the window at `start`. They end where the
/// bits do, unless they would then start before the layer.
pub(super) fn span(start: Bytes, mask: u64) -> Range<u32> {
    let (first, end) =
        (start.0 + mask.leading_zeros() / 8, start.0 + 8 - mask.trailing_zeros() / 8);
    let size = match end - first {
        1 => 1,
        2..=4 => 4,
        _ => 8,
    };
    end.saturating_sub(size)..end.max(size)
}

/// Shifts `bits` left by `by`, or right if that is negative.
pub(super) fn shifted(bits: u64, by: i32) -> u64 {
    if by < 0 { bits >> -by } else { bits << by }
}

impl Kernel<'_> {
    /// Emits a shift of `value` left by `by`, or right if that is negative.
    pub fn shift(&mut self, value: Value, by: i32) -> Value {
        let amount = self.constant(by.unsigned_abs().into());
        match by {
            0 => value,
            ..0 => self.build.ins().ushr(value, amount),
            1.. => self.build.ins().ishl(value, amount),
        }
    }

    /// Emits a load that includes the bits `mask` of `window`. Returns the loaded value, how far
    /// left the bits stand in it of their place in the window (negative for right), and a mask of
    /// the bits of the value that may be set.
    fn fetch(&mut self, window: Window, mask: u64) -> (Value, i32, u64) {
        let start = match window {
            Window::Previous(place) => return (self.previous[place], 0, u64::MAX),
            Window::Packet(start) => start,
        };
        let bytes = span(start, mask);
        assert!(bytes.end <= self.reach, "a load lies outside the checked bytes");
        let (flags, at) = (MemFlagsData::new().with_notrap(), bytes.start as i32);
        let value = match bytes.len() {
            1 => self.build.ins().uload8(I64, flags, self.packet, at),
            4 => {
                let loaded = self.build.ins().load(I32, flags, self.packet, at);
                let swapped = self.build.ins().bswap(loaded);
                self.build.ins().uextend(I64, swapped)
            }
            _ => {
                let loaded = self.build.ins().load(I64, flags, self.packet, at);
                self.build.ins().bswap(loaded)
            }
        };
        (value, 8 * (bytes.end as i32 - start.0 as i32 - 8), u64::MAX >> (64 - 8 * bytes.len()))
    }

    /// Emits `window & mask`, shifted as by [`shifted`].
    pub fn bits(&mut self, window: Window, mask: u64, by: i32) -> Value {
        let (value, up, possible) = self.fetch(window, mask);
        let (value, wanted) = (self.shift(value, by - up), shifted(mask, by));
        if shifted(possible, by - up) == wanted {
            return value;
        }
        let wanted = self.constant(wanted);
        self.build.ins().band(value, wanted)
    }

    /// Emits the bits of `load`, with the lowest at bit `low`.
    pub fn loaded(&mut self, load: Load, low: u32) -> Value {
        self.bits(load.window, load.mask << load.shift, low as i32 - i32::from(load.shift))
    }

    /// Emits one side of a comparison: its constant, or'ed with its loads.
    pub fn operand(&mut self, (constant, loads): &(u64, Loads)) -> Value {
        let constant = self.constant(*constant);
        loads.iter().fold(constant, |value, &(load, low)| {
            let part = self.loaded(load, low.0);
            self.build.ins().bor(value, part)
        })
    }
}
