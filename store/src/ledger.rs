//! Typed access to the ledger's records.
//!
//! | key | value |
//! | --- | --- |
//! | `controller` | the id that devices know this ledger by |
//! | `device/NAME` | a [`Device`], less the rollouts that came after it was written |
//! | `rollout/GENERATION` | a [`Rollout`]; the number has 20 digits |
//! | `request/ID` | the generation of the rollout with that request id |
//! | `release/SPEC@ID` | a [`Release`](crate::records::Release) |
//! | `head/SPEC` | a [`Head`](crate::records::Head) |
//! | `blob/HASH` | a manifest, a layer or a piece of source, as bytes |

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use p3_tables::ReleaseId;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, RwLock};

use crate::StoreError;
use crate::backend::{Backend, Revision, Transaction};
use crate::records::{self, Decided, Device, Generation, Rollout, Version};

pub(crate) const CONTROLLER: &str = "controller";

pub(crate) fn device_key(name: &str) -> String {
    format!("device/{name}")
}

pub(crate) fn rollout_key(generation: Generation) -> String {
    format!("rollout/{:020}", generation.0)
}

pub(crate) fn request_key(id: &str) -> String {
    format!("request/{id}")
}

pub(crate) fn release_key(version: &Version) -> String {
    format!("release/{}@{}", version.spec, version.release)
}

pub(crate) fn encode(record: &impl Serialize) -> Option<Vec<u8>> {
    Some(serde_json::to_vec(record).expect("records always encode"))
}

pub(crate) fn decode<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T, StoreError> {
    serde_json::from_slice(value)
        .map_err(|error| StoreError::Damaged(format!("the ledger's record {key:?} ({error})")))
}

/// Changes to devices and rollouts that are made together or not at all.
#[derive(Debug, Default)]
pub struct Change {
    transaction: Transaction,
    /// The releases that it makes devices depend on.
    needs: HashSet<Version>,
}

impl Change {
    /// Writes a device's first record, unless the name is taken.
    pub fn new_device(&mut self, name: &str, record: &Device) -> &mut Self {
        self.transaction.expect.push((device_key(name), None));
        self.device(name, Some(record))
    }

    /// Writes a device's record, or with `None` removes it.
    pub fn device(&mut self, name: &str, record: Option<&Device>) -> &mut Self {
        self.transaction.write.push((device_key(name), record.and_then(encode)));
        self
    }

    /// Writes a rollout's record.
    pub fn rollout(&mut self, rollout: &Rollout) -> &mut Self {
        if rollout.decided != Decided::Nobody && !rollout.state.is_final() {
            let versions: HashSet<_> = rollout.moves.iter().map(|movement| &movement.to).collect();
            self.needs.extend(versions.into_iter().cloned());
        }
        self.transaction.write.push((rollout_key(rollout.generation), encode(rollout)));
        let request = rollout.request.iter().map(|request| request_key(&request.id));
        self.transaction.write.extend(request.map(|key| (key, encode(&rollout.generation))));
        self
    }
}

/// The durable record of releases, devices and rollouts.
pub struct Ledger {
    pub(crate) backend: Arc<dyn Backend>,
    controller: String,
    /// Set once a write is in doubt. What the daemon believes may then differ from what is stored,
    /// so nothing more is written until a restart has read the ledger afresh.
    is_shut: AtomicBool,
    /// A sweep holds this alone, so that nothing comes to depend on what it is about to drop.
    pub(crate) sweeping: RwLock<()>,
    pub(crate) sequence: AtomicU64,
    pub(crate) loaded: Mutex<HashMap<ReleaseId, Weak<p3_tables::Release>>>,
    /// How many transactions have been made, and how many bytes of records they held.
    pub(crate) writes: AtomicU64,
    pub(crate) bytes: AtomicU64,
    pub(crate) written: Notify,
}

impl Ledger {
    /// Opens the ledger that `backend` holds, or starts one.
    pub async fn open(backend: Arc<dyn Backend>) -> Result<Self, StoreError> {
        let mut ledger = Self {
            backend,
            controller: String::new(),
            is_shut: AtomicBool::new(false),
            sweeping: RwLock::default(),
            sequence: AtomicU64::default(),
            loaded: Mutex::default(),
            writes: AtomicU64::default(),
            bytes: AtomicU64::default(),
            written: Notify::new(),
        };
        let key = CONTROLLER.to_owned();
        let known = ledger.get::<String>(&key)?;
        ledger.controller =
            known.clone().unwrap_or_else(|| format!("{:016x}{:016x}", fastrand::u64(..), unique()));
        if known.is_none() {
            ledger
                .commit(Transaction {
                    expect: vec![(key.clone(), None)],
                    write: vec![(key, encode(&ledger.controller))],
                    ..Transaction::default()
                })
                .await?;
        }
        if let Some(term) = ledger.backend.term() {
            ledger.controller = format!("{}#{term}", ledger.controller);
        }
        let releases = ledger.all::<records::Release>("release/")?;
        ledger.sequence =
            releases.iter().map(|(.., release)| release.sequence).max().unwrap_or(0).into();
        Ok(ledger)
    }

    /// The id that devices know this ledger by, and in a cluster this leader.
    pub fn controller(&self) -> &str {
        &self.controller
    }

    pub(crate) async fn commit(&self, transaction: Transaction) -> Result<Revision, StoreError> {
        if self.is_shut.load(Ordering::Relaxed) {
            return Err(StoreError::Shut);
        }
        let bytes: usize =
            transaction.write.iter().flat_map(|(_, value)| value).map(Vec::len).sum();
        let revision = self.backend.commit(transaction).await.inspect_err(|error| {
            self.is_shut.fetch_or(matches!(error, StoreError::InDoubt(_)), Ordering::Relaxed);
        })?;
        self.writes.fetch_add(1, Ordering::Relaxed);
        self.bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        self.written.notify_one();
        Ok(revision)
    }

    pub(crate) fn read<T>(
        &self,
        key: &str,
        with: impl Fn(&[u8]) -> T,
    ) -> Result<Option<T>, StoreError> {
        let mut found = None;
        self.backend.scan(key, key, &mut |_, _, value| {
            found = Some(with(value));
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    pub(crate) fn has(&self, key: &str) -> Result<bool, StoreError> {
        Ok(!self.backend.keys(key, key)?.is_empty())
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, StoreError> {
        self.read(key, |value| decode(key, value))?.transpose()
    }

    /// Visits the records from `last` down to `first`, while `visit` says to go on.
    pub(crate) fn visit<T: DeserializeOwned>(
        &self,
        (first, last): (&str, &str),
        mut visit: impl FnMut(&str, Revision, T) -> bool,
    ) -> Result<(), StoreError> {
        let mut outcome = Ok(true);
        self.backend.scan(first, last, &mut |key, revision, value| {
            outcome = decode(key, value).map(|record| visit(key, revision, record));
            if matches!(outcome, Ok(true)) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        outcome.map(drop)
    }

    /// The records whose keys start with `prefix`, each with the rest of its key.
    pub(crate) fn all<T: DeserializeOwned>(
        &self,
        prefix: &str,
    ) -> Result<Vec<(String, Revision, T)>, StoreError> {
        let mut all = Vec::new();
        self.visit((prefix, &format!("{prefix}{}", char::MAX)), |key, revision, record| {
            all.push((key[prefix.len()..].to_owned(), revision, record));
            true
        })?;
        Ok(all)
    }

    /// The devices' records as they were last written.
    pub(crate) fn written_devices(&self) -> Result<BTreeMap<String, Device>, StoreError> {
        Ok(self.all("device/")?.into_iter().map(|(name, _, record)| (name, record)).collect())
    }

    /// Every device by its name, with all the rollouts in the history taken in.
    pub fn devices(&self) -> Result<BTreeMap<String, Device>, StoreError> {
        let mut devices = self.written_devices()?;
        // A scan goes from the newest down, and a large fleet's history is too much to hold at once.
        for key in self.backend.keys("rollout/", "rollout/~")?.iter().rev() {
            self.get::<Rollout>(key)?.inspect(|rollout| rollout.apply_to(&mut devices));
        }
        Ok(devices)
    }

    /// Up to `limit` of the rollouts below `before` that `wanted` picks, the newest first.
    pub fn rollouts(
        &self,
        before: Option<Generation>,
        limit: usize,
        wanted: impl Fn(&Rollout) -> bool,
    ) -> Result<Vec<Rollout>, StoreError> {
        let last =
            rollout_key(Generation(before.map_or(u64::MAX, |before| before.0.saturating_sub(1))));
        let mut found = Vec::new();
        self.visit(("rollout/", &last), |_, _, rollout| {
            found.extend(Some(rollout).filter(&wanted));
            found.len() < limit
        })?;
        Ok(found)
    }

    /// The rollout with this number, if the history still has it.
    pub fn rollout(&self, generation: Generation) -> Result<Option<Rollout>, StoreError> {
        self.get(&rollout_key(generation))
    }

    /// The rollout with this request id, if the history still has it.
    pub fn requested(&self, id: &str) -> Result<Option<Rollout>, StoreError> {
        self.get(&request_key(id))?.map_or(Ok(None), |generation| self.rollout(generation))
    }

    /// Makes `change`, durably.
    pub async fn apply(&self, change: Change) -> Result<(), StoreError> {
        let _no_sweep = self.sweeping.read().await;
        for version in &change.needs {
            if !self.has(&release_key(version))? {
                return Err(StoreError::NoRelease(version.release));
            }
        }
        self.commit(change.transaction).await.map(drop)
    }
}

/// 64 bits from the system's randomness, which seeds the standard hasher.
fn unique() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}
