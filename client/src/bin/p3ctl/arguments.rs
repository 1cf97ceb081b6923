//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use p3_tables::{RegisterValue, Setup};
use p3_transport::{Address, TlsOptions};

/// Checks, compiles and runs P3 specs, and rolls them out through p3d.
#[derive(Parser)]
#[command(
    name = "p3ctl",
    version,
    after_help = "Example:\n  p3ctl parse examples/full.p3 examples/sample.pcap"
)]
pub struct Arguments {
    /// How to print
    #[arg(long, default_value = "text", global = true)]
    pub format: Format,
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct Server {
    /// The daemon: HOST:PORT or unix:PATH [default: this user's p3d, or else the system's]
    #[arg(long, value_name = "ADDR", env = "P3_SERVER", global = true)]
    pub server: Option<Address>,
    #[command(flatten)]
    pub tls: TlsOptions,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Subcommand)]
pub enum Command {
    /// Report a spec's errors and warnings
    #[command(after_help = "Example:\n  p3ctl check examples/full.p3")]
    Check {
        /// Specs, libraries, or directories of them
        #[arg(value_name = "FILE", required = true)]
        files: Vec<String>,
        #[command(flatten)]
        lints: p3_files::LintFlags,
    },
    Compile(crate::compile::CompileArgs),
    /// Parse a capture with a spec, with no daemon
    #[command(after_help = "Example:\n  tcpdump -Uw - | p3ctl parse examples/full.p3 -")]
    Parse {
        /// A spec or an image
        file: String,
        #[command(flatten)]
        capture: CaptureArgs,
        /// What runs the spec
        #[arg(long, default_value = "native")]
        engine: Engine,
        /// Show the rows that each packet matched, and their source lines
        #[arg(long)]
        explain: bool,
    },
    Diff(crate::diff::DiffArgs),
    Test(crate::cases::TestArgs),
    Fmt(crate::authoring::FmtArgs),
    Graph(crate::graph::GraphArgs),
    Init(crate::authoring::InitArgs),
    Explain(crate::authoring::ExplainArgs),
    Lsp(crate::lsp::LspArgs),
    #[command(flatten)]
    Remote(Remote),
}

impl Command {
    /// Whether it prints for as long as there is input.
    pub fn is_stream(&self) -> bool {
        match self {
            Self::Parse { .. } | Self::Lsp(_) => true,
            Self::Remote(Remote::Events | Remote::Status { watch: true }) => true,
            Self::Remote(Remote::Device(command)) => {
                matches!(command, DeviceCommand::Parse { .. } | DeviceCommand::Tap { .. })
            }
            _ => false,
        }
    }
}

/// The commands that need a daemon.
#[derive(Subcommand)]
pub enum Remote {
    /// Report the build that took in a spec's last save
    #[command(after_help = "Example:\n  p3ctl build full")]
    Build {
        /// Its path below the watched directory, without the ending
        spec: String,
        /// Send this file and its imports, to be built under the name SPEC
        #[arg(long, value_name = "FILE")]
        from: Option<String>,
    },
    /// List stored releases, the newest first
    #[command(after_help = "Example:\n  p3ctl releases full")]
    Releases {
        /// Only this spec's
        spec: Option<String>,
    },
    /// Register devices, and look at their packets
    #[command(subcommand, after_help = "Example:\n  p3ctl device list")]
    Device(DeviceCommand),
    /// Move devices to a release, all or none, and pin them there
    #[command(
        after_help = "Example:\n  p3ctl push full --selector site=ams --canary 2 --confirm-within 60s"
    )]
    Push {
        /// The spec as it is saved now, or one of its stored releases
        #[arg(value_name = "SPEC[@RELEASE]")]
        spec: String,
        #[command(flatten)]
        rollout: RolloutArgs,
        #[command(flatten)]
        care: CareArgs,
    },
    /// Move devices back to the release before, and pin them there; again goes further back
    #[command(after_help = "Example:\n  p3ctl rollback --device local")]
    Rollback {
        /// Go back to this release
        #[arg(long, value_name = "RELEASE")]
        to: Option<String>,
        #[command(flatten)]
        rollout: RolloutArgs,
        #[command(flatten)]
        care: CareArgs,
    },
    /// Give devices each good release of a spec, from now on
    #[command(after_help = "Example:\n  p3ctl follow full --device local")]
    Follow {
        /// The spec
        spec: String,
        #[command(flatten)]
        rollout: RolloutArgs,
    },
    /// Keep a rollout that was made with --confirm-within
    #[command(after_help = "Example:\n  p3ctl confirm")]
    Confirm {
        /// Its number [default: the only one that waits]
        generation: Option<u64>,
        /// Undo it now instead
        #[arg(long)]
        reject: bool,
    },
    /// Show specs, their errors, devices and unfinished rollouts
    #[command(after_help = "Example:\n  p3ctl status --watch")]
    Status {
        /// Show it anew whenever it changes
        #[arg(long)]
        watch: bool,
    },
    /// Show who rolled out what, when, and how it ended
    #[command(after_help = "Example:\n  p3ctl history --device local")]
    History {
        /// Only this device's
        #[arg(long, value_name = "NAME")]
        device: Option<String>,
        /// How many
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: usize,
    },
    /// Print what happens, as it happens
    #[command(after_help = "Example:\n  p3ctl events --format json")]
    Events,
    /// Save the running daemon's ledger, for `p3d --restore`
    #[command(after_help = "Example:\n  p3ctl backup p3d.backup")]
    Backup {
        /// Where to write it
        file: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum DeviceCommand {
    /// Register a device
    #[command(after_help = "Example:\n  p3ctl device add edge1 127.0.0.1:7701 --label site=ams")]
    Add {
        /// What to call it
        name: String,
        /// Where its p3dev listens
        #[arg(value_name = "ADDR")]
        address: Address,
        /// A label, for selectors
        #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
        label: Vec<(String, String)>,
        /// Take it even if it obeys another daemon
        #[arg(long)]
        take_over: bool,
    },
    /// Forget a device; it goes on running its release
    #[command(after_help = "Example:\n  p3ctl device remove edge1")]
    Remove {
        /// The device
        name: String,
    },
    /// List devices
    #[command(after_help = "Example:\n  p3ctl device list --selector site=ams")]
    List {
        /// Only those whose labels match
        #[arg(long, value_name = "TERMS")]
        selector: Option<String>,
    },
    /// Set a device's labels; `KEY=` removes one
    #[command(after_help = "Example:\n  p3ctl device label edge1 site=fra spare=")]
    Label {
        /// The device
        name: String,
        /// The labels
        #[arg(value_name = "KEY=VALUE", value_parser = pair, required = true)]
        labels: Vec<(String, String)>,
    },
    /// Take a device from the daemon that it obeys
    #[command(after_help = "Example:\n  p3ctl device take-over edge1")]
    TakeOver {
        /// The device
        name: String,
    },
    /// Parse a capture on a device
    #[command(after_help = "Example:\n  p3ctl device parse local examples/sample.pcap")]
    Parse {
        /// The device
        name: String,
        #[command(flatten)]
        capture: CaptureArgs,
    },
    /// Show a device's packet counters
    #[command(after_help = "Example:\n  p3ctl device stats local")]
    Stats {
        /// The device
        name: String,
    },
    /// Print a sample of a device's results as packets come
    #[command(after_help = "Example:\n  p3ctl device tap edge1 --rate 10")]
    Tap {
        /// The device
        name: String,
        /// The most samples a second
        #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
        rate: u32,
        /// Stop after this many
        #[arg(long, value_name = "N")]
        count: Option<u64>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Engine {
    /// Walks the typed tree: slow, and the definition of right
    Reference,
    /// Walks the compiled tables
    Tables,
    /// Runs machine code made from the tables, where that can be made
    Native,
}

#[derive(Args)]
pub struct CaptureArgs {
    /// A pcap or pcapng file, or `-` for standard input
    pub capture: PathBuf,
    #[command(flatten)]
    pub setup: SetupArgs,
}

#[derive(Args)]
pub struct SetupArgs {
    /// The protocol of each packet's first header [default: the entry layer's]
    #[arg(long, value_name = "PROTOCOL")]
    start: Option<String>,
    /// Set an input register, in decimal or 0x hex
    #[arg(long, value_name = "REGISTER=VALUE", value_parser = assignment)]
    set: Vec<(String, RegisterValue)>,
}

impl SetupArgs {
    pub fn setup(&self) -> Setup {
        let mut setup = Setup::default();
        (setup.start, setup.inputs) = (self.start.clone(), self.set.clone());
        setup
    }
}

#[derive(Args)]
pub struct RolloutArgs {
    /// The devices
    #[arg(long, value_name = "NAME", num_args = 1.., required_unless_present = "selector")]
    pub device: Vec<String>,
    /// The devices whose labels match: key=value, key!=value, key or !key, between commas
    #[arg(long, value_name = "TERMS", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub selector: Option<String>,
    /// Print the plan and what each device would parse differently, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Refuse unless every device is proved to parse every packet as it does now
    #[arg(long)]
    pub require_same: bool,
    /// Refuse unless every device still runs this release
    #[arg(long, value_name = "RELEASE", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub if_running: Option<String>,
    /// A repeated command with the same id acts once
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub request_id: Option<String>,
}

#[derive(Args, Default)]
pub struct CareArgs {
    /// Move this many devices first, and go back if their packets stop parsing
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub canary: Option<u32>,
    /// How long to watch the canaries [default: 10s]
    #[arg(long, value_name = "TIME", requires = "canary", value_parser = humantime::parse_duration)]
    pub canary_watch: Option<Duration>,
    /// By how many points a canary's share of packets that are not ok may rise [default: 1]
    #[arg(long, value_name = "PERCENT", requires = "canary", value_parser = percent)]
    pub canary_tolerance: Option<f64>,
    /// The fewest packets that each canary must see [default: 0]
    #[arg(long, value_name = "N", requires = "canary")]
    pub canary_min_packets: Option<u64>,
    /// Go back unless `p3ctl confirm` follows within this time, such as 60s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub confirm_within: Option<Duration>,
}

fn pair(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(key, value)| (key.to_owned(), value.to_owned()))
        .ok_or_else(|| "it has no `=`".to_owned())
}

fn assignment(text: &str) -> Result<(String, RegisterValue), String> {
    let (name, value) = pair(text)?;
    Ok((name, value.parse().map_err(|error| format!("{error}"))?))
}

fn percent(text: &str) -> Result<f64, String> {
    let points =
        text.trim_end_matches('%').parse().ok().filter(|points| (0.0..=100.0).contains(points));
    points
        .map(|points: f64| points / 100.0)
        .ok_or_else(|| "it is not a number from 0 to 100".to_owned())
}
