//! The ledger's [`Backend`] on a local disk, in redb.
//!
//! One thread writes. Transactions that queue up while it waits for the disk share its next commit,
//! so a thousand devices that report at once cost a few flushes and not a thousand.

mod directory;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock, mpsc};
use std::thread::{self, JoinHandle};

use futures_util::future::BoxFuture;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::sync::oneshot;

pub(crate) use self::directory::Directory;
use crate::StoreError;
use crate::backend::{Backend, Revision, Transaction, Visitor};

/// The newest format of ledgers and backups that this version reads, and the one that it writes.
pub const LEDGER_FORMAT: u32 = 2;

const RECORDS: TableDefinition<'_, &str, (u64, &[u8])> = TableDefinition::new("records");
const REVISION: TableDefinition<'_, (), u64> = TableDefinition::new("revision");

type Outcome = Result<Revision, StoreError>;
type Queued = (Transaction, oneshot::Sender<Outcome>);

/// A ledger in a directory, which it holds locked.
#[derive(Debug)]
pub struct DiskBackend {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<Queued>, JoinHandle<()>)>,
}

#[derive(Debug)]
struct Shared {
    directory: Directory,
    /// `None` after a failure, until it can be opened again.
    database: RwLock<Option<Arc<Database>>>,
    /// The revision of a commit that failed, until it is seen not to be there.
    failed: AtomicU64,
}

fn failure(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        redb::Error::Io(error) => error.into(),
        redb::Error::Corrupted(what) => StoreError::Damaged(format!("the ledger ({what})")),
        other => StoreError::Io(other.to_string()),
    }
}

impl DiskBackend {
    /// Opens the ledger in `directory`, or starts one there.
    pub fn open(directory: &Path) -> Result<Self, StoreError> {
        let directory = Directory::lock(directory)?;
        directory.prepare()?;
        let shared = Arc::new(Shared { directory, database: RwLock::new(None), failed: 0.into() });
        shared.database()?;
        let (sender, receiver) = mpsc::channel::<Queued>();
        let writing = shared.clone();
        let writer = thread::Builder::new().name("p3-ledger".into()).spawn(move || {
            while let Ok(first) = receiver.recv() {
                writing.write([first].into_iter().chain(receiver.try_iter()).collect());
            }
        })?;
        Ok(Self { shared, writer: Some((sender, writer)) })
    }
}

impl Drop for DiskBackend {
    fn drop(&mut self) {
        if let Some((sender, writer)) = self.writer.take() {
            drop(sender);
            let _ = writer.join();
        }
    }
}

impl Shared {
    fn database(&self) -> Result<Arc<Database>, StoreError> {
        if let Some(open) = &*self.database.read().unwrap_or_else(PoisonError::into_inner) {
            return Ok(open.clone());
        }
        let mut slot = self.database.write().unwrap_or_else(PoisonError::into_inner);
        let database = slot.clone().map_or_else(|| self.reopen(), Ok)?;
        Ok(slot.insert(database).clone())
    }

    fn write(&self, queued: Vec<Queued>) {
        let transactions: Vec<_> = queued.iter().map(|(transaction, _)| transaction).collect();
        let mut reached = Revision::default();
        let outcomes = self
            .database()
            .and_then(|database| apply(&database, &transactions, &mut reached).map_err(failure));
        let outcomes =
            outcomes.unwrap_or_else(|error| vec![Err(self.recover(error, reached)); queued.len()]);
        for ((_, reply), outcome) in queued.into_iter().zip(outcomes) {
            let _ = reply.send(outcome);
        }
    }

    /// redb refuses all work after an I/O error until it is opened anew. Gives the error to report.
    fn recover(&self, error: StoreError, failed: Revision) -> StoreError {
        let mut slot = self.database.write().unwrap_or_else(PoisonError::into_inner);
        *slot = None;
        self.failed.fetch_max(failed.0, Ordering::Relaxed);
        drop(slot);
        // Only a ledger that opens again without the commit shows that it was not made.
        if failed != Revision::default() && self.database().is_err() {
            return StoreError::InDoubt(error.to_string());
        }
        error
    }

    /// A commit that reported failure may turn out to be there, if only its last flush failed. What
    /// the daemon believes is then not what the ledger says, so the ledger stays shut until a
    /// restart reads it afresh.
    fn reopen(&self) -> Result<Arc<Database>, StoreError> {
        let database = self.directory.open()?;
        let counter =
            database.begin_read().map_err(failure)?.open_table(REVISION).map_err(failure)?;
        let revision = counter.get(()).map_err(failure)?.map_or(0, |stored| stored.value());
        if (1..=revision).contains(&self.failed.load(Ordering::Relaxed)) {
            return Err(StoreError::Shut);
        }
        self.failed.store(0, Ordering::Relaxed);
        Ok(Arc::new(database))
    }
}

/// Commits those of `transactions` whose expectations hold. `reached` gets the last revision tried,
/// once the commit has begun.
fn apply(
    database: &Database,
    transactions: &[&Transaction],
    reached: &mut Revision,
) -> Result<Vec<Outcome>, redb::Error> {
    let writing = database.begin_write()?;
    let mut outcomes = Vec::new();
    let last = {
        let (mut records, mut counter) =
            (writing.open_table(RECORDS)?, writing.open_table(REVISION)?);
        let mut revision = counter.get(())?.map_or(0, |stored| stored.value());
        'each: for transaction in transactions {
            for (key, expected) in &transaction.expect {
                if records.get(key.as_str())?.map(|stored| Revision(stored.value().0)) != *expected
                {
                    outcomes.push(Err(StoreError::Conflict(key.clone())));
                    continue 'each;
                }
            }
            revision += 1;
            for (key, value) in transaction.writes() {
                match value {
                    Some(value) => records.insert(key, (revision, value))?,
                    None => records.remove(key)?,
                };
            }
            outcomes.push(Ok(Revision(revision)));
        }
        counter.insert((), revision)?;
        Revision(revision)
    };
    if outcomes.iter().any(Result::is_ok) {
        *reached = last;
    }
    writing.commit()?;
    Ok(outcomes)
}

impl Backend for DiskBackend {
    fn scan(&self, first: &str, last: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let database = self.shared.database()?;
        let records =
            database.begin_read().map_err(failure)?.open_table(RECORDS).map_err(failure)?;
        for record in records.range(first..=last).map_err(failure)?.rev() {
            let (key, stored) = record.map_err(failure)?;
            let (revision, value) = stored.value();
            if visit(key.value(), Revision(revision), value).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn commit(&self, transaction: Transaction) -> BoxFuture<'_, Outcome> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.writer.as_ref().map(|(sender, _)| sender.send((transaction, reply)));
        Box::pin(async {
            outcome.await.unwrap_or_else(|_| Err(StoreError::Io("its writer has stopped".into())))
        })
    }
}
