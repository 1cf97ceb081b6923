//! Picks the probes of a station, and works out what each outcome of them says of a packet.
//!
//! A probe compares some bits of two neighbouring bytes with a value. Each case of a decision graph
//! is cut into probes, and the first cases of every node are served first, as authors tend to put
//! the common ones there. What does not fit is left out.
//!
//! For example, a node has cases for the protocols 6, 17 and 47, and only the first two get probes.
//! If `next == 6` holds, all of `next` is known, and the node is settled. If neither holds, the
//! protocol may be 47 or not, and the packet is odd.
//!
//! Invariant: what [`Knowledge`] answers is true of every packet with that outcome.

use p3_tables::Bytes;
use p3_tables::load::{Load, Window};

use super::control::{Key, Span, VECTOR, ZERO};
use crate::graph::{Graph, Link};
use crate::prepare::Sum;
use crate::rows::plan::Station;

/// The most outcomes that a station's probes may have, as each is worked out in advance.
const OUTCOMES: usize = 1024;
/// How many low bits of a length field get a probe each. One more probe asks if the rest are 0.
const LENGTH_BITS: u32 = 4;

/// `bytes[at..at + 2] & mask == value`. The first byte's mask is not 0.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Probe {
    at: Bytes,
    mask: [u8; 2],
    value: [u8; 2],
}

impl Probe {
    fn end(self) -> Bytes {
        self.at + Bytes(if self.mask[1] == 0 { 1 } else { 2 })
    }

    /// The probes that together ask if `window & mask == value`. There are none for registers.
    fn cut(window: Window, mask: u64, value: u64) -> Vec<Self> {
        let Window::Packet(start) = window else { return Vec::new() };
        let (mut probes, mut left) = (Vec::new(), mask);
        while left != 0 {
            let skipped = left.leading_zeros() / 8;
            let pair = |word: u64| (((word << (8 * skipped)) >> 48) as u16).to_be_bytes();
            probes.push(Self {
                at: start + Bytes(skipped),
                mask: pair(mask),
                value: pair(value & mask),
            });
            left &= u64::MAX.checked_shr(8 * skipped + 16).unwrap_or(0);
        }
        probes
    }
}

/// All the probes that `station` has a use for, the most useful first.
fn wanted(station: &Station) -> Vec<Probe> {
    let mut ranked = Vec::new();
    for extent in station.main.choices.iter().map(|step| &step.extent) {
        for sum in [&extent.length].into_iter().chain(&extent.head_length) {
            let Sum::Narrow(_, parts) = sum else { continue };
            for &(_, Load { window, shift, mask }) in parts {
                let bits = (0..LENGTH_BITS).map(|bit| (mask & 1 << bit) << shift);
                let low = bits.flat_map(|bit| Probe::cut(window, bit, bit));
                let high = Probe::cut(window, mask >> LENGTH_BITS << LENGTH_BITS << shift, 0);
                ranked.extend(low.chain(high).map(|probe| (0, probe)));
            }
        }
    }
    for graph in station.graphs() {
        // For each node, the first choice that it can lead to.
        let mut firsts = Vec::new();
        for node in &graph.nodes {
            let first = |link| match link {
                Link::Node(node) => firsts[node as usize],
                Link::Action(choice) => choice,
            };
            let mut cases: Vec<_> =
                node.cases.iter().map(|&(value, link)| (first(link), value)).collect();
            cases.sort_unstable();
            for (rank, &(_, value)) in cases.iter().enumerate().take(VECTOR) {
                ranked.extend(
                    Probe::cut(node.window, node.mask, value)
                        .into_iter()
                        .map(|probe| (rank, probe)),
                );
            }
            firsts.push(cases[0].0.min(first(node.default)));
        }
    }
    ranked.sort_by_key(|&(rank, probe)| (rank, probe.at));
    ranked.into_iter().map(|(_, probe)| probe).collect()
}

/// No more outcomes than this are possible: of the probes of one field, at most one holds.
fn most_outcomes(probes: &[Probe]) -> usize {
    let mut fields: Vec<_> = probes.iter().map(|probe| (probe.at, probe.mask)).collect();
    fields.sort_unstable();
    fields.chunk_by(PartialEq::eq).map(|same| same.len() + 1).product()
}

/// The probes of one station.
pub(super) struct Probes {
    span: Span,
    probes: Vec<Probe>,
}

impl Probes {
    /// Picks probes for `station`, which has at least `behind` bytes before it.
    pub fn new(station: &Station, behind: Bytes) -> Self {
        let mut probes = Vec::new();
        let end =
            |probes: &[Probe]| probes.iter().map(|probe| probe.end()).max().unwrap_or_default();
        for probe in wanted(station) {
            if probes.len() < VECTOR && !probes.contains(&probe) {
                probes.push(probe);
                let span = Span::up_to(end(&probes), behind);
                let fits = probes.iter().all(|probe| span.place(probe.at).is_some());
                if !fits || most_outcomes(&probes) > OUTCOMES {
                    probes.pop();
                }
            }
        }
        Self { span: Span::up_to(end(&probes), behind), probes }
    }

    pub fn len(&self) -> usize {
        self.probes.len()
    }

    pub fn key(&self) -> Key {
        // A spare place compares 0 with 1.
        let mut key = Key {
            shuffle: [ZERO; 2 * VECTOR],
            mask: [0; 2 * VECTOR],
            value: [1; 2 * VECTOR],
            from: self.span,
        };
        for (nth, probe) in self.probes.iter().enumerate() {
            for half in 0..2 {
                let place = half * VECTOR + nth;
                key.shuffle[place] = self.span.place(probe.at + Bytes(half as u32)).unwrap_or(ZERO);
                (key.mask[place], key.value[place]) = (probe.mask[half], probe.value[half]);
            }
        }
        key
    }

    /// What each outcome says of a packet. Those in which probes that hold disagree are left out.
    pub fn outcomes(&self) -> Vec<Knowledge> {
        let mut all = vec![Knowledge {
            outcome: 0,
            span: self.span,
            known: Pattern::default(),
            denied: Vec::new(),
        }];
        for (nth, probe) in self.probes.iter().enumerate() {
            let word = |pair| u64::from(u16::from_be_bytes(pair)) << 48;
            let [mask, value] =
                [probe.mask, probe.value].map(|pair| placed(self.span, probe.at, word(pair)));
            let asked = Pattern { mask, value };
            let mut holding = Vec::new();
            for knowledge in all.iter_mut().filter(|knowledge| !knowledge.known.contradicts(asked))
            {
                let (outcome, known) = (knowledge.outcome | 1 << nth, knowledge.known.and(asked));
                holding.push(Knowledge { outcome, known, ..knowledge.clone() });
                if mask.is_power_of_two() {
                    knowledge.known = knowledge.known.and(Pattern { mask, value: value ^ mask });
                } else {
                    knowledge.denied.push(asked);
                }
            }
            all.extend(holding);
        }
        all
    }
}

/// The bits of a window that starts at `start`, moved to their places in `span`. The span's first
/// byte is on top, and bits outside it are dropped.
fn placed(span: Span, start: Bytes, bits: u64) -> u128 {
    let up = 64 - 8 * (i64::from(start.0) - i64::from(span.0));
    let by = u32::try_from(up.unsigned_abs()).unwrap_or(u32::MAX);
    let bits = u128::from(bits);
    if up < 0 { bits.checked_shr(by) } else { bits.checked_shl(by) }.unwrap_or(0)
}

/// Values for some bits of a span.
#[derive(Clone, Copy, Default)]
struct Pattern {
    mask: u128,
    value: u128,
}

impl Pattern {
    fn and(self, other: Self) -> Self {
        Self { mask: self.mask | other.mask, value: self.value | other.value }
    }

    fn contradicts(self, other: Self) -> bool {
        (self.value ^ other.value) & self.mask & other.mask != 0
    }

    fn implies(self, other: Self) -> bool {
        other.mask & !self.mask == 0 && !self.contradicts(other)
    }
}

/// What one outcome of the probes says of a packet.
#[derive(Clone)]
pub(super) struct Knowledge {
    /// The probes that hold, a bit each.
    pub outcome: u16,
    span: Span,
    known: Pattern,
    /// Patterns that the packet does not match.
    denied: Vec<Pattern>,
}

impl Knowledge {
    /// Whether `window & mask == value`, if that is known.
    fn equals(&self, window: Window, mask: u64, value: u64) -> Option<bool> {
        let Window::Packet(start) = window else { return None };
        let asked = Pattern {
            mask: placed(self.span, start, mask),
            value: placed(self.span, start, value),
        };
        if self.known.contradicts(asked) || self.denied.iter().any(|&denied| asked.implies(denied))
        {
            return Some(false);
        }
        (asked.mask.count_ones() == mask.count_ones() && self.known.implies(asked)).then_some(true)
    }

    /// The choice that `graph` makes, if that is known.
    pub fn choice(&self, graph: &Graph) -> Option<usize> {
        let mut link = graph.root;
        loop {
            let node = match link {
                Link::Action(choice) => return Some(choice as usize),
                Link::Node(node) => &graph.nodes[node as usize],
            };
            // A case that is known to match rules out all others, so the first open one decides.
            let answers = node
                .cases
                .iter()
                .map(|&(value, link)| (self.equals(node.window, node.mask, value), link));
            link = match answers.into_iter().find(|(answer, _)| *answer != Some(false)) {
                Some((answer, link)) => answer.map(|_| link)?,
                None => node.default,
            };
        }
    }

    /// The value of `sum`, if that is known.
    pub fn sum(&self, sum: &Sum) -> Option<i64> {
        let Sum::Narrow(constant, parts) = sum else { return None };
        parts.iter().try_fold(*constant, |total, &(factor, load)| {
            Some(total + factor * self.load(load)? as i64)
        })
    }

    fn load(&self, Load { window, shift, mask }: Load) -> Option<u64> {
        let Window::Packet(start) = window else { return None };
        let bits = placed(self.span, start, mask << shift);
        let is_known = (bits & self.known.mask).count_ones() == mask.count_ones();
        is_known.then(|| ((self.known.value & bits) >> bits.trailing_zeros()) as u64)
    }
}
