//! `p3ctl status` shows the daemon's specs, devices and unfinished rollouts, once or as they
//! change.

mod report;
mod watch;

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;

/// Show specs, their errors, devices and unfinished rollouts
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl status --watch")]
pub struct Args {
    /// Show it anew whenever it changes
    #[arg(long)]
    pub watch: bool,
}

pub async fn run(arguments: Args, mut daemon: Client, out: &mut Output) -> Done {
    if arguments.watch {
        return watch::run(daemon, out).await;
    }
    let status = daemon.get_status(v1::GetStatusRequest {}).await?.into_inner();
    report::print(&status, out)
}
