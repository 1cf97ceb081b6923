//! Turns a branch table, in which the first matching row wins, into a decision graph.
//! A walk through the graph then costs a few steps, however many rows the table has.
//!
//! A node fetches one *window* (64 bits of input), masks it, and picks among its cases. For
//! example:
//!
//! ```text
//! row  type    inner   action        type? ─ 0x0800 ─▶ action 0
//! 0    0x0800  any     0                   ─ 0x8100 ─▶ inner? ─ 0x0800 ─▶ action 1
//! 1    0x8100  0x0800  1                   │                  ─ other ──▶ action 2
//! no match             2                   ─ other ──▶ action 2
//! ```
//!
//! The builder keeps a list of the *live* rows, which no test so far has ruled out. It makes a node
//! for bits that the first live row still needs, and repeats for each case with the rows that are
//! left. It stops when the first live row needs nothing more. Equal nodes are made only once.
//!
//! Invariant: for every input, the walk from the root ends at the action of the first row that
//! matches, or at the `unmatched` action if none does.
//!
//! Rows with don't-care bits can need a graph of exponential size. A build that spends more than
//! its [`budget`] is dropped and the rows are halved: the first half's graph then leads, where no
//! row matches, into the second's. Size and build time thus stay close to linear in the table's.

use std::collections::BTreeMap;

use p3_tables::load::Window;
use rustc_hash::FxHashMap;

/// Where a walk goes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Link {
    /// An index into [`Graph::nodes`].
    Node(u32),
    /// The end of the walk: an index into the cell's list of actions.
    Action(u32),
}

/// One test: go to the case whose value equals `window & mask`, or else to `default`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub window: Window,
    pub mask: u64,
    /// In rising order of value; never empty, and none leads to `default`.
    pub cases: Vec<(u64, Link)>,
    pub default: Link,
}

#[derive(Debug)]
pub struct Graph {
    /// Each node comes after all the nodes that it leads to, so there is no cycle.
    pub nodes: Vec<Node>,
    pub root: Link,
}

/// What a row requires of one window: `window & mask == value`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Want {
    /// An index into the windows given to [`Graph::new`].
    pub window: usize,
    pub mask: u64,
    pub value: u64,
}

/// A row: its requirements, sorted by window, and the number of its action.
pub(crate) type Pattern = (Vec<Want>, u32);

/// A node that tests no more bits than this may list all their values.
const SMALL_NODE: u32 = 8;
/// How deep one graph may get before its rows are halved.
const DEPTH: usize = 48;

/// The cases and row visits that building one graph for `rows` may spend.
fn budget(rows: &[Pattern]) -> usize {
    512 + 128 * rows.iter().map(|(wants, _)| wants.len() + 1).sum::<usize>()
}

impl Graph {
    /// The graph for `rows`, highest priority first. Input that matches no row gets the action
    /// `unmatched`.
    pub(crate) fn new(windows: &[Window], rows: &[Pattern], unmatched: u32) -> Self {
        let mut builder = Builder { windows, nodes: Vec::new(), known: FxHashMap::default() };
        let root = builder.table(rows, Link::Action(unmatched));
        Self { nodes: builder.nodes, root }
    }

    /// The same decision with each action replaced by its entry in `actions`. Tests that then make
    /// no difference are dropped. Also gives, for each old node, what stands for it now.
    pub fn relabelled(&self, actions: &[u32]) -> (Self, Vec<Link>) {
        let mut builder = Builder { windows: &[], nodes: Vec::new(), known: FxHashMap::default() };
        let renamed = |link, nodes: &[Link]| match link {
            Link::Node(node) => nodes[node as usize],
            Link::Action(action) => Link::Action(actions[action as usize]),
        };
        let mut nodes = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let cases =
                node.cases.iter().map(|&(key, link)| (key, renamed(link, &nodes))).collect();
            nodes.push(builder.node(node.window, node.mask, cases, renamed(node.default, &nodes)));
        }
        (Self { nodes: builder.nodes, root: renamed(self.root, &nodes) }, nodes)
    }
}

struct Builder<'a> {
    windows: &'a [Window],
    nodes: Vec<Node>,
    /// Every node made so far, so that an equal one is reused.
    known: FxHashMap<Node, Link>,
}

/// The bits tested on the way to a node, by window.
type Tested = BTreeMap<usize, u64>;

/// One try at a single graph for some rows.
struct Attempt<'a> {
    rows: &'a [Pattern],
    unmatched: Link,
    /// What is left of the [`budget`].
    budget: usize,
    /// The subgraphs built so far, by their live rows and tested bits.
    done: FxHashMap<(Vec<u16>, Tested), Link>,
}

impl Builder<'_> {
    /// Adds the nodes for `rows` and returns their root. Input that matches no row goes on to
    /// `unmatched`. A single row is a plain chain of tests, so the halving always ends.
    fn table(&mut self, rows: &[Pattern], unmatched: Link) -> Link {
        if let [(wants, action)] = rows {
            let test = |rest, want: &Want| {
                self.node(self.windows[want.window], want.mask, vec![(want.value, rest)], unmatched)
            };
            return wants.iter().rev().fold(Link::Action(*action), test);
        }
        let before = self.nodes.len();
        let mut attempt =
            Attempt { rows, unmatched, budget: budget(rows), done: FxHashMap::default() };
        let all = (0..rows.len() as u16).collect();
        self.subgraph(&mut attempt, all, &Tested::new(), 0).unwrap_or_else(|| {
            for node in self.nodes.drain(before..) {
                self.known.remove(&node);
            }
            let (first, second) = rows.split_at(rows.len() / 2);
            let second = self.table(second, unmatched);
            self.table(first, second)
        })
    }

    /// Adds the nodes that decide among the `live` rows, which agree with the input on all `tested`
    /// bits. Returns `None` if the attempt runs out of budget or gets too deep.
    fn subgraph(
        &mut self,
        attempt: &mut Attempt<'_>,
        mut live: Vec<u16>,
        tested: &Tested,
        depth: usize,
    ) -> Option<Link> {
        let rows = attempt.rows;
        // The requirements of a row that have not been tested yet.
        let open = |row: u16| {
            let wants = rows[usize::from(row)].0.iter();
            let untested = |want: &Want| Want {
                mask: want.mask & !tested.get(&want.window).unwrap_or(&0),
                ..*want
            };
            wants.map(untested).filter(|want| want.mask != 0)
        };
        let Some(&first) = live.first() else { return Some(attempt.unmatched) };
        let Some(lead) = open(first).next() else {
            return Some(Link::Action(rows[usize::from(first)].1));
        };
        // Nothing below a row that has already matched can win.
        if let Some(matched) = live.iter().position(|&row| open(row).next().is_none()) {
            live.truncate(matched + 1);
        }
        let subproblem = (live, tested.clone());
        if let Some(&link) = attempt.done.get(&subproblem) {
            return Some(link);
        }
        let live = &subproblem.0;
        let here = |row: u16| {
            open(row).find(|want| want.window == lead.window).map_or((0, 0), |w| (w.mask, w.value))
        };
        let wants: Vec<(u64, u64)> = live.iter().map(|&row| here(row)).collect();
        let mask = choose_mask(&wants);

        // Deal the rows out to the cases, keeping their order. A row that ignores all of `mask` is
        // indifferent: it stays live in every case, and in the default.
        let (mut cases, mut indifferent) = (BTreeMap::<u64, Vec<u16>>::new(), Vec::new());
        for (&row, &(cared, value)) in live.iter().zip(&wants) {
            let copies =
                if cared & mask == 0 { cases.len() } else { 1 << (mask & !cared).count_ones() };
            if depth >= DEPTH {
                return None;
            }
            attempt.budget = attempt.budget.checked_sub(1 + copies)?;
            if cared & mask == 0 {
                indifferent.push(row);
                cases.values_mut().for_each(|case| case.push(row));
                continue;
            }
            for free in subsets(mask & !cared) {
                let case = cases.entry(value & cared & mask | free).or_default();
                if case.is_empty() {
                    attempt.budget = attempt.budget.checked_sub(indifferent.len())?;
                    case.clone_from(&indifferent);
                }
                case.push(row);
            }
        }
        let mut tested = tested.clone();
        *tested.entry(lead.window).or_default() |= mask;
        let mut below = |live| self.subgraph(attempt, live, &tested, depth + 1);
        let complete = Some(cases.len()) == 1_usize.checked_shl(mask.count_ones());
        let cases: Vec<_> = cases
            .into_iter()
            .map(|(value, live)| Some((value, below(live)?)))
            .collect::<Option<_>>()?;
        // If every value has a case, any link can be the default. The commonest saves most cases.
        let default = if complete { commonest(&cases) } else { below(indifferent)? };
        let link = self.node(self.windows[lead.window], mask, cases, default);
        attempt.done.insert(subproblem, link);
        Some(link)
    }

    /// Returns a link to a node with these cases, which is added unless an equal one exists. If
    /// every case leads to `default`, no node is needed and that is returned.
    fn node(
        &mut self,
        window: Window,
        mask: u64,
        mut cases: Vec<(u64, Link)>,
        default: Link,
    ) -> Link {
        cases.retain(|&(_, link)| link != default);
        if cases.is_empty() {
            return default;
        }
        let node = Node { window, mask, cases, default };
        *self.known.entry(node).or_insert_with_key(|node| {
            self.nodes.push(node.clone());
            Link::Node(self.nodes.len() as u32 - 1)
        })
    }
}

/// Chooses which bits of a window the next node tests, given each live row's mask and value there.
/// More bits mean fewer steps, but a row that ignores n of them is copied into 2^n cases. So this
/// takes the first of these that needs few enough cases: the bits that any row tests; those of the
/// first row; those that the first row shares with all rows that overlap it; the first row's top
/// [`SMALL_NODE`] bits. Each includes a bit of the first row, so the build makes progress.
fn choose_mask(wants: &[(u64, u64)]) -> u64 {
    let masks = || wants.iter().map(|&(mask, _)| mask);
    let (first, any) = (wants[0].0, masks().fold(0, |any, mask| any | mask));
    let shared = masks().filter(|mask| mask & first != 0).fold(first, |shared, mask| shared & mask);
    let affordable = |&candidate: &u64| {
        let caring = masks().filter(|mask| mask & candidate != 0);
        let cases: u64 = caring.map(|mask| 1 << (candidate & !mask).count_ones().min(32)).sum();
        candidate.count_ones() <= SMALL_NODE || cases <= 64 + 2 * wants.len() as u64
    };
    let top = |mut mask: u64| {
        while mask.count_ones() > SMALL_NODE {
            mask &= mask - 1;
        }
        mask
    };
    let shared = (shared.count_ones() >= SMALL_NODE).then_some(shared);
    [any, first].into_iter().chain(shared).find(affordable).unwrap_or_else(|| top(first))
}

/// Every value that has bits only in `mask`.
fn subsets(mask: u64) -> impl Iterator<Item = u64> {
    std::iter::successors(Some(0), move |&last: &u64| {
        Some(last.wrapping_sub(mask) & mask).filter(|&next| next != 0)
    })
}

/// The link that most cases lead to. Of several, the earliest.
fn commonest(cases: &[(u64, Link)]) -> Link {
    let mut counts = FxHashMap::<Link, usize>::default();
    cases.iter().for_each(|(_, link)| *counts.entry(*link).or_default() += 1);
    cases.iter().fold(
        cases[0].1,
        |best, &(_, link)| if counts[&link] > counts[&best] { link } else { best },
    )
}

#[cfg(test)]
mod tests {
    use p3_tables::Bytes;

    use super::*;

    fn walk(graph: &Graph, words: &[u64]) -> (u32, usize) {
        let (mut link, mut steps) = (graph.root, 0);
        loop {
            let node = match link {
                Link::Action(action) => return (action, steps),
                Link::Node(node) => &graph.nodes[node as usize],
            };
            let Window::Packet(at) = node.window else { unreachable!() };
            let key = words[at.get() / 8] & node.mask;
            link = node.cases.iter().find(|case| case.0 == key).map_or(node.default, |case| case.1);
            steps += 1;
        }
    }

    const WINDOWS: [Window; 2] = [Window::Packet(Bytes(0)), Window::Packet(Bytes(8))];

    #[test]
    fn thousands_of_exact_rows_take_one_step() {
        let value = |row: u32| u64::from(row).wrapping_mul(0x9e37_79b9) & 0xffff_ffff;
        let rows: Vec<Pattern> = (0..4096)
            .map(|n| (vec![Want { window: 0, mask: 0xffff_ffff, value: value(n) }], n))
            .collect();
        let graph = Graph::new(&WINDOWS, &rows, 9999);
        assert_eq!(walk(&graph, &[value(4000), 0]), (4000, 1));
        assert_eq!(walk(&graph, &[1, 0]), (9999, 1));
    }

    #[test]
    fn equal_subtrees_are_shared() {
        let row = |first, second: u64| {
            (
                vec![
                    Want { window: 0, mask: 0xffff, value: first },
                    Want { window: 1, mask: 0xff, value: second },
                ],
                second as u32,
            )
        };
        let rows: Vec<Pattern> =
            (0..50).flat_map(|first| [row(first, 6), row(first, 17)]).collect();
        assert_eq!(Graph::new(&WINDOWS, &rows, 0).nodes.len(), 2);
    }

    #[test]
    fn tangled_rows_give_a_bounded_graph_that_picks_the_first_match() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut want = |window| {
            let mask = (0..4).fold(0, |mask, _| mask | 1 << random.u32(..64));
            Want { window, mask, value: random.u64(..) & mask }
        };
        let rows: Vec<Pattern> = (0..400).map(|row| (vec![want(0), want(1)], row)).collect();
        let graph = Graph::new(&WINDOWS, &rows, 400);
        let cases: usize = graph.nodes.iter().map(|node| node.cases.len()).sum();
        assert!(cases <= rows.chunks(1).map(budget).sum(), "{cases} cases");
        for _ in 0..2000 {
            let words = [random.u64(..), random.u64(..)];
            let first = rows
                .iter()
                .position(|(wants, _)| wants.iter().all(|w| words[w.window] & w.mask == w.value));
            assert_eq!(walk(&graph, &words).0 as usize, first.unwrap_or(400));
        }
    }
}
