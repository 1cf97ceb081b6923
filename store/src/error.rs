//! Why the ledger cannot do what was asked.

use std::io;
use std::path::PathBuf;

use p3_etcd::EtcdError;

use crate::LEDGER_FORMAT;

/// Why the ledger cannot do what was asked.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another process has it open.
    #[error("another p3d is using the state in {0:?}")]
    Locked(PathBuf),
    /// A later version wrote it. It was left as it is.
    #[error(
        "{0} is in format {1}, and this version reads up to format {LEDGER_FORMAT}; upgrade p3d"
    )]
    Newer(String, u32),
    /// A record changed since it was read. Nothing was written.
    #[error("the ledger's record {0:?} was changed by someone else")]
    Conflict(String),
    /// There is no room. Nothing was written.
    #[error("the ledger cannot be written: the disk is full")]
    Full,
    /// A write failed for this reason, but it may be there all the same.
    #[error("a write to the ledger was reported as failed ({0}), but it may have been made")]
    InDoubt(String),
    /// An earlier write is in doubt. Nothing was written.
    #[error("the ledger is shut, as an earlier write to it is in doubt; restart p3d")]
    Shut,
    /// What is stored makes no sense.
    #[error("{0} is damaged")]
    Damaged(String),
    /// A file of the ledger is damaged or missing, as the text says.
    #[error(
        "{0:?} {1}, and the ledger is left as it is; restore a backup with \
         `p3d --state NEW_DIR --restore FILE`, or start afresh in a new directory"
    )]
    Lost(PathBuf, String),
    /// A release was asked for that is not stored.
    #[error("the release {0:.12} is not in the ledger")]
    NoRelease(p3_tables::ReleaseId),
    /// A restore would overwrite a ledger.
    #[error("{0:?} already holds a ledger; restore into a new directory")]
    NotEmpty(PathBuf),
    /// A restore would overwrite the ledger of the cluster with this name.
    #[error("the cluster {0} is in use; restore under a new name, with --cluster")]
    ClusterInUse(String),
    /// A restore into the cluster with this name was begun and not finished.
    #[error("a restore into the cluster {0} has not finished; run `p3d --restore` again")]
    Restoring(String),
    /// etcd did not do it. Nothing was written.
    #[error(transparent)]
    Etcd(EtcdError),
    /// The system failed.
    #[error("the ledger cannot be reached: {0}")]
    Io(String),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error.to_string()),
        }
    }
}

impl From<EtcdError> for StoreError {
    fn from(error: EtcdError) -> Self {
        match error {
            EtcdError::InDoubt => Self::InDoubt(error.to_string()),
            _ => Self::Etcd(error),
        }
    }
}
