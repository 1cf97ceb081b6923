//! Measures what a job uses, and stops it.
//!
//! A checkpoint must cost next to nothing, so each thread keeps its own tally. Only every few
//! checkpoints, or after it has allocated much, does it add that to its job's meter and read the
//! clock.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use crate::{Budget, QUICK, Stopped, crew};

const CHECKPOINTS_PER_LOOK: u32 = 256;
const BYTES_PER_LOOK: i64 = 1 << 20;

/// One thread's share of a job, since it last looked at the meter.
struct Tally {
    checkpoints: Cell<u32>,
    /// Allocated, less freed.
    bytes: Cell<i64>,
    /// When the job began that the thread last looked at, which tells one job from the next.
    job: Cell<Option<Instant>>,
    has_given_way: Cell<bool>,
}

thread_local! {
    // It has no destructor, so an allocator may use it at any time.
    static TALLY: Tally = const {
        Tally {
            checkpoints: Cell::new(0),
            bytes: Cell::new(0),
            job: Cell::new(None),
            has_given_way: Cell::new(false),
        }
    };
}

/// What one job has used so far.
#[derive(Debug)]
pub struct Meter {
    budget: Budget,
    began: Instant,
    bytes: AtomicI64,
    stopped: OnceLock<Stopped>,
}

impl Meter {
    pub(crate) fn new(budget: Budget) -> Self {
        Self { budget, began: Instant::now(), bytes: AtomicI64::new(0), stopped: OnceLock::new() }
    }

    /// The time since it began.
    pub fn time(&self) -> Duration {
        self.began.elapsed()
    }

    /// The bytes that it has allocated and not freed.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed).max(0) as u64
    }

    /// Whether it has run for longer than [`QUICK`].
    pub fn is_slow(&self) -> bool {
        self.time() >= QUICK
    }

    /// Has each of the job's threads unwind at its next look. The first reason stands.
    pub(crate) fn stop(&self, why: Stopped) {
        let _ = self.stopped.set(why);
    }
}

/// Notes that this thread has allocated so many bytes, or if negative, freed them. It allocates
/// nothing itself.
#[inline]
pub fn count_allocation(bytes: i64) {
    TALLY.with(|tally| tally.bytes.set(tally.bytes.get().wrapping_add(bytes)));
}

/// Unwinds if this thread's job is to stop. Call it in each loop whose length the input decides,
/// with no lock held.
#[inline]
pub fn checkpoint() {
    TALLY.with(|tally| {
        tally.checkpoints.set(tally.checkpoints.get() + 1);
        if tally.checkpoints.get() >= CHECKPOINTS_PER_LOOK || tally.bytes.get() >= BYTES_PER_LOOK {
            look(tally);
        }
    });
}

#[cold]
fn look(tally: &Tally) {
    tally.checkpoints.set(0);
    let bytes = tally.bytes.take();
    let Some(meter) = crew::current_meter() else { return };
    // What the thread freed at the end of its last job is no credit to this one.
    let is_new_job = tally.job.replace(Some(meter.began)) != Some(meter.began);
    meter.bytes.fetch_add(if is_new_job { bytes.max(0) } else { bytes }, Ordering::Relaxed);

    let (Budget { time, memory }, taken) = (meter.budget, meter.time());
    if taken > time {
        meter.stop(Stopped::OutOfTime(time));
    }
    if meter.bytes() > memory.bytes() {
        meter.stop(Stopped::OutOfMemory(memory));
    }
    if let Some(why) = meter.stopped.get() {
        std::panic::resume_unwind(Box::new(why.clone()));
    }
    if taken >= QUICK && !tally.has_given_way.replace(true) {
        give_way();
    }
}

/// Lowers this thread's priority. On Linux each thread has its own; see setpriority(2).
fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}
