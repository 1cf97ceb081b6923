//! What one head does.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use p3_tables::{Bits, Bytes};

use super::symbol::{Bit, Symbol, Wire};
use crate::machine::{Pattern, SlotId};
use crate::source::{Name, Spot};

/// A node's place among all. Those that it leads to come before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct NodeId(pub usize);

/// Something that is only there for people, and so makes no difference between two nodes.
#[derive(Clone, Debug, Default)]
pub(super) struct Remark<T>(pub T);

impl<T> PartialEq for Remark<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> Eq for Remark<T> {}

impl<T> Hash for Remark<T> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Node {
    /// The bytes that the packet must hold.
    pub size: Bytes,
    /// The bytes that it consumes: so many, and so many more.
    pub length: (Bytes, Wire),
    /// What it writes to the result. `None` takes a header or a field out of that.
    pub shown: BTreeMap<SlotId, Option<Symbol>>,
    pub decision: Decision,
    pub spot: Remark<Spot>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Decision {
    #[default]
    Accept,
    /// With this error. A node that rejects does nothing else, as its layer is not recorded.
    Reject(Name),
    /// With the values that the next node needs.
    Next(NodeId, Vec<(SlotId, Symbol)>),
    /// The first branch whose tests all pass. The last has none.
    Branches(Vec<Branch>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Branch {
    pub tests: Vec<(Wire, Pattern)>,
    pub decision: Decision,
    pub spot: Remark<Spot>,
}

impl Decision {
    /// Itself, and every decision within it.
    pub fn all(&self) -> Vec<&Self> {
        let (mut all, mut done) = (vec![self], 0);
        while let Some(&next) = all.get(done) {
            if let Self::Branches(branches) = next {
                all.extend(branches.iter().map(|branch| &branch.decision));
            }
            done += 1;
        }
        all
    }
}

impl Node {
    /// Each node that may follow, with what is carried to it.
    pub fn exits(&self) -> impl Iterator<Item = (NodeId, &[(SlotId, Symbol)])> {
        self.decision.all().into_iter().filter_map(|decision| match decision {
            Decision::Next(next, carried) => Some((*next, carried.as_slice())),
            _ => None,
        })
    }

    /// The slots that must be carried to it, with the bits that it reads of each.
    pub fn needs(&self) -> BTreeMap<SlotId, Bits> {
        let mut wires = vec![&self.length.1];
        wires.extend(self.shown.values().flatten().flat_map(Symbol::wires));
        for decision in self.decision.all() {
            match decision {
                Decision::Next(_, carried) => {
                    wires.extend(carried.iter().flat_map(|(_, symbol)| symbol.wires()))
                }
                Decision::Branches(all) => {
                    wires.extend(all.iter().flat_map(|branch| &branch.tests).map(|test| &test.0))
                }
                Decision::Accept | Decision::Reject(_) => {}
            }
        }
        let mut needs = BTreeMap::<SlotId, Bits>::new();
        for bit in wires.into_iter().flat_map(Wire::bits) {
            if let Bit::Carried(slot, place) = *bit {
                let width = needs.entry(slot).or_default();
                *width = (*width).max(place + Bits(1));
            }
        }
        needs
    }
}
