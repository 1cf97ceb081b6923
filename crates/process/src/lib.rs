//! What the three programs share as processes: flags from a file, manuals, logs, signals, default
//! folders and word to a service manager.
//!
//! This crate knows nothing of what a program does, and is no part of the promised interface.

#![doc(hidden)]

mod flags;
mod manuals;
mod server;

pub use flags::parse_flags;
pub use server::{ServerOptions, announce_ready, default_state, exit_status};
