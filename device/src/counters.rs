//! Packet counters for one release.

use std::sync::atomic::{AtomicU64, Ordering};

use p3_engine::Results;
use p3_proto::v1;
use p3_tables::{ReleaseId, Status};

use crate::state::Program;

/// How many ways a parse can end.
pub(crate) const STATUSES: usize = Status::ALL.len();

/// Packets under several releases together.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    /// In the order of `Status::ALL`.
    pub statuses: [u64; STATUSES],
    pub kernel_drops: u64,
}

#[derive(Debug)]
pub(crate) struct Counters {
    spec: String,
    pub release: ReleaseId,
    pub kernel_drops: AtomicU64,
    /// Each head's layer and protocol, in the order of their counts.
    heads: Vec<(String, String)>,
    /// For each layer, the index in `counts` of its first head.
    firsts: Vec<usize>,
    reasons: Vec<String>,
    /// One count for each status, in the order of `Status::ALL`, then one for each head, and then
    /// one for each reason.
    counts: Vec<AtomicU64>,
}

impl Counters {
    pub fn new(program: &Program) -> Self {
        let release = program.release();
        let (mut heads, mut firsts) = (Vec::new(), Vec::new());
        for ((name, _), layer) in release.manifest().layers.iter().zip(release.layers()) {
            firsts.push(STATUSES + heads.len());
            heads.extend(
                layer.tables().heads.iter().map(|head| (name.clone(), head.protocol.clone())),
            );
        }
        let reasons = release.reasons().to_vec();
        let counts =
            (0..STATUSES + heads.len() + reasons.len()).map(|_| AtomicU64::new(0)).collect();
        Self {
            spec: program.spec.clone(),
            release: release.id(),
            kernel_drops: AtomicU64::new(0),
            heads,
            firsts,
            reasons,
            counts,
        }
    }

    /// Counts a batch. It is first summed in `tally`, which is the thread's own, so that each shared
    /// counter is written once for the batch and not once for each packet.
    pub fn count(&self, results: Results<'_>, tally: &mut Vec<u64>) {
        tally.clear();
        tally.resize(self.counts.len(), 0);
        for result in results {
            tally[usize::from(result.status().number())] += 1;
            if let Some(reason) = result.reason() {
                tally[STATUSES + self.heads.len() + reason] += 1;
            }
            result
                .layers()
                .for_each(|layer| tally[self.firsts[layer.place()] + layer.head().get()] += 1);
        }
        self.add(tally.iter().copied());
    }

    /// Adds packets that a back end counted itself.
    pub fn add_counts(&self, statuses: &[u64; STATUSES], heads: &[u64]) {
        self.add(statuses.iter().chain(heads).copied());
    }

    fn add(&self, tally: impl Iterator<Item = u64>) {
        for (count, more) in self.counts.iter().zip(tally).filter(|(_, more)| *more > 0) {
            count.fetch_add(more, Ordering::Relaxed);
        }
    }

    pub fn add_to(&self, totals: &mut Totals) {
        for (total, count) in totals.statuses.iter_mut().zip(&self.counts) {
            *total += count.load(Ordering::Relaxed);
        }
        totals.kernel_drops += self.kernel_drops.load(Ordering::Relaxed);
    }

    pub fn report(&self, active: bool) -> v1::ReleaseStats {
        let count = |place: usize| self.counts[place].load(Ordering::Relaxed);
        // A new status stops this pattern from compiling until the report has a field for it.
        let [ok, truncated, malformed, beyond_window, rejected]: [u64; STATUSES] =
            std::array::from_fn(count);
        let header = |((layer, header), place): (&(String, String), usize)| v1::HeaderCount {
            layer: layer.clone(),
            header: header.clone(),
            packets: count(place),
        };
        let reason = |(reason, place): (&String, usize)| v1::ReasonCount {
            reason: reason.clone(),
            packets: count(place),
        };
        v1::ReleaseStats {
            spec: self.spec.clone(),
            release: self.release.to_string(),
            active,
            ok,
            truncated,
            malformed,
            beyond_window,
            rejected,
            reasons: self.reasons.iter().zip(STATUSES + self.heads.len()..).map(reason).collect(),
            kernel_drops: self.kernel_drops.load(Ordering::Relaxed),
            headers: self
                .heads
                .iter()
                .zip(STATUSES..)
                .map(header)
                .filter(|header| header.packets > 0)
                .collect(),
        }
    }
}
