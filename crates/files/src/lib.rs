//! Finds specs on disk and reads them for the compiler.
//!
//! This crate knows nothing of what a spec means, or of the daemon. It also re-exports the capture
//! reader; a program that needs only that should depend on `p3-capture`, which has no compiler.

mod discover;
mod lints;
mod sources;

pub use p3_capture::{Capture, CaptureError, LinkType, MAX_RECORD, Packet, write_pcap};
// Shared by the programs, and no part of the promised interface.
#[doc(hidden)]
pub use discover::{
    Found, PassedOver, SPEC_ENDINGS, Walked, has_companion_ending, has_spec_ending, walk,
};
#[doc(hidden)]
pub use lints::LintFlags;
pub use sources::DiskSources;
