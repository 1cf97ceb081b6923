//! Why a request was not carried out.

use p3_store::StoreError;
use p3_store::records::Generation;

/// Why a request was not carried out. Nothing was changed, unless the variant says otherwise.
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
    /// A rollout's last step may or may not be in the ledger.
    #[error(
        "rollout {generation} is in doubt: {why}. Restart p3d, which goes on from what the ledger holds, and see `p3ctl history`"
    )]
    InDoubt {
        /// The rollout.
        generation: Generation,
        /// The caller's name for it.
        request: Option<String>,
        /// What the ledger said.
        why: String,
    },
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
