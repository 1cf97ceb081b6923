//! What no packet does in a layer, as warnings, and where packets go from it.
//!
//! A warning needs a proof. Where a question is given up there is none.

use std::collections::hash_map::Entry;

use num_bigint::BigInt;
use p3_logic::{Bit, Effect, Sum};
use p3_tables::Bytes;
use p3_tables::model::{Bypass, Source, Target};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Proof;
use super::walk::Seen;
use crate::Code;
use crate::finding::{Finding, Site};
use crate::syntax::ast::Name;
use crate::typed::Arm;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Examined {
    /// For each head, the headers that may follow it.
    pub exits: Vec<Vec<(Name, Bypass)>>,
    /// Whether it matters what the previous layer did.
    pub reads_previous: bool,
    /// Branches that no packet takes, with the span of all their `if`'s conditions.
    pub dead: Vec<(Finding, Site)>,
    /// Reads of what nothing wrote: the place, and the own register or the previous layer's bits.
    pub unwritten: Vec<(Site, Result<Name, Target>)>,
    /// Decisions on bytes that the packet may lack.
    pub past_end: Vec<Finding>,
}

/// The best that any head does with an arm.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    /// Its `if` is not reached, which is said of the arm around it.
    Unreached,
    NeverHolds,
    Shadowed,
    Taken,
}

/// Keeps the greatest value for each key, in the order that keys first came.
struct Best<K, V, T> {
    places: FxHashMap<K, usize>,
    all: Vec<(K, V, T)>,
}

impl<K: std::hash::Hash + Eq + Copy, V: Ord + Copy, T> Best<K, V, T> {
    fn new() -> Self {
        Self { places: FxHashMap::default(), all: Vec::new() }
    }

    /// `value` is not asked for once `best` has been seen.
    fn add(&mut self, key: K, detail: T, best: V, value: impl FnOnce() -> V) {
        match self.places.entry(key) {
            Entry::Occupied(place) if self.all[*place.get()].1 == best => {}
            Entry::Occupied(place) => {
                let known = &mut self.all[*place.get()].1;
                *known = value().max(*known);
            }
            Entry::Vacant(place) => {
                place.insert(self.all.len());
                self.all.push((key, value(), detail));
            }
        }
    }
}

impl Proof<'_> {
    /// Examines the layer as if any header might arrive, after anything.
    pub fn examine_alone(&mut self) -> Examined {
        self.examine(&vec![Bit::TRUE; self.heads.len()])
    }

    fn may(&mut self, bits: &[Bit]) -> bool {
        let all = self.circuit.all(bits.iter().copied());
        self.may_hold(all)
    }

    /// `arrivals` says of each head when it arrives.
    pub(super) fn examine(&mut self, arrivals: &[Bit]) -> Examined {
        let (mut arms, mut reads, mut decisions) = (Best::new(), Best::new(), Best::new());
        let (heads, mut examined) = (std::mem::take(&mut self.heads), Examined::default());
        for ((run, &arrives), index) in
            heads.iter().zip(arrivals).zip(super::head_indexes(self.layer))
        {
            let sound = !run.cells[0].is_malformed(&mut self.circuit);
            examined.exits.push(self.exits(&run.cells[0], [arrives, sound]));
            for sight in run.sights.iter().filter(|_| arrives != Bit::FALSE) {
                let (site, guard) = (sight.site, self.circuit.and(arrives, sight.guard));
                match sight.what {
                    Seen::Arm { arms: all, holds, taken } => {
                        arms.add(site, all, Fate::Taken, || self.fate(guard, holds, taken));
                    }
                    Seen::Read { name, bits, written } => {
                        examined.reads_previous |= name.is_none();
                        // `None` if it is not reached, else whether it may have been written.
                        reads.add((site, bits, name), (), Some(true), || match written {
                            _ if self.may(&[guard, written]) => Some(true),
                            _ => self.may(&[guard]).then_some(false),
                        });
                    }
                    Seen::Decision { .. } if self.is_spent() => {}
                    Seen::Decision { ref bits } => {
                        let end = self.end_of(bits);
                        if end > self.layer.head(index).size {
                            let past = self.is_shorter(&run.cells[0], end);
                            decisions.add(site, end, true, || {
                                self.may(&[guard, sound, past]) && !self.is_spent()
                            });
                        }
                    }
                }
            }
        }
        self.heads = heads;
        examined
            .dead
            .extend(arms.all.into_iter().filter_map(|(site, fate, all)| dead(site, fate, all)));
        let unwritten = reads.all.into_iter().filter(|(_, written, ())| *written == Some(false));
        let unwritten =
            unwritten.map(|((site, bits, name), ..)| (site, name.map(Name::from).ok_or(bits)));
        examined.unwritten.extend(unwritten);
        let past = decisions.all.into_iter().filter(|(_, past, _)| *past);
        examined.past_end.extend(past.map(|(site, _, end)| past_end(site, end)));
        examined
    }

    fn fate(&mut self, guard: Bit, holds: Bit, taken: Bit) -> Fate {
        match () {
            () if self.may(&[guard, taken]) => Fate::Taken,
            () if self.may(&[guard, holds]) => Fate::Shadowed,
            () if self.may(&[guard]) => Fate::NeverHolds,
            () => Fate::Unreached,
        }
    }

    fn exits(&mut self, effect: &Effect<'_>, [arrives, sound]: [Bit; 2]) -> Vec<(Name, Bypass)> {
        let mut exits = Vec::new();
        for (next, is_next) in effect.next.iter().filter_map(|(next, bit)| Some(((*next)?, bit))) {
            for (bypass, skips) in [(Bypass::None, !effect.skips), (Bypass::Next, effect.skips)] {
                if self.may(&[arrives, sound, is_next, skips, !effect.stops]) {
                    exits.push((next.into(), bypass));
                }
            }
        }
        exits
    }

    /// The offset just past the last packet byte that `bits` depend on.
    fn end_of(&self, bits: &[Bit]) -> Bytes {
        let support = self.circuit.support(bits);
        let read = |byte: &[Bit; 8]| byte.iter().any(|bit| support.binary_search(bit).is_ok());
        let last = self.inputs.bytes(Source::Packet).rfind(|(_, byte)| read(byte));
        last.map_or(Bytes(0), |(at, _)| at + Bytes(1))
    }

    fn is_shorter(&mut self, effect: &Effect<'_>, Bytes(end): Bytes) -> Bit {
        let end = Sum::from(BigInt::from(end));
        effect.length.test(&mut self.circuit, |c, sum| (sum.clone() - end.clone()).is_negative(c))
    }
}

fn dead(site: Site, fate: Fate, arms: &[Arm]) -> Option<(Finding, Site)> {
    let (message, help) = match fate {
        Fate::Taken | Fate::Unreached => return None,
        Fate::NeverHolds => ("no packet reaches this branch", "its condition cannot hold here"),
        Fate::Shadowed => (
            "earlier branches shadow this one",
            "they take every packet that it would; move it up, or remove it",
        ),
    };
    let whole = Site { span: arms.first()?.site.span.to(site.span), ..site };
    Some((Finding::new(Code::DeadBranch, site, message).help(help), whole))
}

fn past_end(site: Site, end: Bytes) -> Finding {
    let message = format!("this decides on byte {} of a layer that may be shorter", end.0 - 1);
    Finding::new(Code::PastEnd, site, message)
        .help("if the packet ends before that byte it reads as 0, and the layer is not `truncated`")
}
