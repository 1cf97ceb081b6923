//! A crew is a pool of threads that does one job at a time.
//!
//! Jobs share no threads, so a slow one cannot keep another waiting: the kernel divides the cores
//! between them. A crew that has finished is kept for the next job, as starting threads would be a
//! good part of a small one.

use std::cell::OnceCell;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

use crate::Meter;

/// Room for the deepest nesting that the compiler's limits allow.
const STACK_BYTES: usize = 32 << 20;
const MOST_IDLE: usize = 2;

/// Where a crew's threads find the meter of the job that they are on.
type Assignment = Arc<Mutex<Option<Arc<Meter>>>>;

static IDLE: Mutex<Vec<Crew>> = Mutex::new(Vec::new());

thread_local! {
    static ASSIGNMENT: OnceCell<Assignment> = const { OnceCell::new() };
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether this thread belongs to a crew.
pub(crate) fn is_member() -> bool {
    ASSIGNMENT.with(|assignment| assignment.get().is_some())
}

/// The meter of the job that this thread is on, if it has a budget.
pub(crate) fn current_meter() -> Option<Arc<Meter>> {
    ASSIGNMENT.with(|assignment| lock(assignment.get()?).clone())
}

pub(crate) struct Crew {
    threads: Arc<ThreadPool>,
    assignment: Assignment,
}

impl Crew {
    /// An idle crew, or a new one, for the job that `meter` measures.
    pub fn hire(meter: Option<Arc<Meter>>) -> Result<Self, ThreadPoolBuildError> {
        let idle = lock(&IDLE).pop();
        let crew = idle.map_or_else(Self::new, Ok)?;
        *lock(&crew.assignment) = meter;
        Ok(crew)
    }

    fn new() -> Result<Self, ThreadPoolBuildError> {
        let assignment = Assignment::default();
        let shared = assignment.clone();
        let threads = ThreadPoolBuilder::new()
            .thread_name(|number| format!("p3-compile-{number}"))
            .stack_size(STACK_BYTES)
            .start_handler(move |_| drop(ASSIGNMENT.with(|own| own.set(shared.clone()))))
            .build()?;
        Ok(Self { threads: threads.into(), assignment })
    }

    /// Runs `work`, and waits for it.
    pub fn run<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let result = self.threads.install(work);
        self.dismiss();
        result
    }

    /// Starts `work`. The crew is free again by the time that `done` gets the result.
    pub fn spawn<T>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
        done: impl FnOnce(T) + Send + 'static,
    ) {
        self.threads.clone().spawn(move || {
            let result = work();
            self.dismiss();
            done(result);
        });
    }

    fn dismiss(self) {
        // A thread that has lowered its priority may not raise it again, so such a crew is ended.
        let is_fit = lock(&self.assignment).take().is_none_or(|meter| !meter.is_slow());
        let mut idle = lock(&IDLE);
        if is_fit && idle.len() < MOST_IDLE {
            idle.push(self);
        }
    }
}
