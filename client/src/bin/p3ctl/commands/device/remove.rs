//! `p3ctl device remove` makes the daemon forget a device.

use p3_client::v1;
use serde_json::json;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::views;

/// Forget a device; it goes on running its release, unless that is unconfirmed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device remove edge1")]
pub struct Args {
    /// The device
    name: String,
}

pub async fn run(Args { name }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let request = v1::RemoveDeviceRequest { name: name.clone() };
    let removed = daemon.remove_device(request).await?.into_inner();
    let reverts_at = views::time(removed.reverts_at);
    if out.is_json {
        let device = removed.device.as_ref().map(views::device);
        return out.json(&json!({ "removed": name, "device": device, "reverts_at": reverts_at }));
    }
    let outlook = match (removed.device, reverts_at) {
        (Some(last), _)
            if !last.wanted_release.is_empty() && last.release != last.wanted_release =>
        {
            format!("was not seen to get {}", views::short(&last.wanted_release))
        }
        (_, Some(time)) => format!("its release was not confirmed, so it goes back at {time}"),
        (Some(last), _) if last.release.is_empty() => "was not seen to run any release".to_owned(),
        _ => "goes on running its release".to_owned(),
    };
    out.line(format!("{name} is removed, and {outlook}"))
}
