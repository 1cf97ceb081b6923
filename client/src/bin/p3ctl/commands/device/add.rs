//! `p3ctl device add` registers a device with the daemon.

use p3_client::{Address, v1};

use crate::daemon::Client;
use crate::failure::Done;
use crate::flags::pair;
use crate::output::Output;
use crate::views;

/// Register a device
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device add edge1 127.0.0.1:7701 --label site=ams")]
pub struct Args {
    /// What to call it
    name: String,
    /// Where its p3dev listens
    #[arg(value_name = "ADDR")]
    address: Address,
    /// A label, for selectors
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    label: Vec<(String, String)>,
    /// Take it even if it obeys another daemon
    #[arg(long)]
    take_over: bool,
}

pub async fn run(
    Args { name, address, label, take_over }: Args,
    mut daemon: Client,
    out: &mut Output,
) -> Done {
    // The daemon's working directory is not ours.
    let address = match address {
        Address::Unix(path) => Address::Unix(std::path::absolute(path)?),
        other => other,
    };
    let request = v1::AddDeviceRequest {
        name,
        address: address.to_string(),
        labels: label.into_iter().collect(),
        take_over,
    };
    views::print_device(daemon.add_device(request).await?.get_ref(), out)
}
