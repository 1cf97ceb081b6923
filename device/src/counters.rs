//! Packet counters for one release.

use std::sync::atomic::{AtomicU64, Ordering};

use p3_engine::Results;
use p3_hardware::Counts;
use p3_proto::v1;
use p3_tables::{ReleaseId, Status};

use crate::state::Program;

/// The counts start with those of the statuses, by their numbers.
const STATUSES: usize = 4;

#[derive(Debug)]
pub(crate) struct Counters {
    spec: String,
    pub release: ReleaseId,
    pub kernel_drops: AtomicU64,
    /// Each head's layer and protocol, in the order of their counts.
    heads: Vec<(String, String)>,
    /// For each layer, the place of its first head's count.
    firsts: Vec<usize>,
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
        let counts = (0..STATUSES + heads.len()).map(|_| AtomicU64::new(0)).collect();
        Self {
            spec: program.spec.clone(),
            release: release.id(),
            kernel_drops: AtomicU64::new(0),
            heads,
            firsts,
            counts,
        }
    }

    /// Adds up a batch in the thread's own `tally`, so that threads share a write a batch and not
    /// a write a packet.
    pub fn count(&self, results: Results<'_>, tally: &mut Vec<u64>) {
        tally.clear();
        tally.resize(self.counts.len(), 0);
        for result in results {
            tally[usize::from(result.status().number())] += 1;
            result
                .layers()
                .for_each(|layer| tally[self.firsts[layer.place()] + layer.head().get()] += 1);
        }
        self.add(tally.iter().copied());
    }

    /// Adds what a hardware core counted.
    pub fn add_counts(&self, counts: &Counts) {
        let statuses: [u64; STATUSES] =
            [counts.ok, counts.truncated, counts.malformed, counts.beyond_window];
        self.add(statuses.iter().chain(&counts.heads).copied());
    }

    fn add(&self, tally: impl Iterator<Item = u64>) {
        for (count, more) in self.counts.iter().zip(tally).filter(|(_, more)| *more > 0) {
            count.fetch_add(more, Ordering::Relaxed);
        }
    }

    pub fn report(&self, active: bool) -> v1::ReleaseStats {
        let count = |place: usize| self.counts[place].load(Ordering::Relaxed);
        let ending = |status: Status| count(status.number().into());
        let header = |((layer, header), place): (&(String, String), usize)| v1::HeaderCount {
            layer: layer.clone(),
            header: header.clone(),
            packets: count(place),
        };
        v1::ReleaseStats {
            spec: self.spec.clone(),
            release: self.release.to_string(),
            active,
            ok: ending(Status::Ok),
            truncated: ending(Status::Truncated),
            malformed: ending(Status::Malformed),
            beyond_window: ending(Status::BeyondWindow),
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
