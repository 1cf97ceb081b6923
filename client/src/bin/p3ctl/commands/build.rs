//! `p3ctl build` reports the daemon's last build of a spec, or sends it a file to build.

use p3_client::v1;
use p3_compiler::{Compiler, SourceError, Sources};
use p3_files::DiskSources;

use crate::daemon::Client;
use crate::failure::{Done, Failure};
use crate::output::{Output, count};
use crate::views;

/// Report the build that took in a spec's last save
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl build full")]
pub struct Args {
    /// Its path below the watched directory, without the ending
    spec: String,
    /// Send this file and its imports, to be built under the name SPEC
    #[arg(long, value_name = "FILE")]
    from: Option<String>,
    /// Return only once every device that follows the spec runs the release
    #[arg(long)]
    wait: bool,
    /// In a cluster, publish the leader's copy though it may be stale
    #[arg(long, conflicts_with = "from")]
    publish: bool,
}

pub async fn run(
    Args { spec, from, wait, publish }: Args,
    mut daemon: Client,
    out: &mut Output,
) -> Done {
    let mut sources = Vec::new();
    if let Some(file) = from {
        // A build here finds the files that the spec imports.
        let local =
            p3_p4::P4::default().added_to(Compiler::new()).build(&file, &DiskSources::anywhere());
        if local.files().is_empty() {
            out.diagnostics(local.diagnostics());
            return Err(Failure::SHOWN);
        }
        let path = p3_verify::cases_path(&file);
        let cases = match DiskSources::anywhere().read(&path) {
            Err(SourceError::NotFound) => None,
            read => Some(read.map_err(|why| Failure::file(&path, why))?),
        };
        sources.extend(
            local.files().iter().chain(&cases).map(|file| v1::SourceFile {
                path: file.name.clone(),
                content: file.bytes.to_vec(),
            }),
        );
    }
    let report = match publish {
        true => daemon.publish(v1::PublishRequest { spec }).await?.into_inner(),
        false => daemon.build(v1::BuildRequest { spec, sources }).await?.into_inner(),
    };
    if out.is_json {
        out.json(&views::build(&report))?;
    } else {
        out.diagnostics(&views::diagnostics(&report.diagnostics));
        out.diagnostics(&views::diagnostics(&report.case_errors));
        out.line(views::build_line(&report))?;
        let compiled = report.layers.iter().filter(|layer| layer.compiled && report.ok);
        out.table(
            ["LAYER", "WHY"],
            compiled.map(|layer| [layer.name.clone(), layer.reason.clone()]),
        )?;
    }
    if !report.ok || !report.case_errors.is_empty() {
        return Err(Failure::SHOWN);
    }
    if wait {
        out.flush()?;
        let request = v1::WaitForFollowersRequest { spec: report.spec, release: report.release };
        let followers = daemon.wait_for_followers(request).await?.into_inner().followers;
        if !out.is_json {
            out.line(format!("it is live on {}", count(followers, "follower")))?;
        }
    }
    Ok(())
}
