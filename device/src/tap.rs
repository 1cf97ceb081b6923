//! Samples of results, for whoever is watching. A packet thread never waits for a watcher: it takes
//! samples only at the rate asked for, and only if there is room for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use p3_proto::v1;
use p3_tables::{Parsed, Release};
use tokio::sync::mpsc;

/// The most watchers that one device serves at once.
const MOST_TAPS: usize = 8;
/// The default rate and the highest rate, in samples a second.
const RATES: (u32, u32) = (100, 10_000);
/// Samples that may wait for a watcher, and that may be taken at once after a quiet time.
const BURST: u64 = 32;

#[derive(Debug)]
struct Tap {
    samples: mpsc::Sender<v1::TapSample>,
    opened: Instant,
    interval: Duration,
    /// A token bucket. The tap opens with [`BURST`] tokens and earns one each `interval`. This counts
    /// those that were spent on a sample, or lost because the bucket was full.
    spent: AtomicU64,
    skipped: AtomicU64,
}

#[derive(Debug, Default)]
pub(crate) struct Taps(ArcSwap<Vec<Arc<Tap>>>);

impl Taps {
    /// Opens a tap that takes up to `rate` samples a second. `None` if there are too many already.
    pub fn open(&self, rate: u32) -> Option<mpsc::Receiver<v1::TapSample>> {
        let (samples, receiver) = mpsc::channel(4 * BURST as usize);
        let interval = Duration::from_secs(1) / if rate == 0 { RATES.0 } else { rate.min(RATES.1) };
        let tap = Arc::new(Tap {
            samples,
            opened: Instant::now(),
            interval,
            spent: 0.into(),
            skipped: 0.into(),
        });
        self.0.rcu(|taps| {
            taps.iter()
                .chain([&tap])
                .filter(|tap| !tap.samples.is_closed())
                .take(MOST_TAPS)
                .cloned()
                .collect::<Vec<_>>()
        });
        self.0.load().iter().any(|open| Arc::ptr_eq(open, &tap)).then_some(receiver)
    }

    /// Sends each tap as many of `results` as its rate allows. The iterator is advanced only for
    /// those, so the others cost nothing to build.
    pub fn offer(
        &self,
        release: &Release,
        results: &(impl ExactSizeIterator<Item = Parsed> + Clone),
    ) {
        for tap in self.0.load().iter().filter(|tap| !tap.samples.is_closed()) {
            let earned = BURST + (tap.opened.elapsed().as_nanos() / tap.interval.as_nanos()) as u64;
            let spend = |spent: u64| (spent < earned).then(|| spent.max(earned - BURST) + 1);
            let mut left = results.clone();
            while left.len() > 0 {
                let Ok(room) = tap.samples.try_reserve() else { break };
                if tap.spent.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend).is_err() {
                    break;
                }
                let skipped = tap.skipped.swap(0, Ordering::Relaxed);
                let Some(mut parsed) = left.next() else { break };
                release.hide_secrets(&mut parsed);
                room.send(v1::TapSample {
                    release: release.id().to_string(),
                    result: Some(parsed.into()),
                    skipped,
                });
            }
            tap.skipped.fetch_add(left.len() as u64, Ordering::Relaxed);
        }
    }
}
