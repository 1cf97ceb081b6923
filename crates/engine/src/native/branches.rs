//! A decision graph as selects and look-ups.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Value};
use cranelift_frontend::Switch;

use super::kernel::Kernel;
use crate::graph::{Graph, Link, Node};
use crate::lookup::Hash;

/// A graph with no more nodes than this is evaluated whole, with no branch.
const FLAT_NODES: usize = 6;
/// A node with no more cases than this compares each in turn.
const COMPARED_CASES: usize = 2;
/// In a look-up table, a node's number has this added; an action's stands as it is.
const NODE: u64 = 1 << 20;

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
    /// The number of the action that `graph` picks.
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

    /// `node`'s action, given those of the nodes before it.
    fn flat_node(&mut self, node: &Node, actions: &[Value]) -> Value {
        let link = self.link(node, |kernel, link| match link {
            Link::Node(next) => actions[next as usize],
            Link::Action(_) => kernel.constant(code(link)),
        });
        let looked_up = below(node).into_iter().filter(|_| node.cases.len() > COMPARED_CASES);
        looked_up.fold(link, |action, next| {
            self.if_equal(link, NODE + next as u64, actions[next], action)
        })
    }

    fn if_equal(&mut self, key: Value, value: u64, then: Value, otherwise: Value) -> Value {
        let value = self.constant(value);
        let equal = self.build.ins().icmp(IntCC::Equal, key, value);
        self.build.ins().select(equal, then, otherwise)
    }

    /// Where `node` leads: by `compared` if it has few cases, and otherwise as a [`code`].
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
            let mut codes = vec![code(node.default); (node.mask >> low) as usize + 1];
            cases.for_each(|(value, link)| codes[value as usize] = code(link));
            self.data.extend(
                codes.chunks(2).map(|pair| pair.iter().rfold(0, |word, code| word << 32 | code)),
            );
            let bytes = self.shift(key, 2);
            let slot = self.build.ins().iadd(self.tables, bytes);
            return self.build.ins().uload32(MemFlagsData::trusted(), slot, table as i32);
        }
        let (keys, codes): (Vec<u64>, Vec<u64>) =
            cases.map(|(value, link)| (value, code(link))).unzip();
        let (hash, places) = Hash::place(&keys);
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
