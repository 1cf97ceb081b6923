//! A decision graph laid out for the table engine to walk: each node's cases become a small hash
//! table.
//!
//! The keys are known in advance, so several multipliers are tried and the one with the fewest
//! collisions is kept. A step of the walk is then usually one multiplication and one comparison.
//!
//! Invariant: every key lies within `probes` slots of its *home*, the slot that it hashes to, and
//! every slot holds a true case of its node. So a look-up compares a fixed number of slots, and
//! needs no test for an empty one.
//!
//! For example, a node with cases for the EtherTypes 0x0800, 0x86dd and 0x8100 gets 16 homes. The
//! spare slots repeat its first case. The key 0x0806 equals no slot's key, and takes the default.

use p3_tables::load::{Inputs, Window};

use crate::graph::{Graph, Link, Node};

/// A [`Link`] in 32 bits: an action if [`ACTION`] is set, else a node.
pub(crate) type Packed = u32;
pub(crate) const ACTION: Packed = 1 << 31;

fn pack(link: Link) -> Packed {
    match link {
        Link::Node(node) => node,
        Link::Action(action) => action | ACTION,
    }
}

/// The hash function of one node. A key's home is `key * multiplier >> shift`, and the key lies in
/// one of the `probes` slots that start there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SlotHash {
    pub multiplier: u64,
    pub shift: u32,
    pub probes: u32,
}

impl SlotHash {
    /// The first slot in which `key` may lie.
    #[inline]
    pub fn home(self, key: u64) -> usize {
        (key.wrapping_mul(self.multiplier) >> self.shift) as usize
    }

    /// Tries a few multipliers. Returns the hash that needs the fewest probes, and the slot of each
    /// of `keys`. A key whose home is taken gets the next free slot.
    pub fn place(keys: &[u64]) -> (Self, Vec<usize>) {
        let few = keys.len() <= 32;
        let bits = (keys.len() * if few { 4 } else { 2 }).next_power_of_two().ilog2();
        let mut multiplier = 0x9e37_79b9_7f4a_7c15_u64;
        let mut attempt = || {
            let mut hash = Self { multiplier, shift: 64 - bits, probes: 1 };
            multiplier = multiplier.rotate_left(29).wrapping_mul(0xd134_2543_de82_ef95) | 1;
            let mut order: Vec<_> = keys.iter().map(|&key| hash.home(key)).zip(0..).collect();
            order.sort_unstable();
            let (mut slots, mut free) = (vec![0; keys.len()], 0);
            for (home, key) in order {
                slots[key] = home.max(free);
                free = slots[key] + 1;
                hash.probes = hash.probes.max((free - home) as u32);
            }
            (hash, slots)
        };
        let mut best = attempt();
        for _ in 0..if few { 64 } else { 3 } {
            if best.0.probes == 1 {
                break;
            }
            best = std::cmp::min_by_key(best, attempt(), |(hash, _)| hash.probes);
        }
        best
    }

    /// The table's length. Probing does not wrap round, so spare slots follow the last home.
    pub fn slots(self) -> usize {
        (1 << (64 - self.shift)) + self.probes as usize - 1
    }
}

#[derive(Clone, Copy, Debug)]
struct Slot {
    key: u64,
    link: Packed,
}

/// One [`Node`], with its cases in hash order.
#[derive(Debug)]
struct Table {
    window: Window,
    mask: u64,
    hash: SlotHash,
    default: Packed,
    slots: Box<[Slot]>,
}

impl Table {
    fn new(node: &Node) -> Self {
        let keys: Vec<u64> = node.cases.iter().map(|&(key, _)| key).collect();
        let (hash, places) = SlotHash::place(&keys);
        let slot = |&(key, link): &(u64, Link)| Slot { key, link: pack(link) };
        // A spare slot repeats a case, so no slot needs to be told apart as empty.
        let mut slots = vec![slot(&node.cases[0]); hash.slots()];
        node.cases.iter().zip(places).for_each(|(case, place)| slots[place] = slot(case));
        Self {
            window: node.window,
            mask: node.mask,
            hash,
            default: pack(node.default),
            slots: slots.into(),
        }
    }
}

/// A [`Graph`] ready to walk, with a table for each node at the same index.
#[derive(Debug)]
pub(crate) struct Lookup {
    tables: Vec<Table>,
    root: Packed,
}

impl Lookup {
    pub fn new(graph: &Graph) -> Self {
        Self { tables: graph.nodes.iter().map(Table::new).collect(), root: pack(graph.root) }
    }

    /// The action of the first row that matches.
    #[inline(always)]
    pub fn action(&self, inputs: Inputs<'_>) -> usize {
        let mut link = self.root;
        while link & ACTION == 0 {
            let table = &self.tables[link as usize];
            let key = inputs.window(table.window) & table.mask;
            let home = table.hash.home(key);
            let pick = |link, slot: &Slot| {
                std::hint::select_unpredictable(slot.key == key, slot.link, link)
            };
            link = table.slots[home..=home].iter().fold(table.default, pick);
            if table.hash.probes > 1 {
                link = table.slots[home + 1..home + table.hash.probes as usize]
                    .iter()
                    .fold(link, pick);
            }
        }
        (link & !ACTION) as usize
    }
}
