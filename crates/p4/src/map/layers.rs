//! Puts the nodes in layers, and writes each layer as a typed tree.
//!
//! A node's layer is the length of the longest way to it, so every step goes forward. A packet passes the
//! layers in between, as they have no head of that name. Registers, though, reach only the next layer. So
//! for a node that needs values, each layer in between has a *carrier*: a head of the same name and of no
//! bytes, which copies them on.

use std::collections::BTreeMap;

use num_bigint::{BigInt, BigUint};
use num_traits::Zero;
use p3_compiler::front::typed::{
    Action, Arithmetic, Arm, Atom, Cell, Comparator, Comparison, Condition, Head, Instance,
    InstanceId, Layer, Statement, Step, Value,
};
use p3_compiler::front::{CheckedLayer, CheckedSpec, Site, Sites};
use p3_tables::model::{self, HeadIndex, Register, Target};
use p3_tables::{Bits, Bytes, limits};
use rustc_hash::{FxHashMap, FxHashSet};

use super::node::{Branch, Decision, Node, NodeId};
use super::run::too_many;
use super::symbol::{Bit, Symbol, Wire};
use super::view::{self, ViewBuilder};
use crate::FIRST_HEAD;
use crate::machine::{Machine, Pattern, Shown, SlotId};
use crate::source::{Checked, Spot, Texts};

/// The register in which each way through a head leaves its own number, if ways are kept apart.
const WAY: (SlotId, Bits) = (SlotId(u32::MAX), Bits(16));

pub(super) fn arrange(
    machine: &Machine,
    nodes: &[Node],
    texts: &Texts,
    keeps_apart: bool,
) -> Checked<CheckedSpec> {
    let (spans, mut taken) = (spans(nodes), FxHashSet::default());
    let count = spans.iter().map(|span| span.1 + 1).max().unwrap_or(1);
    too_many(machine.spot, count, limits::LAYERS, "layers")?;
    let mut order: Vec<usize> = (0..nodes.len()).collect();
    let mut labels: Vec<String> = nodes.iter().map(|node| label(machine, node)).collect();
    labels.last_mut().into_iter().for_each(|first| FIRST_HEAD.clone_into(first));
    order.sort_by_key(|&id| (spans[id].1, &labels[id]));
    let (mut names, mut heads) = (vec![String::new(); nodes.len()], vec![Vec::new(); count]);
    for &id in &order {
        names[id] = unique(&labels[id], &mut taken);
        let ((first, own), needs) = (spans[id], nodes[id].needs());
        if !needs.is_empty() {
            let carried = needs
                .iter()
                .map(|(&slot, &width)| (slot, Symbol::Wire(Wire::carried(slot, width))));
            let carrier = Node {
                decision: Decision::Next(NodeId(id), carried.collect()),
                spot: nodes[id].spot.clone(),
                ..Node::default()
            };
            heads[first..own].iter_mut().for_each(|layer| layer.push((id, carrier.clone())));
        }
        heads[own].push((id, nodes[id].clone()));
    }

    let inputs =
        machine.inputs.iter().filter_map(|(input, slot)| Some(((*slot)?, input.bits.offset)));
    let (mut previous, mut view, mut layers) =
        (inputs.collect(), ViewBuilder::new(machine, nodes), Vec::new());
    for (place, heads) in heads.iter().enumerate() {
        let registers = registers(machine, (heads, nodes), taken.clone(), keeps_apart)?;
        let mut writer = Writer {
            texts,
            names: &names,
            registers: &registers,
            previous: &previous,
            sites: Sites::default(),
            head: 0,
            ways: 0,
        };
        let typed = writer.layer(heads);
        layers.push(CheckedLayer {
            name: format!("step{}", place + 1),
            typed,
            sites: writer.sites,
        });
        for ((_, node), head) in heads.iter().zip(0..) {
            view.add(place, HeadIndex(head), node, |slot| registers[&slot].name.clone());
        }
        let base = model::Cell::A.base(limits::REGISTER_FILE);
        previous =
            registers.iter().map(|(slot, register)| (*slot, base + register.bits.offset)).collect();
    }
    Ok(CheckedSpec {
        register_file: limits::REGISTER_FILE,
        protocols: order.into_iter().map(|id| names[id].clone()).collect(),
        inputs: machine.inputs.iter().map(|(input, _)| input.clone()).collect(),
        layers,
        view: view.finish(),
    })
}

/// For each node, the first layer at which a packet may be on its way there, and its own layer.
fn spans(nodes: &[Node]) -> Vec<(usize, usize)> {
    let mut spans = vec![(usize::MAX, 0); nodes.len()];
    for (id, node) in nodes.iter().enumerate().rev() {
        spans[id].0 = spans[id].0.min(spans[id].1);
        for (NodeId(next), _) in node.exits() {
            let after = spans[id].1 + 1;
            spans[next] = (spans[next].0.min(after), spans[next].1.max(after));
        }
    }
    spans
}

/// A name for what a node does. No state's name is in it, so renaming a state changes no table.
fn label(machine: &Machine, node: &Node) -> String {
    let mut shown = node
        .shown
        .iter()
        .filter(|(_, symbol)| symbol.is_some())
        .map(|(slot, _)| machine.slot(*slot));
    match (&node.decision, shown.rfind(|slot| slot.shown == Shown::Header)) {
        (Decision::Reject(error), _) => format!("reject_{error}"),
        (_, Some(header)) => plain(&header.name),
        _ if node.length != Default::default() => "advance".to_owned(),
        _ if node.size.0 > 0 => "lookahead".to_owned(),
        _ if !node.shown.is_empty() => "assign".to_owned(),
        _ => "select".to_owned(),
    }
}

/// `tags[1].id` as `tags_1_id`.
fn plain(path: &str) -> String {
    let name = path.replace(['.', '['], "_").replace(']', "");
    if name.is_empty() { "value".to_owned() } else { name }
}

/// `name`, or `name-2` and so on if that is taken. No P4 name has a hyphen.
fn unique(name: &str, taken: &mut FxHashSet<String>) -> String {
    let mut candidates =
        [name.to_owned()].into_iter().chain((2..).map(|nth| format!("{name}-{nth}")));
    candidates.find(|candidate| taken.insert(candidate.clone())).unwrap_or_default()
}

/// A register for each slot that `heads` carry on, or show and cannot leave in the packet.
fn registers(
    machine: &Machine,
    (heads, nodes): (&[(usize, Node)], &[Node]),
    mut taken: FxHashSet<String>,
    keeps_apart: bool,
) -> Checked<BTreeMap<SlotId, Register>> {
    let mut widths: Vec<(SlotId, Bits)> = Vec::new();
    let mut want = |slot: SlotId, width: Bits| match widths.iter_mut().find(|known| known.0 == slot)
    {
        Some(known) => known.1 = known.1.max(width),
        None => widths.push((slot, width)),
    };
    for (_, node) in heads {
        view::in_registers(node).for_each(|(slot, symbol)| want(slot, symbol.width()));
        node.exits()
            .flat_map(|(next, _)| nodes[next.0].needs())
            .for_each(|(slot, width)| want(slot, width));
    }
    let (mut registers, mut offset) = (BTreeMap::new(), Bits(0));
    for (slot, width) in widths.into_iter().chain(keeps_apart.then_some(WAY)) {
        let name = if slot == WAY.0 { "way".to_owned() } else { plain(&machine.slot(slot).name) };
        registers.insert(
            slot,
            Register { name: unique(&name, &mut taken), bits: Target { offset, width } },
        );
        offset = offset + width;
    }
    let spot = heads.first().map_or(machine.spot, |(_, node)| node.spot.0);
    spot.at_most(offset.get(), limits::REGISTER_FILE.bits().get(), "bits kept for later states")
        .map(|()| registers)
}

/// Writes one layer's typed tree.
struct Writer<'a> {
    texts: &'a Texts,
    names: &'a [String],
    registers: &'a BTreeMap<SlotId, Register>,
    /// Where each carried slot starts in the previous layer's registers.
    previous: &'a FxHashMap<SlotId, Bits>,
    sites: Sites,
    /// The head that is being written, and the ways through it so far.
    head: u16,
    ways: u32,
}

impl Writer<'_> {
    fn site(&mut self, spot: Spot) -> Site {
        self.sites.add(self.texts.place(spot))
    }

    fn layer(&mut self, nodes: &[(usize, Node)]) -> Layer {
        let (mut instances, mut heads) = (Vec::new(), Vec::new());
        for ((id, node), head) in nodes.iter().zip(0..) {
            (self.head, self.ways) = (head, 0);
            instances.push(Instance::of_head(&self.names[*id], HeadIndex(head), node.size));
            let (site, (fixed, more)) = (self.site(node.spot.0), &node.length);
            let mut actions: Vec<_> =
                view::in_registers(node).map(|(slot, symbol)| self.write(slot, symbol)).collect();
            if node.length != (node.size, Wire::default()) {
                actions.push(Action::LayerLength(then(
                    number(fixed.0),
                    Step::Arithmetic(Arithmetic::Add, self.value(more)),
                )));
            }
            actions.extend(self.actions(&node.decision));
            heads.push(Head {
                instance: InstanceId(head.into()),
                statements: statements(site, actions),
            });
        }
        let mut registers: Vec<Register> = self.registers.values().cloned().collect();
        registers.sort_by_key(|register| register.bits.offset);
        let cells = [Cell { registers, statements: Vec::new() }, Cell::default(), Cell::default()];
        Layer { register_file: limits::REGISTER_FILE, instances, heads, cells }
    }

    fn actions(&mut self, decision: &Decision) -> Vec<Action> {
        let mut actions = match decision {
            Decision::Branches(branches) => {
                return vec![Action::If(branches.iter().map(|branch| self.arm(branch)).collect())];
            }
            // Only a layer that is longer than the packet is truncated.
            Decision::Reject(error) if error == "PacketTooShort" => {
                return vec![Action::LayerLength(number(Bytes(u32::MAX).0))];
            }
            Decision::Reject(error) => return vec![Action::Reject(error.clone())],
            Decision::Accept => Vec::new(),
            Decision::Next(next, carried) => {
                let writes = carried.iter().map(|(slot, symbol)| self.write(*slot, symbol));
                writes.chain([Action::NextHeader(self.names[next.0].as_str().into())]).collect()
            }
        };
        self.ways += 1;
        actions.extend(
            self.registers.get(&WAY.0).map(|way| Action::Write(vec![way.bits], number(self.ways))),
        );
        actions
    }

    fn arm(&mut self, Branch { tests, decision, spot }: &Branch) -> Arm {
        let (site, mut conditions) = (self.site(spot.0), Vec::new());
        for (key, pattern) in tests {
            let mut compare = |left: Value, operator, right: &BigUint| {
                conditions.push(Condition::Compare(
                    Comparison { site, left, operator, right: number(right.clone()) }.into(),
                ));
            };
            match pattern {
                Pattern::Masked { value, mask } if mask.trailing_ones() >= key.width().0.into() => {
                    compare(self.value(key), Comparator::Equal, value)
                }
                Pattern::Masked { value, mask } => compare(
                    then(self.value(key), Step::And(mask.clone().into())),
                    Comparator::Equal,
                    value,
                ),
                Pattern::Range(low, high) if low == high => {
                    compare(self.value(key), Comparator::Equal, low)
                }
                Pattern::Range(low, high) => {
                    (*low > key.least())
                        .then(|| compare(self.value(key), Comparator::GreaterOrEqual, low));
                    (*high < key.most())
                        .then(|| compare(self.value(key), Comparator::LessOrEqual, high));
                }
            }
        }
        let condition = match conditions.len() {
            0 => Condition::Constant(true),
            1 => conditions.remove(0),
            _ => Condition::All(conditions),
        };
        Arm { site, condition, body: statements(site, self.actions(decision)) }
    }

    fn write(&self, slot: SlotId, symbol: &Symbol) -> Action {
        let target = self.registers[&slot].bits;
        let value = match symbol {
            Symbol::Flag(relation, left, right) => {
                return Action::Compare(
                    *relation,
                    target,
                    [self.value(left), self.value(right)].into(),
                );
            }
            Symbol::Wire(wire) => self.value(&wire.slice(0, target.width)),
            Symbol::Sum(sum) => {
                let total =
                    sum.terms.iter().fold(number(sum.constant.clone()), |total, (factor, wire)| {
                        let term = then(
                            self.value(wire),
                            Step::Arithmetic(Arithmetic::Multiply, number(factor.clone())),
                        );
                        then(total, Step::Arithmetic(Arithmetic::Add, term))
                    });
                then(total, Step::Slice { low: Bits(0), width: sum.needed().min(target.width) })
            }
            // No node needs one of these in a register.
            Symbol::Bytes(..) | Symbol::Length(_) | Symbol::Unknown(_) => number(BigInt::zero()),
        };
        Action::Write(vec![target], value)
    }

    /// `wire` as its runs of bits, joined from the top.
    fn value(&self, wire: &Wire) -> Value {
        let runs = wire
            .bits()
            .chunk_by(|below, next| next.continues(*below) || !below.varies() && !next.varies());
        let mut values = runs.rev().map(|run| {
            let width = Bits(run.len() as u32);
            let atom = match (run[0], run[run.len() - 1]) {
                (_, Bit::Packet(offset)) => {
                    Atom::Field { instance: InstanceId(self.head.into()), offset, width }
                }
                (Bit::Carried(slot, low), _) => {
                    Atom::Previous(Target { offset: self.previous[&slot] + low, width })
                }
                _ => Atom::Constant(run.iter().copied().collect::<Wire>().least().into()),
            };
            (Value::from(atom), width)
        });
        let top = values.next().map_or_else(|| number(0), |(top, _)| top);
        values.fold(top, |above, (below, width)| then(above, Step::Join(below, width)))
    }
}

fn number(value: impl Into<BigInt>) -> Value {
    Atom::Constant(value.into()).into()
}

fn then(mut value: Value, step: Step) -> Value {
    value.steps.push(step);
    value
}

fn statements(site: Site, actions: Vec<Action>) -> Vec<Statement> {
    actions.into_iter().map(|action| Statement { site, action }).collect()
}
