//! Keeps a length as a choice among plain sums, one for each way through the cell.
//!
//! A table row has one sum for its length. The proof is quick only if the typed tree gives that
//! very sum, since a solver is slow to show that two multipliers agree. Past [`MOST_CASES`] ways
//! the length is one sum over merged bits, which means the same and is only harder to prove.
//!
//! If an `if` moves either `h.a` or `h.b` to `r`, then `length = r * 4` is kept as "`4 * h.a` or `4
//! * h.b`", not as four times a multiplexer's output.

use p3_logic::{Choice, Sum, Word};
use p3_tables::model::Target;

use super::walk::{CircuitCell, Walk};
use crate::finding::Site;
use crate::typed::{Action, Atom, Statement, Value};

/// The most ways through a cell that are told apart for a length.
pub(super) const MOST_CASES: usize = p3_tables::limits::ROWS;

/// Whether any `length` or `end` among `statements` reads one of the cell's own registers.
pub(super) fn length_reads_own(statements: &[Statement]) -> bool {
    statements.iter().any(|statement| match &statement.action {
        Action::If(arms) => arms.iter().any(|arm| length_reads_own(&arm.body)),
        Action::HeadLength(value) | Action::LayerLength(value) | Action::End(value) => {
            value.has(&|atom| matches!(atom, Atom::Own(_)))
        }
        _ => false,
    })
}

impl<'a> Walk<'a, '_> {
    /// Evaluates the length `value` once for each register file and head length that the cell may
    /// have by now, and passes each sum through `wrap`. `None` if it names an absent instance.
    pub(super) fn length<T: Ord + Clone>(
        &mut self,
        value: &Value,
        site: Site,
        state: &CircuitCell<'a>,
        wrap: fn(Sum) -> T,
    ) -> Option<Choice<T>> {
        let [whole] = self.values([value], site, state)?;
        let whole = whole.sum();
        self.decides(site, &whole);
        let (merged, any) = (Choice::of(state.registers.clone()), Choice::of(Sum::default()));
        let files = if value.has(&|atom| matches!(atom, Atom::Own(_))) {
            state.files.as_ref()
        } else {
            None
        };
        let heads = if value.has(&|atom| matches!(atom, Atom::Length(_))) {
            &state.head_length
        } else {
            &any
        };
        let (files, mut cases) = (files.unwrap_or(&merged), Vec::new());
        if files.iter().len() * heads.iter().len() > MOST_CASES {
            return Some(Choice::of(wrap(whole)));
        }
        for ((file, here), (head, there)) in
            files.iter().flat_map(|file| heads.iter().map(move |head| (file, head)))
        {
            let mut state = state.clone();
            (state.registers, state.head_length) = (file.clone(), Choice::of(head.clone()));
            cases.push((self.circuit.and(here, there), wrap(self.value(value, &state)?.sum())));
        }
        Some(Choice::of_cases(self.circuit, cases))
    }

    /// Applies a `mov` or `set` to each register file that the cell may hold by now. `None` if the
    /// files are not being kept apart.
    pub(super) fn write_files(
        &mut self,
        targets: &[Target],
        value: &Value,
        state: &CircuitCell<'a>,
    ) -> Option<Choice<Word>> {
        let mut cases = Vec::new();
        for (file, case) in state.files.as_ref()?.iter() {
            let mut one = state.clone();
            one.registers.clone_from(file);
            let number = self.value(value, &one)?;
            self.write_all(&mut one, targets, number);
            cases.push((case, one.registers));
        }
        Some(Choice::of_cases(self.circuit, cases))
    }
}
