//! A checked parser: blocks of plain instructions on flat variables. The reference interpreter and the
//! mapping to layers both start from here, and share nothing else.
//!
//! Every variable is a run of *slots*, each an unsigned number of fixed width that starts as 0:
//!
//! | Type | Slots |
//! | --- | --- |
//! | a number, `bool`, enum, `error` or `varbit` | one |
//! | a header | whether it is valid, then its fields, which are 0 while it is not |
//! | a stack | the index of `next`, then its elements |
//! | a struct, tuple or union | its members |
//!
//! So `packet.extract(hdr.tags.next)` becomes an [`Index`](Instruction::Index) by the stack's first slot,
//! a [`Take`](Instruction::Take), a [`Store`](Instruction::Store) for each slot of the element, and one more
//! to count it.

use num_bigint::BigUint;
use num_traits::{One, ToPrimitive, Zero};
use p3_tables::model::{Register, Target};
use p3_tables::{Bits, Format};

use crate::source::{Fault, Name, Spot};

/// A place in [`Machine::slots`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SlotId(pub u32);

impl SlotId {
    pub fn plus(self, slots: usize) -> Self {
        Self(self.0 + slots as u32)
    }
}

/// A place in [`Machine::blocks`]. The parser starts with the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct BlockId(pub usize);

#[derive(Debug, Default)]
pub(crate) struct Machine {
    pub slots: Vec<Slot>,
    pub blocks: Vec<Block>,
    /// An `error` is a place in this list.
    pub errors: Vec<Name>,
    /// What the caller may set, and the slot that each fills, if the parser has one.
    pub inputs: Vec<(Register, Option<SlotId>)>,
    /// The slot that starts as the packet's length.
    pub packet_length: Option<SlotId>,
    /// The name of the parameter that holds the headers.
    pub headers: Name,
    /// Where the parser is declared.
    pub spot: Spot,
    pub transitions: Vec<Step>,
    pub warnings: Vec<Fault>,
}

impl Machine {
    pub fn slot(&self, id: SlotId) -> &Slot {
        &self.slots[id.0 as usize]
    }

    pub fn add_slot(&mut self, slot: Slot) -> SlotId {
        self.slots.push(slot);
        SlotId(self.slots.len() as u32 - 1)
    }

    pub fn add_block(&mut self) -> BlockId {
        self.blocks.push(Block::default());
        BlockId(self.blocks.len() - 1)
    }

    pub fn width(&self, operand: &Operand) -> Bits {
        match operand {
            Operand::Constant(_, width) => *width,
            Operand::Slot(id) => self.slot(*id).width,
        }
    }

    /// The value of the error with this name, which must be declared.
    pub fn error(&self, name: &str) -> Operand {
        let place = self.errors.iter().position(|own| own == name);
        Operand::Constant(
            place.expect("the language's errors are always declared").into(),
            ERROR_WIDTH,
        )
    }

    pub fn add_input(&mut self, name: String, width: Bits, slot: Option<SlotId>) {
        let offset = self.inputs.last().map_or(Bits(0), |(last, _)| last.bits.end());
        self.inputs.push((Register { name, bits: Target { offset, width } }, slot));
    }
}

pub(crate) const ERROR_WIDTH: Bits = Bits(16);

#[derive(Clone, Debug, Default)]
pub(crate) struct Slot {
    /// Its path, such as `meta.port`. Empty for an intermediate value.
    pub name: String,
    pub width: Bits,
    pub shown: Shown,
    /// For a field of a header, the slot that says whether that is valid.
    pub header: Option<SlotId>,
    pub is_varbit: bool,
    pub format: Option<Format>,
    /// The names of its values, if it is an `error` or a plain enum.
    pub members: Vec<Name>,
}

impl Slot {
    pub fn temporary(width: Bits) -> Self {
        Self { width, ..Self::default() }
    }
}

/// What a slot is in a packet's result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Shown {
    #[default]
    Hidden,
    /// Whether one of the result's headers is valid.
    Header,
    Field,
    Value,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Operand {
    Constant(BigUint, Bits),
    Slot(SlotId),
}

impl Operand {
    pub fn number(value: impl Into<BigUint>, width: Bits) -> Self {
        Self::Constant(value.into(), width)
    }

    pub fn zero(width: Bits) -> Self {
        Self::Constant(BigUint::ZERO, width)
    }

    pub fn flag(is_set: bool) -> Self {
        Self::Constant(is_set.into(), Bits(1))
    }

    pub fn as_constant(&self) -> Option<&BigUint> {
        if let Self::Constant(value, _) = self { Some(value) } else { None }
    }
}

/// A slot that an index may have a say in: the one that lies as far past `base` as `shift` holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub base: SlotId,
    pub shift: Option<SlotId>,
}

impl Location {
    pub fn plus(self, slots: usize) -> Self {
        Self { base: self.base.plus(slots), ..self }
    }
}

impl From<SlotId> for Location {
    fn from(base: SlotId) -> Self {
        Self { base, shift: None }
    }
}

/// An operation on two unsigned numbers. Its result is cut to the width of its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    /// The left, with zeros above it. The right is not used.
    Resize,
    /// The left, with its top bit repeated above it. The right is not used.
    ExtendSign,
    /// The left above the right.
    Join,
    Add,
    Subtract,
    Multiply,
    /// Gives 0 for a divisor of 0, where P4 says nothing.
    Divide,
    /// Likewise.
    Remainder,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    Equal,
    Less,
}

pub(crate) fn ones(width: Bits) -> BigUint {
    (BigUint::one() << width.0) - 1_u8
}

impl Operation {
    /// The result in `width` bits, given each side with its own width.
    pub fn apply(
        self,
        [(left, above), (right, below)]: [(&BigUint, Bits); 2],
        width: Bits,
    ) -> BigUint {
        let distance = || right.to_u32().unwrap_or(u32::MAX).min(width.max(above).0);
        let whole = match self {
            Self::ExtendSign if above.0 > 0 && left.bit((above.0 - 1).into()) => {
                left | (ones(width) << above.0)
            }
            Self::Resize | Self::ExtendSign => left.clone(),
            Self::Join => (left << below.0) | right,
            Self::Add => left + right,
            Self::Subtract => left + (BigUint::one() << width.max(below).0) - right,
            Self::Multiply => left * right,
            Self::Divide | Self::Remainder if right.is_zero() => BigUint::ZERO,
            Self::Divide => left / right,
            Self::Remainder => left % right,
            Self::And => left & right,
            Self::Or => left | right,
            Self::Xor => left ^ right,
            Self::ShiftLeft => left << distance(),
            Self::ShiftRight => left >> distance(),
            Self::Equal => (left == right).into(),
            Self::Less => (left < right).into(),
        };
        whole & ones(width)
    }
}

/// One run of bits that [`Instruction::Take`] reads.
#[derive(Clone, Debug)]
pub(crate) enum Part {
    /// As many bits as the slot has.
    Field(SlotId),
    /// Bits that go nowhere.
    Skipped(Bits),
    /// This many bytes, for a `varbit` or for nothing.
    Bytes(Operand, Option<SlotId>),
}

#[derive(Clone, Debug)]
pub(crate) enum Instruction {
    Compute {
        to: SlotId,
        operation: Operation,
        sides: [Operand; 2],
        spot: Spot,
    },
    Load {
        to: SlotId,
        from: Location,
    },
    Store {
        to: Location,
        from: Operand,
    },
    /// `to = index × stride`, or `StackOutOfBounds` if the index is not below `size`.
    Index {
        to: SlotId,
        index: Operand,
        size: usize,
        stride: usize,
        spot: Spot,
    },
    /// Reads the packet, or fails with `PacketTooShort`. A lookahead leaves the cursor where it is.
    Take {
        parts: Vec<Part>,
        is_lookahead: bool,
        spot: Spot,
    },
    /// Gives a slot a value that is not worked out. That is an error only where the value matters.
    Unknown {
        to: SlotId,
        why: Unknown,
    },
    /// A state with this name begins.
    Enter(Name),
    /// The packet takes the transition at this place in [`Machine::transitions`].
    Transition(usize),
}

/// Why a value is not worked out.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unknown {
    /// It comes from a checksum extern. A result may say so, but nothing may be decided on it.
    Checksum,
    /// Tables cannot compute it. This is the error for using it.
    Refused(Box<Fault>),
}

/// The values that one key of a case may have.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Pattern {
    /// The value has no bit outside the mask. A mask of 0 takes anything.
    Masked { value: BigUint, mask: BigUint },
    /// With both ends.
    Range(BigUint, BigUint),
}

impl Pattern {
    pub const ANY: Self = Self::Masked { value: BigUint::ZERO, mask: BigUint::ZERO };

    pub fn exactly(value: BigUint, width: Bits) -> Self {
        Self::Masked { value, mask: ones(width) }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Case {
    /// One for each key.
    pub patterns: Vec<Pattern>,
    pub next: BlockId,
    pub spot: Spot,
}

#[derive(Clone, Debug, Default)]
pub(crate) enum Exit {
    #[default]
    Accept,
    /// With this `error`, for the reason in words.
    Reject {
        error: Operand,
        why: &'static str,
        spot: Spot,
    },
    Goto(BlockId),
    /// The first case that matches. The last takes anything.
    Select {
        keys: Vec<Operand>,
        cases: Vec<Case>,
        spot: Spot,
    },
}

impl Exit {
    /// Goes to `then` if the one bit of `condition` is set.
    pub fn branch(condition: Operand, [then, otherwise]: [BlockId; 2], spot: Spot) -> Self {
        let cases = [(Pattern::exactly(BigUint::one(), Bits(1)), then), (Pattern::ANY, otherwise)];
        let cases = cases.map(|(pattern, next)| Case { patterns: vec![pattern], next, spot });
        Self::Select { keys: vec![condition], cases: cases.into(), spot }
    }

    pub fn targets(&mut self) -> Vec<&mut BlockId> {
        match self {
            Self::Accept | Self::Reject { .. } => Vec::new(),
            Self::Goto(next) => vec![next],
            Self::Select { cases, .. } => cases.iter_mut().map(|case| &mut case.next).collect(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Block {
    pub instructions: Vec<Instruction>,
    pub exit: Exit,
    pub stacks: StackUse,
}

/// What a block does to stacks, which decides how a loop through it is bounded.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StackUse {
    /// It extracts to some stack's `next`.
    pub grows: bool,
    /// It may set some stack's `next` back.
    pub rewinds: bool,
    /// The elements of the stacks that it extracts to by an index that varies.
    pub indexed: usize,
}

/// A way out of a state: a `transition`, a case of a `select`, or a `verify` that fails.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Step {
    /// A sub-parser's states are `Parser.state`.
    pub from: Name,
    pub to: Name,
    pub kind: StepKind,
    pub spot: Spot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum StepKind {
    Always,
    /// The spot is that of the case's values, or of the `verify`'s condition.
    Case,
    Fails,
    NoMatch,
    /// Into a sub-parser.
    Applies,
}
