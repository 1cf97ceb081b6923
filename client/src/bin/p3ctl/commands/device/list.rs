//! `p3ctl device list` lists the registered devices, and what each runs.

use p3_client::v1;
use serde_json::Value;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::views;

/// List devices
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device list --selector site=ams")]
pub struct Args {
    /// Only those whose labels match
    #[arg(long, value_name = "TERMS")]
    selector: Option<String>,
}

pub async fn run(Args { selector }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let selector = selector.unwrap_or_default();
    let devices =
        daemon.list_devices(v1::ListDevicesRequest { selector }).await?.into_inner().devices;
    if out.is_json {
        return out.json(&Value::from_iter(devices.iter().map(views::device)));
    }
    out.table(views::DEVICE_HEADINGS, devices.iter().map(views::device_row))
}
