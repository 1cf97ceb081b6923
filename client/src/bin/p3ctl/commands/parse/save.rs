//! `--write`: saves the packets that pass as a capture.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use p3_capture::{Capture, Container, LinkType, WriteError, Writer};
use p3_query::Answers;

use super::Args;
use crate::failure::{Done, Failure};
use crate::files::spare;
use crate::output::{Output, count};

pub struct Saving {
    /// `None` for standard output.
    path: Option<PathBuf>,
    /// `None` if it is to be that of the input.
    container: Option<Container>,
    /// Opened with the first capture, so that a command which cannot start overwrites nothing.
    writer: Option<Writer<Box<dyn Write>>>,
    /// That of the first capture, for an output with no packets.
    link_type: Option<LinkType>,
    saved: u64,
}

impl Saving {
    pub fn new(path: &Path, arguments: &Args) -> Result<Self, Failure> {
        let is_stdout = path == Path::new("-");
        if is_stdout && io::stdout().is_terminal() {
            return Err(Failure::Message(
                "`--write -` needs a pipe or a file, not a terminal".into(),
            ));
        }
        let inputs = arguments.captures.iter().map(|input| match input.to_str() {
            Some("-") => Path::new("/dev/stdin"),
            _ => input,
        });
        if !is_stdout {
            spare(path, inputs.chain([Path::new(&arguments.file)]))?;
        }
        let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
        let container = match ending.to_str() {
            Some("pcap" | "cap") => Some(Container::Pcap),
            Some("pcapng") => Some(Container::PcapNg),
            Some("gz" | "zst") => {
                return Err(Failure::file(
                    path,
                    "--write does not compress; pipe `--write -` into gzip or zstd",
                ));
            }
            // Only pcapng is sure to hold the packets of several captures.
            _ => (arguments.captures.len() > 1).then_some(Container::PcapNg),
        };
        let path = (!is_stdout).then(|| path.to_owned());
        Ok(Self { path, container, writer: None, link_type: None, saved: 0 })
    }

    /// Called as each capture is opened.
    pub fn begin(&mut self, capture: &Capture<impl io::Read>) -> Done {
        if self.writer.is_none() {
            let file = match &self.path {
                Some(path) => File::create(path),
                // Rust's own standard output would search every packet for line ends.
                None => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            };
            let file = Box::new(file.map_err(|error| self.failed(error.into()))?);
            self.writer = Some(Writer::new(file, self.container.unwrap_or(capture.container())));
        }
        Ok(())
    }

    /// Called as each capture ends.
    pub fn end(&mut self, capture: &Capture<impl io::Read>) {
        self.link_type = self.link_type.or(capture.link_type());
    }

    pub fn save(&mut self, mut answers: Answers<'_>) -> Done {
        self.saved += answers.len() as u64;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        answers
            .try_for_each(|answer| writer.write(answer.packet()))
            .map_err(|error| self.failed(error))
    }

    pub fn flush(&mut self) -> Done {
        self.writer
            .iter_mut()
            .try_for_each(Writer::flush)
            .map_err(|error| self.failed(error.into()))
    }

    /// Ends the capture, and says how many of the `read` packets it has.
    pub fn finish(mut self, read: u64, out: &mut Output) -> Done {
        let Some(writer) = self.writer.take() else { return Ok(()) };
        writer.finish(self.link_type).map_err(|error| self.failed(error.into()))?;
        out.note(format!("{} of {} written", self.saved, count(read, "packet")));
        Ok(())
    }

    fn failed(&self, error: WriteError) -> Failure {
        match (&self.path, error) {
            (None, WriteError::Io(error)) => error.into(),
            (path, error) => {
                Failure::file(path.as_deref().unwrap_or("standard output".as_ref()), error)
            }
        }
    }
}
