//! Calls to etcd. One that gets no answer sends the next to another member.
//!
//! Connections and leases are served by a thread of their own. So a daemon that is busy with ten
//! thousand devices still renews its lease, and code that cannot await may [wait](Etcd::wait).

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, mpsc};
use std::time::{Duration, Instant};

use p3_transport::{Address, Tls};
use tokio::runtime::{Handle, Runtime};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::EtcdError;
use crate::error::wants_login;
use crate::wire::auth_client::AuthClient;
use crate::wire::kv_client::KvClient;
use crate::wire::{self, Login, operation};

/// How long a member has to answer at first. A member that is frozen or cut off never does.
pub(crate) const ATTEMPT: Duration = Duration::from_secs(1);
/// The pause before a call is made again.
pub(crate) const PAUSE: Duration = Duration::from_millis(50);
/// How long a read goes on trying. It outlasts an election among etcd's own members.
pub(crate) const PATIENCE: Duration = Duration::from_secs(4);
/// The keys in one answer.
const PAGE: i64 = 1000;
const LARGEST_ANSWER: usize = 64 << 20;

static THREAD: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("p3-etcd").enable_all().build()
});

/// The number of a transaction in etcd. It only grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub i64);

/// A key and its value.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The key, without the cluster's prefix.
    pub key: String,
    /// Its value.
    pub value: Vec<u8>,
    /// When it was last written.
    pub revision: Revision,
}

/// A change to the cluster's keys.
#[derive(Clone, Debug)]
pub enum Write {
    /// Gives a key a value.
    Put(String, Vec<u8>),
    /// Removes a key.
    Delete(String),
    /// Removes the keys that start with this.
    DeleteBelow(String),
}

/// A client for the keys of one cluster of daemons, which are those below `/p3d/NAME/`.
#[derive(Clone)]
pub struct Etcd(Arc<Shared>);

struct Shared {
    members: Vec<(Address, Channel)>,
    /// Counts up, and picks the member to call.
    turn: AtomicUsize,
    cluster: String,
    login: Option<Login>,
    token: Mutex<Option<AsciiMetadataValue>>,
    thread: Handle,
}

/// Adds what every call carries.
#[derive(Clone)]
pub(crate) struct Headers(Option<AsciiMetadataValue>);

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        // A member that has lost its own leader then fails the call at once.
        request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
        if let Some(token) = &self.0 {
            request.metadata_mut().insert("token", token.clone());
        }
        Ok(request)
    }
}

pub(crate) type Member = InterceptedService<Channel, Headers>;

impl Etcd {
    pub(crate) fn new(
        members: Vec<Address>,
        tls: Option<&Tls>,
        cluster: &str,
        login: Option<Login>,
    ) -> Result<Self, EtcdError> {
        let thread = THREAD.as_ref().map_err(|error| EtcdError::Setup(error.to_string()))?;
        let _on_that_thread = thread.enter();
        let connect = |address| (Address::clone(address), p3_transport::connect(address, tls));
        Ok(Self(Arc::new(Shared {
            members: members.iter().map(connect).collect(),
            turn: AtomicUsize::new(0),
            cluster: cluster.to_owned(),
            login,
            token: Mutex::default(),
            thread: thread.handle().clone(),
        })))
    }

    /// The cluster's name.
    pub fn cluster(&self) -> &str {
        &self.0.cluster
    }

    /// Runs `work` on the client's thread.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.0.thread.spawn(work)
    }

    /// Blocks until `work` is done. The client's own thread must not call this.
    pub fn wait<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, EtcdError>> + Send + 'static,
    ) -> Result<T, EtcdError> {
        let (reply, outcome) = mpsc::channel();
        self.spawn(async move { drop(reply.send(work.await)) });
        outcome.recv().unwrap_or_else(|_| Err(EtcdError::Unreachable("the client failed".into())))
    }

    /// Makes a call to one member, once, and gives it until `limit`.
    pub(crate) async fn attempt<T, F>(
        &self,
        limit: Duration,
        call: impl FnOnce(Member) -> F,
    ) -> Result<T, EtcdError>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let turn = self.0.turn.load(Ordering::Relaxed);
        let (address, channel) = &self.0.members[turn % self.0.members.len()];
        let answer = async {
            let headers = Headers(self.token(channel).await?);
            let answer = call(InterceptedService::new(channel.clone(), headers)).await;
            if answer.as_ref().is_err_and(wants_login) {
                *self.0.token.lock().await = None;
            }
            answer
        };
        let error = match tokio::time::timeout(limit, answer).await {
            Ok(Ok(answer)) => return Ok(answer.into_inner()),
            Ok(Err(status)) => EtcdError::of(&status, address),
            Err(_) => EtcdError::Unreachable(format!("{address}: no answer in {limit:?}")),
        };
        if matches!(error, EtcdError::Unreachable(_)) {
            // Of calls that fail together, only the first moves on.
            let _ =
                self.0.turn.compare_exchange(turn, turn + 1, Ordering::Relaxed, Ordering::Relaxed);
        }
        Err(error)
    }

    /// Makes a call that is safe to repeat, until it is answered or `patience` has passed.
    pub(crate) async fn persist<T, F>(
        &self,
        patience: Duration,
        call: impl Fn(Member) -> F,
    ) -> Result<T, EtcdError>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let began = Instant::now();
        loop {
            // The limit grows, in case it is etcd that is slow and not one member that is gone.
            match self.attempt(ATTEMPT.max(began.elapsed() / 2), &call).await {
                Err(EtcdError::Unreachable(_)) if began.elapsed() < patience => {
                    tokio::time::sleep(PAUSE).await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn token(&self, channel: &Channel) -> Result<Option<AsciiMetadataValue>, Status> {
        let Some(login) = &self.0.login else { return Ok(None) };
        let mut token = self.0.token.lock().await;
        if token.is_none() {
            let answer = AuthClient::new(channel.clone()).authenticate(login.clone()).await?;
            *token = answer.into_inner().token.parse().ok();
        }
        Ok(token.clone())
    }

    fn full(&self, key: &str) -> Vec<u8> {
        format!("/p3d/{}/{key}", self.0.cluster).into_bytes()
    }

    /// A key that comes just after all those that start with `prefix`. No text has the byte 0xff.
    fn past(&self, prefix: &str) -> Vec<u8> {
        [self.full(prefix), vec![0xff]].concat()
    }

    async fn page(&self, read: &wire::Read) -> Result<wire::Page, EtcdError> {
        let call = |member| async move {
            let mut client = KvClient::new(member).max_decoding_message_size(LARGEST_ANSWER);
            client.range(read.clone()).await
        };
        self.persist(PATIENCE, call).await
    }

    fn entry(&self, pair: wire::Pair) -> Entry {
        let key = String::from_utf8_lossy(pair.key.get(self.full("").len()..).unwrap_or_default());
        Entry { key: key.into_owned(), value: pair.value, revision: Revision(pair.modified) }
    }

    /// The entry with this key.
    pub async fn get(&self, key: &str) -> Result<Option<Entry>, EtcdError> {
        let read = wire::Read { first: self.full(key), ..Default::default() };
        Ok(self.page(&read).await?.pairs.pop().map(|pair| self.entry(pair)))
    }

    /// The entries whose keys start with `prefix`, in order. They are read a page at a time, so they
    /// are of one moment only if nobody writes meanwhile.
    pub async fn below(&self, prefix: &str) -> Result<Vec<Entry>, EtcdError> {
        self.pages(prefix, false).await
    }

    /// As [`below`](Self::below), with empty values.
    pub async fn keys_below(&self, prefix: &str) -> Result<Vec<Entry>, EtcdError> {
        self.pages(prefix, true).await
    }

    async fn pages(&self, prefix: &str, keys_only: bool) -> Result<Vec<Entry>, EtcdError> {
        let (first, before) = (self.full(prefix), self.past(prefix));
        let (mut read, mut all) =
            (wire::Read { first, before, limit: PAGE, keys_only }, Vec::new());
        loop {
            let page = self.page(&read).await?;
            let next = page.pairs.last().map(|last| [&last.key[..], &[0]].concat());
            all.extend(page.pairs.into_iter().map(|pair| self.entry(pair)));
            match next {
                Some(next) if page.has_more => read.first = next,
                _ => return Ok(all),
            }
        }
    }

    /// That `key` was last written at `revision`, or with the default one that it is absent.
    pub(crate) fn unchanged(&self, key: &str, revision: Revision) -> wire::Condition {
        let subject = wire::condition::Subject::Modified.into();
        wire::Condition { subject, key: self.full(key), modified: Some(revision.0) }
    }

    /// A key that `write` puts goes when `lease` ends, unless that is 0.
    pub(crate) fn operation(&self, write: Write, lease: i64) -> wire::Operation {
        let delete = |first, before| operation::Kind::Delete(operation::Delete { first, before });
        let kind = match write {
            Write::Put(key, value) => {
                operation::Kind::Put(operation::Put { key: self.full(&key), value, lease })
            }
            Write::Delete(key) => delete(self.full(&key), Vec::new()),
            Write::DeleteBelow(prefix) => delete(self.full(&prefix), self.past(&prefix)),
        };
        wire::Operation { kind: Some(kind) }
    }
}
