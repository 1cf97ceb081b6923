//! Bounds the loops that no stack bounds, so that every path through the machine ends.
//!
//! A loop is a strongly connected set of blocks. Those that extract to a stack's `next` are left out
//! first, as a packet can pass them only so often. Each loop that remains gets a counter. A *round* is
//! a step from within the loop to a block by which the loop is entered, and one round too many is
//! `ParserTimeout`. If the loop still has cycles without those steps, their rounds count too.
//!
//! With `ethernet → mpls → ethernet`, the loop is entered at `ethernet`, so a bound of 8 allows nine
//! Ethernet headers. Nothing here depends on the names of states or on the order of cases.

use p3_compiler::Code;
use p3_tables::Bits;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::limits;
use crate::machine::{BlockId, Exit, Instruction, Machine, Operand, Operation, Slot, SlotId};
use crate::source::Spot;

const COUNTER: Bits = Bits(32);

/// Adds the counters. Unless the bound was `stated`, each loop gets a warning.
pub(crate) fn bound(machine: &mut Machine, stated: Option<u32>) {
    let mut graph = Graph::new(machine);
    let mut free = Vec::new();
    for cycle in graph.cycles(&graph.reachable()) {
        let stacks = |block: &usize| machine.blocks[*block].stacks;
        let is_rewound = cycle.iter().any(|block| stacks(block).rewinds);
        free.extend(cycle.iter().filter(|block| is_rewound || !stacks(block).grows));
    }
    for cycle in graph.cycles(&free) {
        let room: usize = cycle.iter().map(|&block| machine.blocks[block].stacks.indexed).sum();
        let most = stated.unwrap_or(limits::DEFAULT_ROUNDS).max(room as u32);
        let (counter, rounds) = (machine.add_slot(Slot::temporary(COUNTER)), graph.rounds(cycle));
        let spots: Vec<Spot> =
            rounds.iter().map(|&(from, _)| last_transition(machine, from)).collect();
        for (&(from, to), &spot) in rounds.iter().zip(&spots) {
            let counting = count_round(machine, counter, most, (BlockId(to), spot));
            let targets = machine.blocks[from].exit.targets().into_iter();
            targets.filter(|target| target.0 == to).for_each(|target| *target = counting);
        }
        if let Some(spot) = spots.first().filter(|_| stated.is_none() && room == 0) {
            let message = format!(
                "no stack bounds this loop, so a packet that goes round it more than {most} times gets `ParserTimeout`"
            );
            machine.warnings.push(
                *spot
                    .fault(Code::UnboundedLoop, message)
                    .help("state the bound with `--loop-bound N`"),
            );
        }
    }
}

fn last_transition(machine: &Machine, block: usize) -> Spot {
    let taken = machine.blocks[block].instructions.iter().rev().find_map(|it| match it {
        Instruction::Transition(place) => Some(machine.transitions[*place].spot),
        _ => None,
    });
    taken.unwrap_or(machine.spot)
}

/// Makes a block that counts one round and goes on to `next`, unless there have been `most`.
fn count_round(
    machine: &mut Machine,
    counter: SlotId,
    most: u32,
    (next, spot): (BlockId, Spot),
) -> BlockId {
    let (counting, late) = (machine.add_block(), machine.add_block());
    let has_time = machine.add_slot(Slot::temporary(Bits(1)));
    let compute = |to, operation, right: u32| {
        let sides = [Operand::Slot(counter), Operand::number(right, COUNTER)];
        Instruction::Compute { to, operation, sides, spot }
    };
    machine.blocks[counting.0].instructions =
        vec![compute(has_time, Operation::Less, most), compute(counter, Operation::Add, 1)];
    machine.blocks[counting.0].exit = Exit::branch(Operand::Slot(has_time), [next, late], spot);
    let (error, why) = (machine.error("ParserTimeout"), "the loop's bound is reached");
    machine.blocks[late.0].exit = Exit::Reject { error, why, spot };
    counting
}

/// The steps between blocks.
struct Graph {
    after: Vec<Vec<usize>>,
    /// Only from blocks that can be reached.
    before: Vec<Vec<usize>>,
}

impl Graph {
    fn new(machine: &mut Machine) -> Self {
        let targets = machine.blocks.iter_mut().map(|block| block.exit.targets());
        let after: Vec<Vec<usize>> =
            targets.map(|all| all.iter().map(|to| to.0).collect()).collect();
        let mut graph = Self { before: vec![Vec::new(); after.len()], after };
        for from in graph.reachable() {
            graph.after[from].iter().for_each(|&to| graph.before[to].push(from));
        }
        graph
    }

    fn reachable(&self) -> Vec<usize> {
        let mut unseen = (0..self.after.len()).collect();
        finishing_order(&self.after, 0, &mut unseen)
    }

    /// The strongly connected sets among `blocks` that have a cycle, by Kosaraju's algorithm.
    fn cycles(&self, blocks: &[usize]) -> Vec<Vec<usize>> {
        let mut unseen: FxHashSet<usize> = blocks.iter().copied().collect();
        let order: Vec<_> = blocks
            .iter()
            .flat_map(|&start| finishing_order(&self.after, start, &mut unseen))
            .collect();
        unseen.extend(blocks);
        let sets =
            order.iter().rev().map(|&start| finishing_order(&self.before, start, &mut unseen));
        sets.filter(|set| set.len() > 1 || set.iter().any(|only| self.after[*only].contains(only)))
            .collect()
    }

    /// The steps that are rounds of `cycle`, or of a cycle within it. They are taken out of the graph.
    fn rounds(&mut self, cycle: Vec<usize>) -> Vec<(usize, usize)> {
        let (mut rounds, mut open) = (Vec::new(), vec![cycle]);
        while let Some(cycle) = open.pop() {
            let within: FxHashSet<usize> = cycle.iter().copied().collect();
            let mut inner: FxHashMap<usize, Vec<usize>> = FxHashMap::default();
            for &entry in &cycle {
                if self.before[entry].iter().any(|from| !within.contains(from)) {
                    inner.insert(
                        entry,
                        self.before[entry].extract_if(.., |from| within.contains(from)).collect(),
                    );
                }
            }
            for (entry, froms) in inner {
                froms.iter().for_each(|&from| self.after[from].retain(|&to| to != entry));
                rounds.extend(froms.into_iter().map(|from| (from, entry)));
            }
            open.extend(self.cycles(&cycle));
        }
        rounds.sort_unstable();
        rounds.dedup();
        rounds
    }
}

/// Searches depth first from `start` among `unseen`, and lists each block when it is finished.
fn finishing_order(
    steps: &[Vec<usize>],
    start: usize,
    unseen: &mut FxHashSet<usize>,
) -> Vec<usize> {
    let mut path = Vec::from_iter(unseen.remove(&start).then(|| (start, steps[start].iter())));
    let mut finished = Vec::new();
    while let Some((block, rest)) = path.last_mut() {
        p3_budget::checkpoint();
        match rest.find(|next| unseen.remove(next)) {
            Some(&next) => path.push((next, steps[next].iter())),
            None => {
                finished.push(*block);
                path.pop();
            }
        }
    }
    finished
}
