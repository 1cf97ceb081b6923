//! How each watched spec stands, for readers that must not wait for the builder.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use p3_budget::Meter;
use p3_proto::{duration_to, v1};

use crate::lock;

#[derive(Clone)]
pub(super) struct Standing {
    /// That of its last finished build.
    pub report: Option<Arc<v1::BuildReport>>,
    /// Why followers do not have its newest save yet; empty if they do.
    pub held: String,
    pub building: Option<Arc<Meter>>,
}

#[derive(Default)]
pub(super) struct Notice {
    pub specs: BTreeMap<String, Standing>,
    /// About the directories.
    pub warnings: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<Notice>>);

impl Board {
    pub(super) fn post(&self, notice: Notice) {
        *lock(&self.0) = notice;
    }

    pub fn has(&self, spec: &str) -> bool {
        lock(&self.0).specs.contains_key(spec)
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.0).warnings.clone()
    }

    /// Each spec by its name, less its last good release, which the ledger has.
    pub fn specs(&self) -> BTreeMap<String, v1::Spec> {
        let describe = |(name, Standing { report, held, building }): (String, Standing)| {
            let building = building.map(|meter| v1::Effort {
                time: Some(duration_to(meter.time())),
                bytes: meter.bytes(),
            });
            let mut spec = v1::Spec { name: name.clone(), held, building, ..Default::default() };
            if let Some(report) = report {
                spec.ok = report.ok;
                spec.diagnostics = [&report.diagnostics[..], &report.case_errors].concat();
            }
            (name, spec)
        };
        let standings = lock(&self.0).specs.clone();
        standings.into_iter().map(describe).collect()
    }
}
