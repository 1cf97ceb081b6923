//! `p3ctl diff` proves that two releases parse every packet alike, or finds packets that they do
//! not.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use p3_capture::{Container, LinkType, Packet, Time, WriteError, Writer};
use p3_compiler::SourceFile;
use p3_tables::Release;
use p3_verify::{DiffOptions, Difference, Verdict};

use crate::daemon::{Server, fetch_release};
use crate::differences;
use crate::failure::{Done, Failure};
use crate::files::{spare, write_file};
use crate::load::load;
use crate::output::Output;

/// Show which packets two specs, images or stored releases parse differently
#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 0 for same, 1 for different, 2 for an error and 3 for undecided.

Examples:
  p3ctl diff examples/enterprise.p3 examples/full.p3 --witness differences.pcap
  p3ctl diff full@ examples/full.p3 --only status,offset --assume 'length >= 60'"
)]
pub struct Args {
    /// A file, SPEC@RELEASE in the daemon, or SPEC@ for its last good release
    old: String,
    /// Likewise
    new: String,
    /// Write the packets that show the differences as a capture
    #[arg(long, value_name = "OUT.pcap")]
    witness: Option<PathBuf>,
    /// Compare only these: status, offset, next_header, REGISTER, LAYER.REGISTER or OLD=NEW;
    /// for P4, error, offset, or a header, field or value
    #[arg(long, value_name = "PARTS", value_delimiter = ',')]
    only: Vec<String>,
    /// Consider only packets for which this holds in OLD, such as 'eth.type == 0x0800'
    #[arg(long, value_name = "CONDITION")]
    assume: Vec<String>,
    /// The protocol of each packet's first header [default: the entry layer's]
    #[arg(long, value_name = "PROTOCOL")]
    start: Option<String>,
    /// Say undecided after this long
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    time_limit: Duration,
    #[command(flatten)]
    p4: p3_p4::Flags,
}

/// A release, and its source if that is known.
type Side = (Arc<Release>, Vec<SourceFile>);

/// Loads one side of the comparison: from the daemon if `name` is `SPEC@RELEASE` or `SPEC@` and
/// no file has that name, and otherwise from the file.
fn side(name: &str, p4: &p3_p4::Flags, server: &Server, out: &mut Output) -> Result<Side, Failure> {
    match name
        .rsplit_once('@')
        .filter(|(_, id)| id.bytes().all(|b| b.is_ascii_hexdigit()) && !Path::new(name).exists())
    {
        Some((spec, release)) => {
            server.call(async |mut daemon| fetch_release(&mut daemon, spec, release).await)
        }
        None => load(name, p4, out, false).map(|(release, build)| {
            (release, build.map(|b| b.files().to_vec()).unwrap_or_default())
        }),
    }
}

pub fn run(arguments: Args, server: &Server, out: &mut Output) -> Done {
    let status = match compare(arguments, server, out) {
        Ok(Verdict::Same) => return Ok(()),
        Ok(Verdict::Different) => 1,
        Ok(Verdict::Undecided) => 3,
        Err(failure) => {
            out.error(&failure.to_string());
            2
        }
    };
    Err(Failure::Exit(status))
}

fn compare(arguments: Args, server: &Server, out: &mut Output) -> Result<Verdict, Failure> {
    let ((old, old_source), (new, new_source)) = (
        side(&arguments.old, &arguments.p4, server, out)?,
        side(&arguments.new, &arguments.p4, server, out)?,
    );
    if let Some(path) = &arguments.witness {
        let sources = old_source.iter().chain(&new_source).map(|file| &file.name);
        spare(path, sources.chain([&arguments.old, &arguments.new]))?;
    }
    if old.view().is_some() != new.view().is_some() && arguments.only.is_empty() {
        let why = "a P4 parser and a P3 one have no names in common; pair some with --only OLD=NEW";
        return Err(Failure::Message(why.to_owned()));
    }
    let mut options = DiffOptions::default();
    (options.only, options.assume, options.old_source) =
        (arguments.only, arguments.assume, old_source);
    (options.start, options.time_limit) = (arguments.start, arguments.time_limit);
    let found = p3_verify::diff(&old, &new, &options)?;
    if let Some(path) = &arguments.witness {
        let capture = witnesses(&found.differences, link_type(options.start.as_deref()));
        write_file(path, &capture.map_err(|error| Failure::file(path, error))?)?;
    }
    if out.is_json { out.json(&found) } else { differences::print(&found, out) }?;
    out.flush().map(|()| found.verdict)
}

/// The packets of `differences` as a capture, a millisecond apart. It is a pcap if they all have
/// the `usual` link type, and else a pcapng.
fn witnesses(differences: &[Difference], usual: LinkType) -> Result<Vec<u8>, WriteError> {
    let link_type = |found: &Difference| found.link_type.map_or(usual, LinkType);
    let is_uniform = differences.iter().all(|found| link_type(found) == usual);
    let container = if is_uniform { Container::Pcap } else { Container::PcapNg };
    let mut writer = Writer::new(Vec::new(), container);
    for (nth, found) in (0..).zip(differences) {
        let mut packet = Packet::new(link_type(found), &found.packet);
        packet.time = Some(Time::from_microseconds(nth * 1000));
        writer.write(&packet)?;
    }
    Ok(writer.finish(Some(usual))?)
}

/// Ethernet, unless the packets start with IP.
fn link_type(start: Option<&str>) -> LinkType {
    const RAW: [(&str, u16); 2] = [("ipv4", 228), ("ipv6", 229)];
    let raw =
        RAW.iter().find(|(name, _)| start.is_some_and(|start| start.eq_ignore_ascii_case(name)));
    raw.map_or(LinkType::ETHERNET, |&(_, number)| LinkType(number))
}
