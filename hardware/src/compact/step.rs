//! The steps and branches of a program, and their words. `rtl/compact/p3_compact_engine.v` reads the same.
//!
//! A step does four things, in order:
//!
//! 1. It reads 32 bits, rotates them, and keeps some: its [`Field`].
//! 2. It adds that and a constant to the packet's *sum*, or starts the sum anew with them.
//! 3. It has one [`Effect`], such as storing the sum in the result.
//! 4. It goes to the first [`Case`] that the low 16 rotated bits match, or else to its `next`.

/// Offsets and lengths stop here. It is past any window.
pub(super) const FAR: u32 = 1023;
pub(super) const CASES: usize = 4;
pub(super) const STEP_WORDS: usize = 4;
/// Of which six are used.
pub(super) const BRANCH_WORDS: usize = 8;

/// A step's place in the program, or while it is being made in the [`Graph`](super::graph::Graph).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Label(pub usize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Source {
    /// Four bytes from the layer's start plus `at`, the first highest.
    Packet,
    /// The word `at` of the packet's `tuser`.
    Sideband,
    /// The word `at` of those that the packet's earlier steps saved.
    Scratch,
    /// The sum so far.
    #[default]
    Sum,
}

/// One bit that a step can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Bit {
    /// In the order of the wire, from the layer's start.
    Packet(u32),
    /// A source, its word, and the bit in that.
    Word(Source, u32, u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Field {
    pub source: Source,
    pub at: u32,
    /// To the left.
    pub rotation: u32,
    /// The rotated bits to keep, which are one run.
    pub mask: u32,
    /// Whether those are inverted.
    pub inverts: bool,
}

impl Field {
    /// A field that keeps nothing, and brings `bit` to `position`, with as many of the bits above it as it can.
    pub fn placing(bit: Bit, position: u32) -> Self {
        let (source, at, from) = match bit {
            Bit::Packet(offset) => {
                let at = (offset / 8).saturating_sub(3);
                (Source::Packet, at, 31 - (offset - 8 * at))
            }
            Bit::Word(source, word, bit) => (source, word, bit),
        };
        Self { source, at, rotation: (32 + position - from) % 32, ..Self::default() }
    }

    /// The bit that its rotation brings to `position`.
    pub fn bit_at(self, position: u32) -> Bit {
        let from = (32 + position - self.rotation) % 32;
        match self.source {
            Source::Packet => Bit::Packet(8 * self.at + 31 - from),
            source => Bit::Word(source, self.at, from),
        }
    }

    /// Where a branch on this field finds `bit`.
    pub fn in_key(self, bit: Bit) -> Option<u32> {
        let from = match (bit, self.source) {
            (Bit::Packet(offset), Source::Packet) => (8 * self.at + 31).checked_sub(offset)?,
            (Bit::Word(source, word, bit), _) if (source, word) == (self.source, self.at) => bit,
            _ => return None,
        };
        Some((from + self.rotation) % 32).filter(|position| from < 32 && *position < 16)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Effect {
    #[default]
    None,
    /// Appends the sum to the layer's record.
    Store,
    /// Puts the sum in the scratch word `tag`.
    Save,
    /// Ends as `malformed` if the sum is negative.
    Check,
    /// Notes that the datagram ends at the sum.
    End,
    /// Records the layer, with the sum as its length, unless that is `malformed` or `truncated`.
    Commit,
    /// Ends as `ok`, with `tag` as the pending header.
    Finish,
    /// Ends as `rejected`.
    Reject,
}

/// Goes to `target` if `key & mask == value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Case {
    pub mask: u16,
    pub value: u16,
    pub target: Label,
}

impl Case {
    const NEVER: Self = Self { mask: 0, value: 1, target: Label(0) };
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Step {
    /// Whether this is a layer's first step. Until one comes, reads stay in the layer that was committed.
    pub enters: bool,
    pub field: Field,
    /// Whether the sum so far is added in.
    pub keeps: bool,
    pub addend: i16,
    /// Whether the addend is for the upper half.
    pub is_upper: bool,
    pub effect: Effect,
    /// With fewer bytes left than this, the step ends as `truncated`, whatever its effect.
    pub size: u32,
    /// Whether a length below `size` is `malformed`.
    pub needs_size: bool,
    pub tag: u32,
    pub cases: Vec<Case>,
    pub next: Label,
}

impl Step {
    pub fn is_last(&self) -> bool {
        matches!(self.effect, Effect::Finish | Effect::Reject)
    }

    /// Where it can go.
    pub fn targets(&self) -> impl Iterator<Item = Label> {
        let cases = self.cases.iter().map(|case| case.target);
        cases.chain((!self.is_last()).then_some(self.next))
    }

    /// `branch` is where its cases are.
    pub fn encode(&self, branch: usize) -> [u32; STEP_WORDS] {
        let Field { source, at, rotation, mask, inverts } = self.field;
        let (low, high) = if mask == 0 { (1, 0) } else { (mask.trailing_zeros(), mask.ilog2()) };
        let flag = |is_set: bool, bit: u32| u32::from(is_set) << bit;
        [
            at.min(FAR) | (source as u32) << 10 | rotation << 12 | low << 17 | high << 22,
            u32::from(self.addend as u16) | flag(self.is_upper, 16) | flag(self.keeps, 17),
            self.tag
                | self.size.min(FAR) << 12
                | (self.effect as u32) << 22
                | flag(self.needs_size, 25)
                | flag(self.enters, 26),
            self.next.0 as u32 | (branch as u32) << 13 | flag(inverts, 25),
        ]
    }

    pub fn decode(
        [read, add, act, go]: [u32; STEP_WORDS],
        branches: &[[u32; BRANCH_WORDS]],
    ) -> Self {
        use Effect::{Check, Commit, End, Finish, Reject, Save, Store};
        let flag = |word, bit| part(word, bit, 1) == 1;
        let sources = [Source::Packet, Source::Sideband, Source::Scratch, Source::Sum];
        let effects = [Effect::None, Store, Save, Check, End, Commit, Finish, Reject];
        let branch = branches[part(go, 13, 12) as usize];
        let case = |nth: usize| Case {
            mask: (branch[nth] >> 16) as u16,
            value: branch[nth] as u16,
            target: Label(part(branch[CASES + nth / 2], 13 * (nth as u32 % 2), 13) as usize),
        };
        Self {
            enters: flag(act, 26),
            field: Field {
                source: sources[part(read, 10, 2) as usize],
                at: part(read, 0, 10),
                rotation: part(read, 12, 5),
                mask: u32::MAX << part(read, 17, 5) & u32::MAX >> (31 - part(read, 22, 5)),
                inverts: flag(go, 25),
            },
            keeps: flag(add, 17),
            addend: add as i16,
            is_upper: flag(add, 16),
            effect: effects[part(act, 22, 3) as usize],
            size: part(act, 12, 10),
            needs_size: flag(act, 25),
            tag: part(act, 0, 12),
            cases: (0..CASES).map(case).filter(|case| *case != Case::NEVER).collect(),
            next: Label(part(go, 0, 13) as usize),
        }
    }
}

pub(super) fn encode_branch(cases: &[Case]) -> [u32; BRANCH_WORDS] {
    let mut words = [0; BRANCH_WORDS];
    for nth in 0..CASES {
        let Case { mask, value, target } = *cases.get(nth).unwrap_or(&Case::NEVER);
        words[nth] = u32::from(mask) << 16 | u32::from(value);
        words[CASES + nth / 2] |= (target.0 as u32) << (13 * (nth % 2));
    }
    words
}

/// `width` bits of `word`, from its bit `low`.
pub(super) fn part(word: u32, low: u32, width: u32) -> u32 {
    word >> low & ((1 << width) - 1)
}
