//! `p3ctl device parse` sends the packets of captures to a device, and prints how it parsed them.

use std::path::PathBuf;

use p3_capture::{LinkType, Packet};
use p3_client::v1;
use p3_query::Starts;
use p3_tables::Setup;

use crate::capture::{Packets, Reading, SetupArgs};
use crate::daemon::Client;
use crate::failure::{Done, Failure};
use crate::output::Output;
use crate::query::{DevicePrinter, QueryArgs};
use crate::results::Origin;

/// A call stops growing at this many bytes of packets.
const CALL_BYTES: usize = 1 << 20;

/// Parse captures on a device
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl device parse local examples/sample.pcap")]
pub struct Args {
    /// The device
    name: String,
    /// pcap or pcapng files, which may be gzip or zstd; `-` is standard input
    #[arg(value_name = "CAPTURE", required = true)]
    captures: Vec<PathBuf>,
    #[command(flatten)]
    query: QueryArgs,
    #[command(flatten)]
    setup: SetupArgs,
}

pub async fn run(
    Args { name, captures, query, setup }: Args,
    daemon: Client,
    out: &mut Output,
) -> Done {
    let printer = DevicePrinter::new(query.query(out)?, out);
    let mut calls = Calls { daemon, name, setup: setup.setup(), printer, release: None };
    let mut reading = Reading::default();
    // A call with no packets finds out whether the device is there, and knows the names.
    calls.send(&[], 0, out).await?;
    for path in &captures {
        let Some(mut packets) = reading.check(Packets::open(path), out) else { continue };
        while let Some(batch) = reading.check(packets.next_batch(), out).flatten() {
            for mut run in Starts::runs(&batch) {
                while let Some(sent) = run.split_off(..fitting(run)).filter(|sent| !sent.is_empty())
                {
                    let is_known = calls.send(sent, reading.packets, out).await?;
                    reading.count(sent, is_known, out);
                }
            }
            out.flush()?;
        }
    }
    if calls.printer.is_whole() {
        calls.printer.whole.finish(reading.packets, out);
    }
    reading.finish(out)
}

/// How many of `packets`, from the first, go into one call.
fn fitting(packets: &[Packet<'_>]) -> usize {
    let mut bytes = 0;
    let has_room = |packet: &&Packet<'_>| {
        bytes += packet.data.len();
        bytes - packet.data.len() < CALL_BYTES
    };
    packets.iter().take_while(has_room).count()
}

struct Calls {
    daemon: Client,
    name: String,
    setup: Setup,
    printer: DevicePrinter,
    /// The one that answered the last call.
    release: Option<String>,
}

impl Calls {
    /// Has `packets` parsed, which are of one link type and have `before` others before them, and
    /// prints them. Returns whether the device knows that link type.
    async fn send(
        &mut self,
        packets: &[Packet<'_>],
        before: u64,
        out: &mut Output,
    ) -> Result<bool, Failure> {
        let link_type = packets.first().map(|first| first.link_type);
        let link_type =
            link_type.filter(|own| *own != LinkType::ETHERNET && self.setup.start.is_none());
        let data = packets.iter().map(|packet| packet.data.to_vec()).collect();
        let request = v1::ParseRequest {
            link_type: link_type.map(|link_type| link_type.0.into()),
            arrivals: packets.iter().map(arrival).collect(),
            // An old device takes any link type for Ethernet, and only a query shows that it is old.
            query: self.printer.request(out).or(link_type.map(|_| v1::Query::default())),
            packets_before: before,
            ..v1::ParseRequest::new(data, &self.setup)
        };
        let request = v1::ParseOnDeviceRequest { device: self.name.clone(), parse: Some(request) };
        let reply = self.daemon.parse_on_device(request).await?.into_inner();
        if reply.unknown_link_type || link_type.is_some() && reply.answers.is_none() {
            return Ok(false);
        }
        let unknown = reply.answers.iter().flat_map(|answers| &answers.unknown);
        match self.release.replace(reply.release.clone()) {
            None => unknown.take(1).try_for_each(|why| Err(Failure::Message(why.clone())))?,
            Some(last) if last != reply.release => {
                unknown.for_each(|why| out.note(format!("warning: in the new release {why}")));
            }
            Some(_) => {}
        }
        self.printer.begin(reply.answers.is_some(), out)?;
        let is_filtered = reply.answers.is_some();
        let mut answers = reply.answers.unwrap_or_default().packets.into_iter().peekable();
        for ((place, result), packet) in (0..).zip(reply.results).zip(packets) {
            let mut answer = answers.next_if(|answer| answer.place == place);
            // The call has the time in nanoseconds, and the capture knows its own resolution.
            let mut fields = answer.iter_mut().flat_map(|answer| &mut answer.fields);
            if let Some((field, time)) = fields.find(|field| field.name == "time").zip(packet.time)
            {
                field.text = time.to_string();
            }
            if answer.is_some() || !is_filtered {
                let packet = before + 1 + u64::from(place);
                let origin = Origin { packet, release: Some(&reply.release), arrival: None };
                self.printer.print(origin, result, answer.as_ref(), out)?;
            }
        }
        Ok(true)
    }
}

fn arrival(packet: &Packet<'_>) -> v1::Arrival {
    let time = packet.time.map(|time| (time.seconds(), time.nanoseconds() as i32));
    let time = time.map(|(seconds, nanos)| prost_types::Timestamp { seconds, nanos });
    v1::Arrival { time, length: packet.length }
}
