//! Writes a decision graph as jumps. Each node reads its bits, and finds its case by binary search.
//!
//! The graph is first cut down to the question at hand. Each action is given the label that it is to
//! jump to, or none if it cannot be chosen at this point. Tests that then make no difference go. For
//! example, once IPv4's version has been checked, the graph that picks the next header has no use for
//! the rows that reject, and so does not test the version again.

use p3_engine::plan::{Graph, Link};
use p3_tables::load::{Load, Window};
use rustc_hash::FxHashMap;

use super::memory::{SPARE, VALUE};
use super::values::Block;
use crate::Unfit;
use crate::asm::{Assembler, Label, Test};

/// This many cases are tried one by one.
const FEW: usize = 4;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Node {
    load: Load,
    /// In rising order.
    cases: Vec<(u64, Label)>,
    default: Label,
}

/// A graph whose leaves are labels.
pub(super) struct Decision {
    /// `None` if no action can be chosen.
    root: Option<Label>,
    /// Each comes after those that it leads to.
    nodes: Vec<(Label, Node)>,
}

impl Decision {
    pub fn new(asm: &mut Assembler, graph: &Graph, leaves: &[Option<Label>]) -> Self {
        let (mut nodes, mut known) = (Vec::new(), FxHashMap::default());
        let mut stand_ins: Vec<Option<Label>> = Vec::with_capacity(graph.nodes.len());
        let follow = |link, stand_ins: &[Option<Label>]| match link {
            Link::Node(node) => stand_ins[node as usize],
            Link::Action(action) => leaves[action as usize],
        };
        for node in &graph.nodes {
            let shift = node.mask.trailing_zeros();
            let case =
                |&(value, link): &(u64, Link)| Some((value >> shift, follow(link, &stand_ins)?));
            let mut cases: Vec<_> = node.cases.iter().filter_map(case).collect();
            let default = follow(node.default, &stand_ins).or(cases.last().map(|(_, last)| *last));
            cases.retain(|(_, label)| Some(*label) != default);
            stand_ins.push(match default {
                Some(default) if !cases.is_empty() => {
                    let load =
                        Load { window: node.window, shift: shift as u8, mask: node.mask >> shift };
                    let label =
                        known.entry(Node { load, cases, default }).or_insert_with_key(|new| {
                            nodes.push((asm.label(), new.clone()));
                            nodes[nodes.len() - 1].0
                        });
                    Some(*label)
                }
                only => only,
            });
        }
        Self { root: follow(graph.root, &stand_ins), nodes }
    }

    /// Whether it reads any packet byte past the first `bytes` of the layer.
    pub fn reads_past(&self, bytes: u32) -> bool {
        self.nodes.iter().any(|(_, Node { load, .. })| match load.window {
            Window::Packet(start) => start.0 + 7 - u32::from(load.shift / 8) >= bytes,
            Window::Previous(_) => false,
        })
    }

    /// Writes the code, which leaves every register but `VALUE` and `SPARE` as it is.
    pub fn write(&self, block: &mut Block<'_>) -> Result<(), Unfit> {
        // Nothing leads here if there is no root, and the assembler drops it.
        block.asm.jump(self.root.unwrap_or(block.beyond_window));
        for (label, Node { load, cases, default }) in self.nodes.iter().rev() {
            block.asm.place(*label);
            block.read(*load)?;
            search(block.asm, cases, *default);
        }
        Ok(())
    }
}

fn search(asm: &mut Assembler, cases: &[(u64, Label)], default: Label) {
    if cases.len() <= FEW {
        for &(value, label) in cases {
            let value = asm.constant(value, SPARE);
            asm.jump_if(VALUE, Test::Equal, value, label);
        }
        return asm.jump(default);
    }
    let ((low, high), upper_half) = (cases.split_at(cases.len() / 2), asm.label());
    let pivot = asm.constant(high[0].0, SPARE);
    asm.jump_if(VALUE, Test::AtLeast, pivot, upper_half);
    search(asm, low, default);
    asm.place(upper_half);
    search(asm, high, default);
}
