//! Whether a bit can hold. Most can, and a few guesses show it sooner than a solver would.
//!
//! A guess can only answer yes; a no takes a proof. For `x == 5 && y != 0`, the bits of `x` are set
//! as demanded, and almost any random `y` does the rest. For `x == 5 || x == 6`, some guesses demand
//! the one and some the other.

use rustc_hash::FxHashMap;

use crate::circuit::Gate;
use crate::{Bit, Circuit, Effort, GaveUp};

/// The guesses that follow deeper demands.
const FOLLOWING: u64 = u64::MAX << 16;

/// A xorshift generator, so that every build guesses alike.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0
    }
}

impl Circuit {
    /// Whether some inputs make `bit` hold. Fails if the circuit is full, or the solver is needed
    /// and spends its `effort`.
    pub fn can_hold(&self, bit: Bit, effort: Effort) -> Result<bool, GaveUp> {
        let conjuncts = self.conjuncts(&bit);
        if self.is_full() {
            Err(GaveUp)
        } else if bit == Bit::FALSE {
            Ok(false)
        } else if conjuncts.iter().all(|part| matches!(self.gate(*part), Gate::Input))
            || self.guess(bit)
        {
            Ok(true)
        } else {
            self.satisfy(bit, effort).map(|found| found.is_some())
        }
    }

    /// For the gates of `cone`: the guesses in which each should be 0, and those in which it should
    /// be 1, if `goal` is to hold.
    fn demands(&self, cone: &[Bit], goal: Bit, random: &mut Random) -> FxHashMap<Bit, [u64; 2]> {
        let mut demands = FxHashMap::<Bit, [u64; 2]>::default();
        let demand = |demands: &mut FxHashMap<Bit, [u64; 2]>, bit: Bit, guesses: u64| {
            demands.entry(bit.plain()).or_default()[usize::from(!bit.is_negated())] |= guesses;
        };
        demand(&mut demands, goal, u64::MAX);
        for gate in cone.iter().rev() {
            let Some(&[mut clear, set]) = demands.get(gate) else { continue };
            match self.gate(*gate) {
                Gate::False | Gate::Input => {}
                Gate::All(operands) => {
                    operands.iter().for_each(|&operand| demand(&mut demands, operand, set));
                    // Chance clears a conjunction of inputs. A disjunction needs one of its ways.
                    let is_way =
                        |bit: &&Bit| bit.is_negated() && !matches!(self.gate(**bit), Gate::Input);
                    let mut ways = operands.iter().filter(is_way).peekable();
                    while let Some(&way) = ways.next() {
                        let share =
                            if ways.peek().is_some() { clear & random.next() } else { clear };
                        demand(&mut demands, !way, share);
                        clear &= !share;
                    }
                }
                &Gate::Mux([choose, then, otherwise]) => {
                    let share = random.next();
                    for (side, value, share) in
                        [(choose, then, share), (!choose, otherwise, !share)]
                    {
                        demand(&mut demands, side, (set | clear) & share);
                        demand(&mut demands, value, set & share);
                        demand(&mut demands, !value, clear & share);
                    }
                }
            }
        }
        demands
    }

    /// Whether one of 64 guesses makes `bit` hold. They run at once, one in each bit of a `u64`.
    /// Inputs that `bit` demands outright have that value in all of them. Most guesses also
    /// follow the [demands](Self::demands) that lie deeper.
    fn guess(&self, bit: Bit) -> bool {
        let cone = self.cone(&[bit], |_| false);
        let mut values: FxHashMap<Bit, u64> =
            FxHashMap::with_capacity_and_hasher(cone.len(), Default::default());
        let flip = |bit: Bit| if bit.is_negated() { u64::MAX } else { 0 };
        let (demanded, mut random) = (self.conjuncts(&bit), Random(0x9e37_79b9_7f4a_7c15));
        let deeper = self.demands(&cone, bit, &mut random);
        for gate in cone {
            let of = |bit: &Bit| values[&bit.plain()] ^ flip(*bit);
            let value = match self.gate(gate) {
                Gate::False => 0,
                Gate::Input if demanded.binary_search(&gate).is_ok() => u64::MAX,
                Gate::Input if demanded.binary_search(&!gate).is_ok() => 0,
                Gate::Input => {
                    let [clear, set] =
                        deeper.get(&gate).unwrap_or(&[0; 2]).map(|guesses| guesses & FOLLOWING);
                    // The first guess is all zeros and the second all ones.
                    let free = random.next() & !1 | 2;
                    free & !(clear ^ set) | set & !clear
                }
                Gate::All(operands) => operands.iter().fold(u64::MAX, |all, bit| all & of(bit)),
                Gate::Mux([choose, then, otherwise]) => {
                    of(choose) & of(then) | !of(choose) & of(otherwise)
                }
            };
            values.insert(gate, value);
        }
        values[&bit.plain()] != flip(bit)
    }
}
