//! `p3ctl device tap` prints a sample of a device's results as its packets arrive.

use p3_client::v1;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::{Output, count};
use crate::query::{DevicePrinter, QueryArgs};
use crate::results::Origin;

/// Print a sample of a device's results as packets come
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl device tap edge1 --rate 10
  p3ctl device tap edge1 --fields time,src,dst --where 'dport == 53'")]
pub struct Args {
    /// The device
    name: String,
    /// The most samples a second
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rate: u32,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    query: QueryArgs,
}

pub async fn run(
    Args { name: device, rate, count: wanted, query }: Args,
    mut daemon: Client,
    out: &mut Output,
) -> Done {
    let mut printer = DevicePrinter::new(query.query(out)?, out);
    let tap = Some(v1::TapRequest { rate, query: printer.request(out) });
    let mut samples = daemon.tap_device(v1::TapDeviceRequest { device, tap }).await?.into_inner();
    out.note(format!("sampling at most {} a second", count(rate, "packet")));
    let mut packet = 0_u64;
    for _ in 0..wanted.unwrap_or(u64::MAX) {
        let Some(sample) = samples.message().await? else { break };
        packet = packet.saturating_add(sample.skipped).saturating_add(1);
        let origin = Origin { packet, release: Some(&sample.release), arrival: sample.arrival };
        printer.begin(sample.answer.is_some(), out)?;
        printer.print(origin, sample.result.unwrap_or_default(), sample.answer.as_ref(), out)?;
        out.flush()?;
    }
    Ok(())
}
