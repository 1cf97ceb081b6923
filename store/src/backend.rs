//! The narrow interface that the ledger is reached through: ordered keys, and writes that happen
//! together and only if given keys are unchanged. These are etcd's terms too.

use std::ops::ControlFlow;

use futures_util::future::BoxFuture;
use p3_etcd::TermNumber;

use crate::StoreError;

/// The number of the transaction that last wrote a key. It only grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub u64);

/// The most writes that happen together. etcd sets the limit.
pub const MOST_WRITES: usize = p3_etcd::MOST_WRITES;

/// Writes that happen all together or not at all.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Transaction {
    /// Each key must be at this revision, or with `None` must be absent.
    pub expect: Vec<(String, Option<Revision>)>,
    /// Any number of writes that do no harm alone. They are made no later than the others, and may
    /// be made even if those are not.
    pub ahead: Vec<(String, Vec<u8>)>,
    /// Each key gets this value, or with `None` is removed. There are at most [`MOST_WRITES`].
    pub write: Vec<(String, Option<Vec<u8>>)>,
}

impl Transaction {
    /// Every write, in order.
    pub fn writes(&self) -> impl Iterator<Item = (&str, Option<&[u8]>)> {
        let ahead = self.ahead.iter().map(|(key, value)| (key.as_str(), Some(value.as_slice())));
        ahead.chain(self.write.iter().map(|(key, value)| (key.as_str(), value.as_deref())))
    }
}

/// Is shown a key, its revision and its value, and says whether to go on.
pub type Visitor<'a> = dyn FnMut(&str, Revision, &[u8]) -> ControlFlow<()> + 'a;

/// A durable, ordered key-value store.
pub trait Backend: Send + Sync {
    /// Visits the keys from `first` to `last`, both included, as of one moment, the last first.
    fn scan(&self, first: &str, last: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError>;

    /// The keys that [`scan`](Self::scan) would visit.
    fn keys(&self, first: &str, last: &str) -> Result<Vec<String>, StoreError> {
        let mut keys = Vec::new();
        self.scan(first, last, &mut |key, _, _| {
            keys.push(key.to_owned());
            ControlFlow::Continue(())
        })?;
        Ok(keys)
    }

    /// Which leader this is, if daemons take turns with the ledger.
    fn term(&self) -> Option<TermNumber> {
        None
    }

    /// Resolves once the writes are on disk, with the revision that they have. Any error but
    /// [`StoreError::InDoubt`] means that none was made. A transaction whose future is dropped may
    /// or may not be made.
    fn commit(&self, transaction: Transaction) -> BoxFuture<'_, Result<Revision, StoreError>>;
}
