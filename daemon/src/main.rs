//! `p3d`: watches directories of specs, schedules their builds, and serves the control API. It
//! knows neither how to compile nor how to roll out.
//!
//! ```text
//! watch ─▶ builder ─▶ ledger ─▶ fleet ─▶ devices
//!             ▲          ▲        ▲
//!             └────── service ────┘          each tells `events`, which tells `metrics`
//! ```

mod builder;
mod convert;
mod events;
mod links;
mod memory;
mod metrics;
mod options;
mod service;
mod spec;
mod watch;

use std::error::Error;
use std::fs;
use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use p3_budget::{Budget, Mebibytes};
use p3_compiler::{Compiler, Lints};
use p3_deploy::{DeployError, Fleet, Settings};
use p3_process::{default_state, exit_status, parse_flags};
use p3_store::{Cache, DiskBackend, Ledger, Retention};
use p3_transport::{Address, Listener};
use p3dev::{Device, FileStorage};
use tokio_util::sync::CancellationToken;

use crate::builder::Builder;
use crate::events::Events;
use crate::links::{LOCAL, Links};
use crate::options::Options;

/// How long a service manager is kept waiting for the first builds.
const FIRST_BUILDS: Duration = Duration::from_secs(5);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the builder and the service share.
struct Daemon {
    ledger: Arc<Ledger>,
    cache: Cache,
    fleet: Arc<Fleet<Links>>,
    events: Arc<Events>,
    stop: CancellationToken,
    lints: Lints,
    build_budget: Budget,
}

impl Daemon {
    fn compiler(&self) -> Compiler {
        p3_p4::P4::default().added_to(Compiler::with_lints(self.lints.clone()))
    }
}

#[tokio::main]
async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let stop = options.server.start_process()?;
    let state = options.state.clone().unwrap_or_else(|| default_state("p3d"));
    let missing = options.watch.iter().find(|directory| !directory.is_dir());
    if let (Some(missing), None) = (missing, &options.restore) {
        return Err(format!("cannot watch {missing:?}: it is not a directory").into());
    }
    p3_process::make_state_directory(&state)?;
    if let Some(backup) = &options.restore {
        DiskBackend::restore(
            &state,
            &fs::read(backup).map_err(|error| format!("cannot read {backup:?}: {error}"))?,
        )?;
        tracing::info!(?state, "restored; start p3d on this state as usual");
        return Ok(());
    }
    let tls = options.server.tls.load()?;
    let ledger = Arc::new(Ledger::open(Arc::new(DiskBackend::open(&state)?)).await?);
    let address = options.listen.clone().map_or_else(Address::of_daemon, Ok)?;
    let listener = Listener::bind(&address, tls.clone(), options.server.insecure).await?;

    let local = Arc::new(Device::open(FileStorage::open(&state.join(LOCAL))?)?);
    // Whichever ledger this state now holds, its own device is its to drive.
    local.set_owner(p3_proto::v1::SetOwnerRequest {
        controller: ledger.controller().to_owned(),
        ..Default::default()
    })?;
    let events = Arc::new(Events::new());
    let (mut settings, observer) = (Settings::default(), events.clone());
    settings.observer = Box::new(move |event| observer.fleet(event));
    let fleet = Fleet::start(ledger.clone(), Links::new(local, tls), settings)?;
    match fleet.add_device(LOCAL.to_owned(), LOCAL.to_owned(), Default::default(), false).await {
        Ok(_) | Err(DeployError::Exists(_)) => {}
        Err(error) => return Err(error.into()),
    }

    let cache = Cache::open(&state.join("cache"), u64::from(options.cache_size) << 20);
    let daemon = Arc::new(Daemon {
        ledger,
        cache,
        fleet,
        events,
        stop: stop.clone(),
        lints: options.lints.lints(),
        build_budget: Budget {
            time: Duration::from_secs(options.build_time.into()),
            memory: Mebibytes(options.build_memory),
        },
    });
    let (builder, first_builds) = Builder::start(daemon.clone(), &options, &state)?;
    if let Some(spec) = &options.follow {
        follow(&daemon, spec).await?;
    }
    let mut retention = Retention::default();
    (retention.releases, retention.rollouts) =
        (options.keep_releases as usize, options.keep_rollouts as usize);
    retention.sent_specs = options.keep_sent as usize;
    let sweeping = daemon.clone();
    tokio::spawn(async move { sweeping.ledger.keep_swept(retention).await });
    let measured = daemon.clone();
    options.server.serve_metrics(move || metrics::scrape(&measured)).await?;

    tracing::info!(address = %listener.address(), ?state, "listening");
    tokio::spawn(announce_ready(daemon.clone(), first_builds, options.follow.clone()));
    let routes = service::routes(daemon.clone(), builder.handle.clone());
    let serving = async {
        let _stop_with_me = stop.clone().drop_guard();
        p3_transport::serve(listener, routes, service::NAME, stop.clone()).await
    };
    let (served, ()) = tokio::join!(serving, async {
        stop.cancelled().await;
        builder.handle.stop();
    });
    builder.join().await?;
    daemon.fleet.stop();
    daemon.cache.trim();
    tracing::info!("stopped");
    Ok(served?)
}

async fn follow(daemon: &Daemon, spec: &str) -> Result<(), Box<dyn Error>> {
    let local = daemon.fleet.follow_unless_pinned(LOCAL, spec.to_owned()).await?;
    if local.record.pinned {
        tracing::warn!(
            spec,
            "local is pinned, and stays so until `p3ctl follow SPEC --device local`"
        );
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
    if tokio::time::timeout(FIRST_BUILDS, &mut built).await.is_ok() {
        p3_process::announce_ready("ready");
    } else {
        p3_process::announce_ready("ready, and still building");
        let _ = built.await.inspect(|()| tracing::info!("every spec is built"));
    }
    if let Some(spec) =
        followed.filter(|spec| daemon.ledger.head(spec).is_ok_and(|head| head.is_none()))
    {
        tracing::warn!(spec, "local follows a spec that has no good release yet");
    }
}

fn main() -> ExitCode {
    memory::map_large_blocks();
    exit_status(run(parse_flags()))
}
