//! `p3ctl device parse` sends a capture's packets to a device, and prints how it parsed them.

use p3_client::{Client, v1};

use crate::capture::{CaptureArgs, Packets};
use crate::failure::Done;
use crate::output::Output;
use crate::results::Printer;

/// Parse a capture on a device
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device parse local examples/sample.pcap")]
pub struct Args {
    /// The device
    name: String,
    #[command(flatten)]
    capture: CaptureArgs,
}

pub async fn run(Args { name, capture }: Args, mut daemon: Client, out: &mut Output) -> Done {
    let setup = capture.setup.setup();
    let (mut packets, mut printer) = (Packets::open(&capture.capture, &setup)?, Printer::default());
    // An empty capture still finds out whether the device is there.
    let mut chunk = Some(packets.next_chunk(out)?.unwrap_or_default());
    while let Some(sent) = chunk {
        let request = v1::ParseOnDeviceRequest {
            device: name.clone(),
            parse: Some(v1::ParseRequest::new(sent, &setup)),
        };
        let reply = daemon.parse_on_device(request).await?.into_inner();
        for result in reply.results {
            printer.print(out, &result.try_into()?, Some(&reply.release), None)?;
        }
        chunk = packets.next_chunk(out)?;
    }
    drop(packets);
    printer.finish(out);
    Ok(())
}
