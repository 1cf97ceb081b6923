//! `p3ctl device label` sets or removes the labels by which selectors choose a device.

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::flags::pair;
use crate::output::Output;
use crate::views;

/// Set a device's labels; `KEY=` removes one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device label edge1 site=fra spare=")]
pub struct Args {
    /// The device
    name: String,
    /// The labels
    #[arg(value_name = "KEY=VALUE", value_parser = pair, required = true)]
    labels: Vec<(String, String)>,
}

pub async fn run(Args { name, labels }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let request =
        v1::UpdateDeviceRequest { name, labels: labels.into_iter().collect(), take_over: false };
    views::print_device(daemon.update_device(request).await?.get_ref(), out)
}
