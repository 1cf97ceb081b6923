//! What the three programs share as processes: flags from a file, manuals, logs, signals and default
//! folders.

mod flags;
mod manuals;
mod server;

pub use flags::parse_flags;
pub(crate) use server::announce_ready;
pub use server::{ServerOptions, default_state, exit_status};
