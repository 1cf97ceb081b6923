//! Proofs about one layer. The typed tree becomes a circuit here, by code that shares nothing with
//! lowering: branches are merged where lowering splits them into paths.
//!
//! The circuit is compared with that of the tables ([`validate`]), and asked what no packet does
//! ([`examine`]).

pub(crate) mod context;
pub(crate) mod examine;
#[cfg(test)]
mod tests;
mod validate;
mod values;
mod walk;

use p3_logic::{Circuit, FreeInputs};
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
}

fn head_indexes(layer: &Layer) -> impl Iterator<Item = HeadIndex> + use<> {
    (0..layer.heads.len() as u16).map(HeadIndex)
}
