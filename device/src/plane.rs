//! The packet side: the active release, the counters, the taps and the output, for any back end.
//!
//! A batch loads the pointer to the active release once, so each packet sees exactly one release,
//! and a swap never holds up a packet. Parsing, counting and sampling take no lock. With `--output`
//! there is one: each batch locks the writer while its lines go out.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use arc_swap::ArcSwapOption;
use p3_engine::{Batch, Parser, Results};
use p3_proto::v1;
use p3_tables::{Parsed, Release, ReleaseId, Setup};

use crate::counters::{Counters, STATUSES};
use crate::output::Output;
use crate::state::Program;
use crate::tap::Taps;
use crate::{DeviceError, lock};

/// How many releases have their counters kept.
const COUNTED: usize = 16;

#[derive(Debug)]
struct Running {
    parser: Arc<Parser>,
    counters: Arc<Counters>,
}

/// What one thread needs to parse packets. Keep it between batches.
#[derive(Debug, Default)]
pub struct Worker {
    batch: Batch,
    tally: Vec<u64>,
    lines: Vec<u8>,
}

/// The packet side of a device.
#[derive(Debug, Default)]
pub struct Plane {
    active: ArcSwapOption<Running>,
    /// The counters of the releases that were active most recently, the newest first.
    counted: Mutex<VecDeque<Arc<Counters>>>,
    /// Releases that a batch may still be using. They are freed from here, so that a packet thread
    /// is never the one to do it.
    retired: Mutex<Vec<Arc<Running>>>,
    unparsed: AtomicU64,
    pub(crate) taps: Taps,
    output: OnceLock<Output>,

    /// The name of the interface being read, and its error, which is empty while reading works.
    pub(crate) interface: Mutex<(String, String)>,
}

impl Plane {
    /// Parses `packets` in software, counts them, and gives `then` the release that did it and the
    /// results.
    pub fn parse<T>(
        &self,
        worker: &mut Worker,
        setup: &Setup,
        packets: &[impl AsRef<[u8]>],
        then: impl FnOnce(ReleaseId, Results<'_>) -> T,
    ) -> Result<T, DeviceError> {
        let active = self.active.load();
        let Some(Running { parser, counters }) = active.as_deref() else {
            self.count_unparsed(packets.len() as u64);
            return Err(DeviceError::NoRelease);
        };
        let start = (*setup != Setup::default()).then(|| parser.start(setup)).transpose()?;
        let results = match &start {
            Some(start) => start.parse(packets, &mut worker.batch),
            None => parser.parse(packets, &mut worker.batch),
        };
        counters.count(results.clone(), &mut worker.tally);
        self.show(
            &mut worker.lines,
            parser.release(),
            results.clone().map(|result| result.to_parsed()),
        );
        Ok(then(counters.release, results))
    }

    /// Gives results to the taps and the output, which leave out the secrets.
    pub(crate) fn show(
        &self,
        lines: &mut Vec<u8>,
        release: &Release,
        results: impl ExactSizeIterator<Item = Parsed> + Clone,
    ) {
        self.taps.offer(release, &results);
        if let Some(output) = self.output.get() {
            output.write(release, results, lines);
        }
    }

    pub(crate) fn count_unparsed(&self, packets: u64) {
        self.unparsed.fetch_add(packets, Ordering::Relaxed);
    }

    /// Adds packets that a back end counted outside this process: by status, in the order of
    /// `Status::ALL`, and by head, in the order of the pipeline. They are dropped if `release` is
    /// too old to have counters.
    pub(crate) fn add_counts(&self, release: ReleaseId, statuses: &[u64; STATUSES], heads: &[u64]) {
        if let Some(counters) = lock(&self.counted).iter().find(|known| known.release == release) {
            counters.add_counts(statuses, heads);
        }
    }

    /// From now on, writes every result to `to` as a line of JSON. Only the first call counts.
    /// Packet threads then wait for the writer, and what the kernel drops meanwhile is counted.
    pub fn write_results_to(&self, to: impl std::io::Write + Send + 'static) {
        let _ = self.output.set(Output::new(to));
    }

    /// Makes `program` the active one. If it ran recently, its counters go on from where they were.
    pub(crate) fn swap(&self, program: Option<&Program>) {
        let running = program.map(|program| {
            let mut counted = lock(&self.counted);
            let known =
                counted.iter().position(|counters| counters.release == program.release().id());
            let counters = known
                .and_then(|place| counted.remove(place))
                .unwrap_or_else(|| Counters::new(program).into());
            counted.push_front(counters.clone());
            counted.truncate(COUNTED);
            Arc::new(Running { parser: program.parser.clone(), counters })
        });
        let mut retired = lock(&self.retired);
        retired.extend(self.active.swap(running));
        retired.retain(|running| Arc::strong_count(running) > 1);
    }

    /// Counts packets that the kernel had no room for.
    pub fn count_drops(&self, packets: u64) {
        let active = self.active.load();
        active
            .as_ref()
            .map_or(&self.unparsed, |running| &running.counters.kernel_drops)
            .fetch_add(packets, Ordering::Relaxed);
    }

    /// `DeviceService.GetStats`.
    pub fn stats(&self) -> v1::Stats {
        let active = self.active.load().as_ref().map(|running| running.counters.release);
        let releases = lock(&self.counted)
            .iter()
            .map(|counters| counters.report(Some(counters.release) == active))
            .collect();
        let (interface, interface_error) = lock(&self.interface).clone();
        let coverage = self.active.load().as_ref().map(|running| running.parser.coverage());
        let (heads, native_heads) = coverage.map_or((0, 0), |c| (c.heads as u32, c.native as u32));
        v1::Stats {
            heads,
            native_heads,
            releases,
            interface,
            interface_error,
            unparsed: self.unparsed.load(Ordering::Relaxed),
        }
    }
}
