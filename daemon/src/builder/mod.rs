//! The thread that builds watched specs: at once on a change, and for followers once the tree has
//! settled. It owns all that it works on, and others reach it by message.

mod board;
mod specs;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use p3_proto::v1;
use tokio::sync::oneshot;
use tonic::Status;

use self::board::Board;
use self::specs::Specs;
use crate::Daemon;
use crate::options::Options;
use crate::watch::Tree;

/// How often the tree is looked over, for changes that gave no event.
const RESCAN: Duration = Duration::from_secs(2);
/// How long to wait for a mark in the stream of events.
const MARK: Duration = Duration::from_millis(250);

/// How long a call to build waits for a file to be closed.
const CLOSING: Duration = Duration::from_millis(500);

/// A call to build.
struct Asked {
    spec: String,
    reply: oneshot::Sender<Result<v1::BuildReport, Status>>,
    patience: Instant,
}

enum Message {
    File(notify::Result<notify::Event>),
    Build(Asked),
    Stop,
}

#[derive(Debug, thiserror::Error)]
pub enum BuilderError {
    #[error("cannot watch for changes: {0}")]
    Watch(#[from] notify::Error),
    #[error("cannot start the builder: {0}")]
    Thread(#[from] std::io::Error),
    #[error("the builder failed")]
    Failed,
}

#[derive(Clone)]
pub struct Handle {
    messages: mpsc::Sender<Message>,
    pub board: Board,
    pub directories: Vec<PathBuf>,
}

impl Handle {
    /// The build that took in every save made so far. Its release is in the ledger.
    pub async fn build(&self, spec: String) -> Result<v1::BuildReport, Status> {
        let (reply, report) = oneshot::channel();
        let _ = self.messages.send(Message::Build(Asked {
            spec,
            reply,
            patience: Instant::now() + CLOSING,
        }));
        report.await.unwrap_or_else(|_| Err(Status::unavailable("the daemon is stopping")))
    }
}

pub struct Builder {
    handle: Handle,
    thread: thread::JoinHandle<()>,
}

impl Builder {
    /// Returns once every spec has been built.
    pub async fn start(
        daemon: Arc<Daemon>,
        options: &Options,
        state: &Path,
    ) -> Result<Self, BuilderError> {
        let (messages, inbox) = mpsc::channel();
        let events = messages.clone();
        let tree =
            Tree::new(&options.watch, state, move |event| drop(events.send(Message::File(event))))?;
        let handle =
            Handle { messages, board: Board::default(), directories: options.watch.clone() };
        let stop = daemon.stop.clone();
        let mut work = Work {
            specs: Specs::new(daemon.clone(), handle.board.clone()),
            settle: Duration::from_millis(options.settle.into()),
            next_rescan: Instant::now() + RESCAN,
            asked: Vec::new(),
            waiting: Vec::new(),
            stopping: false,
            daemon,
            tree,
            inbox,
        };
        let (ready, started) = oneshot::channel();
        let thread = thread::Builder::new().name("p3-builder".into()).spawn(move || {
            // A daemon that no longer builds must not seem well.
            let _stop_with_me = stop.drop_guard();
            work.specs.refresh(&mut work.tree);
            // Nothing has been seen to change yet, so there is nothing to wait out.
            work.publish_if_quiet(Duration::ZERO);
            let _ = ready.send(());
            work.run();
        })?;
        started.await.or(Err(BuilderError::Failed))?;
        Ok(Self { handle, thread })
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub async fn stop(self) -> Result<(), BuilderError> {
        let _ = self.handle.messages.send(Message::Stop);
        let joined = tokio::task::spawn_blocking(|| self.thread.join()).await;
        joined.ok().and_then(Result::ok).ok_or(BuilderError::Failed)
    }
}

struct Work {
    daemon: Arc<Daemon>,
    tree: Tree,
    specs: Specs,
    inbox: mpsc::Receiver<Message>,
    settle: Duration,
    next_rescan: Instant,
    asked: Vec<Asked>,
    /// Calls for specs that have a file still being written.
    waiting: Vec<Asked>,
    stopping: bool,
}

impl Work {
    fn run(&mut self) {
        while !self.stopping {
            let settled =
                self.specs.has_publishable(&self.tree).then(|| self.tree.last_change + self.settle);
            let wake = [
                settled,
                self.tree.writers.next_look(),
                self.waiting.first().map(|call| call.patience),
            ]
            .into_iter()
            .flatten()
            .fold(self.next_rescan, Instant::min);
            if self.asked.is_empty() && self.tree.changes.is_empty() {
                self.receive_until(wake);
            }
            let asked = std::mem::take(&mut self.asked);
            if !asked.is_empty() {
                self.sync();
            }
            self.tree.writers.look(!asked.is_empty());
            let rescan = self.next_rescan <= Instant::now();
            if rescan {
                self.next_rescan = Instant::now() + RESCAN;
                self.specs.retry_failed_writes();
            }
            self.tree.changes.structure |= rescan || !asked.is_empty();
            asked.iter().for_each(|call| self.specs.reread(&call.spec));
            self.specs.refresh(&mut self.tree);
            self.publish_if_quiet(self.settle);
            for call in std::mem::take(&mut self.waiting).into_iter().chain(asked) {
                if call.patience > Instant::now() && self.specs.is_pending(&call.spec, &self.tree) {
                    self.waiting.push(call);
                } else {
                    let _ = call.reply.send(self.specs.report(&call.spec, &self.tree));
                }
            }
            if rescan || self.daemon.cache.needs_trim() {
                self.daemon.cache.trim();
                crate::memory::release_unused();
            }
        }
    }

    /// Waits for one message at most until `deadline`, and takes all that have come.
    fn receive_until(&mut self, deadline: Instant) {
        let first =
            match self.inbox.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(message) => message,
                Err(RecvTimeoutError::Timeout) => return,
                Err(RecvTimeoutError::Disconnected) => Message::Stop,
            };
        for message in [first].into_iter().chain(self.inbox.try_iter()) {
            match message {
                Message::File(event) => self.tree.take_in(event),
                Message::Build(call) => self.asked.push(call),
                Message::Stop => self.stopping = true,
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

    fn publish_if_quiet(&mut self, settle: Duration) {
        let quiet = |tree: &Tree| tree.last_change.elapsed() >= settle;
        if !quiet(&self.tree) || !self.specs.has_publishable(&self.tree) {
            return;
        }
        // A build may have read a file whose writer's events had not arrived yet.
        self.sync();
        if quiet(&self.tree) {
            self.specs.publish(&mut self.tree);
        }
    }
}
