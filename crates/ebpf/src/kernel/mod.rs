//! Loads programs into Linux, and keeps one attached.

mod attachment;
mod loaded;
mod onward;
mod ring;
mod sys;

use std::path::Path;
use std::time::Duration;

pub use self::attachment::{Attachment, Place, Site};
pub use self::loaded::{Loaded, Loader};
pub use self::ring::Sample;
use crate::KernelError;

/// As [`Loaded::time`], for the XDP program that is pinned at `path`.
pub fn time_pinned(path: &Path, packet: &[u8], runs: u32) -> Result<Duration, KernelError> {
    let program = sys::open_pinned(path).map_err(KernelError::of(format!("open {path:?}")))?;
    sys::time(&program, packet, runs).map_err(KernelError::of("run the program"))
}
