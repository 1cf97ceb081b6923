//! What the ledger drops, so that it does not grow for ever.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use p3_tables::Digest;

use crate::backend::{MOST_WRITES, Transaction};
use crate::ledger::{device_key, encode, release_key, request_key, rollout_key};
use crate::records::{Device, Head, Release, Rollout, Version};
use crate::releases::{BLOBS, blob_key, head_key};
use crate::{Ledger, StoreError};

/// The releases, and the rollouts, that one pass drops. Other writers wait for a pass.
const MOST_DROPPED: usize = 1000;
/// A sweep follows this many bytes of records, however few writes they took.
const BYTES_BETWEEN_SWEEPS: u64 = 16 << 20;

/// How much history is kept. On top of it, these always stay: each watched spec's last good release,
/// what a device runs or would roll back to, and unfinished rollouts.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Retention {
    /// The newest releases of each spec.
    pub releases: usize,
    /// The newest rollouts; ten for each device, if that is more.
    pub rollouts: usize,
    /// Fewer rollouts are kept if their records come to more bytes than this.
    pub history_bytes: usize,
    /// The specs that were sent most recently. Any other is dropped whole, unless a device needs it.
    pub sent_specs: usize,
}

impl Default for Retention {
    fn default() -> Self {
        Self { releases: 100, rollouts: 1000, history_bytes: usize::MAX, sent_specs: 1000 }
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

/// What one pass keeps and drops of the releases.
struct Plan {
    devices: BTreeMap<String, Device>,
    kept: Vec<Release>,
    dropped: Vec<Release>,
    /// The sent specs that have no release left.
    forgotten: Vec<String>,
}

/// The blobs of the releases that stay.
#[derive(Default)]
struct Needed {
    blobs: HashSet<Digest>,
    /// The sequence numbers of the releases that have been read.
    read: HashSet<u64>,
}

impl Ledger {
    /// Sweeps now, and again each time that enough has been written. It never returns.
    pub async fn keep_swept(&self, retention: Retention) {
        let written = || (self.writes.load(Ordering::Relaxed), self.bytes.load(Ordering::Relaxed));
        // An earlier leader may have written a release's blobs, and not lived to write the release.
        let mut seeks_strays = self.backend.term().is_some();
        loop {
            let (writes, bytes) = written();
            let devices = self.sweep_with(retention, std::mem::take(&mut seeks_strays)).await;
            let devices = devices
                .inspect_err(|error| tracing::warn!(%error, "cannot drop old history"))
                .unwrap_or(0);
            // A sweep reads every device's record, so a larger fleet is swept less often.
            let due = (writes + 400 + 4 * devices as u64, bytes + BYTES_BETWEEN_SWEEPS);
            while written().0 < due.0 && written().1 < due.1 {
                self.written.notified().await;
            }
        }
    }

    /// Drops what `retention` does not keep, and gives the number of devices.
    pub async fn sweep(&self, retention: Retention) -> Result<usize, StoreError> {
        self.sweep_with(retention, true).await
    }

    /// With `seeks_strays`, blobs that no release ever had go too.
    async fn sweep_with(
        &self,
        retention: Retention,
        seeks_strays: bool,
    ) -> Result<usize, StoreError> {
        let mut needed = Needed::default();
        loop {
            // The manifests are many and may be far away, so they are read before anyone must wait.
            let early = self.plan(retention)?;
            if seeks_strays || !early.dropped.is_empty() {
                self.note_blobs(&early.kept, &mut needed).await?;
            }
            let _alone = self.sweeping.write().await;
            let plan = self.plan(retention)?;
            let mut blobs = HashSet::new();
            if seeks_strays {
                let keys = self.backend.keys(BLOBS, &format!("{BLOBS}~"))?;
                blobs.extend(
                    keys.iter().filter_map(|key| key[BLOBS.len()..].parse::<Digest>().ok()),
                );
            }
            for release in &plan.dropped {
                blobs.extend(self.blobs_of(release)?);
            }
            if !blobs.is_empty() {
                self.note_blobs(&plan.kept, &mut needed).await?;
            }
            let rollouts = self.old_rollouts(retention, plan.devices.len())?;
            let is_last = plan.dropped.len().max(rollouts.len()) < MOST_DROPPED;
            self.drop_all(&plan, &blobs - &needed.blobs, rollouts).await?;
            if is_last {
                return Ok(plan.devices.len());
            }
            // What is kept only until a later pass must then stop counting.
            needed = Needed::default();
        }
    }

    fn plan(&self, retention: Retention) -> Result<Plan, StoreError> {
        let (devices, heads, releases) = (self.devices()?, self.heads()?, self.releases(None)?);
        let mut forgotten = old_sent_specs(retention.sent_specs, &releases, &heads, &devices);
        let last_good = heads.iter().map(|head| &head.version);
        let in_use: HashSet<&Version> =
            devices.values().flat_map(Device::versions).chain(last_good).collect();
        let mut newer = HashMap::<&str, usize>::new();
        let (mut kept, mut dropped): (Vec<_>, Vec<_>) = releases.iter().partition(|release| {
            let spec = release.version.spec.as_str();
            let count = newer.entry(spec).or_default();
            *count += 1;
            !forgotten.contains(spec)
                && (*count <= retention.releases || in_use.contains(&release.version))
        });
        for spared in dropped.drain(..dropped.len().saturating_sub(MOST_DROPPED)) {
            forgotten.remove(spared.version.spec.as_str());
            kept.push(spared);
        }
        let [kept, dropped] = [kept, dropped].map(|some| some.into_iter().cloned().collect());
        Ok(Plan {
            kept,
            dropped,
            forgotten: forgotten.into_iter().map(Into::into).collect(),
            devices,
        })
    }

    async fn note_blobs(
        &self,
        releases: &[Release],
        needed: &mut Needed,
    ) -> Result<(), StoreError> {
        for release in releases {
            if needed.read.insert(release.sequence) {
                needed.blobs.extend(self.blobs_of(release)?);
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(())
    }

    /// The oldest finished rollouts past those that are kept. The very newest always stays, as the
    /// next generation is counted from it.
    fn old_rollouts(
        &self,
        retention: Retention,
        devices: usize,
    ) -> Result<Vec<Rollout>, StoreError> {
        let kept = retention.rollouts.max(10 * devices);
        let (mut keys, mut seen, mut bytes) = (Vec::new(), 0, 0);
        self.backend.scan("rollout/", "rollout/~", &mut |key, _, value| {
            (seen, bytes) = (seen + 1, bytes + value.len());
            if seen > 1 && (seen > kept || bytes > retention.history_bytes) {
                keys.push(key.to_owned());
            }
            ControlFlow::Continue(())
        })?;
        let rollouts = keys.iter().rev().filter_map(|key| self.get::<Rollout>(key).ok()?);
        Ok(rollouts.filter(|rollout| rollout.state.is_final()).take(MOST_DROPPED).collect())
    }

    async fn drop_all(
        &self,
        plan: &Plan,
        blobs: HashSet<Digest>,
        rollouts: Vec<Rollout>,
    ) -> Result<(), StoreError> {
        let mut writes = Vec::new();
        if !rollouts.is_empty() {
            // What those rollouts decided must be in the devices' own records before they go.
            let written = self.written_devices()?;
            let behind = plan.devices.iter().filter(|(name, now)| written.get(*name) != Some(now));
            writes.extend(behind.map(|(name, now)| (device_key(name), encode(now))));
        }
        let heads = plan.forgotten.iter().map(|spec| head_key(spec));
        let releases = plan.dropped.iter().map(|release| release_key(&release.version));
        let rollouts = rollouts.into_iter().flat_map(|rollout| {
            let request = rollout.request.map(|request| request_key(&request.id));
            request.into_iter().chain([rollout_key(rollout.generation)])
        });
        let keys = heads.chain(releases).chain(blobs.into_iter().map(blob_key)).chain(rollouts);
        writes.extend(keys.map(|key| (key, None)));
        // In this order, the ledger is whole after any number of the writes.
        for some in writes.chunks(MOST_WRITES) {
            self.commit(Transaction { write: some.to_vec(), ..Transaction::default() }).await?;
        }
        Ok(())
    }
}
