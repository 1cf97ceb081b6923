//! Channels to devices. `local` is reached by the same calls as any other, in memory.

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
    pub tls: Option<Tls>,
}

impl Links {
    pub fn new(local: Arc<Device>, tls: Option<Tls>) -> Self {
        Self { local: p3_transport::connect_in_process(p3dev::routes(local)), tls }
    }
}

impl Connector for Links {
    type Link = GrpcLink;

    fn link(&self, address: &str) -> GrpcLink {
        if address == LOCAL {
            return GrpcLink::new(self.local.clone());
        }
        // Addresses are checked when a device is added. One that is not, leads nowhere.
        let address = address.parse().unwrap_or_else(|_| Address::Unix(Default::default()));
        GrpcLink::new(p3_transport::connect(&address, self.tls.as_ref()))
    }
}
