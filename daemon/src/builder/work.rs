//! The builder's loop. It compiles nothing itself, so it is always free to hear the next message.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::board::{Board, Notice};
use super::jobs::Finished;
use super::specs::Specs;
use super::{Asked, BuildError, Message};
use crate::Daemon;
use crate::watch::Tree;

/// How often the tree is looked over, for changes that gave no event.
pub(super) const RESCAN: Duration = Duration::from_secs(2);
/// How long to wait for a mark in the stream of events.
const MARK: Duration = Duration::from_millis(250);

/// The messages that have come and are yet to be acted on. File events go straight to the tree.
#[derive(Default)]
pub(super) struct Tray {
    asked: Vec<Asked>,
    finished: Vec<Finished>,
    is_stopping: bool,
}

pub(super) struct Work {
    pub daemon: Arc<Daemon>,
    pub tree: Tree,
    pub specs: Specs,
    pub board: Board,
    pub inbox: mpsc::Receiver<Message>,
    pub settle: Duration,
    pub next_rescan: Instant,
    pub tray: Tray,
    /// Calls that wait for a build, or for a file to be closed.
    pub waiting: Vec<Asked>,
    /// Is told when the specs that were there at the start have all been built.
    pub first_builds: Option<oneshot::Sender<()>>,
}

impl Work {
    pub fn run(&mut self) {
        while !self.tray.is_stopping {
            self.turn();
            let is_idle = self.tray.asked.is_empty()
                && self.tray.finished.is_empty()
                && self.tree.changes.is_empty()
                && self.specs.is_in(self.daemon.term().as_ref());
            if is_idle && !self.tray.is_stopping {
                self.receive_until(self.next_deadline());
            }
        }
    }

    /// Does all that there is to do now.
    fn turn(&mut self) {
        let asked = std::mem::take(&mut self.tray.asked);
        self.specs.take_up(self.daemon.term());
        if !asked.is_empty() {
            self.sync();
        }
        for finished in std::mem::take(&mut self.tray.finished) {
            self.specs.finish(finished, &mut self.tree);
        }
        let is_rescan_due = self.next_rescan <= Instant::now();
        self.tree.changes.rescan |= is_rescan_due || !asked.is_empty();
        self.specs.take_in(&mut self.tree);
        self.tree.writers.look(!asked.is_empty());
        asked.iter().for_each(|call| self.specs.reread(&call.spec));
        self.waiting.extend(asked);

        self.publish_if_quiet();
        let waiting = &self.waiting;
        self.specs.start_builds(&self.tree, |spec| waiting.iter().any(|call| call.spec == spec));
        self.post();
        self.answer_calls();
        if let Some(told) = self.first_builds.take_if(|_| self.specs.are_built(&self.tree)) {
            let _ = told.send(());
        }
        if is_rescan_due {
            self.next_rescan = Instant::now() + RESCAN;
            self.specs.forget_unread(&mut self.tree);
            self.daemon.cache.trim();
            crate::memory::release_unused();
        }
    }

    pub fn post(&self) {
        let warnings = self.tree.warnings.iter().cloned().collect();
        self.board.post(Notice { specs: self.specs.standings(&self.tree), warnings });
    }

    fn answer_calls(&mut self) {
        for call in std::mem::take(&mut self.waiting) {
            match self.specs.report(&call.spec, call.trust, &mut self.tree).transpose() {
                _ if call.reply.is_closed() => {}
                None => self.waiting.push(call),
                Some(Err(BuildError::BeingWritten(_))) if call.patience > Instant::now() => {
                    self.waiting.push(call);
                }
                Some(answer) => drop(call.reply.send(answer)),
            }
        }
    }

    /// When there will next be something to do, if no message comes first.
    fn next_deadline(&self) -> Instant {
        let now = Instant::now();
        let publishing = self.specs.time_to_publish(&self.tree);
        let publishing = publishing.map(|time| time.max(self.tree.time_to_settle(self.settle)));
        let times = publishing.into_iter().chain(self.specs.time_to_room()).map(|time| now + time);
        let patience = self.waiting.iter().map(|call| call.patience).filter(|at| *at > now);
        times
            .chain(patience)
            .chain(self.tree.writers.next_look())
            .fold(self.next_rescan, Instant::min)
    }

    /// Waits for one message at most until `deadline`, and takes all that have come.
    fn receive_until(&mut self, deadline: Instant) {
        let first = self.inbox.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        for message in first.into_iter().chain(self.inbox.try_iter()) {
            match message {
                Message::File(event) => self.tree.take_in(event),
                Message::Build(call) => self.tray.asked.push(call),
                Message::Finished(finished) => self.tray.finished.push(*finished),
                Message::NewPost => {}
                Message::Stop => self.tray.is_stopping = true,
            }
        }
    }

    /// Takes in the events of every change made before now.
    fn sync(&mut self) {
        self.tree.mark();
        let deadline = Instant::now() + MARK;
        while !self.tree.is_synced() && Instant::now() < deadline {
            self.receive_until(deadline);
        }
        self.tree.give_up_marks();
    }

    fn publish_if_quiet(&mut self) {
        let is_quiet = |work: &Self| work.tree.time_to_settle(work.settle).is_zero();
        if !is_quiet(self) || self.specs.time_to_publish(&self.tree) != Some(Duration::ZERO) {
            return;
        }
        // A build may have read a file whose writer's events had not arrived yet.
        self.sync();
        if is_quiet(self) {
            self.specs.publish(&mut self.tree);
        }
    }
}
