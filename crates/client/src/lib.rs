//! The client library for `p3d`. It knows the daemon only by its API, and has no compiler.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use p3_client::{Address, v1};
//!
//! let mut daemon = p3_client::connect(&Address::of_daemon()?, None);
//! let devices = Some(v1::Selection { names: vec!["local".into()], ..Default::default() });
//! let rollout = daemon.push(v1::PushRequest { spec: "full".into(), devices, ..Default::default() }).await?;
//! println!("rollout {} is live", rollout.get_ref().generation);
//! # Ok(())
//! # }
//! ```

pub use p3_proto::v1;
pub use p3_transport::{Address, Tls, TransportError};

/// The control API's client. It is cheap to clone, and clones share one connection.
pub type Client = v1::control_service_client::ControlServiceClient<tonic::transport::Channel>;

/// A client for the daemon at `address`. It connects when first used, and again after a restart of
/// the daemon. It needs a tokio runtime.
pub fn connect(address: &Address, tls: Option<&Tls>) -> Client {
    Client::new(p3_transport::connect(address, tls))
        .max_decoding_message_size(p3_proto::MAX_MESSAGE)
        .max_encoding_message_size(p3_proto::MAX_MESSAGE)
}
