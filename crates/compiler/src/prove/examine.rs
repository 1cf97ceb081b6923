//! Finds what no packet does in a layer, for warnings, and which headers can follow it.
//!
//! The walk over the statements noted each branch, read and decision with the condition for
//! reaching it. Here the solver is asked whether those conditions can hold. A dead branch or an
//! unwritten register is reported only on a proof that covers every head, so giving up can lose
//! such a warning but not invent one.
//!
//! In `if (x < 8) … elseif (x == 3) … endif`, the second condition can hold but is never the first
//! to, so its branch is reported as shadowed.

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
    /// Reads of registers that no path has written.
    pub unwritten: Vec<(Site, ReadRegister)>,
    /// Decisions on bytes that the packet may lack.
    pub past_end: Vec<Finding>,
}

/// A register that a statement reads.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ReadRegister {
    /// One of the cell's own.
    Own(Name),
    /// These bits of the previous layer's register files, whose names this layer does not keep.
    Previous(Target),
}

/// What is known of one read of a register. Of several heads, the greatest counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ReadFate {
    /// No packet reaches the read.
    Unreached,
    NeverWritten,
    MayBeWritten,
}

/// How far packets get with an arm of an `if`. Of several heads, the greatest counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ArmFate {
    /// Its `if` is not reached. The arm around that `if` gets the warning.
    Unreached,
    NeverHolds,
    Shadowed,
    Taken,
}

/// Keeps the greatest value for each key, in the order that keys first came.
struct Greatest<K, V, T> {
    places: FxHashMap<K, usize>,
    all: Vec<(K, V, T)>,
}

impl<K: std::hash::Hash + Eq + Copy, V: Ord + Copy, T> Greatest<K, V, T> {
    fn new() -> Self {
        Self { places: FxHashMap::default(), all: Vec::new() }
    }

    /// Raises the value for `key` to `value()`, which is not called once the key has reached
    /// `best`, the greatest possible. The first `detail` given for a key is kept.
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

    /// False only if it is proved that `bits` cannot all hold at once.
    fn may(&mut self, bits: &[Bit]) -> bool {
        let all = self.circuit.all(bits.iter().copied());
        self.may_hold(all)
    }

    /// Judges all that the walk noted. `arrivals` has, for each head, the condition that it
    /// arrives.
    pub(super) fn examine(&mut self, arrivals: &[Bit]) -> Examined {
        let (mut arms, mut reads, mut decisions) =
            (Greatest::new(), Greatest::new(), Greatest::new());
        let (heads, mut examined) = (std::mem::take(&mut self.heads), Examined::default());
        for ((run, &arrives), index) in
            heads.iter().zip(arrivals).zip(super::head_indexes(self.layer))
        {
            let sound = run.cells[0].is_sound(&mut self.circuit);
            examined.exits.push(self.exits(&run.cells[0], [arrives, sound]));
            if arrives == Bit::FALSE {
                continue;
            }
            for observation in &run.observations {
                let (site, guard) =
                    (observation.site, self.circuit.and(arrives, observation.guard));
                match observation.what {
                    Seen::Arm { arms: all, holds, taken } => {
                        arms.add(site, all, ArmFate::Taken, || self.fate(guard, holds, taken));
                    }
                    Seen::Read { name, bits, written } => {
                        examined.reads_previous |= name.is_none();
                        reads.add((site, bits, name), (), ReadFate::MayBeWritten, || {
                            self.read_fate(guard, written)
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
        let unwritten =
            reads.all.into_iter().filter(|(_, written, ())| *written == ReadFate::NeverWritten);
        let unwritten = unwritten.map(|((site, bits, name), ..)| {
            (site, name.map_or(ReadRegister::Previous(bits), |name| ReadRegister::Own(name.into())))
        });
        examined.unwritten.extend(unwritten);
        let past = decisions.all.into_iter().filter(|(_, past, _)| *past);
        examined.past_end.extend(past.map(|(site, _, end)| past_end(site, end)));
        examined
    }

    /// Judges an arm whose `if` is reached under `guard`. `holds` is its condition, and `taken`
    /// says that it is the first to hold.
    fn fate(&mut self, guard: Bit, holds: Bit, taken: Bit) -> ArmFate {
        if self.may(&[guard, taken]) {
            ArmFate::Taken
        } else if self.may(&[guard, holds]) {
            ArmFate::Shadowed
        } else if self.may(&[guard]) {
            ArmFate::NeverHolds
        } else {
            ArmFate::Unreached
        }
    }

    /// Judges a read that is reached under `guard`, of a register that has a value if `written`.
    fn read_fate(&mut self, guard: Bit, written: Bit) -> ReadFate {
        if self.may(&[guard, written]) {
            ReadFate::MayBeWritten
        } else if self.may(&[guard]) {
            ReadFate::NeverWritten
        } else {
            ReadFate::Unreached
        }
    }

    /// Each next header, with its bypass, that cell A may name for a head that `arrives` and is
    /// `sound`, that is, neither malformed nor rejected.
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

    /// The condition that the layer's length is below `end`.
    fn is_shorter(&mut self, effect: &Effect<'_>, Bytes(end): Bytes) -> Bit {
        let end = Sum::from(BigInt::from(end));
        effect.length.test(&mut self.circuit, |c, sum| (sum.clone() - end.clone()).is_negative(c))
    }
}

/// The warning for the arm at `site`, if it needs one, and the span from the first of `arms` to it.
fn dead(site: Site, fate: ArmFate, arms: &[Arm]) -> Option<(Finding, Site)> {
    let (message, help) = match fate {
        ArmFate::Taken | ArmFate::Unreached => return None,
        ArmFate::NeverHolds => ("no packet reaches this branch", "its condition cannot hold here"),
        ArmFate::Shadowed => (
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
