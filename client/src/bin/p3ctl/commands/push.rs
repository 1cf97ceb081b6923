//! `p3ctl push` moves devices to a release, and pins them there.

use p3_client::{Client, v1};

use crate::failure::Done;
use crate::output::Output;
use crate::rollout::{self, CareArgs, RolloutArgs, request_parts};

/// Move devices to a release, all or none, and pin them there
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  p3ctl push full --selector site=ams --canary 2 --confirm-within 60s"
)]
pub struct Args {
    /// The spec as it is saved now, or one of its stored releases
    #[arg(value_name = "SPEC[@RELEASE]")]
    spec: String,
    #[command(flatten)]
    rollout: RolloutArgs,
    #[command(flatten)]
    care: CareArgs,
}

pub async fn run(arguments: Args, daemon: Client, out: &mut Output) -> Done {
    let (spec, release) = match arguments.spec.rsplit_once('@') {
        Some((spec, release)) if !release.is_empty() => (spec, release),
        _ => (arguments.spec.as_str(), ""),
    };
    let (devices, options) = request_parts(arguments.rollout, &arguments.care);
    let request = v1::PushRequest {
        spec: spec.to_owned(),
        release: release.to_owned(),
        devices,
        options: Some(options.clone()),
    };
    rollout::watch(daemon.clone().push(request), &options, daemon, out).await
}
