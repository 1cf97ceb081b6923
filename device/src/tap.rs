//! Samples of results, for whoever is watching. A packet thread never waits for a watcher: it takes
//! samples only at the rate asked for, and only if there is room for them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use p3_proto::v1;
use p3_query::{Names, Query};
use tokio::sync::mpsc;

use crate::watch::{Shown, Watcher};
use crate::{DeviceError, wire};

/// The default rate and the highest rate, in samples a second.
const RATES: (u32, u32) = (100, 10_000);
/// Samples that may wait for a watcher, and that may be taken at once after a quiet time.
const BURST: u64 = 32;
/// Packet threads test a tap's condition, and a read-only caller may open one, so it is kept short.
const LONGEST_CONDITION: usize = 4 << 10;

#[derive(Debug)]
pub(crate) struct Tap {
    query: Option<Query>,
    samples: mpsc::Sender<v1::TapSample>,
    opened: Instant,
    interval: Duration,
    /// A token bucket. The tap opens with [`BURST`] tokens and earns one each `interval`. This counts
    /// those that were spent on a sample, or lost because the bucket was full.
    spent: AtomicU64,
    seen: AtomicU64,
    skipped: AtomicU64,
}

impl Tap {
    /// A tap, and the end at which its samples come out.
    pub fn new(
        request: &v1::TapRequest,
    ) -> Result<(Self, mpsc::Receiver<v1::TapSample>), DeviceError> {
        if request.query.as_ref().is_some_and(|query| query.condition.len() > LONGEST_CONDITION) {
            return Err(DeviceError::BadRequest("a tap's condition has at most 4 KiB"));
        }
        let (samples, receiver) = mpsc::channel(4 * BURST as usize);
        let rate = if request.rate == 0 { RATES.0 } else { request.rate.min(RATES.1) };
        let tap = Self {
            query: request.query.as_ref().map(wire::query).transpose()?,
            samples,
            opened: Instant::now(),
            interval: Duration::from_secs(1) / rate,
            spent: 0.into(),
            seen: 0.into(),
            skipped: 0.into(),
        };
        Ok((tap, receiver))
    }
}

impl Watcher for Tap {
    fn query(&self, names: Names<'_>) -> Query {
        self.query.as_ref().map(|query| query.or_fields(names.registers())).unwrap_or_default()
    }

    fn is_closed(&self) -> bool {
        self.samples.is_closed()
    }

    fn seen(&self) -> &AtomicU64 {
        &self.seen
    }

    /// Sends as many samples as the rate allows. With no token, not even the condition is tested.
    fn watch(&self, batch: Shown<'_>, _: &mut Vec<u8>) {
        let (release, wholes, packets) = (batch.release, batch.wholes.clone(), batch.packets.len());
        let earned = BURST + (self.opened.elapsed().as_nanos() / self.interval.as_nanos()) as u64;
        let spend = |spent: u64| (spent < earned).then(|| spent.max(earned - BURST) + 1);
        let tokens = earned.saturating_sub(self.spent.load(Ordering::Relaxed)).min(BURST);
        let most = self.samples.capacity().min(tokens as usize);
        let mut accounted = 0;
        for answer in (most > 0).then(|| batch.answers(most)).into_iter().flatten() {
            let Ok(room) = self.samples.try_reserve() else { break };
            if self.spent.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend).is_err() {
                break;
            }
            let passed_over = (answer.place() - accounted) as u64;
            accounted = answer.place() + 1;
            room.send(v1::TapSample {
                release: release.id().to_string(),
                result: wholes.public(answer, release).map(Into::into),
                skipped: self.skipped.swap(0, Ordering::Relaxed) + passed_over,
                answer: self
                    .query
                    .as_ref()
                    .map(|_| v1::Answer { place: 0, ..wire::answer(answer) }),
                arrival: Some(wire::arrival(answer.packet())),
            });
        }
        self.skipped.fetch_add((packets - accounted) as u64, Ordering::Relaxed);
    }
}
