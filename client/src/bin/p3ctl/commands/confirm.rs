//! `p3ctl confirm` keeps or undoes a rollout that is waiting to be confirmed.

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::rollout;

/// Keep a rollout that was made with --confirm-within
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl confirm")]
pub struct Args {
    /// Its number [default: the only one that waits]
    generation: Option<u64>,
    /// Undo it now instead
    #[arg(long)]
    reject: bool,
}

pub async fn run(Args { generation, reject }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let request = v1::ConfirmRequest { generation: generation.unwrap_or(0), reject };
    rollout::report(daemon.confirm(request).await, daemon, out).await
}
