//! The set-up that `p3d` and `p3dev` share: flags from a file, logs, signals and default folders.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::{env, fs};

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::TlsOptions;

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
            drop(guard);
        });
        Ok(stop)
    }
}

/// Parses the command line, taking each flag that it lacks from the file that `--config` names.
/// Wrong usage ends the process with status 2.
pub fn parse_flags<T: clap::Parser>() -> T {
    let given = T::command().ignore_errors(true).get_matches();
    let mut words: Vec<OsString> = env::args_os().collect();
    if let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") {
        match flags_in(path, &T::command(), &given) {
            Ok(flags) => words.extend(flags),
            Err(why) => T::command()
                .error(ErrorKind::InvalidValue, format!("cannot use {path:?}: {why}"))
                .exit(),
        }
    }
    T::parse_from(words)
}

fn flags_in(
    path: &Path,
    command: &clap::Command,
    given: &clap::ArgMatches,
) -> Result<Vec<OsString>, String> {
    let text = fs::read_to_string(path).map_err(|error| error.to_string())?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| error.to_string())?;
    let flags = || {
        command
            .get_arguments()
            .filter_map(|flag| Some((flag.get_long().filter(|long| *long != "config")?, flag)))
    };
    let mut words = Vec::new();
    for (key, value) in table {
        let Some((long, flag)) = flags().find(|(long, _)| *long == key.replace('_', "-")) else {
            let known: Vec<_> = flags().map(|(long, _)| long).collect();
            return Err(format!("there is no setting {key:?}; there are: {}", known.join(", ")));
        };
        if given
            .value_source(flag.get_id().as_str())
            .is_some_and(|source| source != ValueSource::DefaultValue)
        {
            continue;
        }
        let is_path = flag
            .get_value_names()
            .is_some_and(|names| names.iter().any(|name| name == "FILE" || name == "DIR"));
        for value in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            let text: OsString = match value {
                toml::Value::Boolean(on) if !flag.get_action().takes_values() => {
                    words.extend(on.then(|| format!("--{long}").into()));
                    continue;
                }
                // A relative path counts from the file, wherever the program was started.
                toml::Value::String(text) if is_path && text != "-" => {
                    path.with_file_name("").join(text).into()
                }
                toml::Value::String(text) => text.into(),
                toml::Value::Integer(number) => number.to_string().into(),
                other => return Err(format!("{key:?} cannot be a {}", other.type_str())),
            };
            words.push([format!("--{long}=").into(), text].into_iter().collect());
        }
    }
    Ok(words)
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
