//! Who leads.
//!
//! Each daemon holds a lease, and under it writes one key, `daemon/LEASE`. The keys form a queue in the
//! order in which they were written, and the first leads. etcd removes a key when its lease ends, so
//! the queue moves up when a daemon leaves or falls silent. Nobody can come before a key that exists,
//! so "my key is still there" is all that a leader's write must check.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use crate::client::{ATTEMPT, PATIENCE, PAUSE};
use crate::wire::kv_client::KvClient;
use crate::wire::lease_client::LeaseClient;
use crate::wire::{self, LeaseId, LeaseWanted};
use crate::{Entry, Etcd, EtcdError, Revision, Write};

const QUEUE: &str = "daemon/";
/// How often a daemon that does not lead looks at the queue.
const LOOK: Duration = Duration::from_millis(100);
/// How often a lease is renewed within its time.
const RENEWALS: u32 = 10;
/// How long a daemon that stops tries to give its lease back.
const FAREWELL: Duration = Duration::from_millis(700);

/// A daemon in the queue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    /// Where the others reach it.
    pub address: String,
    /// A secret of this run of it, which only those who can read the queue know.
    pub token: String,
}

impl Candidate {
    fn of(entry: &Entry) -> Self {
        let value = String::from_utf8_lossy(&entry.value);
        let (token, address) = value.split_once(' ').unwrap_or_default();
        Self { address: address.to_owned(), token: token.to_owned() }
    }
}

/// The right to write, for as long as it lasts.
#[derive(Clone, Debug)]
pub struct Lead {
    pub(crate) key: String,
    pub(crate) revision: Revision,
    /// Is cancelled when the lead is lost. Cancelling it gives the lead up.
    pub ended: CancellationToken,
}

/// How a daemon stands in its cluster.
#[derive(Clone, Debug)]
pub enum Standing {
    /// It is on its way into the queue.
    Joining,
    /// It is the first.
    Leads(Lead),
    /// This one is.
    Follows(Candidate),
    /// It cannot hold a lease, and keeps trying.
    CutOff(EtcdError),
}

/// One daemon's place in the queue. Dropping it gives the place up.
pub struct Election {
    standing: watch::Receiver<Standing>,
    leave: tokio_util::sync::DropGuard,
    task: JoinHandle<()>,
}

impl Election {
    /// Joins the queue, and joins it again whenever the place is lost.
    pub fn join(etcd: &Etcd, me: Candidate, lease: Duration) -> Self {
        let ((tell, standing), leave) =
            (watch::channel(Standing::Joining), CancellationToken::new());
        let mut campaign = Campaign { etcd: etcd.clone(), me, lease, tell, held: None };
        let leaving = leave.clone();
        let task = etcd.spawn(async move {
            leaving.run_until_cancelled(campaign.run()).await;
            let _ = timeout(FAREWELL, campaign.give_back()).await;
        });
        Self { standing, leave: leave.drop_guard(), task }
    }

    /// How the daemon stands, now and after each change.
    pub fn standing(&self) -> watch::Receiver<Standing> {
        self.standing.clone()
    }

    /// Leaves the queue, so that the next need not wait for the lease to run out.
    pub async fn leave(self) {
        drop(self.leave);
        let _ = self.task.await;
    }

    /// The daemons in the queue, the leader first.
    pub async fn candidates(etcd: &Etcd) -> Result<Vec<Candidate>, EtcdError> {
        Ok(queue(etcd).await?.iter().map(Candidate::of).collect())
    }
}

async fn queue(etcd: &Etcd) -> Result<Vec<Entry>, EtcdError> {
    let mut queue = etcd.below(QUEUE).await?;
    queue.sort_by_key(|entry| entry.revision);
    Ok(queue)
}

struct Campaign {
    etcd: Etcd,
    me: Candidate,
    lease: Duration,
    tell: watch::Sender<Standing>,
    /// A lease that etcd may still count as ours.
    held: Option<LeaseId>,
}

impl Campaign {
    async fn run(&mut self) -> Infallible {
        loop {
            let outcome = self.hold_a_place().await;
            let pause = if outcome.is_ok() { PAUSE } else { ATTEMPT / 2 };
            self.tell.send_replace(outcome.map_or_else(Standing::CutOff, |()| Standing::Joining));
            sleep(pause).await;
        }
    }

    /// Takes a place at the end of the queue, and returns when it is lost or given up.
    async fn hold_a_place(&mut self) -> Result<(), EtcdError> {
        self.give_back().await?;
        let (asked, wanted) =
            (Instant::now(), LeaseWanted { seconds: self.lease.as_secs() as i64 });
        let grant = |member| async move { LeaseClient::new(member).lease_grant(wanted).await };
        let lease = LeaseId { id: self.etcd.persist(ATTEMPT, grant).await?.id };
        self.held = Some(lease);
        let ended = CancellationToken::new();
        let _ends_with_the_place = ended.clone().drop_guard();
        tokio::select! {
            lost = self.keep_alive(lease, asked) => lost,
            lost = self.wait_in_queue(lease, &ended) => lost,
        }
    }

    async fn give_back(&mut self) -> Result<(), EtcdError> {
        let Some(lease) = self.held else { return Ok(()) };
        let revoke = |member| async move { LeaseClient::new(member).lease_revoke(lease).await };
        match self.etcd.persist(ATTEMPT, revoke).await {
            Err(error @ EtcdError::Unreachable(_)) => return Err(error),
            // It is refused if it has run out already.
            Ok(_) | Err(_) => self.held = None,
        }
        Ok(())
    }

    /// Returns when the lease may have run out. Its time is counted from before each request was
    /// sent, so that is never later than etcd says.
    async fn keep_alive(&self, lease: LeaseId, mut renewed: Instant) -> Result<(), EtcdError> {
        let renew = |member| async move {
            let once = tokio_stream::once(lease);
            let mut answers = LeaseClient::new(member).lease_keep_alive(once).await?.into_inner();
            let answer = answers.message().await?;
            answer
                .map(Response::new)
                .ok_or_else(|| Status::unavailable("it did not renew the lease"))
        };
        let mut trouble = None;
        loop {
            let pause = if trouble.is_some() { PAUSE } else { self.lease / RENEWALS };
            let renewal = async {
                sleep(pause).await;
                (Instant::now(), self.etcd.attempt(ATTEMPT.min(self.lease / 4), renew).await)
            };
            match timeout_at(renewed + self.lease, renewal).await {
                Ok((asked, Ok(left))) if left.seconds > 0 => (renewed, trouble) = (asked, None),
                Ok((_, Ok(_))) => return Ok(()),
                Ok((_, Err(error))) => trouble = Some(error),
                // With no trouble, this process was paused.
                Err(_) => return trouble.map_or(Ok(()), Err),
            }
        }
    }

    /// Returns when the key has gone, or the lead has been given up.
    async fn wait_in_queue(
        &self,
        lease: LeaseId,
        ended: &CancellationToken,
    ) -> Result<(), EtcdError> {
        let (etcd, key) = (&self.etcd, format!("{QUEUE}{:x}", lease.id));
        let value = format!("{} {}", self.me.token, self.me.address).into_bytes();
        // A repeat must not write the key again, as its revision is its place.
        let enter = &wire::Transaction {
            conditions: vec![etcd.unchanged(&key, Revision::default())],
            then: vec![etcd.operation(Write::Put(key.clone(), value), lease.id)],
        };
        etcd.persist(
            PATIENCE,
            |member| async move { KvClient::new(member).txn(enter.clone()).await },
        )
        .await?;
        loop {
            match queue(etcd).await {
                Ok(queue) if queue.iter().all(|entry| entry.key != key) => return Ok(()),
                Ok(queue) if queue[0].key == key => {
                    let lead = Lead { key, revision: queue[0].revision, ended: ended.clone() };
                    self.tell.send_replace(Standing::Leads(lead));
                    ended.cancelled().await;
                    return Ok(());
                }
                Ok(queue) => self.follow(Candidate::of(&queue[0])),
                // Whether that lasts too long is for the lease to say.
                Err(EtcdError::Unreachable(_)) => {}
                Err(error) => return Err(error),
            }
            sleep(LOOK).await;
        }
    }

    fn follow(&self, leader: Candidate) {
        if !matches!(&*self.tell.borrow(), Standing::Follows(known) if *known == leader) {
            self.tell.send_replace(Standing::Follows(leader));
        }
    }
}
