//! `p3ctl device remove` makes the daemon forget a device.

use p3_client::{Client, v1};
use serde_json::json;

use crate::failure::Done;
use crate::output::Output;

/// Forget a device; it goes on running its release
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device remove edge1")]
pub struct Args {
    /// The device
    name: String,
}

pub async fn run(Args { name }: Args, mut daemon: Client, out: &mut Output) -> Done {
    daemon.remove_device(v1::RemoveDeviceRequest { name: name.clone() }).await?;
    if out.is_json {
        out.json(&json!({ "removed": name }))
    } else {
        out.line(format!("{name} is removed, and goes on running its release"))
    }
}
