//! The thread that has watched specs built: at once on a change, and for followers once the tree has
//! settled. It owns all that it works on, and others reach it by message.
//!
//! | module | job |
//! | --- | --- |
//! | [`work`] | the loop: takes messages, keeps time, answers calls |
//! | [`specs`] | decides what is built and published next |
//! | [`watched`], [`reads`] | one spec's state, and the files that it was built from |
//! | [`discovery`] | tells specs from libraries |
//! | [`jobs`] | runs builds on other threads |
//! | [`publish`] | writes releases to the ledger |
//! | [`stale`] | in a cluster, tells whether this copy of a spec may be behind the ledger |
//! | [`board`] | shows how the specs stand |

mod board;
mod discovery;
mod jobs;
mod publish;
mod reads;
mod specs;
mod stale;
mod watched;
mod work;

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use p3_proto::v1;
use p3_store::StoreError;
use tokio::sync::oneshot;

use self::board::Board;
use self::jobs::{Finished, Jobs};
use self::specs::Specs;
use self::work::Work;
use crate::Daemon;
use crate::options::Options;
use crate::watch::Tree;

/// How long a call to build waits for a file to be closed.
const CLOSING: Duration = Duration::from_millis(500);

/// Whether to take this daemon's copy of a spec for the right one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    IfNotStale,
    Always,
}

/// A call to build.
struct Asked {
    spec: String,
    trust: Trust,
    reply: oneshot::Sender<Result<v1::BuildReport, BuildError>>,
    /// Until when it waits for a writer.
    patience: Instant,
}

enum Message {
    File(notify::Result<notify::Event>),
    Build(Asked),
    Finished(Box<Finished>),
    /// The daemon has gained or lost the lead.
    NewPost,
    Stop,
}

/// Why a call to build gets no report.
#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("no watched spec is named {spec:?}; {known}")]
    Unknown { spec: String, known: String },
    #[error("{0:?} is still being written")]
    BeingWritten(PathBuf),
    #[error("{0}")]
    Stale(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the daemon is stopping")]
    Stopping,
}

impl BuildError {
    fn unknown<'a>(spec: &str, known: impl Iterator<Item = &'a String>) -> Self {
        let known: Vec<_> = known.take(20).map(|name| format!("{name:.60}")).collect();
        let known = match known.as_slice() {
            [] => "there are none".to_owned(),
            some => format!("there are: {}", some.join(", ")),
        };
        Self::Unknown { spec: format!("{spec:.200}"), known }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BuilderError {
    #[error("cannot start watching: {0}")]
    Start(#[from] std::io::Error),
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
    pub async fn build(&self, spec: String, trust: Trust) -> Result<v1::BuildReport, BuildError> {
        let (reply, report) = oneshot::channel();
        let patience = Instant::now() + CLOSING;
        let _ = self.messages.send(Message::Build(Asked { spec, trust, reply, patience }));
        report.await.unwrap_or(Err(BuildError::Stopping))
    }

    /// Cancels the builds under way, and ends the calls that wait for them.
    pub fn stop(&self) {
        let _ = self.messages.send(Message::Stop);
    }
}

pub struct Builder {
    pub handle: Handle,
    thread: thread::JoinHandle<()>,
}

impl Builder {
    /// Returns once the specs have been found. The receiver is told when they have been built.
    pub fn start(
        daemon: Arc<Daemon>,
        options: &Options,
        state: &Path,
    ) -> Result<(Self, oneshot::Receiver<()>), BuilderError> {
        let (messages, inbox) = mpsc::channel();
        let events = messages.clone();
        let tree =
            Tree::new(&options.watch, state, move |event| drop(events.send(Message::File(event))))?;
        let (mut posts, news) = (daemon.post.clone(), messages.clone());
        tokio::spawn(async move {
            while posts.changed().await.is_ok() && news.send(Message::NewPost).is_ok() {}
        });
        let (board, (told, first_builds)) = (Board::default(), oneshot::channel());
        // A daemon that no longer builds must not seem well.
        let stop_with_me = daemon.stop.clone().drop_guard();
        let mut work = Work {
            specs: Specs::new(daemon.clone(), Jobs::new(daemon.clone(), messages.clone())),
            board: board.clone(),
            settle: Duration::from_millis(options.settle.into()),
            next_rescan: Instant::now() + work::RESCAN,
            tray: Default::default(),
            waiting: Vec::new(),
            first_builds: Some(told),
            daemon,
            tree,
            inbox,
        };
        work.specs.take_in(&mut work.tree);
        work.post();
        let thread = thread::Builder::new().name("p3-builder".into()).spawn(move || {
            let _stop_with_me = stop_with_me;
            work.run();
        })?;
        let handle = Handle { messages, board, directories: options.watch.clone() };
        Ok((Self { handle, thread }, first_builds))
    }

    /// Waits for the thread, which [`Handle::stop`] ends.
    pub async fn join(self) -> Result<(), BuilderError> {
        let joined = tokio::task::spawn_blocking(|| self.thread.join()).await;
        joined.ok().and_then(Result::ok).ok_or(BuilderError::Failed)
    }
}
