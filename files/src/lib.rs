//! The one place that reads users' files: specs for the compiler, and packet captures.
//!
//! This crate knows nothing of what a spec means, or of the daemon.

mod capture;
mod lints;
mod sources;

pub use capture::{Capture, CaptureError, LinkType, MAX_RECORD, Packet, write_pcap};
pub use lints::LintFlags;
pub use sources::DiskSources;
