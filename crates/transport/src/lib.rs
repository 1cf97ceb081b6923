//! What `p3d`, `p3dev` and `p3ctl` share below the API: addresses, listening and connecting,
//! mutual TLS and roles.
//!
//! This crate knows nothing of what the calls do.

mod address;
mod connect;
mod error;
mod listen;
mod peer;
mod serve;
mod setback;
mod tcp;
mod tls;

pub use address::Address;
pub use connect::{connect, describe, until_silent, until_silent_for};
pub use error::TransportError;
pub use listen::Listener;
pub use peer::{Peer, Role};
pub use serve::{connect_in_process, serve, serve_with_checks, serve_with_health};
#[doc(hidden)]
pub use setback::Setback;
pub use tls::{Tls, TlsOptions};

/// Open connections to one server. Further ones wait to be accepted.
pub const MAX_CONNECTIONS: usize = 1024;
/// Calls in progress on one connection. Further ones wait.
pub const MAX_STREAMS: u32 = 256;

trait Io: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin {}

impl<T: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin> Io for T {}
