//! The items of two views that are compared, and their values on one way through the parsers.

use std::rc::Rc;

use p3_logic::{Bit, Word, constant};
use p3_tables::Bits;
use p3_tables::view::{ItemId, ItemKind, View};

use super::Walk;
use super::state::SEGMENT;

/// An item of the old view and one of the new. Either may lack it.
pub(crate) struct Pair {
    pub names: [String; 2],
    pub items: [Option<ItemId>; 2],
    pub kind: ItemKind,
}

/// What counts as a difference.
pub(crate) struct Compared {
    pub pairs: Vec<Pair>,
    /// The status and the error.
    pub ending: bool,
    /// Where the payload starts, for a packet that both accept.
    pub offset: bool,
}

impl Pair {
    /// `None` if neither view has its name.
    pub fn named(views: [&View; 2], names: [&str; 2]) -> Option<Self> {
        let items = [0, 1].map(|side| views[side].find(names[side]));
        let found = [0, 1].map(|side| items[side].map(|id| views[side].item(id)));
        let names =
            [0, 1].map(|side| found[side].map_or(names[side], |item| &item.name).to_owned());
        Some(Self { names, items, kind: found[0].or(found[1])?.kind })
    }
}

impl Compared {
    /// All that a P4 program can observe, with items paired by name.
    pub fn everything(views: [&View; 2]) -> Self {
        let ours: rustc_hash::FxHashSet<&str> =
            views[0].items.iter().map(|item| item.name.as_str()).collect();
        let added = views[1].items.iter().filter(|item| !ours.contains(item.name.as_str()));
        let pairs = views[0]
            .items
            .iter()
            .chain(added)
            .filter_map(|item| Pair::named(views, [item.name.as_str(); 2]));
        Self { pairs: pairs.collect(), ending: true, offset: true }
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) enum Value {
    #[default]
    Nothing,
    Number(Rc<[Bit]>),
    /// A `varbit`, from this bit of the packet to that one.
    Bytes(u64, u64),
    Length(Bits),
    NotComputed,
}

impl Value {
    pub fn is_nothing(&self) -> bool {
        *self == Self::Nothing
    }
}

impl Walk<'_> {
    /// The bits of the packet from the position `start` to `end`, in bits, as a number.
    pub(super) fn packet_bits(&mut self, start: u64, end: u64) -> Word {
        (start..end).rev().map(|at| self.byte(at / 8)[7 - (at % 8) as usize]).collect()
    }

    pub(super) fn byte(&mut self, at: u64) -> [Bit; 8] {
        *self.bytes.entry(at).or_insert_with(|| [(); 8].map(|()| self.circuit.input()))
    }

    /// `value` as bits, if it has any that are known. A `varbit` has a 1 on top, so that its length counts.
    pub(super) fn word(&mut self, value: &Value) -> Option<Word> {
        match *value {
            // To the rest of a program, what has not been written is 0.
            Value::Nothing => Some(Word::new()),
            Value::Number(ref bits) => Some(bits.to_vec()),
            Value::Bytes(start, end) if start == end => Some(Word::new()),
            Value::Bytes(start, end) if end - start < SEGMENT => {
                Some([self.packet_bits(start, end), vec![Bit::TRUE]].concat())
            }
            Value::Bytes(..) | Value::Length(_) | Value::NotComputed => None,
        }
    }

    /// Whether the old and the new value of a pair differ. For values with no bits that is a guess, which
    /// the packet must then bear out.
    pub(super) fn differs(&mut self, pair: usize, values: [&Value; 2]) -> Bit {
        let (views, items) = (self.views, self.compared.pairs[pair].items);
        let [ours, theirs] =
            [0, 1].map(|side| items[side].map_or(&[][..], |id| &views[side].item(id).members));
        let is_renumbered = !ours.is_empty() && !theirs.is_empty() && ours != theirs;
        if values[0] == values[1] && (!is_renumbered || values[0].is_nothing()) {
            return Bit::FALSE;
        }
        let [Some(old), Some(new)] = values.map(|value| self.word(value)) else { return Bit::TRUE };
        if !is_renumbered {
            return !self.circuit.equal(&old, &new);
        }
        let alike = ours.iter().enumerate().filter_map(|(place, name)| {
            let numbers = [place, theirs.iter().position(|other| other == name)?]
                .map(|number| constant([number as u64]));
            let each =
                [self.circuit.equal(&old, &numbers[0]), self.circuit.equal(&new, &numbers[1])];
            Some(self.circuit.all(each))
        });
        let alike: Word = alike.collect();
        !self.circuit.any(alike)
    }
}
