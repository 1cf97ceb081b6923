//! Benchmarks. Each measures p3d beside a peer or a floor in the same run, and prints the ratio.
//! `docs/figures.md` gives the methods and the results.

mod answers;
mod builds;
mod cluster;
mod contenders;
mod differences;
mod fleet;
mod kernel;
mod packets;
mod saves;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Parser;

/// Run `cargo build --release` first: most of these start the real programs.
#[derive(Parser)]
enum Benchmark {
    /// From a save to live on a separate device
    Save {
        /// Of a layer that has two copies, in a spec of 37 layers
        #[arg(long)]
        copies: bool,
        /// While another spec is being built, which takes minutes
        #[arg(long)]
        busy: bool,
        /// To a device at XDP; needs root
        #[arg(long)]
        xdp: bool,
    },
    /// A one-layer edit against a cold build
    Edit,
    /// Build time and memory at ten times the size
    Scale,
    /// The daemon with 1,000 specs, and with a very large one
    Crowd,
    /// Each example against a reworded copy, and against a one-line change
    Diff,
    /// The daemon's memory and disk over many edits
    Soak {
        /// How many
        #[arg(default_value_t = 10_000)]
        edits: u32,
    },
    /// Packets a second, against etherparse and plain Rust
    Packets {
        /// Ethernet captures to run as well
        captures: Vec<PathBuf>,
    },
    /// `p3ctl parse` against tcpdump and tshark
    Parse {
        /// Captures whose Ethernet frames are drawn from
        #[arg(required = true)]
        captures: Vec<PathBuf>,
    },
    /// A live device with `--output` against one with none; needs root
    Live {
        /// Captures whose Ethernet frames are drawn from
        #[arg(required = true)]
        captures: Vec<PathBuf>,
    },
    /// A device's memory over 10,000 swaps with code generation
    Swaps,
    /// A device's packet path with a shadow, against one with none
    Shadow,
    /// XDP programs against C; needs root, clang, libbpf's headers and bpftool
    Kernel,
    /// Rollouts to many devices
    Fleet {
        /// The sizes of the fleets
        #[arg(default_values_t = [10, 100, 1000])]
        sizes: Vec<usize>,
        /// Again with the ledger in three members of etcd
        #[arg(long)]
        etcd: bool,
    },
    /// From the loss of a cluster's leader to a rollback; needs etcd
    Cluster,
    #[command(hide = true)]
    BuildOnce { growth: usize, size: usize },
    #[command(hide = true)]
    DiffOnce { name: String, against: String },
    #[command(hide = true)]
    Host { devices: usize },
}

fn main() {
    let benchmark = Benchmark::parse();
    // A thread has the namespaces of the one that starts it, so this comes before the runtime.
    if matches!(benchmark, Benchmark::Save { xdp: true, .. }) {
        p3_testkit::wire::isolate_with_pins();
    }
    tokio::runtime::Runtime::new().expect("threads can be started").block_on(run(benchmark));
}

async fn run(benchmark: Benchmark) {
    match benchmark {
        Benchmark::Save { copies, busy, xdp } => saves::save_to_live(copies, busy, xdp).await,
        Benchmark::Kernel => kernel::all(),
        Benchmark::Crowd => builds::crowd(),
        Benchmark::Edit => builds::edit().await,
        Benchmark::Scale => builds::scale(),
        Benchmark::Diff => differences::all(),
        Benchmark::DiffOnce { name, against } => differences::once(&name, &against),
        Benchmark::Soak { edits } => saves::soak(edits).await,
        Benchmark::Packets { captures } => packets::rates(&captures),
        Benchmark::Parse { captures } => answers::from_captures(&captures),
        Benchmark::Live { captures } => answers::from_a_link(&captures),
        Benchmark::Swaps => packets::swaps(),
        Benchmark::Shadow => packets::shadow(),
        Benchmark::Fleet { sizes, etcd } => fleet::rollouts(sizes, etcd).await,
        Benchmark::Cluster => cluster::handovers(),
        Benchmark::BuildOnce { growth, size } => builds::once(growth, size),
        Benchmark::Host { devices } => fleet::host(devices).await,
    }
}

/// Measurements of one thing.
#[derive(Default)]
struct Samples(Vec<f64>);

impl Samples {
    fn add(&mut self, time: Duration) {
        self.0.push(time.as_secs_f64() * 1e3);
    }

    /// Adds the milliseconds that `work` takes.
    async fn time<T>(&mut self, work: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let outcome = work.await;
        self.add(began.elapsed());
        outcome
    }

    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

/// A command that runs this program again, in one of its hidden roles.
fn myself(words: &str) -> std::process::Command {
    let mut command =
        std::process::Command::new(std::env::current_exe().expect("a process has a program"));
    command.args(words.split(' '));
    command
}
