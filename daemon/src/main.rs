//! `p3d`: watches directories of specs, schedules their builds, and serves the control API. It
//! knows neither how to compile nor how to roll out.
//!
//! ```text
//! watch ─▶ builder ─▶ ledger ─▶ fleet ─▶ devices
//!             ▲          ▲        ▲
//!             └────── service ────┘          each tells `events`, which tells `metrics`
//! ```
//!
//! The ledger and the fleet belong to a [`Term`]. In a [`cluster`], only the leader has one.

mod builder;
mod cluster;
mod convert;
mod events;
mod links;
mod memory;
mod metrics;
mod options;
mod service;
mod spec;
mod term;
mod watch;

use std::error::Error;
use std::fs;
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use p3_budget::{Budget, Mebibytes};
use p3_compiler::{Compiler, Lints};
use p3_process::{default_state, exit_status, parse_flags};
use p3_store::{Cache, DiskBackend};
use p3_transport::{Address, Listener};
use p3dev::{Device, FileStorage};
use tokio_util::sync::CancellationToken;

use crate::builder::Builder;
use crate::cluster::{Cluster, Post};
use crate::events::Events;
use crate::links::{LOCAL, Links};
use crate::options::Options;
use crate::term::{Makings, Term};

/// How long a service manager is kept waiting for the first builds.
const FIRST_BUILDS: Duration = Duration::from_secs(5);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the builder and the service share.
struct Daemon {
    post: tokio::sync::watch::Receiver<Post>,
    cluster: Option<Cluster>,
    cache: Cache,
    events: Arc<Events>,
    stop: CancellationToken,
    lints: Lints,
    build_budget: Budget,
}

impl Daemon {
    /// `None` unless this daemon leads.
    fn term(&self) -> Option<Arc<Term>> {
        match &*self.post.borrow() {
            Post::Leader(term) => Some(term.clone()),
            Post::Standby(..) | Post::Between | Post::CutOff(_) => None,
        }
    }

    fn compiler(&self) -> Compiler {
        p3_p4::P4::default().added_to(Compiler::with_lints(self.lints.clone()))
    }
}

#[tokio::main]
async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let stop = options.server.start_process()?;
    let state = options.state.clone().unwrap_or_else(|| default_state("p3d"));
    if let Some(backup) = &options.restore {
        return restore(&options, backup, &state).await;
    }
    if let Some(missing) = options.watch.iter().find(|directory| !directory.is_dir()) {
        return Err(format!("cannot watch {missing:?}: it is not a directory").into());
    }
    p3_process::make_state_directory(&state)?;
    let (tls, etcd) = (options.server.tls.load()?, options.etcd.connect()?);
    let disk = etcd.is_none().then(|| DiskBackend::open(&state)).transpose()?;
    let address = options.listen.clone().map_or_else(Address::of_daemon, Ok)?;
    let listener = Listener::bind(&address, tls.clone(), options.server.insecure).await?;
    let reachable = options.advertise.as_ref().unwrap_or(listener.address());
    let cluster = match etcd {
        Some(etcd) => Some(Cluster::new(etcd, reachable, options.etcd.lease()).await?),
        None => None,
    };

    let local = Arc::new(Device::open(FileStorage::open(&state.join(LOCAL))?)?);
    let makings = Makings {
        links: Links::new(local.clone(), tls),
        local,
        events: Arc::new(Events::new()),
        retention: options.retention(),
        follow: options.follow.clone(),
    };
    let (post, posts) = tokio::sync::watch::channel(match disk {
        Some(disk) => {
            Post::Leader(Term::begin(&makings, Arc::new(disk), CancellationToken::new()).await?)
        }
        None => Post::Between,
    });
    let daemon = Arc::new(Daemon {
        post: posts,
        cluster,
        cache: Cache::open(&state.join("cache"), u64::from(options.cache_size) << 20),
        events: makings.events.clone(),
        stop: stop.clone(),
        lints: options.lints.lints(),
        build_budget: Budget {
            time: Duration::from_secs(options.build_time.into()),
            memory: Mebibytes(options.build_memory),
        },
    });
    let (builder, first_builds) = Builder::start(daemon.clone(), &options, &state)?;
    let measured = daemon.clone();
    options.server.serve_metrics(move || metrics::scrape(&measured)).await?;

    tracing::info!(address = %listener.address(), ?state, "listening");
    tokio::spawn(announce_ready(daemon.clone(), first_builds, options.follow.clone()));
    let serving = async {
        let _stop_with_me = stop.clone().drop_guard();
        service::serve(listener, daemon.clone(), builder.handle.clone()).await
    };
    let taking_part = async {
        if let Some(cluster) = &daemon.cluster {
            cluster.run(makings, post.clone(), stop.clone()).await;
        }
    };
    let (served, (), ()) = tokio::join!(serving, taking_part, async {
        stop.cancelled().await;
        builder.handle.stop();
    });
    builder.join().await?;
    daemon.term().inspect(|term| term.ended.cancel());
    daemon.cache.trim();
    tracing::info!("stopped");
    Ok(served?)
}

async fn restore(options: &Options, backup: &Path, state: &Path) -> Result<(), Box<dyn Error>> {
    let backup = fs::read(backup).map_err(|error| format!("cannot read {backup:?}: {error}"))?;
    if let Some(etcd) = options.etcd.connect()? {
        cluster::restore(&etcd, options.etcd.lease(), &backup).await?;
        tracing::info!(cluster = etcd.cluster(), "restored; start p3d on this cluster as usual");
    } else {
        p3_process::make_state_directory(state)?;
        DiskBackend::restore(state, &backup)?;
        tracing::info!(?state, "restored; start p3d on this state as usual");
    }
    Ok(())
}

/// Calls are answered from the start. A service manager is told once the specs have been built as
/// well, so that what it starts next finds their releases; but a slow spec must not hold that up.
async fn announce_ready(
    daemon: Arc<Daemon>,
    mut built: tokio::sync::oneshot::Receiver<()>,
    followed: Option<String>,
) {
    let _ = daemon.post.clone().wait_for(|post| !matches!(post, Post::Between)).await;
    if tokio::time::timeout(FIRST_BUILDS, &mut built).await.is_ok() {
        p3_process::announce_ready("ready");
    } else {
        p3_process::announce_ready("ready, and still building");
        let _ = built.await.inspect(|()| tracing::info!("every spec is built"));
    }
    // A cluster's leader may be about to publish its first releases.
    if let Some((spec, term)) = followed.zip(daemon.term().filter(|term| term.number.is_none()))
        && term.ledger.head(&spec).is_ok_and(|head| head.is_none())
    {
        tracing::warn!(spec, "local follows a spec that has no good release yet");
    }
}

fn main() -> ExitCode {
    memory::map_large_blocks();
    exit_status(run(parse_flags()))
}
