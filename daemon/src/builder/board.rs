//! How each watched spec stands, for readers that must not wait for the builder.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use p3_proto::v1;

use crate::spec::Built;

#[derive(Clone)]
pub(super) struct Standing {
    pub built: Option<Arc<Built>>,
    /// Why followers do not have that build's release yet; empty if they do.
    pub held: String,
}

#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<BTreeMap<String, Standing>>>);

impl Board {
    fn standings(&self) -> MutexGuard<'_, BTreeMap<String, Standing>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn post(&self, standings: BTreeMap<String, Standing>) {
        *self.standings() = standings;
    }

    pub fn has(&self, spec: &str) -> bool {
        self.standings().contains_key(spec)
    }

    /// Each spec by its name, less its last good release, which the ledger has.
    pub fn specs(&self) -> BTreeMap<String, v1::Spec> {
        let describe = |(name, Standing { built, held }): (String, Standing)| {
            let mut spec = v1::Spec { name: name.clone(), held, ..Default::default() };
            if let Some(Built { report, .. }) = built.as_deref() {
                spec.ok = report.ok;
                spec.diagnostics = [&report.diagnostics[..], &report.case_errors].concat();
            }
            (name, spec)
        };
        let standings = self.standings().clone();
        standings.into_iter().map(describe).collect()
    }
}
