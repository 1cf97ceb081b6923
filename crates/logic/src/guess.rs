//! Whether a bit can hold. Most can, and a few guesses show it sooner than a solver would.
//!
//! A guess can only answer yes; a no takes a proof. For `x == 5 && y != 0`, the bits of `x` are set
//! as demanded, and almost any random `y` does the rest.

use rustc_hash::FxHashMap;

use crate::circuit::Gate;
use crate::{Bit, Circuit, Effort, GaveUp};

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

    /// Whether one of 64 guesses makes `bit` hold. They run at once, one in each bit of a `u64`.
    /// Inputs that `bit` demands outright have that value in all of them.
    fn guess(&self, bit: Bit) -> bool {
        let cone = self.cone(&[bit], |_| false);
        let mut values: FxHashMap<Bit, u64> =
            FxHashMap::with_capacity_and_hasher(cone.len(), Default::default());
        let flip = |bit: Bit| if bit.is_negated() { u64::MAX } else { 0 };
        let (demanded, mut random) = (self.conjuncts(&bit), 0x9e37_79b9_7f4a_7c15_u64);
        for gate in cone {
            let of = |bit: &Bit| values[&bit.plain()] ^ flip(*bit);
            let value = match self.gate(gate) {
                Gate::False => 0,
                Gate::Input if demanded.binary_search(&gate).is_ok() => u64::MAX,
                Gate::Input if demanded.binary_search(&!gate).is_ok() => 0,
                Gate::Input => {
                    random ^= random << 13;
                    random ^= random >> 7;
                    random ^= random << 17;
                    // The first guess is all zeros and the second all ones.
                    random & !1 | 2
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
