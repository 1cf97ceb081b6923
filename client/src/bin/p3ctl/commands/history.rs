//! `p3ctl history` lists past rollouts, which it fetches from the daemon a page at a time.

use p3_client::v1;
use serde_json::Value;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::views;

/// Show who rolled out what, when, and how it ended
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl history --device local")]
pub struct Args {
    /// Only this device's
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// Only the rollout with this request id
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    request_id: Option<String>,
    /// How many
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: usize,
}

pub async fn run(
    Args { device, request_id, limit }: Args,
    mut daemon: Client,
    out: &mut Output,
) -> Done {
    let mut rollouts: Vec<v1::Rollout> = Vec::new();
    while rollouts.len() < limit {
        let (before, limit) = (
            rollouts.last().map_or(0, |last| last.generation),
            (limit - rollouts.len()).min(100) as u32,
        );
        let request = v1::ListRolloutsRequest {
            device: device.clone().unwrap_or_default(),
            limit,
            before,
            request_id: request_id.clone().unwrap_or_default(),
        };
        let page = daemon.list_rollouts(request).await?.into_inner().rollouts;
        let is_last = page.is_empty() || request_id.is_some();
        rollouts.extend(page);
        if is_last {
            break;
        }
    }
    if out.is_json {
        return out.json(&Value::from_iter(rollouts.iter().map(views::rollout)));
    }
    out.table(views::ROLLOUT_HEADINGS, rollouts.iter().map(views::rollout_row))
}
