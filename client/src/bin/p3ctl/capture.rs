//! Reads captures in batches of packets, and holds the flags that say how their parse starts.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use p3_capture::{Batch, Capture, LinkType, Packet};
use p3_tables::{RegisterValue, Setup};

use crate::failure::{Done, Failure};
use crate::flags::pair;
use crate::output::{Output, count};

/// A run shorter than this shows no progress.
const QUIET_FOR: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct SetupArgs {
    /// The protocol of each packet's first header [default: by its link type]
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
    /// A pipe may keep its reader waiting, and a file does not.
    is_file: bool,
    read: u64,
    progress: ProgressBar,
    /// When to start showing progress; `None` if it is shown, or never will be.
    show_at: Option<Instant>,
}

impl Packets {
    pub fn open(path: &Path) -> Result<Self, Failure> {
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
            is_file: size.is_some(),
            read: 0,
            progress: ProgressBar::with_draw_target(size, ProgressDrawTarget::hidden())
                .with_style(style)
                .with_finish(ProgressFinish::AndClear),
            // Results that scroll by on the terminal are progress enough.
            show_at: (!io::stdout().is_terminal()).then(|| Instant::now() + QUIET_FOR),
        })
    }

    pub fn capture(&self) -> &Capture<Box<dyn Read>> {
        &self.capture
    }

    /// Whether the next batch may be long in coming, so that the output should be flushed first.
    pub fn may_stall(&self) -> bool {
        !self.is_file && self.capture.may_wait()
    }

    /// The next packets, or `None` at the end.
    pub fn next_batch(&mut self) -> Result<Option<Batch<'_>>, Failure> {
        if self.capture.may_wait() {
            if self.show_at.take_if(|at| *at <= Instant::now()).is_some() {
                self.progress.set_draw_target(ProgressDrawTarget::stderr());
            }
            self.progress.set_message(count(self.read, "packet"));
            self.progress.set_position(self.capture.position());
        }
        let batch = self.capture.next_batch().map_err(|error| Failure::file(&self.name, error))?;
        self.read += batch.as_ref().map_or(0, |batch| batch.len() as u64);
        Ok(batch)
    }
}

/// An account of the packets of some captures, and of what could not be read or parsed.
#[derive(Default)]
pub struct Reading {
    /// The packets so far.
    pub packets: u64,
    /// How many had each link type that the spec does not know.
    unknown: BTreeMap<LinkType, u64>,
    has_failed: bool,
}

impl Reading {
    /// What was opened or read. A failure is printed, and the captures that follow still get their
    /// turn.
    pub fn check<T>(&mut self, outcome: Result<T, Failure>, out: &mut Output) -> Option<T> {
        let failed = |failure: Failure| {
            out.error(&failure.to_string());
            self.has_failed = true;
        };
        outcome.map_err(failed).ok()
    }

    /// Counts a run of packets of one link type, which were parsed or were not.
    pub fn count(&mut self, run: &[Packet<'_>], is_known: bool, out: &mut Output) {
        self.packets += run.len() as u64;
        if let Some(first) = run.first().filter(|_| !is_known) {
            let known = self.unknown.entry(first.link_type).or_insert_with(|| {
                out.note(format!("warning: the spec has no header for the link type {}; name one with --start PROTOCOL", first.link_type));
                0
            });
            *known += run.len() as u64;
        }
    }

    /// Names what was left out. It fails if a capture was damaged, or no packet could be parsed.
    pub fn finish(self, out: &mut Output) -> Done {
        for (link_type, &packets) in &self.unknown {
            out.note(format!(
                "not parsed: {} of the link type {link_type}",
                count(packets, "packet")
            ));
        }
        let is_all_unknown = self.packets > 0 && self.unknown.values().sum::<u64>() == self.packets;
        if self.has_failed || is_all_unknown { Err(Failure::SHOWN) } else { Ok(()) }
    }
}
