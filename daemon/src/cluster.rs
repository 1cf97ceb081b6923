//! This daemon among others that share its ledger: begins a [`Term`] whenever it comes to lead, and
//! otherwise keeps track of who does.

use std::error::Error;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use p3_etcd::{Candidate, Election, Etcd, EtcdError, Lead, Standing};
use p3_proto::v1;
use p3_store::{EtcdBackend, StoreError};
use p3_transport::Address;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use crate::term::{Makings, Term};

/// How long a daemon that cannot begin a term waits before it tries again.
const PAUSE: Duration = Duration::from_secs(1);
/// How long a start waits to hear from etcd before it goes on without.
const FIRST_CONTACT: Duration = Duration::from_secs(2);

/// What a daemon does with a call.
#[derive(Clone)]
pub enum Post {
    /// It serves it.
    Leader(Arc<Term>),
    /// It passes it on to this leader.
    Standby(Candidate, Channel),
    /// It holds it for a moment, as it is joining the cluster or taking over.
    Between,
    /// It fails it, for this reason.
    CutOff(String),
}

pub struct Cluster {
    etcd: Etcd,
    pub me: Candidate,
    lease: Duration,
}

impl Cluster {
    /// Fails for what waiting will not mend, such as a wrong password or a newer format.
    pub async fn new(
        etcd: Etcd,
        address: &Address,
        lease: Duration,
    ) -> Result<Self, Box<dyn Error>> {
        let address = match address {
            Address::Tcp(host, _) if host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified()) => {
                return Err(format!("other daemons cannot call {address}: give --advertise").into());
            }
            Address::Unix(path) => Address::Unix(std::path::absolute(path)?),
            address => address.clone(),
        };
        match timeout(FIRST_CONTACT, EtcdBackend::exists(&etcd)).await {
            Ok(Ok(_) | Err(StoreError::Etcd(EtcdError::Unreachable(_)))) | Err(_) => {}
            Ok(Err(error)) => return Err(error.into()),
        }
        Ok(Self { etcd, me: candidate(address.to_string()), lease })
    }

    /// Keeps `post` true until `stop`, and then leaves the cluster.
    pub async fn run(&self, makings: Makings, post: watch::Sender<Post>, stop: CancellationToken) {
        let election = Election::join(&self.etcd, self.me.clone(), self.lease);
        let mut standing = election.standing();
        let take_posts = async {
            loop {
                let now = standing.borrow_and_update().clone();
                self.take_post(now, &makings, &post).await;
                if standing.changed().await.is_err() {
                    return;
                }
            }
        };
        stop.run_until_cancelled(take_posts).await;
        election.leave().await;
    }

    async fn take_post(&self, standing: Standing, makings: &Makings, post: &watch::Sender<Post>) {
        let cut_off = |why: String| {
            if !matches!(*post.borrow(), Post::CutOff(_)) {
                tracing::error!(why, "cannot serve calls; devices go on parsing");
            }
            Post::CutOff(why)
        };
        let next = match standing {
            Standing::Joining if matches!(*post.borrow(), Post::CutOff(_)) => return,
            Standing::Joining => Post::Between,
            Standing::CutOff(why) => cut_off(why.to_string()),
            Standing::Follows(leader) => {
                tracing::info!(leader = ?leader.address, "standing by");
                let channel = makings.links.channel(&leader.address);
                Post::Standby(leader, channel)
            }
            Standing::Leads(lead) => {
                post.send_replace(Post::Between);
                match self.begin_term(makings, lead.clone()).await {
                    Ok(term) => {
                        tracing::info!(term = term.number.map(|number| number.0), "leading");
                        post.send_replace(Post::Leader(term));
                        lead.ended.cancelled().await;
                        tracing::warn!("no longer leading");
                        Post::Between
                    }
                    Err(why) => {
                        post.send_replace(cut_off(why.to_string()));
                        // Another daemon may do better.
                        sleep(PAUSE).await;
                        return lead.ended.cancel();
                    }
                }
            }
        };
        post.send_replace(next);
    }

    async fn begin_term(
        &self,
        makings: &Makings,
        lead: Lead,
    ) -> Result<Arc<Term>, Box<dyn Error + Send + Sync>> {
        let backend = EtcdBackend::open(&self.etcd, lead.clone()).await?;
        Ok(Term::begin(makings, Arc::new(backend), lead.ended).await?)
    }

    /// The cluster as its leader reports it. If etcd is slow to answer, the standbys are left out.
    pub async fn describe(&self, term: &Term) -> v1::Cluster {
        let all = timeout(PAUSE, Election::candidates(&self.etcd)).await;
        let others = all.into_iter().flatten().flatten().filter(|other| *other != self.me);
        v1::Cluster {
            name: self.etcd.cluster().to_owned(),
            leader: self.me.address.clone(),
            term: term.number.unwrap_or_default().0,
            standbys: others.map(|other| other.address).collect(),
        }
    }
}

fn candidate(address: String) -> Candidate {
    // The standard hasher is seeded from the system's randomness.
    let random = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ());
    Candidate { address, token: format!("{:016x}{:016x}", random(), random()) }
}

/// Fills a cluster that has no ledger. The restore leads it meanwhile.
pub async fn restore(etcd: &Etcd, lease: Duration, backup: &[u8]) -> Result<(), StoreError> {
    let election = Election::join(etcd, candidate("a restore".to_owned()), lease);
    let mut standing = election.standing();
    let known = standing.wait_for(|standing| !matches!(standing, Standing::Joining)).await;
    let restored = match known.map(|standing| standing.clone()) {
        Ok(Standing::Leads(lead)) => EtcdBackend::restore(etcd, lead, backup).await,
        Ok(Standing::CutOff(why)) => Err(why.into()),
        _ => Err(StoreError::ClusterInUse(etcd.cluster().to_owned())),
    };
    election.leave().await;
    restored
}
