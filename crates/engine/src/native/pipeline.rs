//! Emits a plan as machine code: one function that takes one packet through the whole
//! pipeline, as one would write it by hand.
//!
//! Each step has code of its own, so its length formula is fixed, and a packet goes from station to
//! station by plain jumps. For a row of the IPv4 source address, the function is in effect:
//!
//! ```text
//! ethernet: if fewer than 14 bytes remain: return 0
//!           offset += 14; if type == 0x0800: goto ipv4, else goto done
//! ipv4:     if fewer than 20 bytes remain, or the length is bad: return 0
//!           row[0] = src; offset += 4 * ihl
//! done:     return 1
//! ```
//!
//! Steps that differ only in where they lead share a *body*, which is emitted as soon as the tests
//! have settled it. The rest of the tests follow it. So IPv4's length is not repeated for each
//! protocol that it can carry, which keeps the code small and quick to make.
//!
//! A station checks for its head's fixed size. A test or a fill that reads further checks for
//! itself, so a packet need not be long enough for rows that it does not take.
//!
//! Invariant: if the function returns 1, no layer stopped the parse, and the row holds what a walk
//! of the plan would give. If it returns 0, the row may be partly written.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use cranelift_codegen::isa::TargetIsa;
use cranelift_frontend::{Switch, Variable};
use p3_tables::load::Window;
use rustc_hash::FxHashMap;

use super::actions::Write;
use super::bits::span;
use super::kernel::{Kernel, LARGEST, function};
use crate::graph::{Graph, Link, Node};
use crate::prepare::{Extent, Sum};
use crate::rows::plan::{Fill, Next, Outcome, Part, Plan, Read, Station, Table, When, Word};
use crate::rows::planner::numbered;

/// A node with no more cases than this compares each in turn, in the order of its rows.
const CHAINED: usize = 6;

impl Next {
    /// The number by which the function is told to start here.
    pub(super) fn code(self) -> u64 {
        match self {
            Self::Station(place) => 2 * place as u64,
            Self::Done(header) => 1 + 2 * header.map_or(0, |header| u64::from(header.get())),
        }
    }
}

/// The machine code of a function that takes a packet's address and length, the row's address, the
/// [code](Next::code) of an entrance and the address of its inputs. `None` if the plan is too large.
pub(super) fn compile(isa: &dyn TargetIsa, plan: &Plan) -> Option<Vec<u8>> {
    let (mut choices, mut operations) = (0, plan.words);
    for station in &plan.stations {
        let nodes = || station.graphs().flat_map(|graph| &graph.nodes);
        choices += nodes().count() + station.main.choices.len();
        choices += station.sides.iter().map(|side| side.choices.len()).sum::<usize>();
        operations += station.reads().count() + nodes().map(|node| node.cases.len()).sum::<usize>();
    }
    if choices > LARGEST || operations > 16 * LARGEST {
        return None;
    }
    let (code, tables) = function(isa, |kernel, [packet, length, row, first, inputs]| {
        let [offset, size] = [(); 2].map(|()| kernel.build.declare_var(I64));
        let give_up = kernel.build.create_block();
        let mut builder = Builder {
            kernel,
            plan,
            packet,
            row,
            offset,
            size,
            remaining: length,
            carried: FxHashMap::default(),
            blocks: FxHashMap::default(),
            ends: Vec::new(),
            give_up,
        };
        builder.enter(length, first, inputs);
        builder.all();
    })?;
    tables.is_empty().then_some(code)
}

struct Builder<'a, 'k> {
    kernel: &'a mut Kernel<'k>,
    plan: &'a Plan,
    packet: Value,
    row: Value,
    offset: Variable,
    /// The packet's length, less what lies past an `end`.
    size: Variable,
    /// The bytes that the current station can see.
    remaining: Value,
    /// The carried words that some station reads.
    carried: FxHashMap<usize, Variable>,
    /// The block of each place that some emitted code jumps to.
    blocks: FxHashMap<Next, Block>,
    /// Those of the places that end the parse, in order of first use.
    ends: Vec<Next>,
    /// The block that returns 0.
    give_up: Block,
}

/// The blocks for the links of one graph that emitted code jumps to.
#[derive(Default)]
struct Targets {
    /// Those that [`Builder::nodes`] fills, and those of actions.
    own: FxHashMap<Link, Block>,
    /// Those at which the walk of this graph stops early.
    elsewhere: FxHashMap<Link, Block>,
}

impl Targets {
    fn block(&mut self, kernel: &mut Kernel<'_>, link: Link) -> Block {
        *self.own.entry(link).or_insert_with(|| kernel.build.create_block())
    }
}

impl Builder<'_, '_> {
    fn block(&mut self, next: Next) -> Block {
        *self.blocks.entry(next).or_insert_with(|| {
            self.ends.extend(matches!(next, Next::Done(_)).then_some(next));
            self.kernel.build.create_block()
        })
    }

    fn jump(&mut self, block: Block) {
        self.kernel.build.ins().jump(block, &[]);
    }

    /// Emits the start of the function, up to the jump to the first station.
    fn enter(&mut self, length: Value, first: Value, inputs: Value) {
        let zero = self.kernel.constant(0);
        self.kernel.build.def_var(self.offset, zero);
        self.kernel.build.def_var(self.size, length);
        self.kernel.clear(self.row, self.plan.words);
        for station in &self.plan.stations {
            for (window, _) in station.reads() {
                let Window::Previous(word) = window else { continue };
                let word = station.carried.start + word;
                self.carried.entry(word).or_insert_with(|| {
                    let variable = self.kernel.build.declare_var(I64);
                    let value = if word < self.plan.inputs {
                        self.kernel.load(inputs, 8 * word)
                    } else {
                        zero
                    };
                    self.kernel.build.def_var(variable, value);
                    variable
                });
            }
        }
        let (firsts, _) = numbered(self.plan.entrances.iter().map(|entrance| entrance.first));
        let Some((&last, others)) = firsts.split_last() else { return self.jump(self.give_up) };
        for &next in others {
            let (code, block) = (self.kernel.constant(next.code()), self.block(next));
            self.kernel.jump_if(IntCC::Equal, first, code, block);
        }
        let block = self.block(last);
        self.jump(block);
    }

    /// Emits every station that is jumped to, and the returns.
    fn all(&mut self) {
        for (place, station) in self.plan.stations.iter().enumerate().rev() {
            if let Some(&block) = self.blocks.get(&Next::Station(place)) {
                self.kernel.build.switch_to_block(block);
                self.station(station);
            }
        }
        for end in std::mem::take(&mut self.ends) {
            self.kernel.build.switch_to_block(self.blocks[&end]);
            for &(word, outcome) in &self.plan.outcomes {
                let value = match (outcome, end) {
                    (Outcome::End, _) => self.kernel.build.use_var(self.offset),
                    (Outcome::NextHeader, Next::Done(Some(header))) => {
                        self.kernel.constant(header.get().into())
                    }
                    _ => continue,
                };
                self.kernel.store(value, self.row, 8 * word);
            }
            let done = self.kernel.constant(1);
            self.kernel.build.ins().return_(&[done]);
        }
        self.kernel.build.switch_to_block(self.give_up);
        self.kernel.build.set_cold_block(self.give_up);
        let not_done = self.kernel.constant(0);
        self.kernel.build.ins().return_(&[not_done]);
    }

    /// Emits a station, up to the jumps to those that follow it.
    fn station(&mut self, station: &Station) {
        let [offset, size] =
            [self.offset, self.size].map(|variable| self.kernel.build.use_var(variable));
        self.remaining = self.kernel.build.ins().isub(size, offset);
        self.kernel.packet = self.kernel.build.ins().iadd(self.packet, offset);
        self.kernel.reach = 0;
        self.require(station.size.0);
        let previous = station.carried.clone().map(|word| match self.carried.get(&word) {
            Some(&variable) => self.kernel.build.use_var(variable),
            None => self.kernel.constant(0),
        });
        self.kernel.previous = previous.collect();
        station.sides.iter().for_each(|side| self.side(station, side));
        self.main(station);
    }

    /// Emits a table that only fills. Code that is emitted afterwards runs whichever it chose.
    fn side(&mut self, station: &Station, side: &Table<Vec<Fill>>) {
        let (onward, mut targets) = (self.kernel.build.create_block(), Targets::default());
        let root = targets.block(self.kernel, side.graph.root);
        self.jump(root);
        self.nodes(station, &side.graph, &mut targets, |_, _| None);
        for (number, fills) in (0..).zip(&side.choices) {
            let Some(&block) = targets.own.get(&Link::Action(number)) else { continue };
            self.resume(station, block);
            // Only cell A's last turn knows the layer's length.
            if fills.iter().any(|fill| matches!(fill.when, When::Holds(_))) {
                self.jump(self.give_up);
                continue;
            }
            fills.iter().for_each(|fill| self.fill(fill));
            self.jump(onward);
        }
        self.resume(station, onward);
    }

    /// Emits cell A in three parts: the tests that settle the body, the bodies, and the tests that
    /// are then left to settle the next station.
    fn main(&mut self, station: &Station) {
        let Table { graph, choices, .. } = &station.main;
        let (bodies, body_of) = numbered(choices.iter().map(|step| (&step.extent, &step.fills)));
        let (nexts, next_of) = numbered(choices.iter().map(|step| step.next));
        let ((_, body_below), (routes, route_below)) =
            (graph.relabelled(&body_of), graph.relabelled(&next_of));
        // The body and the rest of the tests, from a link below which all steps have one body.
        let settled = |link| match link {
            Link::Action(step) => {
                Some((body_of[step as usize], Link::Action(next_of[step as usize])))
            }
            Link::Node(node) => match body_below[node as usize] {
                Link::Action(body) => Some((body, route_below[node as usize])),
                Link::Node(_) => None,
            },
        };

        let (mut tests, mut entered) = (Targets::default(), Vec::new());
        let mut body_block = |builder: &mut Self, link| {
            entered.push((settled(link)?, builder.kernel.build.create_block()));
            entered.last().map(|&(_, block)| block)
        };
        let root = self.target(graph.root, &mut tests, &mut body_block);
        self.jump(root);
        self.nodes(station, graph, &mut tests, body_block);

        let mut tests = Targets::default();
        let next_block = |builder: &mut Self, link| match link {
            Link::Action(next) => Some(builder.block(nexts[next as usize])),
            Link::Node(_) => None,
        };
        for ((body, route), block) in entered {
            let (extent, fills) = bodies[body as usize];
            self.resume(station, block);
            let onward = match self.body(station, extent, fills) {
                Some(()) => self.target(route, &mut tests, next_block),
                None => self.give_up,
            };
            self.jump(onward);
        }
        self.nodes(station, &routes, &mut tests, next_block);
    }

    /// Goes on in `block`, where no more than the head's fixed size is known to be there.
    fn resume(&mut self, station: &Station, block: Block) {
        self.kernel.build.switch_to_block(block);
        self.kernel.reach = station.size.0;
    }

    /// The block for `link`. The first time, `elsewhere` may give one that the caller will fill.
    fn target(
        &mut self,
        link: Link,
        targets: &mut Targets,
        mut elsewhere: impl FnMut(&mut Self, Link) -> Option<Block>,
    ) -> Block {
        if let Some(&block) = targets.elsewhere.get(&link).or(targets.own.get(&link)) {
            return block;
        }
        match elsewhere(self, link) {
            Some(block) => *targets.elsewhere.entry(link).or_insert(block),
            None => targets.block(self.kernel, link),
        }
    }

    /// Emits the nodes of `graph` that have a block in `targets`, and those that they lead to.
    fn nodes(
        &mut self,
        station: &Station,
        graph: &Graph,
        targets: &mut Targets,
        mut elsewhere: impl FnMut(&mut Self, Link) -> Option<Block>,
    ) {
        for (number, node) in graph.nodes.iter().enumerate().rev() {
            if let Some(&block) = targets.own.get(&Link::Node(number as u32)) {
                self.resume(station, block);
                self.node(node, |builder, link| builder.target(link, targets, &mut elsewhere));
            }
        }
    }

    /// Ends the current block with `node`'s test. `block` gives the block of each link.
    fn node(&mut self, node: &Node, mut block: impl FnMut(&mut Self, Link) -> Block) {
        self.require_all([(node.window, node.mask)]);
        let low = node.mask.trailing_zeros();
        let key = self.kernel.bits(node.window, node.mask, -(low as i32));
        let mut cases = node.cases.clone();
        // Authors tend to put the common case first.
        cases.sort_by_key(
            |&(_, link)| if let Link::Action(number) = link { number } else { u32::MAX },
        );
        let cases: Vec<_> =
            cases.into_iter().map(|(value, link)| (value >> low, block(self, link))).collect();
        let default = block(self, node.default);
        if cases.len() > CHAINED {
            let mut switch = Switch::new();
            cases.into_iter().for_each(|(value, then)| switch.set_entry(value.into(), then));
            return switch.emit(&mut self.kernel.build, key, default);
        }
        for (value, then) in cases {
            let value = self.kernel.constant(value);
            self.kernel.jump_if(IntCC::Equal, key, value, then);
        }
        self.jump(default);
    }

    /// Emits a check that the station can see `bytes`, unless that is known.
    fn require(&mut self, bytes: u32) {
        if bytes > self.kernel.reach {
            let needed = self.kernel.constant(bytes.into());
            self.kernel.jump_if(IntCC::UnsignedLessThan, self.remaining, needed, self.give_up);
            self.kernel.reach = bytes;
        }
    }

    /// Emits a check that the loads for `reads` lie in the packet, unless that is known.
    fn require_all(&mut self, reads: impl IntoIterator<Item = Read>) {
        let ends = reads.into_iter().map(|(window, mask)| match window {
            Window::Packet(start) => span(start, mask).end,
            Window::Previous(_) => 0,
        });
        self.require(ends.max().unwrap_or(0));
    }

    /// Emits a step's checks and fills, and moves the offset on. `None` if every packet that takes
    /// the step must be given up: it is rejected, or a length is negative or too wide.
    fn body(&mut self, station: &Station, extent: &Extent, fills: &[Fill]) -> Option<()> {
        let fixed = match &extent.length {
            Sum::Narrow(length, parts) if parts.is_empty() => Some(u32::try_from(*length).ok()?),
            _ => None,
        };
        self.require(fixed.unwrap_or(0));
        self.require_all(extent.reads());
        let (length, offset) = (self.sum(&extent.length)?, self.kernel.build.use_var(self.offset));
        if let Some(own) = &extent.head_length {
            let (own, size) = (self.sum(own)?, self.kernel.constant(station.size.0.into()));
            self.kernel.jump_if(IntCC::SignedLessThan, own, size, self.give_up);
        }
        if fixed.is_none() {
            // Taken as unsigned, a negative length is too long as well.
            self.kernel.jump_if(IntCC::UnsignedGreaterThan, length, self.remaining, self.give_up);
        }
        if let Some(end) = &extent.end {
            let end = self.sum(end)?;
            self.kernel.jump_if(IntCC::SignedLessThan, end, length, self.give_up);
            let visible = self.kernel.build.ins().umin(end, self.remaining);
            let size = self.kernel.build.ins().iadd(offset, visible);
            self.kernel.build.def_var(self.size, size);
        }
        for fill in fills {
            match (fill.when, fixed) {
                (When::Holds(bytes), None) => self.fill_if_within(fill, bytes.0, length),
                (When::Holds(bytes), Some(length)) if length < bytes.0 => {}
                _ => self.fill(fill),
            }
        }
        let after = self.kernel.build.ins().iadd(offset, length);
        self.kernel.build.def_var(self.offset, after);
        Some(())
    }

    /// Emits the value of `sum`; `None` if it may overflow 64-bit arithmetic.
    fn sum(&mut self, sum: &Sum) -> Option<Value> {
        let Sum::Narrow(constant, parts) = sum else { return None };
        let constant = self.kernel.constant(*constant as u64);
        Some(parts.iter().fold(constant, |total, &(factor, load)| {
            let (value, factor) =
                (self.kernel.loaded(load, 0), self.kernel.constant(factor as u64));
            let product = self.kernel.build.ins().imul(value, factor);
            self.kernel.build.ins().iadd(total, product)
        }))
    }

    /// Emits `fill`, for a layer whose `length` is at least `bytes`. That length has been checked.
    fn fill_if_within(&mut self, fill: &Fill, bytes: u32, length: Value) {
        let (onward, reach) = (self.kernel.build.create_block(), self.kernel.reach);
        let needed = self.kernel.constant(bytes.into());
        self.kernel.jump_if(IntCC::UnsignedLessThan, length, needed, onward);
        self.kernel.reach = reach.max(bytes);
        self.fill(fill);
        self.jump(onward);
        self.kernel.build.switch_to_block(onward);
        self.kernel.reach = reach;
    }

    fn fill(&mut self, fill: &Fill) {
        self.require_all(fill.reads());
        for write in &fill.writes {
            let mut value = (write.constant != 0).then(|| self.kernel.constant(write.constant));
            for part in &write.parts {
                let bits = match part {
                    Part::Move(copy) => self.kernel.loaded(copy.from, copy.to.shift.into()),
                    Part::Flag(flag) => self.kernel.write(Write::Flag(flag)).1,
                    Part::Total(total) => self.kernel.write(Write::Total(total)).1,
                    Part::Offset => self.kernel.build.use_var(self.offset),
                };
                value = Some(value.map_or(bits, |value| self.kernel.build.ins().bor(value, bits)));
            }
            let value = value.unwrap_or_else(|| self.kernel.constant(0));
            match write.to {
                Word::Row(word) => self.kernel.store(value, self.row, 8 * word),
                Word::Carried(word) => self.kernel.build.def_var(self.carried[&word], value),
            }
        }
    }
}
