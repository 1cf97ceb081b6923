//! `p3ctl` checks, compiles and runs specs by itself, and drives a daemon through its API.
//!
//! Each command is a module under [`commands`], with its own flags and its own `run`. The other
//! modules hold what several commands share. Imports point one way: a command imports shared
//! modules and never another command, and a shared module never imports a command.

mod capture;
mod commands;
mod daemon;
mod differences;
mod failure;
mod files;
mod flags;
mod load;
mod output;
mod paths;
mod query;
mod results;
mod rollout;
mod rows;
mod states;
mod views;

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use crate::commands::Command;
use crate::daemon::Server;
use crate::failure::Failure;
use crate::output::{Format, Output};

/// Checks, compiles and runs P3 and P4 specs, and rolls them out through p3d.
#[derive(Parser)]
#[command(
    name = "p3ctl",
    version,
    after_help = "Example:\n  p3ctl parse examples/full.p3 examples/sample.pcap"
)]
struct Arguments {
    /// How to print
    #[arg(long, default_value = "text", global = true)]
    format: Format,
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    server: Server,
}

fn main() -> ExitCode {
    let Arguments { format, command, server } = p3_process::parse_flags();
    if format == Format::Csv && !command.prints_packets() {
        let why = "--format csv is for `parse`, `device parse` and `device tap`";
        Arguments::command().error(ErrorKind::InvalidValue, why).exit();
    }
    let mut out = Output::new(format, command.is_stream());
    let done = command.run(&server, &mut out);
    match done.and(out.flush()) {
        Ok(()) | Err(Failure::ReaderGone) => ExitCode::SUCCESS,
        Err(Failure::Exit(status)) => status.into(),
        Err(failure) => {
            out.error(&failure.to_string());
            ExitCode::FAILURE
        }
    }
}
