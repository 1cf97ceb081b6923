//! The narrow interface that the ledger is reached through: ordered keys, and writes that happen
//! together and only if given keys are unchanged. These are etcd's terms too.

use std::ops::ControlFlow;

use futures_util::future::BoxFuture;

use crate::StoreError;

/// The number of the transaction that last wrote a key. It only grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub u64);

/// The most writes that etcd takes in one transaction, unless it is told otherwise.
pub const MOST_WRITES: usize = 128;

/// Writes that happen all together or not at all.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Transaction {
    /// Each key must be at this revision, or with `None` must be absent.
    pub expect: Vec<(String, Option<Revision>)>,
    /// Each key gets this value, or with `None` is removed.
    pub write: Vec<(String, Option<Vec<u8>>)>,
}

/// Is shown a key, its revision and its value, and says whether to go on.
pub type Visitor<'a> = dyn FnMut(&str, Revision, &[u8]) -> ControlFlow<()> + 'a;

/// A durable, ordered key-value store.
pub trait Backend: Send + Sync {
    /// Visits the keys from `first` to `last`, both included, as of one moment, the last first.
    fn scan(&self, first: &str, last: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError>;

    /// Resolves once the writes are on disk, with the revision that they have. Any error but
    /// [`StoreError::InDoubt`] means that none was made. A transaction whose future is dropped may
    /// or may not be made.
    fn commit(&self, transaction: Transaction) -> BoxFuture<'_, Result<Revision, StoreError>>;
}
