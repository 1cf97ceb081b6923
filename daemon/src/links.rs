//! Channels to devices and to other daemons. `local` is reached by the same calls as any other, in memory.

use std::sync::Arc;

use p3_deploy::{Connector, GrpcLink};
use p3_transport::{Address, Tls};
use p3dev::Device;
use tonic::transport::Channel;

/// The name, and the address, of the device inside the daemon.
pub const LOCAL: &str = "local";

#[derive(Clone)]
pub struct Links {
    local: Channel,
    tls: Option<Tls>,
}

impl Links {
    pub fn new(local: Arc<Device>, tls: Option<Tls>) -> Self {
        Self { local: p3_transport::connect_in_process(p3dev::routes(local)), tls }
    }

    /// A channel to a device or to another daemon. Addresses are checked before they are stored, and one
    /// that is no address all the same leads nowhere.
    pub fn channel(&self, address: &str) -> Channel {
        let address = address.parse().unwrap_or_else(|_| Address::Unix(Default::default()));
        p3_transport::connect(&address, self.tls.as_ref())
    }
}

impl Connector for Links {
    type Link = GrpcLink;

    fn link(&self, address: &str) -> GrpcLink {
        GrpcLink::new(if address == LOCAL { self.local.clone() } else { self.channel(address) })
    }
}
