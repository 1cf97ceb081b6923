//! What the slots hold on one way through the parser.

use std::rc::Rc;

use num_bigint::BigUint;
use p3_compiler::Code;
use p3_tables::Bits;
use rustc_hash::FxHashMap;

use super::symbol::{Symbol, Wire};
use crate::machine::{Machine, SlotId, Unknown};

/// What a node knows of a slot as it begins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Known {
    Constant(BigUint),
    /// Only that it has at most this many bits. It comes in a register.
    Varying(Bits),
    Length(Bits),
    Unknown(Rc<Unknown>),
}

impl Known {
    /// Whether a node that was made for `self` is right for `actual` too.
    pub fn covers(&self, actual: &Self) -> bool {
        match (self, actual) {
            (Self::Varying(room), Self::Varying(width)) => width <= room,
            (Self::Varying(room), Self::Constant(value)) => value.bits() <= room.0.into(),
            _ => self == actual,
        }
    }

    pub fn symbol(&self, slot: SlotId) -> Symbol {
        match self {
            Self::Constant(value) => Symbol::Wire(Wire::constant(value)),
            Self::Varying(width) => Symbol::Wire(Wire::carried(slot, *width)),
            Self::Length(width) => Symbol::Length(*width),
            Self::Unknown(why) => Symbol::Unknown(why.clone()),
        }
    }
}

/// The writes since the last decision, or since the node began, on top of those before.
pub(super) struct Store<'a> {
    pub written: FxHashMap<SlotId, Symbol>,
    before: Option<&'a Store<'a>>,
    starts_node: bool,
}

impl<'a> Store<'a> {
    /// For the start of a node. With nothing `before`, that is the first.
    pub fn of_node(before: Option<&'a Self>) -> Self {
        Self { written: FxHashMap::default(), before, starts_node: true }
    }

    /// For one way on from a decision.
    pub fn branch(&'a self) -> Self {
        Self { written: FxHashMap::default(), before: Some(self), starts_node: false }
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |store| store.before)
    }

    /// What the current node has written to `slot`, if anything.
    pub fn own(&self, slot: SlotId) -> Option<&Symbol> {
        let mut stores = self.chain().map(|store| (store.written.get(&slot), store.starts_node));
        stores.find(|(symbol, starts_node)| symbol.is_some() || *starts_node)?.0
    }

    /// What a node that began here would know of `slot`.
    pub fn known(&self, slot: SlotId, machine: &Machine) -> Known {
        let width = machine.slot(slot).width;
        match self.chain().find_map(|store| store.written.get(&slot)) {
            Some(Symbol::Length(width)) => Known::Length(*width),
            Some(Symbol::Unknown(why)) => Known::Unknown(why.clone()),
            Some(Symbol::Bytes(..)) => {
                let message = format!(
                    "tables cannot copy the `varbit` `{}` once more of the packet is read",
                    machine.slot(slot).name
                );
                Known::Unknown(Unknown::Refused(machine.spot.fault(Code::NoTable, message)).into())
            }
            Some(symbol) => {
                symbol.as_constant().map_or_else(|| Known::Varying(symbol.width()), Known::Constant)
            }
            None if machine.packet_length == Some(slot) => Known::Length(width),
            None if machine.inputs.iter().any(|input| input.1 == Some(slot)) => {
                Known::Varying(width)
            }
            None => Known::Constant(BigUint::ZERO),
        }
    }
}
