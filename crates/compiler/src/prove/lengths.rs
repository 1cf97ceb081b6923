//! Lengths as sums, one for each way through a cell that gives another.

use p3_logic::{Choice, Sum, Word};
use p3_tables::model::Target;

use super::walk::{State, Walk};
use crate::finding::Site;
use crate::typed::{Action, Atom, Statement, Value};

/// The most ways through a cell that are told apart for a length.
pub(super) const MOST_CASES: usize = p3_tables::limits::ROWS;

pub(super) fn length_reads_own(statements: &[Statement]) -> bool {
    statements.iter().any(|statement| match &statement.action {
        Action::If(arms) => arms.iter().any(|arm| length_reads_own(&arm.body)),
        Action::HeadLength(value) | Action::LayerLength(value) => {
            value.has(&|atom| matches!(atom, Atom::Own(_)))
        }
        _ => false,
    })
}

impl<'a> Walk<'a, '_> {
    /// Works the length out for each way that led here, so that it is the sum that a row has and
    /// not one over chosen bits: no solver shows in time that two long multiplications agree.
    pub(super) fn length<T: Ord + Clone>(
        &mut self,
        value: &Value,
        site: Site,
        state: &State<'a>,
        wrap: fn(Sum) -> T,
    ) -> Option<Choice<T>> {
        let [whole] = self.values([value], site, state)?;
        let whole = whole.sum();
        self.decides(site, &whole);
        let (merged, any) = (Choice::of(state.registers.clone()), Choice::of(Sum::default()));
        let files =
            state.files.as_ref().filter(|_| value.has(&|atom| matches!(atom, Atom::Own(_))));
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

    /// Does `mov` or `set` to each file that the cell may hold by now.
    pub(super) fn write_files(
        &mut self,
        targets: &[Target],
        value: &Value,
        state: &State<'a>,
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
