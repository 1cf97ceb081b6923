//! How software reads a segment: as loads of whole 64-bit words, each shifted and masked.
//!
//! For example, the 12-bit VLAN id at bit 116 of a frame ends with byte 15. It is read as the
//! window of bytes 8 to 15, shifted by 0 and masked with `0xfff`. A segment that no one window
//! holds is cut into several loads.
//!
//! The engines and [`Release::matched_rows`](crate::Release::matched_rows) all read through this
//! module, so they cannot disagree about which bits a row tests.

use smallvec::SmallVec;

use crate::model::{Cell, Segment, Source};
use crate::{Bits, Bytes};

/// 64 input bits that can be fetched at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Window {
    /// Eight bytes from this offset in the layer, the first on top.
    Packet(Bytes),
    /// The word at this place in the layer's [`PreviousWords`].
    Previous(usize),
}

/// Some neighbouring bits of one window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Load {
    pub window: Window,
    pub shift: u8,
    pub mask: u64,
}

/// A value of at most 64 bits: each load, moved up by the given number of bits.
pub type Loads = SmallVec<[(Load, Bits); 1]>;

/// The words of the previous layer's register files that a layer reads.
#[derive(Debug, Default)]
pub struct PreviousWords(pub Vec<(Cell, usize)>);

impl PreviousWords {
    fn window(&mut self, word: (Cell, usize)) -> Window {
        Window::Previous(self.0.iter().position(|known| *known == word).unwrap_or_else(|| {
            self.0.push(word);
            self.0.len() - 1
        }))
    }

    /// Cuts `segment` into loads, each with its lowest bit's place in the segment's value.
    pub fn loads(&mut self, segment: Segment, register_file: Bytes) -> Loads {
        let (mut loads, mut low) = (Loads::new(), Bits(0));
        while low < segment.width {
            let rest = segment.slice(low, segment.width - low);
            let (window, shift, room) = match segment.source {
                Source::Packet => {
                    let start = window_ending_at(rest.end().bytes_up());
                    let shift = (start + Bytes(8)).bits() - rest.end();
                    (Window::Packet(start), shift, Bits(64) - shift)
                }
                Source::Previous => {
                    let cell = Cell::ALL[2 - rest.offset.get() / register_file.bits().get()];
                    let bit = rest.offset - cell.base(register_file);
                    let room = Bits(64 - bit.0 % 64).min(register_file.bits() - bit);
                    (self.window((cell, bit.get() / 64)), Bits(bit.0 % 64), room)
                }
            };
            let width = room.min(rest.width);
            loads.push((Load { window, shift: shift.0 as u8, mask: width.mask() }, low));
            low = low + width;
        }
        loads
    }
}

/// A window reaches back rather than ahead, so that it seldom crosses the packet's end.
pub fn window_ending_at(end: Bytes) -> Bytes {
    end - Bytes(8)
}

/// What one layer can read of one packet.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    /// From the layer's first byte to the packet's end.
    pub packet: &'a [u8],
    pub previous: &'a [u64],
}

impl Inputs<'_> {
    #[inline(always)]
    pub fn window(self, window: Window) -> u64 {
        match window {
            Window::Packet(start) => match self.packet.get(start.get()..start.get() + 8) {
                Some(bytes) => bytes.try_into().map_or(0, u64::from_be_bytes),
                None => padded(self.packet.get(start.get()..).unwrap_or_default()),
            },
            Window::Previous(place) => self.previous[place],
        }
    }

    #[inline(always)]
    pub fn load(self, load: Load) -> u64 {
        self.window(load.window) >> load.shift & load.mask
    }

    #[inline]
    pub fn value(self, loads: &Loads) -> u64 {
        loads.iter().fold(0, |value, &(load, low)| value | self.load(load) << low.0)
    }
}

#[cold]
fn padded(tail: &[u8]) -> u64 {
    tail.iter()
        .zip((0..8).rev())
        .fold(0, |word, (&byte, place)| word | u64::from(byte) << (8 * place))
}
