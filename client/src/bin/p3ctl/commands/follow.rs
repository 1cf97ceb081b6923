//! `p3ctl follow` has the daemon give devices each good release of a spec from now on.

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::rollout::{self, CareArgs, RolloutArgs, request_parts};

/// Give devices each good release of a spec, from now on
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl follow full --device local")]
pub struct Args {
    /// The spec
    spec: String,
    #[command(flatten)]
    rollout: RolloutArgs,
}

pub async fn run(arguments: Args, daemon: Client, out: &mut Output) -> Done {
    let (devices, options) = request_parts(arguments.rollout, &CareArgs::default());
    let request =
        v1::FollowRequest { spec: arguments.spec, devices, options: Some(options.clone()) };
    rollout::watch(daemon.clone().follow(request), &options, daemon, out).await
}
