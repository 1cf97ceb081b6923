//! Why a request was refused. In each case nothing was changed.

use p3_store::StoreError;

/// Why a request was refused. Nothing was changed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeployError {
    /// It makes no sense, whatever the fleet's state.
    #[error("{0}")]
    Invalid(String),
    /// It names something that is not there.
    #[error("{0}")]
    NotFound(String),
    /// It would make something that is there already.
    #[error("{0}")]
    Exists(String),
    /// The fleet is not in the state that it needs.
    #[error("{0}")]
    Precondition(String),
    /// A limit is reached.
    #[error("{0}")]
    Limit(String),
    /// A device that it needs does not answer.
    #[error("{0}")]
    Unreachable(String),
    /// The ledger failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The daemon is stopping. A rollout may have been decided; its request id will tell.
    #[error("the daemon is stopping")]
    Stopping,
}

/// `faults` in one line. A fleet's worth would not fit in a reply's headers.
pub(crate) fn summarise(faults: impl IntoIterator<Item = String>) -> String {
    const NAMED: usize = 8;
    let mut faults: Vec<String> = faults.into_iter().map(|fault| format!("{fault:.300}")).collect();
    if faults.len() > NAMED {
        let more = faults.split_off(NAMED).len();
        faults.push(format!("and {more} more"));
    }
    faults.join("; ")
}
