//! The set-up that `p3d` and `p3dev` share.

use std::fs::{self, DirBuilder, File};
use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, thread};

use axum::http::header::CONTENT_TYPE;
use p3_transport::TlsOptions;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::manager;

/// From SIGTERM to the end. Calls in progress get two seconds of it.
const LONGEST_STOP: Duration = Duration::from_secs(3);

/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum LogFormat {
    /// For a person
    Text,
    /// One JSON object a line
    Json,
}

/// The flags that both servers have.
#[derive(Debug, clap::Args)]
#[non_exhaustive]
pub struct ServerOptions {
    /// A TOML file of flags, such as `listen = "…"`; the command line wins
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// How to write logs to standard error; RUST_LOG chooses which
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// Serve Prometheus metrics at http://IP:PORT/metrics
    #[arg(long, value_name = "IP:PORT")]
    pub metrics: Option<SocketAddr>,
    /// Listen off loopback without TLS, where anyone who can connect is an operator
    #[arg(long)]
    pub insecure: bool,
    /// The TLS files.
    #[command(flatten)]
    pub tls: TlsOptions,
}

impl ServerOptions {
    /// Starts logging, raises the limit on open files, and gives a token that SIGTERM and SIGINT cancel.
    pub fn start_process(&self) -> io::Result<CancellationToken> {
        let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
        let colour = io::stderr().is_terminal()
            && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => logs.with_ansi(colour).init(),
            LogFormat::Json => logs.json().flatten_event(true).init(),
        }
        // Each device takes a socket, and the usual soft limit is 1024.
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let stop = CancellationToken::new();
        let guard = stop.clone().drop_guard();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = terminate.recv() => break,
                    _ = interrupt.recv() => break,
                    _ = hangup.recv() => tracing::info!("got SIGHUP, and goes on"),
                }
            }
            thread::spawn(exit_at_the_latest);
            manager::announce_stopping();
            drop(guard);
        });
        Ok(stop)
    }

    /// Starts serving what `page` gives at `/metrics`, if `--metrics` was given.
    pub async fn serve_metrics(
        &self,
        page: impl Fn() -> String + Clone + Send + Sync + 'static,
    ) -> io::Result<()> {
        let Some(address) = self.metrics else { return Ok(()) };
        let failed = |why: &dyn std::fmt::Display| {
            io::Error::other(format!("cannot serve metrics on {address}: {why}"))
        };
        if !self.insecure && !address.ip().to_canonical().is_loopback() {
            return Err(failed(&"they have no TLS, so use a loopback address, or give --insecure"));
        }
        let listener = TcpListener::bind(address).await.map_err(|error| failed(&error))?;
        tracing::info!(address = %listener.local_addr()?, "serving metrics");
        let kind = [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
        let get = axum::routing::get(move || std::future::ready((kind.clone(), page())));
        tokio::spawn(
            axum::serve(listener, axum::Router::new().route("/metrics", get)).into_future(),
        );
        Ok(())
    }
}

/// A write to a pipe that nobody reads cannot be interrupted, so a server may be unable to stop. Its
/// state is safe at any moment, so after a while it is ended.
fn exit_at_the_latest() {
    thread::sleep(LONGEST_STOP);
    // The log may be that very pipe.
    thread::spawn(|| {
        tracing::warn!("stopped without waiting for a call or an output that is stuck")
    });
    thread::sleep(Duration::from_millis(100));
    std::process::exit(0);
}

/// Makes a private directory unless it is there, so that it outlasts a power cut, and opens it.
pub fn make_state_directory(path: &Path) -> io::Result<File> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    let made = made.and_then(|()| Ok((File::open(path)?, fs::canonicalize(path)?)));
    let (opened, real) =
        made.map_err(|error| io::Error::new(error.kind(), format!("{path:?}: {error}")))?;
    // A name is durable once the folder that has it is flushed. One that we may not read, we did not
    // make either.
    for above in real.ancestors().skip(1) {
        let _ = File::open(above).and_then(|folder| folder.sync_all());
    }
    Ok(opened)
}

/// Where `program` keeps its state unless told otherwise.
pub fn default_state(program: &str) -> PathBuf {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let home =
        || absolute("HOME").map_or_else(|| "/var/lib".into(), |home| home.join(".local/state"));
    absolute("XDG_STATE_HOME").unwrap_or_else(home).join(program)
}

/// Logs why a server could not run, if it could not, and gives its exit status.
pub fn exit_status(outcome: Result<(), impl std::fmt::Display>) -> std::process::ExitCode {
    outcome.inspect_err(|error| tracing::error!("{error}")).map_or(1, |()| 0).into()
}
