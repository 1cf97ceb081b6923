//! Writes built releases to the ledger, and gives them to followers.

use std::sync::Arc;

use p3_store::records::Version;
use p3_store::{Publication, StoreError};
use tokio::runtime::Handle;

use super::watched::Unpublished;
use crate::Daemon;

pub(super) struct Publisher {
    daemon: Arc<Daemon>,
    runtime: Handle,
}

impl Publisher {
    pub fn new(daemon: Arc<Daemon>) -> Self {
        Self { daemon, runtime: Handle::current() }
    }

    /// Stores the release so that it can be pushed. Followers do not get it.
    pub fn store(&self, spec: &str, new: &mut Unpublished) -> Result<(), StoreError> {
        if !new.is_stored {
            let (ledger, withheld) = (&self.daemon.ledger, Publication::Withheld);
            self.runtime.block_on(ledger.add_release(
                spec,
                &new.release,
                &new.sources,
                withheld,
            ))?;
            new.is_stored = true;
        }
        Ok(())
    }

    /// Makes the release its spec's last good one, and moves the followers to it.
    pub fn publish(&self, spec: &str, new: &Unpublished) -> Result<(), StoreError> {
        let version = Version { spec: spec.to_owned(), release: new.release.id() };
        let ledger = &self.daemon.ledger;
        self.runtime.block_on(async {
            if ledger.head(spec)?.is_some_and(|head| head.version == version && head.watched)
                || new.is_stored && ledger.publish(version.clone(), Publication::Watched).await?
            {
                return Ok(());
            }
            ledger.add_release(spec, &new.release, &new.sources, Publication::Watched).await
        })?;
        self.daemon.events.published(&version, new.saved);
        self.daemon.fleet.publish(version);
        Ok(())
    }
}
