//! `p3ctl device take-over` makes a device obey this daemon in place of another.

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::views;

/// Take a device from the daemon that it obeys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device take-over edge1")]
pub struct Args {
    /// The device
    name: String,
}

pub async fn run(Args { name }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let request = v1::UpdateDeviceRequest { name, take_over: true, ..Default::default() };
    views::print_device(daemon.update_device(request).await?.get_ref(), out)
}
