//! The set-up that `p3d` and `p3dev` share.

use std::env;
use std::io::{self, IsTerminal};
use std::path::PathBuf;

use p3_transport::TlsOptions;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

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

        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let stop = CancellationToken::new();
        let guard = stop.clone().drop_guard();
        tokio::spawn(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tell_manager(NotifyState::Stopping);
            drop(guard);
        });
        Ok(stop)
    }
}

fn tell_manager(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot reach the service manager");
    }
}

/// Tells systemd, if it asked to be told, that calls will now be answered.
pub fn announce_ready() {
    tell_manager(NotifyState::Ready);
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
