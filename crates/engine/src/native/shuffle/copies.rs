//! Turns the writes of one step into copies, each of which fills two neighbouring words of the row.
//!
//! A shuffle puts a field's bytes into a word in reverse, which makes a number of them. A shift of
//! under 8 bits and a mask then trim it. For example, a VLAN id is bytes 15 and 14, in that order,
//! with no shift and the mask 0xfff. An IPv6 address fills both words of one copy.
//!
//! A pair of words whose fields lie over 16 bytes apart gets a copy for each. Pairs do not overlap,
//! unless the row ends there, as a load of half of what was just stored is slow.
//!
//! Invariant: the first copy to a pair clears the words that are written and sets their constants.
//! The others only add bits.

use std::collections::BTreeMap;

use p3_tables::Bytes;
use p3_tables::load::Window;

use super::control::{PairCopy, Span, VECTOR};
use crate::prepare::Move;
use crate::rows::plan::{Part, Write};

/// One move, as a shuffle, a shift and a mask.
struct Piece {
    /// Which word of its pair it goes to.
    half: usize,
    /// For each byte of the word, from the lowest: the byte of the layer that is put there.
    bytes: [Option<Bytes>; 8],
    shift: u64,
    mask: u64,
}

impl Piece {
    /// `None` unless `part` moves packet bits that eight bytes can supply.
    fn new(half: usize, part: &Part) -> Option<Self> {
        let &Part::Move(Move { from, to }) = part else { return None };
        let Window::Packet(start) = from.window else { return None };
        let down = i32::from(from.shift) - i32::from(to.shift);
        let (whole_bytes, shift, mask) =
            (down.div_euclid(8), down.rem_euclid(8) as u32, from.mask << to.shift);
        let unshifted = (mask.leading_zeros() >= shift).then(|| mask << shift)?;
        let byte = |nth: usize| {
            (unshifted.to_le_bytes()[nth] != 0)
                .then(|| start + Bytes((7 - nth as i32 - whole_bytes) as u32))
        };
        Some(Self { half, bytes: std::array::from_fn(byte), shift: shift.into(), mask })
    }

    /// Whether one copy can do both this and `other`.
    fn goes_with(&self, other: &Self) -> bool {
        let both = || self.bytes.iter().chain(&other.bytes).flatten().copied();
        let distance = both().max().unwrap_or_default() - both().min().unwrap_or_default();
        let share_no_byte =
            self.bytes.iter().zip(&other.bytes).all(|(ours, theirs)| ours.and(*theirs).is_none());
        distance.get() < VECTOR
            && (self.half != other.half || self.shift == other.shift && share_no_byte)
    }
}

/// The copies for `writes`, which are keyed by their word in a row of `words`, at a station that
/// has `behind` bytes before it. `None` if any write is more than copies can do.
pub(super) fn copies(
    writes: &BTreeMap<usize, Write>,
    words: usize,
    behind: Bytes,
) -> Option<Vec<PairCopy>> {
    let (mut copies, mut done) = (Vec::new(), 0);
    while let Some((&first, _)) = writes.range(done..).next() {
        let to = first.min(words - 2);
        let mut blank = PairCopy::idle(Span::up_to(Bytes(0), behind), to as u32);
        let mut groups: Vec<Vec<Piece>> = vec![Vec::new()];
        for (word, write) in writes.range(first..to + 2) {
            let half = word - to;
            (blank.keep[half], blank.constant[half]) = (0, write.constant);
            for part in &write.parts {
                let piece = Piece::new(half, part)?;
                match groups
                    .iter_mut()
                    .find(|group| group.iter().all(|other| piece.goes_with(other)))
                {
                    Some(group) => group.push(piece),
                    None => groups.push(vec![piece]),
                }
            }
        }
        for group in groups {
            copies.push(with_pieces(blank, &group, behind)?);
            blank = PairCopy::idle(blank.from, blank.to);
        }
        done = to + 2;
    }
    Some(copies)
}

fn with_pieces(mut copy: PairCopy, pieces: &[Piece], behind: Bytes) -> Option<PairCopy> {
    if let Some(&last) = pieces.iter().flat_map(|piece| &piece.bytes).flatten().max() {
        copy.from = Span::up_to(last + Bytes(1), behind);
    }
    for piece in pieces {
        for (place, byte) in copy.shuffle[piece.half].iter_mut().zip(piece.bytes) {
            if let Some(byte) = byte {
                *place = copy.from.place(byte)?;
            }
        }
        copy.shift[piece.half] = piece.shift;
        copy.mask[piece.half] |= piece.mask;
    }
    Some(copy)
}
