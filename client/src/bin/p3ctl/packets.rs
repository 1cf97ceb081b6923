//! Reads a capture in chunks, and prints results.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use p3_capture::{Capture, LinkType};
use p3_engine::Batch;
use p3_tables::{Parsed, Setup, Status};
use serde::Serialize;

use crate::failure::{Done, Failure};
use crate::output::{Output, count};
use crate::rows::Row;

/// A chunk stops growing at this many bytes, so that it fits a call.
const CHUNK_BYTES: usize = 1 << 20;
/// A run shorter than this shows no progress.
const QUIET_FOR: Duration = Duration::from_millis(500);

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

#[derive(Serialize)]
struct Line<'a> {
    packet: u64,
    #[serde(flatten)]
    parsed: &'a Parsed,
    #[serde(skip_serializing_if = "Option::is_none")]
    release: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rows: Option<Vec<Row<'a>>>,
}

/// The end of a list of counts. Only a hardware device has such packets.
pub fn beyond_window(packets: u64) -> String {
    if packets == 0 { String::new() } else { format!(", {packets} beyond the window") }
}

#[derive(Default)]
pub struct Printer {
    /// The last packet's number.
    pub packets: u64,
    truncated: u64,
    malformed: u64,
    beyond_window: u64,
    release: String,
}

impl Printer {
    pub fn print(
        &mut self,
        out: &mut Output,
        parsed: &Parsed,
        release: Option<&str>,
        rows: Option<Vec<Row<'_>>>,
    ) -> Done {
        self.packets += 1;
        self.truncated += u64::from(parsed.status == Status::Truncated);
        self.malformed += u64::from(parsed.status == Status::Malformed);
        self.beyond_window += u64::from(parsed.status == Status::BeyondWindow);
        if out.is_json {
            return out.json(&Line { packet: self.packets, parsed, release, rows });
        }
        if let Some(release) = release.filter(|release| *release != self.release) {
            release.clone_into(&mut self.release);
            out.line(format!("release {release:.12}"))?;
        }
        let ending = match (parsed.status, &parsed.next_header) {
            (Status::Ok, None) => format!("ok, payload at {}", parsed.offset),
            (Status::Ok, Some(header)) => {
                format!("ok, {header} at {} is not parsed", parsed.offset)
            }
            (status, header) => {
                format!("{status} {} at {}", header.as_deref().unwrap_or("header"), parsed.offset)
            }
        };
        out.line(format!("packet {}: {ending}", self.packets))?;
        let rows = rows.unwrap_or_default();
        for layer in &parsed.layers {
            let mut line = format!(
                "  {:9} {:14} {:>4} +{:<4}",
                layer.layer, layer.header, layer.offset, layer.length
            );
            line.extend(layer.registers.iter().map(|(name, value)| format!(" {name}={value}")));
            out.line(line)?;
            rows.iter()
                .filter(|row| row.layer == layer.layer)
                .try_for_each(|row| explain(out, row))?;
        }
        for row in
            rows.iter().filter(|row| parsed.layers.iter().all(|layer| layer.layer != row.layer))
        {
            out.line(format!("  {:9} stopped the parse", row.layer))?;
            explain(out, row)?;
        }
        Ok(())
    }

    pub fn finish(self, out: &mut Output) {
        if !out.is_json && out.flush().is_ok() {
            let ok = self.packets - self.truncated - self.malformed - self.beyond_window;
            out.note(format!(
                "{}: {ok} ok, {} truncated, {} malformed{}",
                count(self.packets, "packet"),
                self.truncated,
                self.malformed,
                beyond_window(self.beyond_window)
            ));
        }
    }
}

fn explain(out: &mut Output, row: &Row<'_>) -> Done {
    let mut label = format!("cell{} row {}", row.cell, row.row);
    if row.source.is_empty() {
        return out.line(format!("      {label}"));
    }
    row.source.iter().try_for_each(|place| {
        out.line(format!(
            "      {:14} {}:{}: {}",
            std::mem::take(&mut label),
            place.file,
            place.line,
            place.excerpt.marked
        ))
    })
}
