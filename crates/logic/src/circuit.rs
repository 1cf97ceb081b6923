//! Boolean circuits in which each gate is made once.
//!
//! There are two kinds of gate, a conjunction and a multiplexer, and negation is a flag on a
//! [`Bit`]. Operands are put in a standard order and looked up before a gate is made. So `and(a,
//! and(b, c))` and `and(c, and(b, a))` are the same `Bit`, and `and(a, !a)` is [`Bit::FALSE`].
//!
//! Equal bits always mean the same; different bits may too, which takes a solver to show. A circuit
//! that outgrows its limit returns meaningless bits, and the solver then gives up on it.

use std::cell::Cell;
use std::ops::Not;
use std::rc::Rc;

use rustc_hash::FxHashMap;

/// A gate's output, or its opposite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bit(u32);

impl Bit {
    /// Never.
    pub const FALSE: Self = Self(0);
    /// Always.
    pub const TRUE: Self = Self(1);

    pub(crate) fn is_negated(self) -> bool {
        self.0 & 1 == 1
    }

    /// The gate's own output.
    pub(crate) fn plain(self) -> Self {
        Self(self.0 & !1)
    }

    /// What holds when this bit has `value`.
    pub fn is(self, value: bool) -> Self {
        Self(self.0 ^ u32::from(!value))
    }
}

impl From<bool> for Bit {
    fn from(value: bool) -> Self {
        Self(value.into())
    }
}

impl Not for Bit {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

#[derive(Debug)]
pub(crate) enum Gate {
    False,
    Input,
    /// Two operands or more, sorted.
    All(Rc<[Bit]>),
    /// If the first, the second; else the third.
    Mux([Bit; 3]),
}

impl Gate {
    pub fn operands(&self) -> &[Bit] {
        match self {
            Self::False | Self::Input => &[],
            Self::All(operands) => operands,
            Self::Mux(operands) => operands,
        }
    }
}

/// See [`Circuit::shape`].
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Shape(Vec<u32>);

/// A growing set of gates. A gate's operands are older than it.
#[derive(Debug)]
pub struct Circuit {
    gates: Vec<Gate>,
    alls: FxHashMap<Rc<[Bit]>, Bit>,
    muxes: FxHashMap<[Bit; 3], Bit>,
    /// Roughly the bytes in use.
    size: usize,
    scratch: Vec<Bit>,
    looked_at: Cell<usize>,
}

impl Default for Circuit {
    fn default() -> Self {
        let (alls, muxes, looked_at) = Default::default();
        Self { gates: vec![Gate::False], alls, muxes, size: 0, scratch: Vec::new(), looked_at }
    }
}

impl Circuit {
    /// Past this size a circuit takes no more gates, and every question about it is given up.
    const MOST_BYTES: usize = 256 << 20;
    /// A wider conjunction is not copied into those that use it.
    const FLATTENED: usize = 256;

    pub(crate) fn gate(&self, bit: Bit) -> &Gate {
        &self.gates[bit.0 as usize >> 1]
    }

    /// Whether it has outgrown its limit, so that its bits mean nothing.
    pub fn is_full(&self) -> bool {
        self.size > Self::MOST_BYTES
    }

    /// Whether there is room for this many more gates. If not, the circuit is full.
    pub(crate) fn has_room(&mut self, gates: usize) -> bool {
        if gates.saturating_mul(64) > Self::MOST_BYTES {
            self.size = Self::MOST_BYTES + 1;
        }
        !self.is_full()
    }

    fn push(&mut self, gate: Gate) -> Bit {
        p3_budget::checkpoint();
        self.size += 64 + 4 * gate.operands().len();
        self.gates.push(gate);
        Bit(2 * (self.gates.len() as u32 - 1))
    }

    /// A bit that may be anything.
    pub fn input(&mut self) -> Bit {
        if self.is_full() { Bit::FALSE } else { self.push(Gate::Input) }
    }

    /// The bits that must all hold for `bit` to: its operands, or itself.
    pub fn conjuncts<'a>(&'a self, bit: &'a Bit) -> &'a [Bit] {
        match self.gate(*bit) {
            Gate::All(operands) if !bit.is_negated() => operands,
            _ if *bit == Bit::TRUE => &[],
            _ => std::slice::from_ref(bit),
        }
    }

    /// The conjunction of `bits`. One that is itself a conjunction of at most `flatten` operands is
    /// replaced by those operands.
    pub(crate) fn gather(&mut self, bits: impl IntoIterator<Item = Bit>, flatten: usize) -> Bit {
        p3_budget::checkpoint();
        let mut operands = std::mem::take(&mut self.scratch);
        operands.clear();
        for bit in bits {
            match self.conjuncts(&bit) {
                inner if inner.len() <= flatten => operands.extend_from_slice(inner),
                _ => operands.push(bit),
            }
        }
        operands.sort_unstable();
        operands.dedup();
        let all = match operands[..] {
            [] => Bit::TRUE,
            [Bit::FALSE, ..] => Bit::FALSE,
            [only] => only,
            _ if operands.windows(2).any(|pair| pair[0] == !pair[1]) => Bit::FALSE,
            _ if self.is_full() => Bit::FALSE,
            _ => self.alls.get(&operands[..]).copied().unwrap_or_else(|| {
                let operands: Rc<[Bit]> = operands[..].into();
                let all = self.push(Gate::All(operands.clone()));
                self.alls.insert(operands, all);
                all
            }),
        };
        self.scratch = operands;
        all
    }

    /// Whether all of `bits` hold.
    pub fn all(&mut self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        self.gather(bits, Self::FLATTENED)
    }

    /// Whether any of `bits` holds.
    pub fn any(&mut self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        !self.all(bits.into_iter().map(Bit::not))
    }

    /// Both.
    pub fn and(&mut self, a: Bit, b: Bit) -> Bit {
        match (a, b) {
            (Bit::TRUE, other) | (other, Bit::TRUE) => other,
            (Bit::FALSE, _) | (_, Bit::FALSE) => Bit::FALSE,
            // Once a conjunction is opened, its opposite is not known for what it is.
            _ if a == !b => Bit::FALSE,
            _ => self.all([a, b]),
        }
    }

    /// Either.
    pub fn or(&mut self, a: Bit, b: Bit) -> Bit {
        !self.and(!a, !b)
    }

    /// One and not the other.
    pub fn xor(&mut self, a: Bit, b: Bit) -> Bit {
        let (low, high) = (a.min(b), a.max(b));
        self.mux(low, !high, high)
    }

    /// `then` if `choose` holds, else `otherwise`.
    pub fn mux(&mut self, choose: Bit, then: Bit, otherwise: Bit) -> Bit {
        match (choose, then, otherwise) {
            (Bit::TRUE, ..) => then,
            (Bit::FALSE, ..) => otherwise,
            _ if then == otherwise => then,
            _ if then == Bit::TRUE || then == choose => self.or(choose, otherwise),
            _ if then == Bit::FALSE || then == !choose => self.and(!choose, otherwise),
            _ if otherwise == Bit::TRUE || otherwise == !choose => self.or(!choose, then),
            _ if otherwise == Bit::FALSE || otherwise == choose => self.and(choose, then),
            _ if choose.is_negated() => self.mux(!choose, otherwise, then),
            _ if then.is_negated() => !self.mux(choose, !then, !otherwise),
            _ if self.is_full() => Bit::FALSE,
            _ => {
                let operands = [choose, then, otherwise];
                self.muxes.get(&operands).copied().unwrap_or_else(|| {
                    let mux = self.push(Gate::Mux(operands));
                    self.muxes.insert(operands, mux);
                    mux
                })
            }
        }
    }

    /// The gates that `roots` depend on, each after its operands. The search does not enter a gate
    /// for which `known` is true.
    pub(crate) fn cone(&self, roots: &[Bit], known: impl Fn(Bit) -> bool) -> Vec<Bit> {
        let (mut seen, mut open) = (rustc_hash::FxHashSet::default(), roots.to_vec());
        let mut cone = Vec::new();
        while let Some(bit) = open.pop().map(Bit::plain) {
            p3_budget::checkpoint();
            if !known(bit) && seen.insert(bit) {
                cone.push(bit);
                open.extend_from_slice(self.gate(bit).operands());
            }
        }
        self.looked_at.update(|gates| gates + cone.len());
        cone.sort_unstable();
        cone
    }

    /// The gates that questions have looked at so far: a measure of work that no clock sways.
    pub fn looked_at(&self) -> usize {
        self.looked_at.get()
    }

    /// How `bit` is made, with its gates and inputs numbered afresh. Two bits of one shape differ
    /// only in which inputs they read, so either both can hold or neither.
    pub fn shape(&self, bit: Bit) -> Shape {
        let cone = self.cone(&[bit], |_| false);
        let number =
            |bit: &Bit| 2 * cone.partition_point(|gate| *gate < bit.plain()) as u32 + bit.0 % 2;
        let mut shape = vec![number(&bit)];
        for gate in cone.iter().map(|gate| self.gate(*gate)) {
            shape.push(match gate {
                Gate::False => 0,
                Gate::Input => 1,
                Gate::Mux(_) => 2,
                Gate::All(operands) => 3 + operands.len() as u32,
            });
            shape.extend(gate.operands().iter().map(number));
        }
        Shape(shape)
    }

    /// As [`shape`](Self::shape), for bits that are numbered in the order given, and for `facts` about them,
    /// whose order makes no difference. What can be said of the bits is the same for any two of one shape.
    pub fn shape_given(&self, bits: &[Bit], facts: &[Bit]) -> Shape {
        let mut numbers: FxHashMap<Bit, u32> = [(Bit::FALSE, 0)].into_iter().collect();
        let mut shape = Vec::new();
        let mut number = |root: &Bit, shape: &mut Vec<u32>| {
            for bit in self.cone(&[*root], |bit| numbers.contains_key(&bit)) {
                let (gate, start) = (self.gate(bit), shape.len() + 1);
                shape.push(if matches!(gate, Gate::Mux(_)) {
                    1
                } else {
                    gate.operands().len() as u32
                });
                shape.extend(
                    gate.operands()
                        .iter()
                        .map(|operand| 2 * numbers[&operand.plain()] + operand.0 % 2),
                );
                if matches!(gate, Gate::All(_)) {
                    shape[start..].sort_unstable();
                }
                numbers.insert(bit, numbers.len() as u32);
            }
            2 * numbers[&root.plain()] + root.0 % 2
        };
        let named: Vec<u32> = bits.iter().map(|bit| number(bit, &mut shape)).collect();
        let mut held: Vec<u32> = facts.iter().map(|fact| number(fact, &mut shape)).collect();
        held.sort_unstable();
        Shape([&[named.len() as u32, held.len() as u32], &named[..], &held, &shape].concat())
    }

    /// Whether `bit` is made by a gate, and is not a constant or an input.
    pub fn is_computed(&self, bit: Bit) -> bool {
        !self.gate(bit).operands().is_empty()
    }

    /// The inputs that `bits` are made of.
    pub fn support(&self, bits: &[Bit]) -> Vec<Bit> {
        let mut cone = self.cone(bits, |_| false);
        cone.retain(|bit| matches!(self.gate(*bit), Gate::Input));
        cone
    }
}
