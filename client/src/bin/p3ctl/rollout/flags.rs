//! The flags that choose the devices of a rollout and its safeguards, and their form in the API.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use p3_client::v1;
use p3_proto::duration_to;

#[derive(clap::Args)]
pub struct RolloutArgs {
    /// The devices
    #[arg(long, value_name = "NAME", num_args = 1.., required_unless_present = "selector")]
    device: Vec<String>,
    /// The devices whose labels match: key=value, key!=value, key or !key, between commas
    #[arg(long, value_name = "TERMS", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    selector: Option<String>,
    /// Print the plan and what each device would parse differently, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Refuse unless every device is proved to parse every packet as it does now
    #[arg(long)]
    require_same: bool,
    /// Refuse unless every device still runs this release
    #[arg(long, value_name = "RELEASE", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    if_running: Option<String>,
    /// Go on without the devices that do not answer, and move each when it returns
    #[arg(long)]
    skip_unreachable: bool,
    /// A repeated command with the same id acts once
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    request_id: Option<String>,
}

#[derive(clap::Args, Default)]
pub struct CareArgs {
    /// First have devices parse a sample of their packets with both releases, for this long
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    shadow: Option<Duration>,
    /// The share of a device's packets that may lose a header or stop being ok [default: 1]
    #[arg(long, value_name = "PERCENT", requires = "shadow", value_parser = percent)]
    shadow_tolerance: Option<f64>,
    /// Move this many devices first, and go back if their packets stop parsing
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    canary: Option<u32>,
    /// How long to watch the canaries [default: 10s]
    #[arg(long, value_name = "TIME", requires = "canary", value_parser = humantime::parse_duration)]
    canary_watch: Option<Duration>,
    /// By how many points a canary's share of packets that are not ok may rise [default: 1]
    #[arg(long, value_name = "PERCENT", requires = "canary", value_parser = percent)]
    canary_tolerance: Option<f64>,
    /// The fewest packets that each canary must see [default: 0]
    #[arg(long, value_name = "N", requires = "canary")]
    canary_min_packets: Option<u64>,
    /// Go back unless `p3ctl confirm` follows within this time, such as 60s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    confirm_within: Option<Duration>,
}

fn percent(text: &str) -> Result<f64, String> {
    let points =
        text.trim_end_matches('%').parse().ok().filter(|points| (0.0..=100.0).contains(points));
    points
        .map(|points: f64| points / 100.0)
        .ok_or_else(|| "it is not a number from 0 to 100".to_owned())
}

/// The two parts that every request for a rollout has: which devices to move, and how.
pub fn request_parts(
    rollout: RolloutArgs,
    care: &CareArgs,
) -> (Option<v1::Selection>, v1::RolloutOptions) {
    let canary = |devices| v1::Canary {
        devices,
        watch: care.canary_watch.map(duration_to),
        tolerance: care.canary_tolerance,
        min_packets: care.canary_min_packets.unwrap_or(0),
    };
    let shadow =
        |time| v1::Shadow { time: Some(duration_to(time)), tolerance: care.shadow_tolerance };
    let options = v1::RolloutOptions {
        // The id also picks this rollout's progress out of the events.
        request_id: rollout
            .request_id
            .unwrap_or_else(|| format!("p3ctl-{:016x}", RandomState::new().hash_one(()))),
        if_running: rollout.if_running.unwrap_or_default(),
        dry_run: rollout.dry_run,
        require_same: rollout.require_same,
        skip_unreachable: rollout.skip_unreachable,
        shadow: care.shadow.map(shadow),
        canary: care.canary.map(canary),
        confirm_within: care.confirm_within.map(duration_to),
    };
    (
        Some(v1::Selection {
            names: rollout.device,
            selector: rollout.selector.unwrap_or_default(),
        }),
        options,
    )
}
