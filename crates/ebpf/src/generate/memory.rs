//! Where a program keeps things: its registers, its stack, its counters and the words of its plan.

use std::collections::HashMap;

use p3_engine::plan::{Plan, Word};
use p3_tables::load::Window;
use p3_tables::model::HeadIndex;
use p3_tables::{Bytes, Release, Status};

use crate::Unfit;
use crate::asm::{Assembler, FRAME, Operation, Register, Slot};
use crate::layout::LARGEST_VALUE;

// A parse calls no helper, so it has the use of every register.

/// What was last read or worked out.
pub(super) const VALUE: Register = Register(0);
pub(super) const SPARE: Register = Register(1);
/// A word or a sum that is being put together.
pub(super) const TOTAL: Register = Register(2);
/// The length of the layer at hand.
pub(super) const LENGTH: Register = Register(3);
/// Points at the layer's first byte.
pub(super) const LAYER: Register = Register(4);
/// Points just past the last byte that the program may read.
pub(super) const DATA_END: Register = Register(5);
/// Where the layer starts in the packet.
pub(super) const OFFSET: Register = Register(6);
/// Where the packet ends, or the datagram if a header has said. It may lie before or past `DATA_END`.
pub(super) const END: Register = Register(7);
pub(super) const COUNTERS: Register = Register(8);
/// Points at what the program fills in: the result, or the kernel's flow keys.
pub(super) const OUTPUT: Register = Register(9);

/// A helper's arguments.
pub(super) const ARGUMENTS: [Register; 4] = [Register(1), Register(2), Register(3), Register(4)];

pub(super) const CONTEXT: Slot = FRAME.at(-8, 8);
/// Points at the packet's first byte.
pub(super) const DATA: Slot = FRAME.at(-16, 8);
/// Hold values while `TOTAL` is needed for another.
pub(super) const SAVED: [Slot; 2] = [FRAME.at(-24, 8), FRAME.at(-32, 8)];
/// Holds 0, which the verifier does not know.
pub(super) const UNKNOWN_ZERO: Slot = FRAME.at(-40, 8);
/// The key of a look-up in a map.
pub(super) const KEY: Slot = FRAME.at(-48, 4);

/// Hands out words to work in.
pub(super) struct Room {
    base: Register,
    start: isize,
    used: usize,
    limit: usize,
}

impl Room {
    /// The rest of the stack.
    pub fn on_stack() -> Self {
        Self { base: FRAME, start: -512, used: 0, limit: (512 + KEY.offset) as usize }
    }

    /// Behind the counters, for a program that nothing else can interrupt on its CPU.
    pub fn behind(counters: &Counters) -> Self {
        Self { base: COUNTERS, start: 0, used: counters.size().get(), limit: LARGEST_VALUE }
    }

    /// The first of `words` new words.
    pub fn take(&mut self, words: usize) -> Result<Slot, Unfit> {
        let (offset, needed) = (self.start + self.used as isize, self.used + 8 * words);
        if needed > self.limit {
            let what = "the flow and the registers that layers read of each other need";
            return Err(Unfit::TooLarge { what, needed, limit: self.limit });
        }
        self.used = needed;
        Ok(self.base.at(offset as i16, 8))
    }

    pub fn used(&self) -> Bytes {
        Bytes(self.used as u32)
    }
}

/// Stores `from`, which this spoils, so that the verifier knows nothing of the value afterwards. It
/// never does in a map. On the stack it would, and would verify the rest once for each value.
pub(super) fn store_untracked(asm: &mut Assembler, slot: Slot, from: Register) {
    if slot.base == FRAME {
        asm.load(SPARE, UNKNOWN_ZERO);
        asm.compute(from, Operation::Xor, SPARE);
    }
    asm.store(slot, from);
}

/// Makes `slots` zeros, likewise.
pub(super) fn clear(asm: &mut Assembler, slots: impl IntoIterator<Item = Slot>) {
    let mut has_zero = false;
    for slot in slots {
        if slot.base != FRAME {
            asm.store(slot, 0);
            continue;
        }
        if !std::mem::replace(&mut has_zero, true) {
            asm.load(SPARE, UNKNOWN_ZERO);
        }
        asm.store(slot, SPARE);
    }
}

/// Where a word of the plan lives.
#[derive(Clone, Copy)]
pub(super) struct Home {
    pub slot: Slot,
    /// Whether the layer's offset is stored with it, from bit 16 up.
    pub has_offset: bool,
}

/// The homes of a plan's words. A word with none is not needed.
#[derive(Default)]
pub(super) struct Homes {
    words: HashMap<Word, Home>,
    /// The carried words that some station reads, in order.
    pub carried: Vec<(usize, Slot)>,
}

impl Homes {
    /// Homes for the carried words.
    pub fn new(plan: &Plan, room: &mut Room) -> Result<Self, Unfit> {
        let mut homes = Self::default();
        for station in plan.stations.iter().rev() {
            for (window, _) in station.reads() {
                let Window::Previous(word) = window else { continue };
                let word = station.carried.start + word;
                if homes.of(Word::Carried(word)).is_none() {
                    let slot = room.take(1)?;
                    homes.add(Word::Carried(word), Home { slot, has_offset: false });
                    homes.carried.push((word, slot));
                }
            }
        }
        Ok(homes)
    }

    pub fn add(&mut self, word: Word, home: Home) {
        self.words.insert(word, home);
    }

    pub fn of(&self, word: Word) -> Option<Home> {
        self.words.get(&word).copied()
    }

    /// Gives the carried words their first values: `inputs`, and then zeros.
    pub fn start(&self, asm: &mut Assembler, inputs: &[u64]) {
        clear(asm, self.carried.iter().map(|(_, slot)| *slot));
        for &(word, slot) in &self.carried {
            if let Some(&input @ 1..) = inputs.get(word) {
                let input = asm.constant(input, VALUE);
                asm.set(VALUE, input);
                store_untracked(asm, slot, VALUE);
            }
        }
    }
}

/// What a program has counted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// In the order of `Status::ALL`.
    pub statuses: [u64; Status::ALL.len()],
    /// Each head of each layer, and then each of the release's reasons.
    pub details: Vec<u64>,
}

/// The places of the counters, each of 64 bits, in the order of [`Counts`].
pub(crate) struct Counters {
    /// For each layer, the place of its first head's. The last is that of the first reason's.
    firsts: Vec<usize>,
    pub count: usize,
}

impl Counters {
    pub fn new(release: &Release) -> Result<Self, Unfit> {
        let mut firsts = vec![Status::ALL.len()];
        for layer in release.layers() {
            firsts.push(firsts[firsts.len() - 1] + layer.tables().heads.len());
        }
        let count = firsts[firsts.len() - 1] + release.reasons().len();
        if 8 * count > LARGEST_VALUE {
            let what = "the counters of its heads and reasons need";
            return Err(Unfit::TooLarge { what, needed: 8 * count, limit: LARGEST_VALUE });
        }
        Ok(Self { firsts, count })
    }

    pub fn size(&self) -> Bytes {
        Bytes(8 * self.count as u32)
    }

    pub(super) fn of_status(&self, status: Status) -> Slot {
        COUNTERS.at(0, 8).nth(status.number().into())
    }

    pub(super) fn of_head(&self, layer: usize, head: HeadIndex) -> Slot {
        COUNTERS.at(0, 8).nth(self.firsts[layer] + head.get())
    }

    pub(super) fn of_reason(&self, reason: usize) -> Slot {
        COUNTERS.at(0, 8).nth(self.firsts[self.firsts.len() - 1] + reason)
    }
}

/// Adds 1 to `counter`. Each CPU has its own, so this needs no lock.
pub(super) fn count(asm: &mut Assembler, counter: Slot) {
    asm.load(SPARE, counter);
    asm.compute(SPARE, Operation::Add, 1);
    asm.store(counter, SPARE);
}
