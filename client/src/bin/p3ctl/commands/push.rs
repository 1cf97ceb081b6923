//! `p3ctl push` moves devices to a release, and pins them there.

use p3_client::v1;

use crate::daemon::Client;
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
    let name = arguments.spec.as_str();
    let (spec, release) = match name.rsplit_once('@') {
        Some(parts @ (_, id)) if !id.is_empty() && !is_spec(name, daemon.clone()).await => parts,
        _ => (name, ""),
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

/// Whether the daemon has a spec of this very name. A file may be called `a@b.p3`.
async fn is_spec(name: &str, mut daemon: Client) -> bool {
    // If the daemon cannot say, the push will find out why.
    let status = daemon.get_status(v1::GetStatusRequest {}).await;
    status.is_ok_and(|status| status.get_ref().specs.iter().any(|spec| spec.name == name))
}
