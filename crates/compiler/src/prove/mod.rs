//! Proofs about one layer. The typed tree becomes a circuit here, by code that shares nothing with
//! lowering: branches are merged where lowering splits them into paths.
//!
//! The circuit is compared with that of the tables ([`validate`]), and asked what no packet does
//! ([`examine`]).
//!
//! Both circuits read the same input bits, so one bit can say "they differ". Tables are accepted
//! only if it is proved never to hold. If lowering tested 0x0801 for `type == 0x0800`, the solver
//! would find a packet with one of those types, and the build would fail with it.

pub(crate) mod context;
pub(crate) mod examine;
mod lengths;
#[cfg(test)]
mod tests;
mod validate;
mod values;
mod walk;

use p3_logic::{Bit, Circuit, Effort, FreeInputs};
use p3_tables::model::HeadIndex;

use self::walk::{HeadRun, Written};
use crate::typed::Layer;

/// A layer at work on each of its heads, with inputs that may be anything.
pub(crate) struct Proof<'a> {
    layer: &'a Layer,
    circuit: Circuit,
    inputs: FreeInputs,
    heads: Vec<HeadRun<'a>>,
}

impl<'a> Proof<'a> {
    pub fn new(layer: &'a Layer) -> Self {
        let (mut circuit, mut inputs) = (Circuit::default(), FreeInputs::default());
        let heads = walk::heads(&mut circuit, &mut inputs, layer, &Written::Unknown);
        Self { layer, circuit, inputs, heads }
    }

    /// Whether the budget for finding dead rows and warnings is used up. The proof that the tables
    /// are right has a budget of its own.
    fn is_spent(&self) -> bool {
        self.circuit.looked_at() > 2_000_000
    }

    /// False only if it is proved that `bit` cannot hold.
    fn may_hold(&self, bit: Bit) -> bool {
        bit != Bit::FALSE && self.is_spent()
            || self.circuit.can_hold(bit, Effort::conflicts(2000)) != Ok(false)
    }
}

fn head_indexes(layer: &Layer) -> impl Iterator<Item = HeadIndex> + use<> {
    (0..layer.heads.len() as u16).map(HeadIndex)
}
