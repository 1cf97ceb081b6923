//! A line for every packet that meets a condition: its fields, or its whole result as JSON.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;

use p3_query::{Answer, DEFAULT_FIELDS, Lines, Names, Query, Style, WholeJson};
use p3_tables::{Parsed, Release};

use crate::lock;
use crate::watch::{Shown, Watcher, Wholes};

/// Where a device writes its results, and how.
pub struct Output {
    query: Query,
    /// `None` for whole results.
    template: Option<Lines>,
    /// The writer, and whether its last write failed.
    to: Mutex<(Box<dyn Write + Send>, bool)>,
    seen: AtomicU64,
}

impl std::fmt::Debug for Output {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Output").finish_non_exhaustive()
    }
}

impl Output {
    /// Writes the answers to `query`. If that has no fields, JSON has whole results, and the other
    /// styles have the default fields.
    pub fn new(to: impl Write + Send + 'static, query: &Query, style: Style) -> Self {
        let query =
            if style == Style::Json { query.clone() } else { query.or_fields(DEFAULT_FIELDS) };
        let template = (!query.fields().is_empty()).then(|| Lines::new(style, query.fields()));
        Self { query, template, to: Mutex::new((Box::new(to), false)), seen: AtomicU64::new(0) }
    }

    /// Appends to the file at `path` from now on; `-` is standard output. CSV gets its row of names
    /// unless the file has lines already. If the file cannot be opened, the last one stays in use.
    pub fn append_to(&self, path: &Path) -> io::Result<()> {
        let (is_new, mut file): (_, Box<dyn Write + Send>) = if path.as_os_str() == "-" {
            (true, Box::new(io::stdout()))
        } else {
            let file = File::options().append(true).create(true).open(path)?;
            (file.metadata()?.len() == 0, Box::new(file))
        };
        if let Some(template) = self.template.as_ref().filter(|_| is_new) {
            file.write_all(template.heading().as_bytes()).and_then(|()| file.flush())?;
        }
        *lock(&self.to) = (file, false);
        Ok(())
    }

    /// Writes whole lines. Packet threads take turns here, and a failure is logged once.
    fn write(&self, lines: &[u8]) {
        if lines.is_empty() {
            return;
        }
        let (to, failing) = &mut *lock(&self.to);
        // A failed write may have left half a line.
        let written = to
            .write_all(if *failing { b"\n" } else { b"" })
            .and_then(|()| to.write_all(lines))
            .and_then(|()| to.flush());
        match (std::mem::replace(failing, written.is_err()), written) {
            (false, Err(error)) => {
                tracing::error!(%error, "cannot write results; parsing goes on without")
            }
            (true, Ok(())) => tracing::info!("results are written again"),
            _ => {}
        }
    }
}

impl Watcher for Output {
    fn query(&self, _: Names<'_>) -> Query {
        self.query.clone()
    }

    fn seen(&self) -> &AtomicU64 {
        &self.seen
    }

    /// Each thread formats in its own `lines`, and a batch's lines go out together.
    fn watch(&self, batch: Shown<'_>, lines: &mut Vec<u8>) {
        let (release, wholes) = (batch.release, batch.wholes.clone());
        let answers = batch.answers(usize::MAX);
        lines.clear();
        if let Some(template) = &self.template {
            answers.for_each(|answer| template.write(answer, lines));
        } else {
            let named = format!(r#","release":"{}""#, release.id());
            for answer in answers {
                open_whole(lines, answer, release, &wholes);
                lines.extend_from_slice(named.as_bytes());
                WholeJson::add_arrival(lines, answer.packet());
                lines.extend_from_slice(b"}\n");
            }
        }
        self.write(lines);
    }
}

/// Appends a packet's whole result as a JSON object, less its closing brace.
fn open_whole(line: &mut Vec<u8>, answer: Answer<'_>, release: &Release, wholes: &Wholes<'_>) {
    #[derive(serde::Serialize)]
    struct Numbered {
        packet: u64,
        #[serde(flatten)]
        parsed: Option<Parsed>,
    }
    if let Wholes::Engine(results, templates) = wholes
        && release.view().is_none()
        && let Some(result) = results.clone().nth(answer.place())
    {
        return templates.open(line, answer.number(), result);
    }
    let parsed = wholes.public(answer, release);
    serde_json::to_writer(&mut *line, &Numbered { packet: answer.number(), parsed })
        .expect("a result always encodes");
    line.pop();
}
