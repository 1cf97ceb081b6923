//! The ledger's records in memory, as etcd has them.

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound::Included;
use std::sync::{Arc, PoisonError, RwLock};

use p3_etcd::Etcd;

use super::values::{self, PIECES, Pieces, RECORDS};
use crate::StoreError;
use crate::backend::Revision;

#[derive(Clone, Debug)]
pub(super) struct Record {
    pub revision: Revision,
    /// `None` for a blob, which is read from its pieces.
    pub value: Option<Arc<[u8]>>,
    pub pieces: Option<Arc<Pieces>>,
}

/// A key's new record, or with `None` its removal.
pub(super) type Change = (Arc<str>, Option<Record>);

pub(super) struct Mirror(RwLock<BTreeMap<Arc<str>, Record>>);

impl Mirror {
    /// Reads the records. Also gives the pieces that none points to, which an earlier leader left.
    pub async fn load(etcd: &Etcd) -> Result<(Self, Vec<Arc<Pieces>>), StoreError> {
        let mut records = BTreeMap::new();
        for entry in etcd.below(RECORDS).await? {
            records.extend([values::read(etcd, &entry).await?]);
        }
        let stored = etcd.keys_below(PIECES).await?;
        let in_use = records.values().flat_map(|record| &record.pieces);
        let mut seen: HashSet<_> = in_use.map(|pieces| pieces.prefix.clone()).collect();
        let ids = stored.iter().filter_map(|entry| entry.key.split('/').nth(1));
        let strays = ids.map(|id| Pieces::new(id, 0)).filter(|it| seen.insert(it.prefix.clone()));
        let strays = strays.collect();
        Ok((Self(RwLock::new(records)), strays))
    }

    /// The records from `last` down to `first`, as of one moment.
    pub fn range(&self, first: &str, last: &str) -> Vec<(Arc<str>, Record)> {
        let records = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let range =
            (first <= last).then(|| records.range::<str, _>((Included(first), Included(last))));
        range
            .into_iter()
            .flatten()
            .rev()
            .map(|(key, record)| (key.clone(), record.clone()))
            .collect()
    }

    pub fn revision(&self, key: &str) -> Option<Revision> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).get(key).map(|record| record.revision)
    }

    /// Takes in one transaction, and gives the pieces of the values that it replaced.
    pub fn apply(&self, changes: Vec<Change>, revision: Revision) -> Vec<Arc<Pieces>> {
        let mut records = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let replaced = changes.into_iter().filter_map(|(key, record)| match record {
            Some(record) => records.insert(key, Record { revision, ..record }),
            None => records.remove(&key),
        });
        replaced.filter_map(|record| record.pieces).collect()
    }
}
