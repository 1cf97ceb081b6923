//! What the ledger drops, so that it does not grow for ever.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use crate::backend::{MOST_WRITES, Transaction};
use crate::ledger::{decode, device_key, encode, release_key};
use crate::records::{Device, Head, Release, Rollout, Version};
use crate::releases::{blob_key, head_key};
use crate::{Ledger, StoreError};

/// How much history is kept. On top of it, these always stay: each watched spec's last good release,
/// what a device runs or would roll back to, and unfinished rollouts.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Retention {
    /// The newest releases of each spec.
    pub releases: usize,
    /// The newest rollouts; ten for each device, if that is more.
    pub rollouts: usize,
    /// The specs that were sent most recently. Any other is dropped whole, unless a device needs it.
    pub sent_specs: usize,
}

impl Default for Retention {
    fn default() -> Self {
        Self { releases: 100, rollouts: 1000, sent_specs: 1000 }
    }
}

/// The sent specs past the `kept` that have the newest `releases`, less those that a device follows,
/// runs or would roll back to.
fn old_sent_specs<'a>(
    kept: usize,
    releases: &'a [Release],
    heads: &[Head],
    devices: &BTreeMap<String, Device>,
) -> HashSet<&'a str> {
    let mut sent: HashSet<_> =
        heads.iter().filter(|head| !head.watched).map(|head| head.version.spec.as_str()).collect();
    let specs = releases.iter().map(|release| release.version.spec.as_str());
    let mut old: HashSet<_> = specs.filter(|spec| sent.remove(spec)).skip(kept).collect();
    for device in devices.values() {
        for spec in device.versions().map(|version| &version.spec).chain(&device.follows) {
            old.remove(spec.as_str());
        }
    }
    old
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
        let releases = self.releases(None)?;
        let forgotten = old_sent_specs(retention.sent_specs, &releases, &heads, &devices);
        let last_good = heads.iter().map(|head| &head.version);
        let in_use: HashSet<&Version> =
            devices.values().flat_map(Device::versions).chain(last_good).collect();
        let mut newer = HashMap::<&str, usize>::new();
        let (kept, dropped): (Vec<_>, Vec<_>) = releases.iter().partition(|release| {
            let spec = release.version.spec.as_str();
            let count = newer.entry(spec).or_default();
            *count += 1;
            !forgotten.contains(spec)
                && (*count <= retention.releases || in_use.contains(&release.version))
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
        let old_rollouts = self.old_rollouts(retention.rollouts.max(10 * devices.len()))?;
        let mut writes = Vec::new();
        if !old_rollouts.is_empty() {
            // What those rollouts decided must be in the devices' own records before they go.
            let written = self.written_devices()?;
            let behind = devices.iter().filter(|(name, now)| written.get(*name) != Some(now));
            writes.extend(behind.map(|(name, now)| (device_key(name), encode(now))));
        }
        let releases = dropped.iter().map(|release| release_key(&release.version));
        let heads = forgotten.into_iter().map(head_key);
        let keys = heads.chain(releases).chain(blobs.into_iter().map(blob_key)).chain(old_rollouts);
        writes.extend(keys.map(|key| (key, None)));
        // In this order, the ledger is whole after any number of the writes.
        for some in writes.chunks(MOST_WRITES) {
            self.commit(Transaction { write: some.to_vec(), ..Transaction::default() }).await?;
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
                keys.extend(rollout.request.map(|request| format!("request/{}", request.id)));
                keys.push(key.to_owned());
            }
            ControlFlow::Continue(())
        })?;
        Ok(keys)
    }
}
