//! Runs a long computation on threads of its own, and stops it when it is no longer wanted or has
//! used up its time or memory.
//!
//! The computation calls [`checkpoint`] in its loops. To stop it, that call unwinds the stack up to
//! where the job began, so no function in between needs a way to fail, and none can keep half a
//! result. Outside a job, a checkpoint does nothing.
//!
//! ```
//! use std::time::Duration;
//! use p3_budget::{Budget, Stopped};
//!
//! let budget = Budget { time: Duration::from_millis(10), ..Budget::UNLIMITED };
//! let (tell, outcome) = std::sync::mpsc::channel();
//! let endless = || while std::hint::black_box(true) { p3_budget::checkpoint() };
//! let _job = budget.spawn(endless, move |ended| tell.send(ended).unwrap());
//! assert_eq!(outcome.recv().unwrap(), Err(Stopped::OutOfTime(budget.time)));
//! ```
//!
//! This crate knows nothing of what is computed, and is no part of the promised interface.

#![doc(hidden)]

mod crew;
mod meter;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use crate::crew::Crew;
pub use crate::meter::{Meter, checkpoint, count_allocation};

/// A job that has run this long is a slow one. Its threads give way to all others.
pub const QUICK: Duration = Duration::from_millis(250);

/// What one job may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// By the clock, from its start.
    pub time: Duration,
    /// It holds only in a program whose allocator calls [`count_allocation`].
    pub memory: Mebibytes,
}

/// An amount of memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mebibytes(pub u32);

impl Mebibytes {
    /// In bytes.
    pub fn bytes(self) -> u64 {
        u64::from(self.0) << 20
    }
}

/// Why a job gave no result.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stopped {
    /// Its [`Job`] was dropped.
    #[error("was cancelled")]
    Cancelled,
    /// It ran for this long.
    #[error("takes more than its limit of {0:?}")]
    OutOfTime(Duration),
    /// It came to hold this much.
    #[error("needs more than its limit of {} MiB", .0.0)]
    OutOfMemory(Mebibytes),
    /// It panicked, or the system would not start a thread for it.
    #[error("failed: {0}")]
    Failed(String),
}

/// A running job. Dropping this cancels it, and does not wait.
#[derive(Debug)]
pub struct Job(Arc<Meter>);

impl Job {
    /// What it has used so far.
    pub fn meter(&self) -> &Arc<Meter> {
        &self.0
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.0.stop(Stopped::Cancelled);
    }
}

impl Budget {
    /// As much as there is.
    pub const UNLIMITED: Self = Self { time: Duration::MAX, memory: Mebibytes(u32::MAX) };

    /// Starts `work`, and returns at once. `done` is called when it has ended, however that was.
    pub fn spawn<T>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
        done: impl FnOnce(Result<T, Stopped>) + Send + 'static,
    ) -> Job {
        let meter = Arc::new(Meter::new(self));
        match Crew::hire(Some(meter.clone())) {
            Ok(crew) => crew.spawn(|| catch_unwind(AssertUnwindSafe(work)).map_err(why), done),
            Err(error) => done(Err(Stopped::Failed(error.to_string()))),
        }
        Job(meter)
    }
}

/// Reads what an unwinding carried: a reason from a checkpoint, or a panic's message.
fn why(payload: Box<dyn std::any::Any + Send>) -> Stopped {
    payload.downcast::<Stopped>().map(|stopped| *stopped).unwrap_or_else(|other| {
        let text = other.downcast_ref::<&str>().copied();
        let text = text.or(other.downcast_ref::<String>().map(String::as_str));
        Stopped::Failed(text.unwrap_or("it panicked").to_owned())
    })
}

/// Runs `work` on threads with deep stacks, which its parallel iterators use too, and waits for it.
/// Within a job, those are the job's own threads and its budget holds. Otherwise there is no limit.
pub fn run<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    if crew::is_member() {
        return work();
    }
    match Crew::hire(None) {
        Ok(crew) => crew.run(work),
        Err(_) => work(),
    }
}
