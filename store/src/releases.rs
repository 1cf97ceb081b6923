//! Releases in the ledger. Manifests, layers and pieces of source are stored once each, under
//! their hashes, so an edit writes only what it changed.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::time::SystemTime;

use fastcdc::v2020::FastCDC;
use p3_tables::{Digest, Layer, Release, ReleaseId, Unlinked};

use crate::backend::Transaction;
use crate::ledger::{encode, release_key};
use crate::records::{self, Head, Version};
use crate::{Ledger, StoreError};

/// A source file's name and bytes.
pub type StoredSource = (String, Arc<Vec<u8>>);

/// Whether a release that is stored also becomes its spec's [`Head`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Publication {
    /// It does not.
    Withheld,
    /// It does, and the spec is a watched one.
    Watched,
    /// It does, and the spec came in a call.
    Sent,
}

impl Publication {
    /// The write that makes `version` the head, unless it is withheld.
    fn head(self, version: Version) -> Option<(String, Option<Vec<u8>>)> {
        let (key, watched) = (head_key(&version.spec), self == Self::Watched);
        (self != Self::Withheld).then(|| (key, encode(&Head { version, watched })))
    }
}

pub(crate) fn head_key(spec: &str) -> String {
    format!("head/{spec}")
}

pub(crate) const BLOBS: &str = "blob/";

pub(crate) fn blob_key(digest: Digest) -> String {
    format!("{BLOBS}{digest}")
}

fn damaged(id: ReleaseId) -> StoreError {
    StoreError::Damaged(format!("the ledger's release {id:.12}"))
}

impl Ledger {
    /// Stores `release` as the newest of `spec`.
    pub async fn add_release(
        &self,
        spec: &str,
        release: &Arc<Release>,
        sources: &[StoredSource],
        publication: Publication,
    ) -> Result<(), StoreError> {
        let mut blobs: HashMap<Digest, &[u8]> =
            release.layers().iter().map(|layer| (layer.digest(), layer.encoded())).collect();
        blobs.insert(release.id().0, release.encoded_manifest());
        let sources = sources.iter().map(|(name, bytes)| {
            // The cuts depend on the content near them, so an insertion moves none but its own.
            let pieces = FastCDC::new(bytes, 4 << 10, 16 << 10, 64 << 10).map(|piece| {
                let piece = &bytes[piece.offset..][..piece.length];
                *blobs.entry(Digest::of(piece)).insert_entry(piece).key()
            });
            (name.clone(), pieces.collect())
        });
        let version = Version { spec: spec.to_owned(), release: release.id() };
        let sequence = self.sequence.fetch_add(1, Ordering::Relaxed) + 1;
        let record = records::Release {
            version: version.clone(),
            built: SystemTime::now(),
            sequence,
            sources: sources.collect(),
        };
        let mut transaction = Transaction::default();
        transaction.write.push((release_key(&version), encode(&record)));

        let _no_sweep = self.sweeping.read().await;
        // What the spec's head is made of is stored already, and is nearly all of an edit.
        if let Some(head) = self.head(spec)? {
            for digest in self
                .get(&release_key(&head.version))?
                .map_or(Ok(Vec::new()), |record| self.blobs_of(&record))?
            {
                blobs.remove(&digest);
            }
        }
        for (digest, bytes) in blobs {
            let key = blob_key(digest);
            if !self.has(&key)? {
                transaction.ahead.push((key, bytes.to_vec()));
            }
        }
        transaction.write.extend(publication.head(version));
        self.commit(transaction).await?;
        self.remember(release);
        Ok(())
    }

    /// Makes a release that was withheld its spec's head, writing nothing else. False if it is not
    /// stored.
    pub async fn publish(
        &self,
        version: Version,
        publication: Publication,
    ) -> Result<bool, StoreError> {
        let _no_sweep = self.sweeping.read().await;
        if !self.has_release(&version)? {
            return Ok(false);
        }
        let write = publication.head(version).into_iter().collect();
        self.commit(Transaction { write, ..Transaction::default() }).await.map(|_| true)
    }

    /// Whether `version` is stored.
    pub fn has_release(&self, version: &Version) -> Result<bool, StoreError> {
        self.has(&release_key(version))
    }

    fn remember(&self, release: &Arc<Release>) {
        let mut loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        loaded.retain(|_, known| known.strong_count() > 0);
        loaded.insert(release.id(), Arc::downgrade(release));
    }

    fn blob(&self, digest: Digest) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self
            .read(&blob_key(digest), <[u8]>::to_vec)?
            .filter(|bytes| Digest::of(bytes) == digest))
    }

    fn manifest(&self, id: ReleaseId) -> Result<Unlinked, StoreError> {
        Unlinked::decode(&self.blob(id.0)?.ok_or(StoreError::NoRelease(id))?)
            .map_err(|_| damaged(id))
    }

    /// The hashes of all that a release is made of.
    pub(crate) fn blobs_of(&self, record: &records::Release) -> Result<Vec<Digest>, StoreError> {
        let id = record.version.release;
        let unlinked = self.manifest(id)?;
        let layers = unlinked.manifest().layers.iter().map(|(_, digest)| *digest);
        Ok(layers
            .chain([id.0])
            .chain(record.sources.iter().flat_map(|(_, pieces)| pieces).copied())
            .collect())
    }

    /// A release's tables.
    pub fn release(&self, id: ReleaseId) -> Result<Arc<Release>, StoreError> {
        if let Some(known) = self
            .loaded
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(&id)
            .and_then(|known| known.upgrade())
        {
            return Ok(known);
        }
        let unlinked = self.manifest(id)?;
        let layer = |&(_, digest): &(String, Digest)| {
            self.blob(digest)?
                .and_then(|bytes| Layer::decode(bytes).ok())
                .map(Arc::new)
                .ok_or_else(|| damaged(id))
        };
        let layers = unlinked.manifest().layers.iter().map(layer).collect::<Result<_, _>>()?;
        let release = Arc::new(unlinked.link(layers).map_err(|_| damaged(id))?);
        self.remember(&release);
        Ok(release)
    }

    /// The files that a release was built from, the spec's own first.
    pub fn sources(&self, record: &records::Release) -> Result<Vec<StoredSource>, StoreError> {
        let piece =
            |&digest: &Digest| self.blob(digest)?.ok_or_else(|| damaged(record.version.release));
        let file = |(name, pieces): &(String, Vec<Digest>)| {
            Ok((
                name.clone(),
                Arc::new(
                    pieces.iter().map(piece).collect::<Result<Vec<_>, StoreError>>()?.concat(),
                ),
            ))
        };
        record.sources.iter().map(file).collect()
    }

    /// The stored releases of one spec or of all, the newest first.
    pub fn releases(&self, spec: Option<&str>) -> Result<Vec<records::Release>, StoreError> {
        let all = self.all::<records::Release>(
            &spec.map_or("release/".to_owned(), |spec| format!("release/{spec}@")),
        )?;
        let mut releases: Vec<_> = all.into_iter().map(|(.., release)| release).collect();
        releases.retain(|release| spec.is_none_or(|spec| release.version.spec == spec));
        releases.sort_by_key(|release| std::cmp::Reverse(release.sequence));
        Ok(releases)
    }

    /// A spec's last good release.
    pub fn head(&self, spec: &str) -> Result<Option<Head>, StoreError> {
        self.get(&head_key(spec))
    }

    /// Every spec's last good release.
    pub fn heads(&self) -> Result<Vec<Head>, StoreError> {
        Ok(self.all("head/")?.into_iter().map(|(.., head)| head).collect())
    }
}
