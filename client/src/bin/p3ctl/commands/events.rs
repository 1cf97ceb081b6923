//! `p3ctl events` prints the daemon's events as they happen, until the daemon stops.

use p3_client::v1::{self, event::Kind};
use serde_json::json;

use crate::daemon::Client;
use crate::failure::{Done, Failure};
use crate::output::{Output, count};
use crate::views;

/// Print what happens, as it happens
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl events --format json")]
pub struct Args {}

pub async fn run(Args {}: Args, mut daemon: Client, out: &mut Output) -> Done {
    let mut events = daemon.watch_events(v1::WatchEventsRequest {}).await?.into_inner();
    out.note("listening for events");
    while let Some(event) = events.message().await? {
        let (name, value, line) = match &event.kind {
            Some(Kind::Build(report)) => ("build", views::build(report), views::build_line(report)),
            Some(Kind::Rollout(rollout)) => {
                ("rollout", views::rollout(rollout), views::rollout_line(rollout))
            }
            Some(Kind::Progress(v1::Progress { generation, r#move: Some(movement), .. })) => {
                let value = json!({ "generation": generation, "move": views::movement(movement) });
                ("progress", value, format!("rollout {generation}: {}", views::move_line(movement)))
            }
            Some(Kind::Device(device)) => {
                ("device", views::device(device), views::device_line(device))
            }
            Some(Kind::DeviceRemoved(name)) => {
                ("device_removed", json!(name), format!("the device {name} is removed"))
            }
            Some(Kind::SpecRemoved(name)) => {
                ("spec_removed", json!(name), format!("the spec {name} is gone"))
            }
            Some(Kind::Missed(lost)) => {
                ("missed", json!(lost), format!("{} went by unread", count(*lost, "event")))
            }
            _ => continue,
        };
        let time = views::time(event.time).unwrap_or_default();
        if out.is_json {
            out.json(&json!({ "time": time, "event": name, name: value }))
        } else {
            out.line(format!("{time} {line}"))
        }?;
        out.flush()?;
    }
    Err(Failure::Message("the daemon has stopped".to_owned()))
}
