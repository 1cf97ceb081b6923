//! `p3ctl device stats` prints a device's packet counters for each release that it has run lately.

use p3_client::v1;
use serde_json::{Value, json};

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::{Output, count};
use crate::results::Tally;
use crate::views;

/// Show a device's packet counters
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device stats local")]
pub struct Args {
    /// The device
    name: String,
}

pub async fn run(Args { name: device }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let stats = daemon.get_device_stats(v1::GetDeviceStatsRequest { device }).await?.into_inner();
    if out.is_json {
        return out.json(&stats_json(&stats));
    }
    if !stats.interface.is_empty() {
        out.line(if stats.interface_error.is_empty() {
            format!("reading {}", stats.interface)
        } else {
            stats.interface_error
        })?;
    }
    if stats.heads > 0 {
        out.line(format!(
            "{} of {} run as machine code",
            stats.native_heads,
            count(stats.heads, "head")
        ))?;
    }
    if stats.unparsed > 0 || stats.releases.is_empty() {
        out.line(format!("{} came while no release was active", count(stats.unparsed, "packet")))?;
    }
    for release in stats.releases {
        let (tally, kernel_drops) = (tally(&release), release.kernel_drops);
        let name = views::version(&release.spec, &release.release)
            + if release.active { " (active)" } else { "" };
        out.line(format!("{name}: {tally}, {kernel_drops} dropped by the kernel"))?;
        for v1::ReasonCount { reason, packets } in
            release.reasons.iter().filter(|own| own.packets > 0)
        {
            out.line(format!("  {packets} rejected as {reason}"))?;
        }
        let row = |header: v1::HeaderCount| {
            [format!("  {}", header.layer), header.header, header.packets.to_string()]
        };
        out.table(["  LAYER", "HEADER", "PACKETS"], release.headers.into_iter().map(row))?;
    }
    Ok(())
}

/// The API has a field for each status. A new status stops this from compiling until its field is
/// listed here, in the order of `Status::ALL`.
fn tally(release: &v1::ReleaseStats) -> Tally {
    Tally([
        release.ok,
        release.truncated,
        release.malformed,
        release.beyond_window,
        release.rejected,
    ])
}

fn stats_json(stats: &v1::Stats) -> Value {
    let header = |count: &v1::HeaderCount| json!({ "layer": count.layer, "header": count.header, "packets": count.packets });
    let release = |release: &v1::ReleaseStats| {
        let mut value =
            json!({ "spec": release.spec, "release": release.release, "active": release.active });
        for (status, packets) in tally(release).counts() {
            value[status.to_string()] = packets.into();
        }
        value["reasons"] =
            release.reasons.iter().map(|own| (own.reason.as_str(), own.packets)).collect();
        value["kernel_drops"] = release.kernel_drops.into();
        value["headers"] = release.headers.iter().map(header).collect();
        value
    };
    let [interface, error] = [&stats.interface, &stats.interface_error]
        .map(|text| Some(text).filter(|text| !text.is_empty()));
    json!({
        "interface": interface,
        "interface_error": error,
        "unparsed": stats.unparsed,
        "heads": stats.heads,
        "native_heads": stats.native_heads,
        "releases": Value::from_iter(stats.releases.iter().map(release)),
    })
}
