//! Which of two controllers may take a device from the other.
//!
//! A device obeys one controller id, `ORIGINAL[+RESTORED][#TERM]`. A ledger draws its original id at
//! random. A restore adds its time in milliseconds, and a cluster's leader adds its term. With the same
//! original, the later restore wins, and then the later term: `a+5#1` takes devices from `a#90`, and
//! `a+5#2` takes them from it. They then refuse the loser's calls.

use crate::Ledger;

pub(crate) struct Lineage<'a> {
    pub original: &'a str,
    pub restored: u128,
    term: u64,
}

impl<'a> Lineage<'a> {
    pub fn of(controller: &'a str) -> Self {
        let (ledger, term) = controller.split_once('#').unwrap_or((controller, ""));
        let (original, restored) = ledger.split_once('+').unwrap_or((ledger, ""));
        Self { original, restored: restored.parse().unwrap_or(0), term: term.parse().unwrap_or(0) }
    }
}

impl Ledger {
    /// Whether the controller with the id `other` came before this one, so that its devices are ours.
    pub fn succeeds(&self, other: &str) -> bool {
        let (ours, theirs) = (Lineage::of(self.controller()), Lineage::of(other));
        ours.original == theirs.original
            && (ours.restored, ours.term) > (theirs.restored, theirs.term)
    }
}
