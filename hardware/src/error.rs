//! Why a core cannot be driven.

use std::io;

use p3_tables::SetupError;

use crate::{CORE_VERSION, GeometryError, Misfit};

/// Why a core cannot be driven. It goes on running what it ran.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CoreError {
    /// Its registers cannot be reached.
    #[error("its registers cannot be reached: {0}")]
    Unreachable(#[from] io::Error),
    /// Its id register holds this, which is not a P3 core's.
    #[error("it is not a P3 core: its id reads {0:#010x}")]
    NotACore(u32),
    /// It is a compact core where a pipelined one was expected, or the other way round.
    #[error("it is the other of the two kinds of P3 core")]
    OtherKind,
    /// It is of another version. Nothing was written to it.
    #[error("it is a P3 core of version {0}, and this driver knows only version {CORE_VERSION}")]
    Version(u32),
    /// Its geometry registers make no sense.
    #[error("its geometry cannot be right: {0}")]
    Geometry(#[from] GeometryError),
    /// Nothing that the driver knew of it holds any more. Attach to it again.
    #[error("it has been reset, or another driver has taken it")]
    Reset,
    /// The configuration was fitted to another geometry.
    #[error("the tables were fitted to another geometry")]
    OtherGeometry,
    /// Packets do not leave it.
    #[error("its packets do not drain; is anything taking its results?")]
    Stalled,
    /// A word did not read back as it was written. The bank was not switched to.
    #[error("a table word did not read back: {place} holds {found:#010x}, not {wanted:#010x}")]
    #[non_exhaustive]
    ReadBack {
        /// Which word.
        place: String,
        /// What was written.
        wanted: u32,
        /// What was read.
        found: u32,
    },
    /// It does not run a configuration that the driver knows.
    #[error("it runs no known tables")]
    NotRunning,
    /// A result does not belong to the configuration.
    #[error("it gave a result that its tables cannot give")]
    Garbled,
    /// The release cannot be loaded.
    #[error(transparent)]
    Fit(#[from] FitError),
    /// The start protocol or the inputs do not suit the release.
    #[error(transparent)]
    Setup(#[from] SetupError),
}

/// Why a release cannot be made into what a core holds.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FitError {
    /// It needs more than the core has.
    #[error(transparent)]
    Misfit(#[from] Misfit),
    /// The program does not do what the tables say, in this place. That is a fault of the driver's.
    #[error("the compact core's program differs from the tables in {0}; please report this")]
    Unfaithful(String),
}
