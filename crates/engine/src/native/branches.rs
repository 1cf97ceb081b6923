//! Emits the code that walks a decision graph and yields the number of an action.
//!
//! A mispredicted branch costs more than a few needless loads. So a small graph is evaluated whole,
//! from the leaves up, and selects (conditional moves) pick the result. The example in
//! [`crate::graph`] becomes:
//!
//! ```text
//! tagged = select(inner == 0x0800, 1, 2)
//! action = select(type == 0x8100, tagged, select(type == 0x0800, 0, 2))
//! ```
//!
//! A graph of more than [`FLAT_NODES`] nodes gets a block for each node, with jumps between them.
//! Either way, a node finds its case without a branch:
//!
//! | The node has | It uses |
//! | --- | --- |
//! | at most [`COMPARED_CASES`] cases | a comparison and a select for each |
//! | a mask that spans at most 8 bits | an array indexed by the key |
//! | anything else | a hash table, as in [`crate::lookup`] |
//!
//! After [`Kernel::action`] returns:
//!
//! - Its value is the action that the table engine picks for the same input, and never a node's
//!   code.
//! - The builder is in an open block that every path reaches. For a small graph that is still the
//!   block it was in, as no branch was emitted.
//! - The emitted code stores nothing. It reads the packet only within [`Kernel::reach`], which
//!   covers every node, even one that a walk would skip.
//! - [`Kernel::data`] has only been appended to, and no key can index outside what was appended.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Value};
use cranelift_frontend::Switch;

use super::kernel::Kernel;
use crate::graph::{Graph, Link, Node};
use crate::lookup::SlotHash;

/// A graph with no more nodes than this is evaluated whole, with no branch.
const FLAT_NODES: usize = 6;
/// A node with no more cases than this compares each in turn.
const COMPARED_CASES: usize = 2;
/// Added to a node's index to tell it from an action's number, which is always smaller.
const NODE: u64 = 1 << 20;

/// A link as one number, for a look-up table or a machine register.
fn code(link: Link) -> u64 {
    match link {
        Link::Action(action) => action.into(),
        Link::Node(node) => NODE + u64::from(node),
    }
}

/// The nodes that `node` leads to.
fn below(node: &Node) -> std::collections::BTreeSet<usize> {
    let links = node.cases.iter().map(|&(_, link)| link).chain([node.default]);
    links
        .filter_map(|link| if let Link::Node(node) = link { Some(node as usize) } else { None })
        .collect()
}

impl Kernel<'_> {
    /// Emits the walk through `graph`, and returns the number of the action that it picks.
    pub fn action(&mut self, graph: &Graph) -> Value {
        let Link::Node(root) = graph.root else { return self.constant(code(graph.root)) };
        if graph.nodes.len() <= FLAT_NODES {
            let mut actions: Vec<Value> = Vec::new();
            for node in &graph.nodes {
                let action = self.flat_node(node, &actions);
                actions.push(action);
            }
            return actions[root as usize];
        }
        let blocks: Vec<_> = graph.nodes.iter().map(|_| self.build.create_block()).collect();
        let (chosen, done) = (self.build.declare_var(I64), self.build.create_block());
        self.build.ins().jump(blocks[root as usize], &[]);
        for (node, &block) in graph.nodes.iter().zip(&blocks).rev() {
            self.build.switch_to_block(block);
            let link = self.link(node, |kernel, link| kernel.constant(code(link)));
            self.build.def_var(chosen, link);
            let mut switch = Switch::new();
            below(node)
                .into_iter()
                .for_each(|next| switch.set_entry((NODE + next as u64).into(), blocks[next]));
            switch.emit(&mut self.build, link, done);
        }
        self.build.switch_to_block(done);
        self.build.use_var(chosen)
    }

    /// Emits, with no branch, the action that a walk from `node` ends at. `actions` holds the same
    /// for each earlier node, which includes all that this one leads to.
    fn flat_node(&mut self, node: &Node, actions: &[Value]) -> Value {
        let link = self.link(node, |kernel, link| match link {
            Link::Node(next) => actions[next as usize],
            Link::Action(_) => kernel.constant(code(link)),
        });
        if node.cases.len() <= COMPARED_CASES {
            return link;
        }
        // A look-up may yield a node's code, which must be replaced by that node's action.
        below(node).into_iter().fold(link, |action, next| {
            self.if_equal(link, NODE + next as u64, actions[next], action)
        })
    }

    /// Emits `if key == value { then } else { otherwise }` as a select.
    fn if_equal(&mut self, key: Value, value: u64, then: Value, otherwise: Value) -> Value {
        let value = self.constant(value);
        let equal = self.build.ins().icmp(IntCC::Equal, key, value);
        self.build.ins().select(equal, then, otherwise)
    }

    /// Emits the choice among `node`'s cases. With at most [`COMPARED_CASES`] of them, the result
    /// is the value that `compared` makes for the chosen link. With more, it is that link's
    /// [`code`].
    fn link(&mut self, node: &Node, compared: impl Fn(&mut Self, Link) -> Value) -> Value {
        let low = node.mask.trailing_zeros();
        let key = self.bits(node.window, node.mask, -(low as i32));
        let cases = node.cases.iter().map(|&(value, link)| (value >> low, link));
        if node.cases.len() <= COMPARED_CASES {
            let default = compared(self, node.default);
            return cases.fold(default, |otherwise, (value, link)| {
                let then = compared(self, link);
                self.if_equal(key, value, then, otherwise)
            });
        }
        let table = 8 * self.data.len();
        if node.mask >> low <= 0xff {
            // An array of 32-bit codes, two to a word, with an entry for every possible key.
            let mut codes = vec![code(node.default); (node.mask >> low) as usize + 1];
            cases.for_each(|(value, link)| codes[value as usize] = code(link));
            self.data.extend(
                codes.chunks(2).map(|pair| pair.iter().rfold(0, |word, code| word << 32 | code)),
            );
            let bytes = self.shift(key, 2);
            let slot = self.build.ins().iadd(self.tables, bytes);
            return self.build.ins().uload32(MemFlagsData::trusted(), slot, table as i32);
        }
        // A hash table as two arrays: all the keys, then all the codes.
        let (keys, codes): (Vec<u64>, Vec<u64>) =
            cases.map(|(value, link)| (value, code(link))).unzip();
        let (hash, places) = SlotHash::place(&keys);
        for column in [&keys, &codes] {
            let mut slots = vec![column[0]; hash.slots()];
            places.iter().zip(column).for_each(|(&place, &word)| slots[place] = word);
            self.data.extend(slots);
        }
        let multiplier = self.constant(hash.multiplier);
        let product = self.build.ins().imul(key, multiplier);
        let home = self.shift(product, -(hash.shift as i32));
        let (slot, default) = (self.word_at(self.tables, home), self.constant(code(node.default)));
        (0..hash.probes as usize).fold(default, |otherwise, probe| {
            let (found, then) = (
                self.load(slot, table + 8 * probe),
                self.load(slot, table + 8 * (hash.slots() + probe)),
            );
            let equal = self.build.ins().icmp(IntCC::Equal, key, found);
            self.build.ins().select(equal, then, otherwise)
        })
    }
}
