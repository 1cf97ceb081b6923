//! `p3ctl rollback` moves devices back to an earlier release, and pins them there.

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::rollout::{self, CareArgs, RolloutArgs, request_parts};

/// Move devices back to the release before, and pin them there; again goes further back
///
/// A rollout that is still running on one of the devices is aborted, which counts as the step back.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl rollback --device local")]
pub struct Args {
    /// Go back to this release
    #[arg(long, value_name = "RELEASE")]
    to: Option<String>,
    #[command(flatten)]
    rollout: RolloutArgs,
    #[command(flatten)]
    care: CareArgs,
}

pub async fn run(arguments: Args, daemon: Client, out: &mut Output) -> Done {
    // `--to` may be `SPEC@RELEASE`, as `p3ctl releases` prints it.
    let release =
        arguments.to.as_deref().and_then(|to| to.rsplit('@').next()).unwrap_or_default().to_owned();
    let (devices, options) = request_parts(arguments.rollout, &arguments.care);
    let request = v1::RollbackRequest { devices, release, options: Some(options.clone()) };
    rollout::watch(daemon.clone().rollback(request), &options, daemon, out).await
}
