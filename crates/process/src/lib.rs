//! What the three programs share as processes: flags from a file, manuals, logs, signals, the
//! metrics page, state directories and word to a service manager.
//!
//! This crate knows nothing of what a program does, and is no part of the promised interface.

#![doc(hidden)]

mod flags;
mod manager;
mod manuals;
mod server;

pub use flags::parse_flags;
pub use manager::announce_ready;
pub use server::{ServerOptions, default_state, exit_status, make_state_directory};
