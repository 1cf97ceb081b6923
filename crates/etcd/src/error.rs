//! Why etcd did not do what was asked.

use tonic::{Code, Status};

/// Why etcd did not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EtcdError {
    /// A flag, or a file that it names, cannot be used.
    #[error("{0}")]
    Setup(String),
    /// There was no answer, or one that another try may change. A write may have been made.
    #[error("etcd is out of reach ({0})")]
    Unreachable(String),
    /// It has reached its quota.
    #[error("etcd is full: compact and defragment it, and then run `etcdctl alarm disarm`")]
    Full,
    /// It answered, and would answer the same again.
    #[error("etcd refuses: {0}")]
    Refused(String),
    /// The lead was lost. Nothing was written.
    #[error("this daemon no longer leads")]
    Deposed,
    /// The lead was lost before it was known whether a write was made.
    #[error("this daemon no longer leads, and etcd left its last write unanswered")]
    InDoubt,
}

impl EtcdError {
    /// What a failed call to `member` means.
    pub(crate) fn of(status: &Status, member: impl std::fmt::Display) -> Self {
        let why = p3_transport::describe(status).replace("--tls-ca", "--etcd-ca");
        let why =
            why.trim_start_matches("etcdserver: ").escape_debug().take(400).collect::<String>();
        match status.code() {
            _ if why.contains("database space exceeded") => Self::Full,
            _ if wants_login(status) || why.contains("too many requests") => {
                Self::Unreachable(format!("{member}: {why}"))
            }
            _ if why.contains("user name is empty") => {
                Self::Refused("it needs --etcd-user and --etcd-password-file".to_owned())
            }
            Code::InvalidArgument
            | Code::FailedPrecondition
            | Code::NotFound
            | Code::OutOfRange
            | Code::PermissionDenied
            | Code::ResourceExhausted
            | Code::Unimplemented => Self::Refused(why),
            _ => Self::Unreachable(format!("{member}: {why}")),
        }
    }
}

/// Whether the call's token has expired, or is from before a change to users or roles.
pub(crate) fn wants_login(status: &Status) -> bool {
    let signs =
        ["invalid auth token", "revision in header is old", "revision of auth store is old"];
    signs.iter().any(|sign| status.message().contains(sign))
}
