//! The reasons for which a command ends early, which `main` turns into a message and an exit
//! status.

use std::error::Error;
use std::io;
use std::path::Path;

use p3_transport::{Address, TransportError};

pub type Done = Result<(), Failure>;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The reason has been printed already, and this is the status.
    #[error("failed")]
    Exit(u8),
    /// A stream's standard output was closed, as by `head`. This is no failure of ours.
    #[error("standard output is closed")]
    ReaderGone,
    #[error("{0}")]
    Message(String),
    #[error("{}", p3_transport::describe(.0))]
    Call(#[from] tonic::Status),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Setup(#[from] p3_tables::SetupError),
    #[error(transparent)]
    Query(#[from] p3_query::QueryError),
    #[error(transparent)]
    Diff(#[from] p3_verify::DiffError),
}

impl Failure {
    pub const SHOWN: Self = Self::Exit(1);

    pub fn file(path: impl AsRef<Path>, why: impl std::fmt::Display) -> Self {
        Self::Message(format!("{}: {why}", path.as_ref().display()))
    }

    /// Says what to do, if it was the connection to `address` that failed.
    pub fn at(self, address: &Address) -> Self {
        let Self::Call(status) = &self else { return self };
        if status.source().is_none() {
            return self;
        }
        let advice = match address {
            Address::Tcp(..) if self.to_string().contains("certificate") => {
                "`p3ctl cert` makes certificates that suit"
            }
            Address::Tcp(..) if !self.to_string().contains("refused") => {
                "check that both ends have TLS from one authority, or neither"
            }
            Address::Unix(_) if self.to_string().contains("ermission denied") => {
                "its socket is another user's; run p3ctl as that user, or with sudo"
            }
            _ => "start it with `p3d --watch DIR`, or name another with --server",
        };
        Self::Message(format!("cannot reach p3d at {address}: {self}; {advice}"))
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::ReaderGone
        } else {
            Self::Message(error.to_string())
        }
    }
}
