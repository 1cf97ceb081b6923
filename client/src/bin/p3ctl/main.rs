//! `p3ctl`: checks, compiles and runs specs by itself, and drives a daemon. It knows the daemon only
//! by its API.

mod arguments;
mod authoring;
mod builds;
mod cases;
mod compile;
mod devices;
mod diff;
mod failure;
mod graph;
mod load;
mod lsp;
mod offline;
mod output;
mod packets;
mod paths;
mod rollouts;
mod rows;
mod status;
mod views;
mod watch;

use std::process::ExitCode;

use p3_client::Address;

use crate::arguments::{Arguments, Command, Remote, Server};
use crate::failure::{Done, Failure};
use crate::output::Output;

/// A connection to the daemon, and where to print.
struct Session<'a> {
    daemon: p3_client::Client,
    out: &'a mut Output,
}

impl Session<'_> {
    async fn run(&mut self, command: Remote) -> Done {
        match command {
            Remote::Build { spec, from } => self.build(spec, from).await,
            Remote::Releases { spec } => self.releases(spec).await,
            Remote::Device(command) => self.device(command).await,
            Remote::Push { spec, rollout, care } => self.push(&spec, rollout, care).await,
            Remote::Rollback { to, rollout, care } => self.rollback(to, rollout, care).await,
            Remote::Follow { spec, rollout } => self.follow(spec, rollout).await,
            Remote::Confirm { generation, reject } => self.confirm(generation, reject).await,
            Remote::Status { watch: false } => self.status().await,
            Remote::Status { watch: true } => self.watch_status().await,
            Remote::History { device, limit } => self.history(device, limit).await,
            Remote::Events => self.events().await,
            Remote::Backup { file } => self.backup(&file).await,
        }
    }
}

impl Server {
    fn call<T>(
        &self,
        out: &mut Output,
        work: impl AsyncFnOnce(&mut Session<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let (address, tls) =
            (self.server.clone().map_or_else(Address::find_daemon, Ok)?, self.tls.load()?);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let done = runtime.block_on(async {
            work(&mut Session { daemon: p3_client::connect(&address, tls.as_ref()), out }).await
        });
        done.map_err(|failure| failure.at(&address))
    }
}

fn run(Arguments { command, server, .. }: Arguments, out: &mut Output) -> Done {
    match command {
        Command::Check { files, lints } => {
            paths::each_file(&files, out, |file, out| offline::check(file, lints.lints(), out))
        }
        Command::Compile(arguments) => compile::run(&arguments, out),
        Command::Parse { file, engine, explain, capture } => {
            offline::parse(&file, engine, explain, &capture, out)
        }
        Command::Diff(arguments) => diff::run(arguments, &server, out),
        Command::Test(arguments) => cases::run(&arguments, out),
        Command::Fmt(arguments) => authoring::format(&arguments, out),
        Command::Graph(arguments) => graph::run(&arguments, out),
        Command::Init(arguments) => authoring::init(&arguments, out),
        Command::Explain(arguments) => authoring::explain(&arguments, out),
        Command::Lsp(_) => lsp::run(out),
        Command::Remote(command) => server.call(out, async |session| session.run(command).await),
    }
}

fn main() -> ExitCode {
    let arguments: Arguments = p3_process::parse_flags();
    let mut out = Output::new(arguments.format, arguments.command.is_stream());
    let done = run(arguments, &mut out);
    match done.and(out.flush()) {
        Ok(()) | Err(Failure::ReaderGone) => ExitCode::SUCCESS,
        Err(Failure::Exit(status)) => status.into(),
        Err(failure) => {
            out.error(&failure.to_string());
            ExitCode::FAILURE
        }
    }
}
