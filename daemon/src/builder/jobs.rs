//! Starts builds side by side, each within its budget.
//!
//! As many quick builds run at once as there are cores. One that turns out slow gives its place to
//! the next, and goes on at a lower priority. So a save waits for no other spec for longer than
//! [`QUICK`], unless [`MOST_BUILDS`] are slow at once.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use p3_budget::{QUICK, Stopped};
use p3_compiler::{Code, Compiler};
use p3_files::DiskSources;

use super::Message;
use super::reads::{Reads, Recording};
use super::watched::{BuildId, Running};
use crate::Daemon;
use crate::spec::Built;

/// Builds of watched specs that may run at once.
const MOST_BUILDS: usize = 16;
/// How many specs keep their compiler, and with it their trees and tables in memory. The others
/// find their layers in the cache.
const WARM_SPECS: usize = 32;

/// A build's last word.
pub(super) struct Finished {
    pub spec: String,
    pub id: BuildId,
    pub outcome: Result<(Built, Compiler), Stopped>,
}

pub(super) struct Jobs {
    daemon: Arc<Daemon>,
    messages: mpsc::Sender<Message>,
    most_quick: usize,
    last_id: BuildId,
    /// The compilers of the specs that were built last, the newest first.
    warm: VecDeque<(String, Compiler)>,
}

impl Jobs {
    pub fn new(daemon: Arc<Daemon>, messages: mpsc::Sender<Message>) -> Self {
        let most_quick = std::thread::available_parallelism().map_or(1, usize::from);
        Self { daemon, messages, most_quick, last_id: BuildId::default(), warm: VecDeque::new() }
    }

    /// How many more builds may start beside those that have run for `times`.
    pub fn room(&self, times: &[Duration]) -> usize {
        let quick = times.iter().filter(|time| **time < QUICK).count();
        self.most_quick.saturating_sub(quick).min(MOST_BUILDS.saturating_sub(times.len()))
    }

    /// Starts building the spec at the first of `paths`. Its end comes as a [`Message::Finished`].
    pub fn start(&mut self, spec: &str, paths: &[String], sources: &DiskSources) -> Running {
        let warm = self.warm.iter().position(|(name, _)| name == spec);
        let warm = warm.and_then(|place| self.warm.remove(place));
        let mut compiler = warm.map_or_else(|| self.daemon.compiler(), |(_, compiler)| compiler);
        let reads = Reads::default();
        let recording = Recording::new(sources.clone(), reads.clone());
        let (daemon, name, paths) = (self.daemon.clone(), spec.to_owned(), paths.to_vec());
        let build = move || {
            let mut built = Built::new(&name, &paths[0], &mut compiler, &recording, &daemon.cache);
            if let [first, second, ..] = paths.as_slice() {
                built.fail(Code::Duplicate, second, format!("{first} is a spec of the same name"));
            }
            (built, compiler)
        };
        self.last_id.0 += 1;
        let (id, spec, messages) = (self.last_id, spec.to_owned(), self.messages.clone());
        let job = self.daemon.build_budget.spawn(build, move |outcome| {
            let _ = messages.send(Message::Finished(Box::new(Finished { spec, id, outcome })));
        });
        Running { id, job, reads }
    }

    /// Keeps `compiler` for the next build of `spec`.
    pub fn keep_warm(&mut self, spec: &str, compiler: Compiler) {
        self.warm.push_front((spec.to_owned(), compiler));
        self.warm.truncate(WARM_SPECS);
    }
}
