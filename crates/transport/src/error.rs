//! What can go wrong before any call is made.

use std::io;
use std::path::PathBuf;

use crate::Address;

/// Why a server or a client cannot be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    /// The text is no address.
    #[error("{0:?} is not an address: write HOST:PORT or unix:PATH")]
    BadAddress(String),
    /// The system refused the address.
    #[error("cannot listen on {0}: {1}")]
    Listen(Address, #[source] io::Error),
    /// Other hosts could reach the address, and nothing would check who they are.
    #[error(
        "{0} is not a loopback address: give --tls-cert, --tls-key and --tls-ca, or --insecure"
    )]
    Unprotected(Address),
    /// Only some of the three TLS files were given.
    #[error("TLS needs all of --tls-cert, --tls-key and --tls-ca")]
    IncompleteTls,
    /// A certificate, key or configuration file cannot be used.
    #[error("cannot use {0:?}: {1}")]
    File(PathBuf, String),
    /// The server failed while running.
    #[error("the server failed: {0}")]
    Serve(String),
}
