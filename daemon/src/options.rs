//! The command line.

use std::path::PathBuf;

use p3_process::ServerOptions;
use p3_store::Retention;
use p3_transport::Address;

/// Watches P3 and P4 specs, recompiles the layers that change, and rolls the tables out to devices.
#[derive(Debug, clap::Parser)]
#[command(name = "p3d", version, after_help = "Example:\n  p3d --watch examples --follow full")]
pub struct Options {
    /// The directories that hold specs and their libraries
    #[arg(long, value_name = "DIR", num_args = 1.., required_unless_present = "restore")]
    pub watch: Vec<PathBuf>,
    /// Where to keep the ledger, the cache and `local` [default: ~/.local/state/p3d]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// Where to serve: HOST:PORT or unix:PATH [default: a socket for this user alone]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<Address>,
    /// Make the device `local` follow this spec, unless it is pinned
    #[arg(long, value_name = "SPEC")]
    pub follow: Option<String>,
    /// How long the directories must be quiet before followers get a release
    #[arg(long, value_name = "MS", default_value_t = 10)]
    pub settle: u32,
    /// The most time that one build may take
    #[arg(long, value_name = "SECONDS", default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    pub build_time: u32,
    /// The most memory that one build may take
    #[arg(long, value_name = "MIB", default_value_t = 2048, value_parser = clap::value_parser!(u32).range(1..))]
    pub build_memory: u32,
    /// The most disk space for the build cache
    #[arg(long, value_name = "MIB", default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..))]
    pub cache_size: u32,
    /// Releases to keep of each spec, besides those that devices need
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    pub keep_releases: u32,
    /// Rollouts to keep in the history; ten for each device if that is more
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    pub keep_rollouts: u32,
    /// Sent specs to keep, besides those that devices need
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    pub keep_sent: u32,
    /// Fill a new state directory or cluster from a file of `p3ctl backup`, and exit
    #[arg(long, value_name = "FILE")]
    pub restore: Option<PathBuf>,
    #[command(flatten)]
    pub server: ServerOptions,
    #[command(flatten)]
    pub lints: p3_files::LintFlags,
    #[command(flatten)]
    pub etcd: p3_etcd::EtcdOptions,
    /// Where the cluster's other daemons reach this one [default: where it listens]
    #[arg(long, value_name = "ADDR", requires = "etcd", help_heading = "Cluster")]
    pub advertise: Option<Address>,
}

impl Options {
    pub fn retention(&self) -> Retention {
        let mut retention = Retention::default();
        retention.releases = self.keep_releases as usize;
        retention.rollouts = self.keep_rollouts as usize;
        retention.sent_specs = self.keep_sent as usize;
        retention
    }
}
