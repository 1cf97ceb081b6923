//! Writes built releases to the ledger, and gives them to followers.

use std::sync::Arc;
use std::time::Duration;

use p3_store::{Publication, StoreError};
use tokio::runtime::Handle;

use super::stale::Past;
use super::watched::Unpublished;
use crate::events::Events;
use crate::term::Term;

/// How long to wait after the ledger has refused a release, or a copy has been found stale.
const PAUSE: Duration = Duration::from_secs(2);

/// Only a daemon that leads has one.
pub(super) struct Publisher {
    pub term: Arc<Term>,
    pub events: Arc<Events>,
    pub runtime: Handle,
}

impl Publisher {
    /// Stores the release so that it can be pushed. Followers do not get it.
    pub fn store(&self, spec: &str, new: &mut Unpublished) -> Result<(), StoreError> {
        if !new.is_stored {
            let (ledger, withheld) = (&self.term.ledger, Publication::Withheld);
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

    /// Publishes the release, or says why not and how soon to try again.
    pub fn offer(
        &self,
        spec: &str,
        new: &Unpublished,
        past: &mut Past,
    ) -> Result<(), (String, Duration)> {
        let published = match past.objection(&self.term, &new.version(spec)) {
            Ok(Some(why)) => return Err((why, PAUSE)),
            Ok(None) => self.publish(spec, new),
            Err(error) => Err(error),
        };
        published.map_err(|error| {
            tracing::error!(spec, %error, "cannot store a release; will try again");
            (error.to_string(), PAUSE)
        })
    }

    /// Makes the release its spec's last good one, and moves the followers to it.
    fn publish(&self, spec: &str, new: &Unpublished) -> Result<(), StoreError> {
        let version = new.version(spec);
        let ledger = &self.term.ledger;
        self.runtime.block_on(async {
            if ledger.head(spec)?.is_some_and(|head| head.version == version && head.watched)
                || new.is_stored && ledger.publish(version.clone(), Publication::Watched).await?
            {
                return Ok(());
            }
            ledger.add_release(spec, &new.release, &new.sources, Publication::Watched).await
        })?;
        self.events.published(&version, new.saved);
        self.term.fleet.publish(version);
        Ok(())
    }
}
