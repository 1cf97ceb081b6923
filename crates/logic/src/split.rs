//! Looks for inputs that make a bit hold, in a circuit too large to hand to the solver whole.
//!
//! On a table the solver meets a conflict for each row, and passes over all the rows for each
//! conflict. Fixing an input that tells rows apart leaves two tables of half the size, and so half
//! the work; it pays until they are small.
//!
//! The goal can hold exactly if it can in one of the halves, so the choice of input affects only
//! the time. With a row for each value of a 12-bit key, fixing one bit of the key leaves 2048 rows
//! in each.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::circuit::Gate;
use crate::{Bit, Circuit, Effort, GaveUp, Solver};

/// A cone of fewer operands goes to the solver as it is.
const SMALL: usize = 2000;

/// The inputs that are set; the others are clear.
#[derive(Debug, Default)]
pub struct Assignment(FxHashSet<Bit>);

impl Assignment {
    /// The value of up to 64 inputs, the least significant first.
    pub fn number(&self, inputs: &[Bit]) -> u64 {
        inputs.iter().rev().fold(0, |sum, input| sum << 1 | u64::from(self.0.contains(input)))
    }
}

/// A cone with some inputs fixed, as a circuit of its own.
struct Part {
    circuit: Circuit,
    goal: Bit,
    /// Each free input, and what it was in the whole.
    inputs: Vec<(Bit, Bit)>,
}

impl Circuit {
    /// Inputs that make `goal` hold, or `None` if there are none. Fails if the circuit is full, or
    /// any one part takes more than `effort`.
    pub fn satisfy(&self, goal: Bit, effort: Effort) -> Result<Option<Assignment>, GaveUp> {
        if goal == Bit::FALSE && !self.is_full() {
            return Ok(None);
        }
        let cone = self.cone(&[goal], |_| false);
        let Some((input, parts)) = self.halves(&cone, goal) else {
            let mut solver = Solver::new(effort);
            let found = solver.solve(self, &[goal])?;
            let set = |bit: &Bit| matches!(self.gate(*bit), Gate::Input) && solver.holds(*bit);
            return Ok(found.then(|| Assignment(cone.into_iter().filter(set).collect())));
        };
        for (part, value) in parts.into_iter().zip([false, true]) {
            if let Some(Assignment(set)) = part.circuit.satisfy(part.goal, effort)? {
                let set = part.inputs.into_iter().filter(|(own, _)| set.contains(own));
                return Ok(Some(Assignment(
                    set.map(|(_, whole)| whole).chain(value.then_some(input)).collect(),
                )));
            }
        }
        Ok(None)
    }

    /// The size of `cone`, in operands.
    fn weight(&self, cone: &[Bit]) -> usize {
        cone.iter().map(|bit| self.gate(*bit).operands().len()).sum()
    }

    /// Picks the input that conjunctions most demand both ways, and returns it with copies of
    /// `cone` in which it is clear and set. Work is taken to grow as the square of the size; `None`
    /// if the cone is small or the halves would not save a tenth of it.
    fn halves(&self, cone: &[Bit], goal: Bit) -> Option<(Bit, [Part; 2])> {
        let whole = self.weight(cone);
        if whole < SMALL || self.is_full() {
            return None;
        }
        let mut demands: FxHashMap<Bit, [usize; 2]> = FxHashMap::default();
        for conjuncts in cone.iter().map(|gate| self.conjuncts(gate)) {
            for bit in conjuncts.iter().filter(|bit| matches!(self.gate(**bit), Gate::Input)) {
                demands.entry(bit.plain()).or_default()[usize::from(bit.is_negated())] +=
                    conjuncts.len();
            }
        }
        let (input, _) =
            demands.into_iter().max_by_key(|&(input, [set, clear])| (set * clear, input))?;
        let parts =
            [false, true].map(|value| self.copy(cone, goal, |bit| (bit == input).then_some(value)));
        let work =
            |part: &Part| part.circuit.weight(&part.circuit.cone(&[part.goal], |_| false)).pow(2);
        (10 * parts.iter().map(work).sum::<usize>() < 9 * whole.pow(2)).then_some((input, parts))
    }

    /// Rebuilds `cone` in a new circuit, with constants for the inputs to which `fixed` gives a
    /// value.
    fn copy(&self, cone: &[Bit], goal: Bit, fixed: impl Fn(Bit) -> Option<bool>) -> Part {
        let (mut circuit, mut inputs) = (Self::default(), Vec::new());
        let mut copies: FxHashMap<Bit, Bit> = FxHashMap::default();
        copies.reserve(cone.len());
        for &bit in cone {
            let of = |bit: &Bit| copies[&bit.plain()].is(!bit.is_negated());
            let copy = match self.gate(bit) {
                Gate::False => Bit::FALSE,
                Gate::Input => fixed(bit).map(Bit::from).unwrap_or_else(|| {
                    inputs.push((circuit.input(), bit));
                    inputs[inputs.len() - 1].0
                }),
                Gate::All(operands) => circuit.all(operands.iter().map(of)),
                Gate::Mux([choose, then, otherwise]) => {
                    circuit.mux(of(choose), of(then), of(otherwise))
                }
            };
            copies.insert(bit, copy);
        }
        Part { circuit, goal: copies[&goal.plain()].is(!goal.is_negated()), inputs }
    }
}
