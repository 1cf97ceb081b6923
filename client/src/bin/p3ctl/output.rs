//! Prints to the terminal. Text is escaped here, so that no name or message can
//! send control codes to the terminal.

use std::cell::RefCell;
use std::io::{self, BufWriter, Write};
use std::rc::Rc;

use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};
use clap::ValueEnum;
use p3_compiler::{Diagnostic, printable};
use serde::Serialize;

use crate::failure::{Done, Failure};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
    /// Only for commands that print packets
    Csv,
}

/// Standard output and standard error, and the format that the user asked for.
pub struct Output {
    stdout: Box<dyn Write>,
    pub style: p3_query::Style,
    pub is_json: bool,
    /// Whether standard output takes colour.
    pub colour: bool,
}

/// Collects what an [`Output`] prints.
#[derive(Clone, Default)]
struct Frame(Rc<RefCell<Vec<u8>>>);

impl Write for Frame {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Takes what is written, even when nobody reads it any more.
struct Heedless<W>(W);

impl<W: Write> Write for Heedless<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).or_else(|error| unless_gone(error, bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush().or_else(|error| unless_gone(error, ()))
    }
}

fn unless_gone<T>(error: io::Error, instead: T) -> io::Result<T> {
    if error.kind() == io::ErrorKind::BrokenPipe { Ok(instead) } else { Err(error) }
}

/// How a word in a column of states is shown.
fn style_of(state: &str) -> Style {
    let colour = match state.split(' ').next().unwrap_or_default() {
        "ok" | "live" | "active" | "succeeded" => AnsiColor::Green,
        "broken" | "unreachable" | "drifted" | "refused" | "failed" | "reverted" | "degraded"
        | "incomplete" => AnsiColor::Red,
        "held" | "building" | "updating" | "canary" | "committing" | "unconfirmed" | "staged"
        | "skipped" => AnsiColor::Yellow,
        _ => return Style::new(),
    };
    colour.on_default()
}

impl Output {
    /// A stream ends when its reader goes away. Any other command goes on to its end, so that its
    /// work is whole and its exit status true.
    pub fn new(format: Format, is_stream: bool) -> Self {
        let stdout = io::stdout().lock();
        let stdout: Box<dyn Write> =
            if is_stream { Box::new(stdout) } else { Box::new(Heedless(stdout)) };
        Self {
            stdout: Box::new(BufWriter::with_capacity(64 << 10, stdout)),
            style: match format {
                Format::Text => p3_query::Style::Text,
                Format::Json => p3_query::Style::Json,
                Format::Csv => p3_query::Style::Csv,
            },
            is_json: format == Format::Json,
            colour: AutoStream::choice(&io::stdout()) != ColorChoice::Never,
        }
    }

    /// What `print` would print.
    pub fn frame(&self, print: impl FnOnce(&mut Self) -> Done) -> Result<String, Failure> {
        let frame = Frame::default();
        print(&mut Self { stdout: Box::new(frame.clone()), ..*self })?;
        Ok(String::from_utf8_lossy(&frame.0.take()).into_owned())
    }

    pub fn line(&mut self, text: impl AsRef<str>) -> Done {
        Ok(writeln!(self.stdout, "{}", printable(text.as_ref().trim_end()))?)
    }

    pub fn json(&mut self, value: &impl Serialize) -> Done {
        serde_json::to_writer(&mut self.stdout, value).map_err(io::Error::from)?;
        Ok(self.stdout.write_all(b"\n")?)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Done {
        Ok(self.stdout.write_all(bytes)?)
    }

    pub fn flush(&mut self) -> Done {
        Ok(self.stdout.flush()?)
    }

    /// Columns that line up. With no rows, nothing is printed.
    pub fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Done {
        let rows: Vec<_> = [headings.map(str::to_owned)]
            .into_iter()
            .chain(rows)
            .map(|row| row.map(|cell| printable(&cell).into_owned()))
            .collect();
        if rows.len() == 1 {
            return Ok(());
        }
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(200)
        });
        for (place, row) in rows.iter().enumerate() {
            let cells = row.iter().zip(widths).zip(headings).map(|((cell, width), heading)| {
                let style = match heading {
                    _ if !self.colour || cell.is_empty() => Style::new(),
                    _ if place == 0 => Style::new().bold(),
                    "STATE" => style_of(cell),
                    _ => Style::new(),
                };
                format!(
                    "{style}{cell}{style:#}{:1$}",
                    "",
                    width.saturating_sub(cell.chars().count()) + 2
                )
            });
            let line: String = cells.collect();
            writeln!(self.stdout, "{}", line.trim_end())?;
        }
        Ok(())
    }

    /// A line on standard error, after what has been printed so far.
    pub fn note(&mut self, text: impl AsRef<str>) {
        let _ = self.stdout.flush();
        let _ = writeln!(io::stderr(), "{}", printable(text.as_ref()));
    }

    pub fn error(&mut self, text: &str) {
        self.note(format!("error: {text}"));
    }

    /// Diagnostics as rustc prints them, on standard error.
    pub fn diagnostics(&mut self, diagnostics: &[Diagnostic]) {
        let _ = self.stdout.flush();
        let colour = AutoStream::choice(&io::stderr()) != ColorChoice::Never;
        for diagnostic in diagnostics {
            let _ = writeln!(io::stderr(), "{}\n", diagnostic.render(colour));
        }
    }

    /// Diagnostics that are the command's own result, and so in JSON go to standard output.
    pub fn diagnostics_as_result(&mut self, diagnostics: &[Diagnostic]) -> Done {
        if !self.is_json {
            self.diagnostics(diagnostics);
            return Ok(());
        }
        diagnostics.iter().try_for_each(|diagnostic| self.json(diagnostic))
    }
}

/// "1 packet", "2 packets".
pub fn count(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
