//! Machine to layers, by running it on symbols.
//!
//! The run is cut into *nodes*, and each node becomes one head of one layer. A node does three things,
//! in this order, and any may be missing:
//!
//! 1. It **reads** the packet. If that is too short, the layer is truncated and the node has no effect.
//! 2. It **shows** values: it writes to what the result has.
//! 3. It **decides** which node is next, and *carries* to that the values that it needs, in registers.
//!
//! So whatever a node shows, it shows on every way through it, and the [view](p3_tables::view) need only
//! say what each head writes. A header's fields cost no registers: they are where the head lies.
//!
//! ```text
//! state ipv4 { packet.extract(hdr.ipv4);                  read 20 bytes; show `ipv4` and its fields
//!              verify(hdr.ipv4.version == 4, error.Bad);  decide: on to a node that rejects, or
//!              transition select(hdr.ipv4.protocol) { …   on through states until one reads again
//! ```
//!
//! Constants are followed from node to node, which unrolls loops: a stack's index is a constant in each
//! round. A node records which slots it read and what it knew of them. It is used again wherever those
//! are alike, whatever else differs, so ways through the parser join as early as they can.

mod arithmetic;
mod layers;
mod node;
mod run;
mod store;
mod symbol;
mod view;

use p3_compiler::front::CheckedSpec;

use crate::machine::Machine;
use crate::source::{Checked, Texts};

/// With `keeps_apart`, no two ways through a node share a row.
pub(crate) fn map(machine: &Machine, texts: &Texts, keeps_apart: bool) -> Checked<CheckedSpec> {
    let nodes = run::nodes(machine, keeps_apart)?;
    layers::arrange(machine, &nodes, texts, keeps_apart)
}
