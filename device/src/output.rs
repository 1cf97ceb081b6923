//! Every result as a line of JSON.

use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use p3_tables::{Parsed, Release, ReleaseId};

use crate::lock;

#[derive(serde::Serialize)]
struct Line {
    packet: u64,
    #[serde(flatten)]
    parsed: Parsed,
    release: ReleaseId,
}

pub(crate) struct Output {
    /// The writer, and whether its last write failed.
    to: Mutex<(Box<dyn Write + Send>, bool)>,
    packets: AtomicU64,
}

impl std::fmt::Debug for Output {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Output").finish_non_exhaustive()
    }
}

impl Output {
    pub fn new(to: impl Write + Send + 'static) -> Self {
        Self { to: Mutex::new((Box::new(to), false)), packets: AtomicU64::new(0) }
    }

    /// Each thread formats in its own `lines`, and a batch's lines go out together.
    pub fn write(
        &self,
        release: &Release,
        results: impl ExactSizeIterator<Item = Parsed>,
        lines: &mut Vec<u8>,
    ) {
        lines.clear();
        let first = self.packets.fetch_add(results.len() as u64, Ordering::Relaxed) + 1;
        for (packet, mut parsed) in (first..).zip(results) {
            release.hide_secrets(&mut parsed);
            serde_json::to_writer(&mut *lines, &Line { packet, parsed, release: release.id() })
                .expect("a result always encodes");
            lines.push(b'\n');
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
