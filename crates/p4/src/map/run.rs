//! Runs the machine along every way at once, and cuts the run into nodes.
//!
//! A node ends, and the next begins with the same instruction, where that instruction would read after
//! the node has shown or decided anything, would show after it has decided, or needs the bits of a sum.

use std::collections::{BTreeMap, BTreeSet};

use num_bigint::BigUint;
use num_traits::{ToPrimitive, Zero};
use p3_compiler::Code;
use p3_tables::{Bits, Bytes, limits};
use rustc_hash::FxHashMap;

use super::arithmetic::{Way, way};
use super::node::{Branch, Decision, Node, NodeId, Remark};
use super::store::{Known, Store};
use super::symbol::{Bit, Symbol, Wire};
use crate::limits::TRIED_BITS;
use crate::machine::{
    BlockId, Case, Exit, Instruction, Location, Machine, Operand, Part, Pattern, Shown, SlotId,
    Unknown,
};
use crate::source::{Checked, Fault, Name, Spot};

/// Once a node has this many ways through it, further decisions go to nodes of their own. Otherwise
/// decisions in sequence would multiply its rows.
const MOST_WAYS: usize = 64;
/// Likewise for decisions within decisions.
const DEEPEST: usize = 24;

/// Every node. The last is the first that a packet meets.
pub(super) fn nodes(machine: &Machine, keeps_apart: bool) -> Checked<Vec<Node>> {
    let (nodes, alike, made) = Default::default();
    let mut mapper = Mapper { machine, keeps_apart, nodes, alike, made, depth: 0, steps: 0 };
    mapper.node(Point::default(), None)?;
    Ok(mapper.nodes)
}

/// An instruction, or a block's exit, and the bits of the current byte that are consumed by then.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Point {
    block: BlockId,
    instruction: usize,
    skew: Bits,
}

impl Point {
    fn next(self) -> Self {
        Self { instruction: self.instruction + 1, ..self }
    }

    fn to(self, block: BlockId) -> Self {
        Self { block, instruction: 0, ..self }
    }
}

/// What a node read of the slots as it began.
type Reads = BTreeMap<SlotId, Known>;

struct Mapper<'m> {
    machine: &'m Machine,
    keeps_apart: bool,
    nodes: Vec<Node>,
    alike: FxHashMap<Node, NodeId>,
    /// The nodes that begin at each point, and what each takes for granted.
    made: FxHashMap<Point, Vec<(Reads, NodeId)>>,
    /// How many nodes are being made, each after the other on one way.
    depth: usize,
    steps: usize,
}

impl Mapper<'_> {
    /// The node that begins at `point`, after the writes `before`, and the slots that it reads.
    fn node(&mut self, point: Point, before: Option<&Store<'_>>) -> Checked<(NodeId, Vec<SlotId>)> {
        let (machine, store) = (self.machine, Store::of_node(before));
        let suits = |reads: &Reads| {
            reads.iter().all(|(slot, known)| known.covers(&store.known(*slot, machine)))
        };
        if let Some((reads, id)) =
            self.made.get(&point).into_iter().flatten().find(|(reads, _)| suits(reads))
        {
            return Ok((*id, reads.keys().copied().collect()));
        }
        self.depth += 1;
        too_many(machine.spot, self.depth, limits::LAYERS, "layers")?;
        let node = Node { spot: Remark(machine.spot), ..Node::default() };
        let (reads, touched) = Default::default();
        let mut run = Run {
            mapper: self,
            node,
            reads,
            touched,
            cursor: Some(point.skew),
            has_read: false,
            depth: 0,
            ways: 1,
        };
        let decision = run.run(point, store)?;
        let (node, reads) = (Node { decision, ..run.node }, run.reads);
        self.depth -= 1;
        let (id, slots) = (self.add(node)?, reads.keys().copied().collect());
        self.made.entry(point).or_default().push((reads, id));
        Ok((id, slots))
    }

    fn add(&mut self, node: Node) -> Checked<NodeId> {
        let is_shared = !self.keeps_apart || matches!(node.decision, Decision::Reject(_));
        if let Some(&known) = self.alike.get(&node).filter(|_| is_shared) {
            return Ok(known);
        }
        too_many(self.machine.spot, self.nodes.len() + 1, limits::PROTOCOLS, "heads")?;
        self.alike.insert(node.clone(), NodeId(self.nodes.len()));
        self.nodes.push(node);
        Ok(NodeId(self.nodes.len() - 1))
    }
}

pub(super) fn too_many(spot: Spot, count: usize, limit: usize, what: &str) -> Checked<()> {
    let help = "loops are unrolled, so smaller stacks or a lower `--loop-bound` need fewer";
    spot.at_most(count, limit, what).map_err(|fault| fault.help(help))
}

/// The making of one node.
struct Run<'r, 'm> {
    mapper: &'r mut Mapper<'m>,
    node: Node,
    reads: Reads,
    /// The slots of the result that it has written, and not yet put in [`Node::shown`].
    touched: BTreeSet<SlotId>,
    /// The bits consumed, from its first byte; `None` once that varies.
    cursor: Option<Bits>,
    has_read: bool,
    /// The decisions on the current way.
    depth: usize,
    ways: usize,
}

/// One way on from a decision.
struct Fork {
    /// A pattern for each of the decision's keys.
    patterns: Vec<Pattern>,
    /// What is then known of a slot.
    sets: Option<(SlotId, BigUint)>,
    then: Then,
    spot: Spot,
}

enum Then {
    GoOn(Point),
    Reject(&'static str),
}

/// What comes of one instruction.
enum Flow {
    Next,
    Jump(Point),
    /// The node ends before it.
    Cut,
    Decide(Vec<Wire>, Vec<Fork>),
    Accept,
    Reject(Name),
}

impl Run<'_, '_> {
    fn run(&mut self, mut point: Point, mut store: Store<'_>) -> Checked<Decision> {
        let machine = self.mapper.machine;
        loop {
            p3_budget::checkpoint();
            self.mapper.steps += 1;
            too_many(machine.spot, self.mapper.steps, 10 * crate::limits::STEPS, "steps")?;
            let block = &machine.blocks[point.block.0];
            let flow = match block.instructions.get(point.instruction) {
                Some(instruction) => self.obey(instruction, point, &mut store)?,
                None => self.leave(&block.exit, point, &store)?,
            };
            let (keys, mut forks) = match flow {
                Flow::Next => {
                    point = point.next();
                    continue;
                }
                Flow::Jump(to) => {
                    point = to;
                    continue;
                }
                Flow::Cut => return self.cut(point, &store),
                Flow::Accept => return self.finish_showing(&store).map(|()| Decision::Accept),
                Flow::Reject(error) => return self.reject(error, &store),
                Flow::Decide(keys, forks) => (keys, forks),
            };
            keep_possible(&keys, &mut forks);
            match forks.as_slice() {
                [Fork { sets, then: Then::GoOn(to), .. }] => {
                    store
                        .written
                        .extend(sets.clone().map(|(slot, value)| (slot, Symbol::constant(value))));
                    point = *to;
                }
                _ if self.depth >= DEEPEST
                    || self.depth > 0 && self.ways + forks.len() > MOST_WAYS =>
                {
                    return self.cut(point, &store);
                }
                _ => return self.decide(&keys, forks, &store),
            }
        }
    }

    fn decide(&mut self, keys: &[Wire], forks: Vec<Fork>, store: &Store<'_>) -> Checked<Decision> {
        self.finish_showing(store)?;
        (self.depth, self.ways) = (self.depth + 1, self.ways + forks.len() - 1);
        let (last, mut branches) = (forks.len() - 1, Vec::new());
        for (place, Fork { patterns, sets, then, spot }) in forks.into_iter().enumerate() {
            let mut inner = store.branch();
            inner.written.extend(sets.map(|(slot, value)| (slot, Symbol::constant(value))));
            let decision = match then {
                Then::GoOn(point) => self.run(point, inner)?,
                Then::Reject(error) => self.reject(error.into(), &inner)?,
            };
            let tests = keys
                .iter()
                .cloned()
                .zip(patterns)
                .filter(|(key, pattern)| place < last && passes(key, pattern).is_none());
            branches.push(Branch { tests: tests.collect(), decision, spot: Remark(spot) });
        }
        self.depth -= 1;
        let is_moot = !self.mapper.keeps_apart
            && branches.iter().all(|branch| branch.decision == branches[last].decision);
        Ok(if is_moot { branches.swap_remove(last).decision } else { Decision::Branches(branches) })
    }

    /// Ends the node before `point`, and carries to the next one what that needs.
    fn cut(&mut self, point: Point, store: &Store<'_>) -> Checked<Decision> {
        self.finish_showing(store)?;
        let skew = Bits(self.cursor.map_or(0, |cursor| cursor.0 % 8));
        let (next, slots) = self.mapper.node(Point { skew, ..point }, Some(store))?;
        let (needs, mut carried) = (self.mapper.nodes[next.0].needs(), Vec::new());
        for slot in slots {
            let symbol = self.read(slot, store);
            // What is shown shares its register with what is carried, so it must stay whole.
            let is_shown = self.node.shown.contains_key(&slot);
            carried.extend(needs.get(&slot).map(|&width| match symbol {
                Symbol::Wire(wire) if !is_shown => (slot, Symbol::Wire(wire.slice(0, width))),
                whole => (slot, whole),
            }));
        }
        Ok(Decision::Next(next, carried))
    }

    fn reject(&mut self, error: Name, store: &Store<'_>) -> Checked<Decision> {
        self.finish_showing(store)?;
        let node = Node {
            decision: Decision::Reject(error),
            spot: self.node.spot.clone(),
            ..Node::default()
        };
        Ok(Decision::Next(self.mapper.add(node)?, Vec::new()))
    }

    /// Settles what the node shows. It can write no more to the result after this.
    fn finish_showing(&mut self, store: &Store<'_>) -> Checked<()> {
        for id in std::mem::take(&mut self.touched) {
            let slot = self.mapper.machine.slot(id);
            let validity = if slot.shown == Shown::Header { Some(id) } else { slot.header };
            let is_valid = match validity.map(|header| self.read(header, store)) {
                Some(Symbol::Unknown(why)) => return Err(refusal(&why, self.node.spot.0)),
                symbol => symbol
                    .is_none_or(|symbol| symbol.as_constant().is_none_or(|value| !value.is_zero())),
            };
            let symbol = is_valid.then(|| self.read(id, store));
            if let Some(Symbol::Unknown(why)) = &symbol
                && let Unknown::Refused(fault) = &**why
            {
                return Err(fault.clone());
            }
            self.node.shown.insert(id, symbol);
        }
        Ok(())
    }

    fn read(&mut self, slot: SlotId, store: &Store<'_>) -> Symbol {
        let known = || store.known(slot, self.mapper.machine);
        store
            .own(slot)
            .cloned()
            .unwrap_or_else(|| self.reads.entry(slot).or_insert_with(known).symbol(slot))
    }

    fn symbol(&mut self, operand: &Operand, store: &Store<'_>) -> Symbol {
        match operand {
            Operand::Constant(value, _) => Symbol::Wire(Wire::constant(value)),
            Operand::Slot(slot) => self.read(*slot, store),
        }
    }

    /// The bits of a value that decides something at `spot`; `None` if only the next node can have them.
    fn wire(&mut self, operand: &Operand, store: &Store<'_>, spot: Spot) -> Checked<Option<Wire>> {
        match self.symbol(operand, store) {
            Symbol::Wire(wire) => Ok(Some(wire)),
            Symbol::Sum(_) | Symbol::Flag(..) => Ok(None),
            Symbol::Bytes(..) => spot.fail(Code::NoTable, "tables cannot decide on a `varbit`"),
            Symbol::Length(_) => {
                spot.fail(Code::NoTable, "tables cannot decide on the packet's length")
            }
            Symbol::Unknown(why) => Err(refusal(&why, spot)),
        }
    }

    /// An index has been made a constant by the time that it is used.
    fn find(&mut self, Location { base, shift }: Location, store: &Store<'_>) -> SlotId {
        base.plus(
            shift.and_then(|shift| self.read(shift, store).as_constant()?.to_usize()).unwrap_or(0),
        )
    }

    fn obey(
        &mut self,
        instruction: &Instruction,
        point: Point,
        store: &mut Store<'_>,
    ) -> Checked<Flow> {
        let machine = self.mapper.machine;
        let (to, symbol) = match instruction {
            Instruction::Compute { to, operation, sides, spot } => {
                let (symbols, widths) = (
                    sides.each_ref().map(|side| self.symbol(side, store)),
                    sides.each_ref().map(|side| machine.width(side)),
                );
                match way(*operation, symbols.each_ref(), widths, machine.slot(*to).width, *spot) {
                    Way::Gives(symbol) => (*to, symbol),
                    Way::Later => return Ok(Flow::Cut),
                    Way::ByTrying(side) => {
                        return Ok(try_each(&sides[side], &symbols[side], point, *spot));
                    }
                    Way::Tests(wire, pattern) => {
                        let fork = |(pattern, holds): (Pattern, bool)| Fork {
                            patterns: vec![pattern],
                            sets: Some((*to, holds.into())),
                            then: Then::GoOn(point.next()),
                            spot: *spot,
                        };
                        return Ok(Flow::Decide(
                            vec![wire],
                            [(pattern, true), (Pattern::ANY, false)].map(fork).into(),
                        ));
                    }
                }
            }
            Instruction::Load { to, from } => {
                let from = self.find(*from, store);
                (*to, self.read(from, store))
            }
            Instruction::Store { to, from } => {
                let to = self.find(*to, store);
                if machine.slot(to).shown != Shown::Hidden {
                    if self.depth > 0 {
                        return Ok(Flow::Cut);
                    }
                    self.touched.insert(to);
                }
                (to, self.symbol(from, store))
            }
            &Instruction::Index { to, ref index, size, stride, spot } => {
                let Some(wire) = self.wire(index, store, spot)? else { return Ok(Flow::Cut) };
                let [least, most] =
                    [wire.least(), wire.most()].map(|bound| bound.to_usize().unwrap_or(usize::MAX));
                let inside = (least..size.min(most.saturating_add(1))).map(|place| Fork {
                    patterns: vec![Pattern::Range(place.into(), place.into())],
                    sets: Some((to, (place * stride).into())),
                    then: Then::GoOn(point.next()),
                    spot,
                });
                let outside = Fork {
                    patterns: vec![Pattern::ANY],
                    sets: None,
                    then: Then::Reject("StackOutOfBounds"),
                    spot,
                };
                return Ok(Flow::Decide(vec![wire], inside.chain([outside]).collect()));
            }
            Instruction::Take { parts, is_lookahead, spot } => {
                return self.take(parts, *is_lookahead, (point, *spot), store);
            }
            Instruction::Unknown { to, why } => (*to, Symbol::Unknown(why.clone().into())),
            Instruction::Enter(_) | Instruction::Transition(_) => return Ok(Flow::Next),
        };
        store.written.insert(to, symbol);
        Ok(Flow::Next)
    }

    fn leave(&mut self, exit: &Exit, point: Point, store: &Store<'_>) -> Checked<Flow> {
        Ok(match exit {
            Exit::Accept => Flow::Accept,
            Exit::Goto(block) => Flow::Jump(point.to(*block)),
            Exit::Reject { error, spot, .. } => {
                let place =
                    self.wire(error, store, *spot)?.and_then(|wire| wire.as_constant()?.to_usize());
                let name = place.and_then(|place| self.mapper.machine.errors.get(place));
                Flow::Reject(
                    name.ok_or_else(|| {
                        spot.fault(Code::NoTable, "tables cannot reject with an error that varies")
                    })?
                    .clone(),
                )
            }
            Exit::Select { keys, cases, spot } => {
                let mut wires = Vec::new();
                for (place, key) in keys.iter().enumerate() {
                    let is_tested = cases.iter().any(|case| case.patterns[place] != Pattern::ANY);
                    let Some(wire) = (if is_tested {
                        self.wire(key, store, *spot)?
                    } else {
                        Some(Wire::default())
                    }) else {
                        return Ok(Flow::Cut);
                    };
                    wires.push(wire);
                }
                let fork = |Case { patterns, next, spot }: &Case| Fork {
                    patterns: patterns.clone(),
                    sets: None,
                    then: Then::GoOn(point.to(*next)),
                    spot: *spot,
                };
                Flow::Decide(wires, cases.iter().map(fork).collect())
            }
        })
    }

    fn take(
        &mut self,
        parts: &[Part],
        is_lookahead: bool,
        (point, spot): (Point, Spot),
        store: &mut Store<'_>,
    ) -> Checked<Flow> {
        let Some(start) = self.cursor else { return Ok(Flow::Cut) };
        let (mut end, mut more, mut taken) = (start, Wire::default(), Vec::new());
        for (place, part) in parts.iter().enumerate() {
            let width = match part {
                Part::Skipped(width) => *width,
                Part::Field(slot) => {
                    let width = self.mapper.machine.slot(*slot).width;
                    taken.push((*slot, Symbol::Wire(Wire::packet(end, width))));
                    width
                }
                Part::Bytes(count, to) => {
                    let Some(wire) = self.wire(count, store, spot)? else { return Ok(Flow::Cut) };
                    let fixed =
                        wire.as_constant().map(|count| Bytes(count.to_u32().unwrap_or(u32::MAX)));
                    // A layer's length may vary only by whole bytes at its end.
                    if fixed.is_none() && (place + 1 < parts.len() || end.0 % 8 != 0) {
                        let message = format!(
                            "a size that varies in more than {TRIED_BITS} bits must start on a byte, and be the last of its header"
                        );
                        let is_narrow = wire.varying().count() <= TRIED_BITS;
                        return if is_narrow {
                            Ok(try_each(count, &Symbol::Wire(wire), point, spot))
                        } else {
                            spot.fail(Code::NoTable, message)
                        };
                    }
                    taken.extend(to.map(|slot| (slot, Symbol::Bytes(end, fixed))));
                    more = if fixed.is_some() { more } else { wire };
                    fixed.unwrap_or_default().bits()
                }
            };
            end = end + width;
        }
        let (varies, is_fresh) =
            (more.width().0 > 0, !self.has_read && self.touched.is_empty() && self.depth == 0);
        let is_in_hand =
            !varies && end.bytes_up() <= self.node.size && (is_lookahead || self.depth == 0);
        if !is_fresh && !is_in_hand {
            return Ok(Flow::Cut);
        }
        if is_fresh {
            // A skip too long for a head is a length, which is just as sure to fail on a shorter packet.
            let size = if end.bytes_up() > limits::REACH && taken.is_empty() {
                Bytes(0)
            } else {
                end.bytes_up()
            };
            (self.has_read, self.node.size, self.node.spot) = (true, size, Remark(spot));
        }
        if !is_lookahead {
            (self.cursor, self.node.length) = ((!varies).then_some(end), (Bytes(end.0 / 8), more));
        }
        store.written.extend(taken);
        Ok(Flow::Next)
    }
}

/// The error for deciding something at `spot` on a value that is not worked out.
fn refusal(why: &Unknown, spot: Spot) -> Box<Fault> {
    match why {
        Unknown::Checksum => {
            spot.fault(Code::NoTable, "this decides on a checksum, and checksums are not computed")
        }
        Unknown::Refused(fault) => fault.clone(),
    }
}

/// Every way to set the bits of `wires` that vary, as the wires' values; `None` if there are too many.
fn all_values(wires: &[Wire]) -> Option<Vec<Vec<BigUint>>> {
    let mut bits: Vec<Bit> = wires.iter().flat_map(Wire::varying).collect();
    bits.sort_unstable();
    bits.dedup();
    let values = |set: usize| {
        wires
            .iter()
            .map(|wire| {
                wire.value(|bit| bits.binary_search(&bit).is_ok_and(|place| set >> place & 1 == 1))
            })
            .collect()
    };
    (bits.len() <= TRIED_BITS).then(|| (0..1 << bits.len()).map(values).collect())
}

/// Does the instruction at `point` again for each value of `operand`, which is a narrow wire.
fn try_each(operand: &Operand, symbol: &Symbol, point: Point, spot: Spot) -> Flow {
    let wires: Vec<Wire> = symbol.wires().into_iter().cloned().collect();
    let slot = if let Operand::Slot(slot) = operand { Some(*slot) } else { None };
    let values = all_values(&wires).into_iter().flatten().flatten();
    let fork = |value: BigUint| Fork {
        patterns: vec![Pattern::Range(value.clone(), value.clone())],
        sets: slot.zip(Some(value)),
        then: Then::GoOn(point),
        spot,
    };
    Flow::Decide(wires, values.map(fork).collect())
}

fn matches(value: &BigUint, pattern: &Pattern) -> bool {
    match pattern {
        Pattern::Masked { value: wanted, mask } => value & mask == *wanted,
        Pattern::Range(low, high) => low <= value && value <= high,
    }
}

/// Whether `key` matches, if its constant bits settle that.
fn passes(key: &Wire, pattern: &Pattern) -> Option<bool> {
    let (least, most) = (key.least(), key.most());
    match pattern {
        Pattern::Masked { value, mask } => {
            let varying = (&least ^ &most) & mask;
            if (&least & mask) | &varying != value | &varying {
                Some(false)
            } else {
                varying.is_zero().then_some(true)
            }
        }
        Pattern::Range(low, high) if most < *low || *high < least || high < low => Some(false),
        Pattern::Range(low, high) => (*low <= least && most <= *high).then_some(true),
    }
}

/// Drops forks that no value of the keys leads to: all such if few bits vary, and else the plain cases.
fn keep_possible(keys: &[Wire], forks: &mut Vec<Fork>) {
    let mut is_taken = vec![false; forks.len()];
    if let Some(all) = all_values(keys) {
        for values in all {
            let first = forks.iter().position(|fork| {
                values.iter().zip(&fork.patterns).all(|(value, pattern)| matches(value, pattern))
            });
            first.into_iter().for_each(|first| is_taken[first] = true);
        }
    } else {
        for (fork, is_taken) in forks.iter().zip(&mut is_taken) {
            let verdicts: Vec<_> = keys
                .iter()
                .zip(&fork.patterns)
                .map(|(key, pattern)| passes(key, pattern))
                .collect();
            *is_taken = !verdicts.contains(&Some(false));
            if verdicts.iter().all(|verdict| *verdict == Some(true)) {
                break;
            }
        }
    }
    let mut is_taken = is_taken.into_iter();
    forks.retain(|_| is_taken.next() == Some(true));
}
