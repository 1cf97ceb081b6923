//! The ledger, on a real disk and in a real etcd.

mod either;
mod in_etcd;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use p3_compiler::{Compiler, MemorySources};
use p3_etcd::{Candidate, Election, Etcd, EtcdOptions, Lead, Standing};
use p3_store::backend::{Backend, Transaction};
use p3_store::records::{
    Decided, Device, Generation, Kind, Move, MoveState, RequestId, Rollout, State, Version,
};
use p3_store::{Change, DiskBackend, EtcdBackend, Ledger, Publication, Retention, StoreError};
use p3_testkit::etcd::Members;
use p3_testkit::specs::marked;
use tempfile::TempDir;

/// Where a ledger is kept.
enum Home {
    Disk(TempDir),
    Etcd(Members, Option<Election>),
}

impl Home {
    fn disk() -> Self {
        Self::Disk(tempfile::tempdir().unwrap())
    }

    fn etcd() -> Self {
        Self::Etcd(Members::start(1), None)
    }

    /// As a daemon does at its start. What the last call gave must have been dropped.
    async fn backend(&mut self) -> Arc<dyn Backend> {
        match self {
            Self::Disk(folder) => Arc::new(DiskBackend::open(folder.path()).unwrap()),
            Self::Etcd(members, election) => {
                let etcd = client(&members.addresses());
                Arc::new(EtcdBackend::open(&etcd, lead(&etcd, election).await).await.unwrap())
            }
        }
    }

    async fn ledger(&mut self) -> Ledger {
        Ledger::open(self.backend().await).await.unwrap()
    }

    async fn restore(&mut self, backup: &[u8]) -> Result<(), StoreError> {
        match self {
            Self::Disk(folder) => DiskBackend::restore(folder.path(), backup),
            Self::Etcd(members, election) => {
                let etcd = client(&members.addresses());
                EtcdBackend::restore(&etcd, lead(&etcd, election).await, backup).await
            }
        }
    }
}

fn client(addresses: &str) -> Etcd {
    #[derive(clap::Parser)]
    struct Flags {
        #[command(flatten)]
        etcd: EtcdOptions,
    }
    <Flags as clap::Parser>::parse_from(["", "--etcd", addresses]).etcd.connect().unwrap().unwrap()
}

/// Joins in the place of `election`, and waits for the lead.
async fn lead(etcd: &Etcd, election: &mut Option<Election>) -> Lead {
    let me = Candidate { address: "test".into(), token: "t".into() };
    let mut standing =
        election.insert(Election::join(etcd, me, Duration::from_secs(20))).standing();
    let leads = standing.wait_for(|standing| matches!(standing, Standing::Leads(_))).await;
    let Standing::Leads(lead) = leads.unwrap().clone() else { unreachable!() };
    lead
}

fn block_on(work: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work);
}

fn put(key: &str, value: &[u8]) -> Transaction {
    let mut transaction = Transaction::default();
    transaction.write.push((key.to_owned(), Some(value.to_vec())));
    transaction
}

fn scan(backend: &dyn Backend, first: &str, last: &str) -> Vec<(String, Vec<u8>)> {
    let mut found = Vec::new();
    let mut visit = |key: &str, _, value: &[u8]| {
        found.push((key.to_owned(), value.to_vec()));
        std::ops::ControlFlow::Continue(())
    };
    backend.scan(first, last, &mut visit).unwrap();
    found
}

/// Bytes that do not compress.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

async fn add_release(ledger: &Ledger, mark: u32, source: Vec<u8>) -> Version {
    let mut sources = MemorySources::default();
    sources.insert("s.p3", marked(mark).into_bytes());
    let release = Compiler::new().build("s.p3", &sources).release().unwrap().clone();
    let files = [("s.p3".to_owned(), Arc::new(source))];
    ledger.add_release("s", &release, &files, Publication::Watched).await.unwrap();
    Version { spec: "s".into(), release: release.id() }
}

async fn add_devices(ledger: &Ledger, count: usize) -> Vec<String> {
    let names: Vec<_> = (0..count)
        .map(|nth| format!("edge-{:x}", fastrand::Rng::with_seed(nth as u64).u64(..)))
        .collect();
    let add = |name: &String| {
        let mut change = Change::default();
        change.new_device(name, &Device::default());
        ledger.apply(change)
    };
    futures_util::future::try_join_all(names.iter().map(add)).await.unwrap();
    names
}

/// Records the decision and the end of a rollout, as a fleet does.
async fn roll_out(ledger: &Ledger, generation: u64, devices: &[String], to: &Version) {
    let moves = devices.iter().map(|name| Move::new(name.clone(), None, to.clone())).collect();
    let mut rollout = Rollout::new(Kind::Push, "test".into(), SystemTime::now(), moves);
    rollout.generation = Generation(generation);
    rollout.request =
        Some(RequestId { id: format!("r{generation}"), fingerprint: p3_tables::Digest::of(b"") });
    rollout.decided = Decided::Everyone;
    for (state, each) in
        [(State::Committing, MoveState::Staged), (State::Succeeded, MoveState::Active)]
    {
        rollout.state = state;
        rollout.moves.iter_mut().for_each(|movement| movement.state = each);
        let mut change = Change::default();
        change.rollout(&rollout);
        ledger.apply(change).await.unwrap();
    }
}

fn retention(releases: usize, rollouts: usize) -> Retention {
    let mut retention = Retention::default();
    (retention.releases, retention.rollouts) = (releases, rollouts);
    retention
}
