//! What users give the compiler and the engine: specs from disk with the flags for their warnings,
//! and packet captures.
//!
//! This crate knows nothing of what a spec means, or of the daemon.

mod capture;
mod discover;
mod lints;
mod sources;

pub use capture::{Capture, CaptureError, LinkType, MAX_RECORD, Packet, write_pcap};
// Shared by the programs, and no part of the promised interface.
#[doc(hidden)]
pub use discover::{Found, SPEC_ENDINGS, has_spec_ending, walk};
#[doc(hidden)]
pub use lints::LintFlags;
pub use sources::DiskSources;
