//! `p3ctl releases` lists the releases that the daemon has stored.

use p3_client::v1;
use serde_json::{Value, json};

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;
use crate::views;

/// List stored releases, the newest first
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl releases full")]
pub struct Args {
    /// Only this spec's
    spec: Option<String>,
}

pub async fn run(Args { spec }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let releases = daemon
        .list_releases(v1::ListReleasesRequest { spec: spec.unwrap_or_default() })
        .await?
        .into_inner()
        .releases;
    if out.is_json {
        let each = |release: &v1::Release| json!({ "spec": release.spec, "release": release.id, "built": views::time(release.built) });
        return out.json(&Value::from_iter(releases.iter().map(each)));
    }
    let row = |release: &v1::Release| {
        [views::version(&release.spec, &release.id), views::time(release.built).unwrap_or_default()]
    };
    out.table(["RELEASE", "BUILT"], releases.iter().map(row))
}
