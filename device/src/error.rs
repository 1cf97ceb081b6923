//! Why a device refuses or fails.

use std::io;
use std::path::PathBuf;

use p3_ebpf::{KernelError, Unfit};
use p3_hardware::{CoreAddress, CoreError, Misfit};
use p3_query::QueryError;
use p3_tables::{ImageError, SetupError};
use tonic::{Code, Status};

use crate::STATE_FORMAT;

/// Why a device refuses or fails. It goes on running what it ran.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    /// The request lacks something, or passes a limit.
    #[error("{0}")]
    BadRequest(&'static str),
    /// The tables are not valid.
    #[error(transparent)]
    BadTables(#[from] ImageError),
    /// The start protocol or the inputs do not suit the active release.
    #[error(transparent)]
    BadSetup(#[from] SetupError),
    /// The fields or the condition are wrong.
    #[error(transparent)]
    BadQuery(#[from] QueryError),
    /// No further tap can be opened.
    #[error("the device has {0} taps already, which is the limit")]
    TooManyTaps(usize),
    /// Another controller owns the device.
    #[error("the device obeys another daemon; an operator can take it over")]
    OtherOwner,
    /// The device has committed this generation, or a later one.
    #[error("generation {asked} is not newer than the device's {current}")]
    Stale {
        /// The request's.
        asked: u64,
        /// The device's.
        current: u64,
    },
    /// The release to commit is not the staged one.
    #[error("that release is not staged")]
    NotStaged,
    /// The stage was aborted, or the device changed owner, before the load ended.
    #[error("the release was withdrawn while it was loading")]
    Withdrawn,
    /// There is nothing to parse with.
    #[error("the device has no release yet; push one to it")]
    NoRelease,
    /// Another process has the state directory.
    #[error("another device is using the state in {0:?}")]
    Locked(PathBuf),
    /// A later version wrote the state. It was left as it is.
    #[error(
        "the device's state is in format {0}, and this version reads up to format {STATE_FORMAT}; upgrade it"
    )]
    Newer(u32),
    /// The interface cannot be read, and waiting would not help.
    #[error("{0}")]
    Interface(String),
    /// The release needs more than the hardware core has.
    #[error(transparent)]
    Misfit(#[from] Misfit),
    /// The hardware core cannot be driven.
    #[error("the core at {address}: {error}")]
    #[non_exhaustive]
    Core {
        /// Where it is.
        address: CoreAddress,
        /// What went wrong.
        error: CoreError,
    },
    /// The kernel does not take a release's program, or cannot be used.
    #[error(transparent)]
    Kernel(#[from] KernelError),
    /// The kernel's program cannot be attached now, for this reason.
    #[error("{0}")]
    Detached(String),
    /// The state cannot be read or written.
    #[error("the device's state cannot be read or written: {0}")]
    Storage(#[from] io::Error),
}

impl From<DeviceError> for Status {
    fn from(error: DeviceError) -> Self {
        let code = match &error {
            DeviceError::BadRequest(_)
            | DeviceError::BadTables(_)
            | DeviceError::BadSetup(_)
            | DeviceError::BadQuery(_) => Code::InvalidArgument,
            DeviceError::TooManyTaps(_) => Code::ResourceExhausted,
            DeviceError::OtherOwner | DeviceError::NoRelease | DeviceError::Misfit(_) => {
                Code::FailedPrecondition
            }
            DeviceError::Core { error: CoreError::ReadBack { .. }, .. } => Code::DataLoss,
            DeviceError::Core { .. } | DeviceError::Detached(_) => Code::Unavailable,
            DeviceError::Kernel(KernelError::Unfit(Unfit::Setup(_))) => Code::InvalidArgument,
            DeviceError::Kernel(error) if error.is_about_release() => Code::FailedPrecondition,
            DeviceError::Kernel(_) => Code::Internal,
            DeviceError::Stale { .. } => Code::Aborted,
            DeviceError::NotStaged | DeviceError::Withdrawn => Code::NotFound,
            DeviceError::Storage(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
                ) =>
            {
                Code::ResourceExhausted
            }
            DeviceError::Storage(_)
            | DeviceError::Interface(_)
            | DeviceError::Locked(_)
            | DeviceError::Newer(_) => Code::Internal,
        };
        Self::new(code, format!("{:.1000}", error.to_string()))
    }
}
