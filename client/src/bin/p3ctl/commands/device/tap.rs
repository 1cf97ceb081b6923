//! `p3ctl device tap` prints a sample of a device's results as its packets arrive.

use p3_client::{Client, v1};

use crate::failure::Done;
use crate::output::{Output, count};
use crate::results::Printer;

/// Print a sample of a device's results as packets come
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device tap edge1 --rate 10")]
pub struct Args {
    /// The device
    name: String,
    /// The most samples a second
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rate: u32,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

pub async fn run(
    Args { name: device, rate, count: wanted }: Args,
    mut daemon: Client,
    out: &mut Output,
) -> Done {
    let mut samples = daemon
        .tap_device(v1::TapDeviceRequest { device, tap: Some(v1::TapRequest { rate }) })
        .await?
        .into_inner();
    out.note(format!("sampling at most {} a second", count(rate, "packet")));
    let mut printer = Printer::default();
    for _ in 0..wanted.unwrap_or(u64::MAX) {
        let Some(sample) = samples.message().await? else { break };
        printer.packets += sample.skipped;
        printer.print(
            out,
            &sample.result.unwrap_or_default().try_into()?,
            Some(&sample.release),
            None,
        )?;
        out.flush()?;
    }
    Ok(())
}
