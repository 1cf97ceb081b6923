//! `p3ctl abort` stops a rollout that is running, and undoes what it has done.

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::rollout;

/// Stop a running rollout, and send back the devices that it has moved
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl abort")]
pub struct Args {
    /// Its number, as `p3ctl status` shows it [default: the only one that runs]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    generation: Option<u64>,
}

pub async fn run(Args { generation }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let request = v1::AbortRolloutRequest { generation: generation.unwrap_or(0) };
    rollout::report(daemon.abort(request).await, daemon, out).await
}
