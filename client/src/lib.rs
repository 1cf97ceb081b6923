//! The client library for `p3d`, re-exported from [`p3_client`].
//!
//! Depend on `p3-client` itself if you can: this package also builds the `p3ctl` command, and with
//! it the compiler, the solver and the language server.

pub use p3_client::{Address, Client, Tls, TransportError, connect, v1};
