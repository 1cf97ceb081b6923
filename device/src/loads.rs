//! The stages that a device has accepted and not yet finished loading.

use std::sync::{Arc, Mutex};

use p3_proto::v1;
use p3_tables::ReleaseId;

use crate::lock;

struct Load {
    claim: v1::Claim,
    release: ReleaseId,
}

/// The loads that are running or waiting to run, the oldest first.
#[derive(Default)]
pub(crate) struct Loads(Mutex<Vec<Arc<Load>>>);

/// One load's place in [`Loads`]. Dropping it takes the load off the list, however the stage ends.
pub(crate) struct Ticket<'a> {
    loads: &'a Loads,
    load: Arc<Load>,
}

impl Loads {
    pub fn add(&self, claim: v1::Claim, release: ReleaseId) -> Ticket<'_> {
        let load = Arc::new(Load { claim, release });
        lock(&self.0).push(load.clone());
        Ticket { loads: self, load }
    }

    /// Takes the loads whose claim `matches` off the list. One that has reached the back end runs
    /// to its end, but is not staged.
    pub fn withdraw(&self, matches: impl Fn(&v1::Claim) -> bool) {
        lock(&self.0).retain(|load| !matches(&load.claim));
    }

    pub fn releases(&self) -> Vec<String> {
        lock(&self.0).iter().map(|load| load.release.to_string()).collect()
    }
}

impl Ticket<'_> {
    pub fn claim(&self) -> &v1::Claim {
        &self.load.claim
    }

    pub fn is_withdrawn(&self) -> bool {
        !lock(&self.loads.0).iter().any(|load| Arc::ptr_eq(load, &self.load))
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        lock(&self.loads.0).retain(|load| !Arc::ptr_eq(load, &self.load));
    }
}
