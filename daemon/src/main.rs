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
use std::sync::Arc;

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

/// What the builder and the service share.
struct Daemon {
    ledger: Arc<Ledger>,
    cache: Cache,
    fleet: Arc<Fleet<Links>>,
    events: Arc<Events>,
    stop: CancellationToken,
    lints: Lints,
}

impl Daemon {
    fn compiler(&self) -> Compiler {
        Compiler::with_lints(self.lints.clone())
    }
}

#[tokio::main]
async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let stop = options.server.start_process()?;
    let state = options.state.clone().unwrap_or_else(|| default_state("p3d"));
    if let Some(backup) = &options.restore {
        DiskBackend::restore(
            &state,
            &fs::read(backup).map_err(|error| format!("cannot read {backup:?}: {error}"))?,
        )?;
        tracing::info!(?state, "restored; start p3d on this state as usual");
        return Ok(());
    }
    if let Some(missing) = options.watch.iter().find(|directory| !directory.is_dir()) {
        return Err(format!("cannot watch {missing:?}: it is not a directory").into());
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
    });
    let builder = Builder::start(daemon.clone(), &options, &state).await?;
    if let Some(spec) = &options.follow {
        follow(&daemon, spec).await?;
    }
    let mut retention = Retention::default();
    (retention.releases, retention.rollouts) =
        (options.keep_releases as usize, options.keep_rollouts as usize);
    let sweeping = daemon.clone();
    tokio::spawn(async move { sweeping.ledger.keep_swept(retention).await });
    if let Some(address) = options.metrics {
        metrics::serve(address, options.server.insecure, daemon.clone()).await?;
    }

    tracing::info!(address = %listener.address(), ?state, "listening");
    p3_process::announce_ready();
    let routes = service::routes(daemon.clone(), builder.handle());
    let served = p3_transport::serve(listener, routes, service::NAME, stop).await;
    builder.stop().await?;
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
    } else if daemon.ledger.head(spec)?.is_none() {
        tracing::warn!(spec, "local follows a spec that has no good release yet");
    }
    Ok(())
}

fn main() -> ExitCode {
    memory::map_large_blocks();
    exit_status(run(parse_flags()))
}
