//! Lists the commands, and runs the one that was given.
//!
//! A command is a module with a `run` and an `Args`, whose doc comments are its help text. To add
//! one, write that module and give it a variant of [`Command`]. The two matches below have no
//! catch-all arm, so the compiler then asks for the rest.

mod abort;
mod backup;
mod build;
mod cert;
mod check;
mod compile;
mod confirm;
mod device;
mod diff;
mod events;
mod explain;
mod fmt;
mod follow;
mod graph;
mod history;
mod init;
mod library;
mod lsp;
mod parse;
mod push;
mod releases;
mod rollback;
mod status;
mod test;

use crate::daemon::Server;
use crate::failure::Done;
use crate::output::Output;

// The help lists the commands in this order.
#[derive(clap::Subcommand)]
pub enum Command {
    Check(check::Args),
    Compile(compile::Args),
    Parse(parse::Args),
    Diff(diff::Args),
    Test(test::Args),
    Fmt(fmt::Args),
    Graph(graph::Args),
    Init(init::Args),
    Library(library::Args),
    Explain(explain::Args),
    Lsp(lsp::Args),
    Build(build::Args),
    Releases(releases::Args),
    #[command(subcommand)]
    Device(device::Command),
    Push(push::Args),
    Rollback(rollback::Args),
    Follow(follow::Args),
    Confirm(confirm::Args),
    Abort(abort::Args),
    Status(status::Args),
    History(history::Args),
    Events(events::Args),
    Backup(backup::Args),
    Cert(cert::Args),
}

impl Command {
    /// Whether it prints for as long as there is input, and so should end when its reader goes away.
    pub fn is_stream(&self) -> bool {
        match self {
            Self::Parse(_) | Self::Lsp(_) | Self::Events(_) => true,
            Self::Status(args) => args.watch,
            Self::Device(command) => command.is_stream(),
            Self::Check(_)
            | Self::Compile(_)
            | Self::Diff(_)
            | Self::Test(_)
            | Self::Fmt(_)
            | Self::Graph(_)
            | Self::Init(_)
            | Self::Library(_)
            | Self::Explain(_)
            | Self::Build(_)
            | Self::Releases(_)
            | Self::Push(_)
            | Self::Rollback(_)
            | Self::Follow(_)
            | Self::Confirm(_)
            | Self::Abort(_)
            | Self::History(_)
            | Self::Backup(_)
            | Self::Cert(_) => false,
        }
    }

    /// Whether it prints a line for each packet, and so can print CSV.
    pub fn prints_packets(&self) -> bool {
        use device::Command::{Parse, Tap};
        matches!(self, Self::Parse(_) | Self::Device(Parse(_) | Tap(_)))
    }

    pub fn run(self, server: &Server, out: &mut Output) -> Done {
        match self {
            Self::Check(args) => check::run(&args, out),
            Self::Compile(args) => compile::run(&args, out),
            Self::Parse(args) => parse::run(args, out),
            Self::Diff(args) => diff::run(args, server, out),
            Self::Test(args) => test::run(&args, out),
            Self::Fmt(args) => fmt::run(&args, out),
            Self::Graph(args) => graph::run(&args, out),
            Self::Init(args) => init::run(&args, out),
            Self::Library(args) => library::run(&args, out),
            Self::Explain(args) => explain::run(&args, out),
            Self::Cert(args) => cert::run(&args, out),
            Self::Lsp(_) => lsp::run(out),
            Self::Build(args) => server.call(|daemon| build::run(args, daemon, out)),
            Self::Releases(args) => server.call(|daemon| releases::run(args, daemon, out)),
            Self::Device(command) => server.call(|daemon| command.run(daemon, out)),
            Self::Push(args) => server.call(|daemon| push::run(args, daemon, out)),
            Self::Rollback(args) => server.call(|daemon| rollback::run(args, daemon, out)),
            Self::Follow(args) => server.call(|daemon| follow::run(args, daemon, out)),
            Self::Confirm(args) => server.call(|daemon| confirm::run(args, daemon, out)),
            Self::Abort(args) => server.call(|daemon| abort::run(args, daemon, out)),
            Self::Status(args) => server.call(|daemon| status::run(args, daemon, out)),
            Self::History(args) => server.call(|daemon| history::run(args, daemon, out)),
            Self::Events(args) => server.call(|daemon| events::run(args, daemon, out)),
            Self::Backup(args) => server.call(|daemon| backup::run(args, daemon, out)),
        }
    }
}
