//! What the ledger drops, so that it does not grow for ever.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use crate::backend::Transaction;
use crate::ledger::{decode, release_key};
use crate::records::{Rollout, Version};
use crate::releases::blob_key;
use crate::{Ledger, StoreError};

/// How much history is kept. On top of it, these always stay: each spec's last good release, what
/// a device runs or would roll back to, and unfinished rollouts.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Retention {
    /// The newest releases of each spec.
    pub releases: usize,
    /// The newest rollouts; ten for each device, if that is more.
    pub rollouts: usize,
}

impl Default for Retention {
    fn default() -> Self {
        Self { releases: 100, rollouts: 1000 }
    }
}

impl Ledger {
    /// Sweeps now, and again each time that enough has been written. It never returns.
    pub async fn keep_swept(&self, retention: Retention) {
        loop {
            let (since, devices) =
                (self.writes.load(Ordering::Relaxed), self.sweep(retention).await);
            let devices = devices
                .inspect_err(|error| tracing::warn!(%error, "cannot drop old history"))
                .unwrap_or(0);
            // A sweep reads every device's record, so a larger fleet is swept less often.
            while self.writes.load(Ordering::Relaxed) - since < 400 + 4 * devices as u64 {
                self.written.notified().await;
            }
        }
    }

    /// Drops what `retention` does not keep, and gives the number of devices.
    pub async fn sweep(&self, retention: Retention) -> Result<usize, StoreError> {
        let _alone = self.sweeping.write().await;
        let (devices, heads) = (self.devices()?, self.heads()?);
        let in_use = devices.iter().flat_map(|(.., device)| device.versions());
        let in_use: HashSet<&Version> =
            in_use.chain(heads.iter().map(|head| &head.version)).collect();
        let mut newer = HashMap::<String, usize>::new();
        let (kept, dropped): (Vec<_>, Vec<_>) =
            self.releases(None)?.into_iter().partition(|release| {
                let count = newer.entry(release.version.spec.clone()).or_default();
                *count += 1;
                *count <= retention.releases || in_use.contains(&release.version)
            });
        let mut blobs = HashSet::new();
        for release in &dropped {
            blobs.extend(self.blobs_of(release)?);
        }
        for release in kept.iter().filter(|_| !dropped.is_empty()) {
            for digest in self.blobs_of(release)? {
                blobs.remove(&digest);
            }
        }
        let releases = dropped.iter().map(|release| release_key(&release.version));
        let keys = releases
            .chain(blobs.into_iter().map(blob_key))
            .chain(self.old_rollouts(retention.rollouts.max(10 * devices.len()))?);
        let transaction =
            Transaction { write: keys.map(|key| (key, None)).collect(), ..Transaction::default() };
        if !transaction.write.is_empty() {
            self.commit(transaction).await?;
        }
        Ok(devices.len())
    }

    /// The keys of finished rollouts past the newest `kept`. The very newest always stays, as the
    /// next generation is counted from it.
    fn old_rollouts(&self, kept: usize) -> Result<Vec<String>, StoreError> {
        let (mut keys, mut seen) = (Vec::new(), 0);
        self.backend.scan("rollout/", "rollout/~", &mut |key, _, value| {
            seen += 1;
            if seen > kept.max(1)
                && let Ok(rollout) = decode::<Rollout>(key, value)
                && rollout.state.is_final()
            {
                keys.push(key.to_owned());
                keys.extend(rollout.request.map(|request| format!("request/{}", request.id)));
            }
            ControlFlow::Continue(())
        })?;
        Ok(keys)
    }
}
