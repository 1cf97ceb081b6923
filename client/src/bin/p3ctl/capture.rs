//! Reads a capture in chunks of packets, and holds the flags that say how their parse starts.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use p3_capture::{Capture, LinkType};
use p3_engine::Batch;
use p3_tables::{RegisterValue, Setup};

use crate::failure::{Done, Failure};
use crate::flags::pair;
use crate::output::{Output, count};

/// A chunk stops growing at this many bytes, so that it fits a call.
const CHUNK_BYTES: usize = 1 << 20;
/// A run shorter than this shows no progress.
const QUIET_FOR: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct CaptureArgs {
    /// A pcap or pcapng file, or `-` for standard input
    pub capture: PathBuf,
    #[command(flatten)]
    pub setup: SetupArgs,
}

#[derive(clap::Args)]
pub struct SetupArgs {
    /// The protocol of each packet's first header [default: the entry layer's]
    #[arg(long, value_name = "PROTOCOL")]
    start: Option<String>,
    /// Set an input register, in decimal or 0x hex
    #[arg(long, value_name = "REGISTER=VALUE", value_parser = assignment)]
    set: Vec<(String, RegisterValue)>,
}

impl SetupArgs {
    pub fn setup(&self) -> Setup {
        let mut setup = Setup::default();
        (setup.start, setup.inputs) = (self.start.clone(), self.set.clone());
        setup
    }
}

fn assignment(text: &str) -> Result<(String, RegisterValue), String> {
    let (name, value) = pair(text)?;
    Ok((name, value.parse().map_err(|error| format!("{error}"))?))
}

/// A capture that is being read. A long read shows its progress until this is dropped.
pub struct Packets {
    capture: Capture<Box<dyn Read>>,
    name: PathBuf,
    any_link_type: bool,
    /// What stopped the reading. It is held back until the packets before it are printed.
    ended: Option<Done>,
    read: u64,
    progress: ProgressBar,
    /// When to start showing progress; `None` if it is shown, or never will be.
    show_at: Option<Instant>,
}

impl Packets {
    pub fn open(path: &Path, setup: &Setup) -> Result<Self, Failure> {
        let (name, input, size): (&Path, Box<dyn Read>, _) = if path == Path::new("-") {
            ("standard input".as_ref(), Box::new(io::stdin()), None)
        } else {
            let file = File::open(path).map_err(|error| Failure::file(path, error))?;
            let size =
                file.metadata().ok().filter(|found| found.is_file()).map(|found| found.len());
            (path, Box::new(file), size)
        };
        let template = if size.is_some() {
            "{wide_bar} {msg}, {eta} left"
        } else {
            "{spinner} {msg}, {bytes}"
        };
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Ok(Self {
            capture: Capture::new(input).map_err(|error| Failure::file(name, error))?,
            name: name.to_owned(),
            any_link_type: setup.start.is_some(),
            ended: None,
            read: 0,
            progress: ProgressBar::with_draw_target(size, ProgressDrawTarget::hidden())
                .with_style(style)
                .with_finish(ProgressFinish::AndClear),
            // Results that scroll by on the terminal are progress enough.
            show_at: (!io::stdout().is_terminal()).then(|| Instant::now() + QUIET_FOR),
        })
    }

    /// The next packets. A chunk ends early, and `out` is flushed, rather than wait for a pipe.
    pub fn next_chunk(&mut self, out: &mut Output) -> Result<Option<Vec<Vec<u8>>>, Failure> {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        if self.capture.may_wait() {
            out.flush()?;
        }
        while self.ended.is_none()
            && chunk.len() < Batch::PACKETS
            && bytes < CHUNK_BYTES
            && (chunk.is_empty() || !self.capture.may_wait())
        {
            self.ended = match self.capture.next_packet() {
                Ok(Some(packet))
                    if packet.link_type == LinkType::ETHERNET || self.any_link_type =>
                {
                    (bytes, self.read) = (bytes + packet.data.len(), self.read + 1);
                    chunk.push(packet.data.to_vec());
                    continue;
                }
                Ok(Some(packet)) => {
                    let (number, link_type) = (self.read + 1, packet.link_type);
                    let why = format!(
                        "packet {number} has the link type {link_type}, not Ethernet; name its first header with --start PROTOCOL"
                    );
                    Some(Err(Failure::file(&self.name, why)))
                }
                Ok(None) => Some(Ok(())),
                Err(error) => Some(Err(Failure::file(&self.name, error))),
            };
        }
        if self.show_at.take_if(|at| *at <= Instant::now()).is_some() {
            self.progress.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.progress.set_message(count(self.read, "packet"));
        self.progress.set_position(self.capture.position());
        if chunk.is_empty() {
            self.ended.replace(Ok(())).unwrap_or(Ok(())).map(|()| None)
        } else {
            Ok(Some(chunk))
        }
    }
}
