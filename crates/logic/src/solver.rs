//! A SAT solver that takes a circuit's gates as questions come to need them.
//!
//! Each gate gets a variable, and clauses that tie it to its operands: `out = a && b` is `!out ||
//! a`, `!out || b` and `out || !a || !b`. These rule out no inputs, and a question's bits are only
//! assumed, so one question does not restrict the next. Only [`Solver::require_any`] does.

use std::time::Instant;

use batsat::{Callbacks, ClauseKind, Lit, SolverInterface, lbool};
use rustc_hash::FxHashMap;

use crate::circuit::Gate;
use crate::{Bit, Circuit};

/// How hard to try.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// For each question. Unlike time, it gives the same outcome on every machine.
    pub conflicts: u64,
    /// For all questions.
    pub deadline: Option<Instant>,
}

impl Effort {
    /// No deadline.
    pub const fn conflicts(conflicts: u64) -> Self {
        Self { conflicts, deadline: None }
    }

    /// Fails once the deadline has passed.
    pub fn in_time(&self) -> Result<(), GaveUp> {
        if self.deadline.is_some_and(|at| Instant::now() >= at) { Err(GaveUp) } else { Ok(()) }
    }
}

/// The effort was spent, or the circuit outgrew its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the question is too hard")]
pub struct GaveUp;

/// Stops the search when the effort is spent. Each learnt clause counts as a conflict.
struct EffortWatch {
    effort: Effort,
    conflicts: u64,
    late: bool,
}

impl Callbacks for EffortWatch {
    fn on_start(&mut self) {
        self.conflicts = 0;
    }

    fn on_new_clause(&mut self, _: &[Lit], kind: ClauseKind) {
        if matches!(kind, ClauseKind::Learnt) {
            self.conflicts += 1;
            self.late = self.effort.in_time().is_err();
        }
    }

    fn stop(&self) -> bool {
        p3_budget::checkpoint();
        self.late || self.conflicts > self.effort.conflicts
    }
}

/// Answers questions about one circuit, and keeps what it learns for the next.
pub struct Solver {
    sat: batsat::Solver<EffortWatch>,
    literals: FxHashMap<Bit, Lit>,
    /// The last assignment found, which outlasts questions that had none.
    model: Vec<lbool>,
    clause: Vec<Lit>,
}

impl Solver {
    /// A solver that knows no gates yet.
    pub fn new(effort: Effort) -> Self {
        let watch = EffortWatch { effort, conflicts: 0, late: false };
        let sat = batsat::Solver::new(batsat::SolverOpts::default(), watch);
        Self { sat, literals: FxHashMap::default(), model: Vec::new(), clause: Vec::new() }
    }

    /// The effort for the questions to come.
    pub fn effort(&mut self) -> &mut Effort {
        &mut self.sat.cb_mut().effort
    }

    fn literal(&self, bit: Bit) -> Lit {
        self.literals[&bit.plain()] ^ bit.is_negated()
    }

    fn add(&mut self, bits: impl IntoIterator<Item = Bit>) {
        let mut clause = std::mem::take(&mut self.clause);
        clause.clear();
        clause.extend(bits.into_iter().map(|bit| self.literal(bit)));
        self.sat.add_clause_reuse(&mut clause);
        self.clause = clause;
    }

    /// Makes later assignments give values to `bits`.
    pub fn include(&mut self, circuit: &Circuit, bits: &[Bit]) {
        for out in circuit.cone(bits, |bit| self.literals.contains_key(&bit)) {
            p3_budget::checkpoint();
            self.literals.insert(out, Lit::new(self.sat.new_var_default(), true));
            match *circuit.gate(out) {
                Gate::Input => {}
                Gate::False => self.add([!out]),
                Gate::All(ref operands) => {
                    operands.iter().for_each(|&operand| self.add([!out, operand]));
                    self.add(operands.iter().map(|&operand| !operand).chain([out]));
                }
                Gate::Mux([choose, then, otherwise]) => {
                    for (side, value) in [(choose, then), (!choose, otherwise)] {
                        self.add([!side, !value, out]);
                        self.add([!side, value, !out]);
                    }
                    if then != !otherwise {
                        self.add([!then, !otherwise, out]);
                        self.add([then, otherwise, !out]);
                    }
                }
            }
        }
    }

    /// From now on, one of `bits` holds.
    pub fn require_any(&mut self, circuit: &Circuit, bits: &[Bit]) {
        self.include(circuit, bits);
        self.add(bits.iter().copied());
    }

    /// Whether all of `bits` can hold at once. If so, [`value`](Self::value) reads the assignment.
    /// Fails if the effort is spent or the circuit is full.
    pub fn solve(&mut self, circuit: &Circuit, bits: &[Bit]) -> Result<bool, GaveUp> {
        self.effort().in_time()?;
        if circuit.is_full() {
            return Err(GaveUp);
        }
        self.include(circuit, bits);
        let assumed: Vec<Lit> = bits.iter().map(|&bit| self.literal(bit)).collect();
        match self.sat.solve_limited(&assumed) {
            answer if answer == lbool::TRUE => {
                self.sat.get_model().clone_into(&mut self.model);
                Ok(true)
            }
            answer if answer == lbool::FALSE => Ok(false),
            _ => Err(GaveUp),
        }
    }

    /// After [`solve`](Self::solve) has returned false: whether its proof used `bit`, which must be
    /// one of the bits that it was given.
    pub fn is_blamed(&self, bit: Bit) -> bool {
        self.sat.unsat_core_contains_var(self.literal(bit).var())
    }

    /// The value of `bit` in the last assignment. `None` if nothing asked depended on it.
    pub fn value(&self, bit: Bit) -> Option<bool> {
        if bit.plain() == Bit::FALSE {
            return Some(bit == Bit::TRUE);
        }
        let variable = self.literals.get(&bit.plain())?.var();
        Some((*self.model.get(variable.idx() as usize)? == lbool::TRUE) != bit.is_negated())
    }

    /// Whether `bit` is known to hold in the last assignment.
    pub fn holds(&self, bit: Bit) -> bool {
        self.value(bit) == Some(true)
    }

    /// The low 64 bits of `word` in the last assignment.
    pub fn number(&self, word: &[Bit]) -> u64 {
        word.iter().rev().fold(0, |sum, &bit| sum << 1 | u64::from(self.holds(bit)))
    }
}
