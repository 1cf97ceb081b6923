//! A stretch of time in which this daemon has the ledger and drives the fleet. A daemon on its own has
//! one, from start to stop. In a cluster it has one each time that it leads.

use std::collections::BTreeSet;
use std::sync::Arc;

use p3_deploy::{DeployError, Fleet, Settings};
use p3_etcd::TermNumber;
use p3_proto::v1;
use p3_store::backend::Backend;
use p3_store::{EtcdBackend, Ledger, Retention};
use p3dev::Device;
use tokio_util::sync::CancellationToken;

use crate::events::Events;
use crate::links::{LOCAL, Links};

pub struct Term {
    pub ledger: Arc<Ledger>,
    pub fleet: Arc<Fleet<Links>>,
    /// `None` outside a cluster.
    pub number: Option<TermNumber>,
    /// Is cancelled when the lead is lost. All of the term's work then stops.
    pub ended: CancellationToken,
}

/// What each term starts with.
pub struct Makings {
    pub local: Arc<Device>,
    pub links: Links,
    pub events: Arc<Events>,
    pub retention: Retention,
    /// The spec for `local` to follow.
    pub follow: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum TermError {
    #[error(transparent)]
    Fleet(#[from] DeployError),
    #[error(transparent)]
    Local(#[from] p3dev::DeviceError),
}

impl Term {
    /// Reads the ledger, and takes up what the last term left unfinished.
    pub async fn begin(
        makings: &Makings,
        backend: Arc<dyn Backend>,
        ended: CancellationToken,
    ) -> Result<Arc<Self>, TermError> {
        let number = backend.term();
        let ledger = Arc::new(Ledger::open(backend).await.map_err(DeployError::from)?);
        // Whichever ledger the daemon now has, its own device is its to drive.
        let controller = ledger.controller().to_owned();
        makings.local.set_owner(v1::SetOwnerRequest { controller, ..Default::default() })?;
        let (mut settings, events) = (Settings::default(), makings.events.clone());
        settings.observer = Box::new(move |event| events.fleet(event));
        settings.stop = ended.child_token();
        let fleet = Fleet::start(ledger.clone(), makings.links.clone(), settings)?;
        let term = Self { ledger, fleet, number, ended };
        term.set_up_local(makings.follow.as_deref()).await?;

        let (ledger, mut retention) = (term.ledger.clone(), makings.retention);
        if number.is_some() {
            retention.history_bytes = EtcdBackend::HISTORY_BYTES;
        }
        let sweeping = async move { ledger.keep_swept(retention).await };
        tokio::spawn(term.ended.clone().run_until_cancelled_owned(sweeping));
        Ok(Arc::new(term))
    }

    async fn set_up_local(&self, follow: Option<&str>) -> Result<(), DeployError> {
        match self.fleet.add_device(LOCAL.into(), LOCAL.into(), Default::default(), false).await {
            Ok(_) | Err(DeployError::Exists(_)) => {}
            Err(error) => return Err(error),
        }
        if let Some(spec) = follow
            && self.fleet.follow_unless_pinned(LOCAL, spec.to_owned()).await?.record.pinned
        {
            tracing::warn!(
                spec,
                "local is pinned, and stays so until `p3ctl follow SPEC --device local`"
            );
        }
        Ok(())
    }

    /// The specs that devices follow or are to run.
    pub fn specs_in_use(&self) -> BTreeSet<String> {
        let records = self.fleet.devices(None).into_iter().map(|device| device.record);
        records
            .flat_map(|record| {
                record.follows.into_iter().chain(record.target.map(|target| target.version.spec))
            })
            .collect()
    }
}
