//! Lists the subcommands of `p3ctl device`, and runs the one that was given.

mod add;
mod label;
mod list;
mod parse;
mod remove;
mod stats;
mod take_over;
mod tap;

use crate::daemon::Client;
use crate::failure::Done;
use crate::output::Output;

/// Register devices, and look at their packets
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  p3ctl device list")]
pub enum Command {
    Add(add::Args),
    Remove(remove::Args),
    List(list::Args),
    Label(label::Args),
    TakeOver(take_over::Args),
    Parse(parse::Args),
    Stats(stats::Args),
    Tap(tap::Args),
}

impl Command {
    /// Whether it prints for as long as there is input, and so should end when its reader goes away.
    pub fn is_stream(&self) -> bool {
        match self {
            Self::Parse(_) | Self::Tap(_) => true,
            Self::Add(_)
            | Self::Remove(_)
            | Self::List(_)
            | Self::Label(_)
            | Self::TakeOver(_)
            | Self::Stats(_) => false,
        }
    }

    pub async fn run(self, daemon: Client, out: &mut Output) -> Done {
        match self {
            Self::Add(args) => add::run(args, daemon, out).await,
            Self::Remove(args) => remove::run(args, daemon, out).await,
            Self::List(args) => list::run(args, daemon, out).await,
            Self::Label(args) => label::run(args, daemon, out).await,
            Self::TakeOver(args) => take_over::run(args, daemon, out).await,
            Self::Parse(args) => parse::run(args, daemon, out).await,
            Self::Stats(args) => stats::run(args, daemon, out).await,
            Self::Tap(args) => tap::run(args, daemon, out).await,
        }
    }
}
