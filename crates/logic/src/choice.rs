//! Values that depend on which of some exclusive cases holds.
//!
//! Cases that agree with the default leave no trace, and the rest are gathered by value. So the
//! result has one form however the cases are cut up and ordered.
//!
//! The caller must see to it that no two cases hold at once. Then "1 if `a`, 1 if `b`, else 0" and
//! "1 if `b`, 0 if `c`, 1 if `a`, else 0" are the very same gate, `a` or `b`.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::{Bit, Circuit, Word};

impl Circuit {
    /// Of `(case, value)` pairs, the value whose case holds, or `default` if none does.
    pub fn select(&mut self, cases: impl IntoIterator<Item = (Bit, Bit)>, default: Bit) -> Bit {
        let telling = |&(case, value): &(Bit, Bit)| case != Bit::FALSE && value != default;
        let mut cases: Vec<_> = cases.into_iter().filter(telling).collect();
        cases.sort_unstable_by_key(|&(_, value)| value);
        cases.chunk_by(|a, b| a.1 == b.1).fold(default, |otherwise, alike| {
            let none = self.gather(alike.iter().map(|&(case, _)| !case), usize::MAX);
            self.mux(none, otherwise, alike[0].1)
        })
    }

    /// [`select`](Self::select) for each bit of words as wide as `default`.
    pub fn select_word(&mut self, cases: &[(Bit, &[Bit])], default: &[Bit]) -> Word {
        let mut word = Word::with_capacity(default.len());
        for (place, &bit) in default.iter().enumerate() {
            let repeats = |word: &[Bit]| word[place] == word[place - 1];
            let selected = match word.last() {
                Some(&last) if repeats(default) && cases.iter().all(|case| repeats(case.1)) => last,
                _ => self.select(cases.iter().map(|(case, word)| (*case, word[place])), bit),
            };
            word.push(selected);
        }
        word
    }
}

/// One of several values, each with the bit that says it is the one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice<T>(Rc<BTreeMap<T, Bit>>);

impl<T: Ord + Clone> Choice<T> {
    /// Always `value`.
    pub fn of(value: T) -> Self {
        Self(Rc::new([(value, Bit::TRUE)].into()))
    }

    /// From `(case, value)` pairs, of whose cases exactly one holds.
    pub fn of_cases(circuit: &mut Circuit, cases: impl IntoIterator<Item = (Bit, T)>) -> Self {
        let mut values: BTreeMap<T, Vec<Bit>> = BTreeMap::new();
        for (case, value) in cases.into_iter().filter(|(case, _)| *case != Bit::FALSE) {
            values.entry(value).or_default().push(case);
        }
        let only = values.len() == 1;
        let each = values
            .into_iter()
            .map(|(value, cases)| (value, if only { Bit::TRUE } else { circuit.any(cases) }));
        Self(Rc::new(each.collect()))
    }

    /// The values that it may have.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&T, Bit)> {
        self.0.iter().map(|(value, bit)| (value, *bit))
    }

    /// Whether it is `value`.
    pub fn is(&self, value: &T) -> Bit {
        self.0.get(value).copied().unwrap_or(Bit::FALSE)
    }

    /// The choice of the case that holds, or `default` if none does.
    pub fn select(circuit: &mut Circuit, cases: &[(Bit, &Self)], default: &Self) -> Self {
        let mut cases = cases.to_vec();
        cases.retain(|(_, choice)| !Rc::ptr_eq(&choice.0, &default.0));
        if cases.is_empty() {
            return default.clone();
        }
        let mut values: BTreeMap<&T, Vec<(Bit, Bit)>> = BTreeMap::new();
        for (case, choice) in &cases {
            for (value, bit) in choice.iter().filter(|(value, _)| !default.0.contains_key(value)) {
                values.entry(value).or_default().push((*case, bit));
            }
        }
        for value in default.0.keys() {
            values.insert(value, cases.iter().map(|(case, of)| (*case, of.is(value))).collect());
        }
        let selected = values.into_iter().filter_map(|(value, cases)| {
            let bit = circuit.select(cases, default.is(value));
            (bit != Bit::FALSE).then(|| (value.clone(), bit))
        });
        Self(Rc::new(selected.collect()))
    }

    /// Whether the two have different values.
    pub fn differs(&self, circuit: &mut Circuit, other: &Self) -> Bit {
        let lone = self.iter().map(|(value, bit)| circuit.xor(bit, other.is(value)));
        let lone: Vec<Bit> = lone.collect();
        circuit.any(lone)
    }

    /// Whether the value is one for which `holds` gives a bit that holds.
    pub fn test(&self, circuit: &mut Circuit, holds: impl Fn(&mut Circuit, &T) -> Bit) -> Bit {
        let cases: Vec<_> = self.iter().map(|(value, bit)| (bit, holds(circuit, value))).collect();
        circuit.select(cases, Bit::FALSE)
    }
}
