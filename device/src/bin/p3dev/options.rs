//! The command line, and the back end that it asks for.

use std::path::{Path, PathBuf};

use p3_ebpf::{Hook, Job, Onward, Place, Site};
use p3_process::ServerOptions;
use p3_tables::{RegisterValue, Status};
use p3_transport::Address;
use p3dev::{Backend, CoreAddress, Fpga, Kernel, Software};

/// A P3 device, in software, in the kernel or over a hardware core. It parses packets with the
/// release that p3d pushes to it, and goes on doing so with no daemon.
#[derive(clap::Parser)]
#[command(
    version,
    after_help = "Examples:
  p3dev --listen 127.0.0.1:7701 &
  p3ctl device add edge1 127.0.0.1:7701
  p3dev --listen 127.0.0.1:7703 --interface eth0 --output - --fields time,src,dst --format csv
  p3dev --listen 127.0.0.1:7704 --backend xdp --interface eth0 --drop rejected,malformed
  p3dev --listen 127.0.0.1:7702 --backend fpga --core /dev/uio0"
)]
pub struct Options {
    /// Where to serve: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR", required_unless_present = "detach")]
    pub listen: Option<Address>,
    /// Where to keep the active release [default: ~/.local/state/p3dev/ADDR]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// What parses the packets
    #[arg(long, default_value = "software")]
    pub backend: BackendName,
    /// The core's registers: a UIO device or PCI resource file as PATH[@0xOFFSET], or the model's
    /// socket as unix:PATH
    #[arg(
        long,
        value_name = "CORE",
        required_if_eq("backend", "fpga"),
        conflicts_with = "interface"
    )]
    pub core: Option<CoreAddress>,
    /// Parse the packets that this Ethernet interface receives; in software, takes CAP_NET_RAW
    #[arg(long, value_name = "NAME", required_if_eq("backend", "xdp"))]
    pub interface: Option<String>,
    /// Threads to share its packets among, by flow
    #[arg(long, value_name = "N", default_value_t = 1, requires = "interface", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub threads: u16,
    /// Set an input register, in decimal or 0x hex
    #[arg(long, value_name = "REGISTER=VALUE", value_parser = assignment, conflicts_with = "core")]
    pub set: Vec<(String, RegisterValue)>,
    /// Append a line for each packet to this file, which SIGHUP reopens; `-` is standard output
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// What a line holds, as for `p3ctl parse` [default: in JSON, the whole result]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', requires = "output")]
    pub fields: Vec<String>,
    /// Write only the packets for which this holds, such as 'dport == 443'
    #[arg(long, value_name = "CONDITION", requires = "output")]
    pub r#where: Option<String>,
    /// How to write the lines
    #[arg(long, default_value = "json", requires = "output")]
    pub format: Format,
    #[command(flatten)]
    pub kernel: KernelOptions,
    #[command(flatten)]
    pub server: ServerOptions,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum BackendName {
    /// The engine, in this process
    Software,
    /// An eBPF program in the driver of --interface, which can drop or steer packets
    Xdp,
    /// An eBPF program that gives Linux the innermost flow, for the whole network namespace
    FlowDissector,
    /// The hardware core that --core names
    Fpga,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
    Csv,
}

fn assignment(text: &str) -> Result<(String, RegisterValue), String> {
    let (name, value) = text.split_once('=').ok_or("it has no `=`")?;
    Ok((name.to_owned(), value.parse().map_err(|error| format!("{error}"))?))
}

#[derive(clap::Args)]
#[command(next_help_heading = "In the kernel")]
pub struct KernelOptions {
    /// Drop the packets whose parse ends so: rejected, malformed or truncated
    #[arg(long, value_name = "STATUS,...", value_delimiter = ',', value_parser = droppable)]
    drop: Vec<Status>,
    /// Send each packet to one of these CPUs, by its flow, such as 0-3,8
    #[arg(long, value_name = "CPUS", value_parser = cpus, conflicts_with = "then")]
    spread: Option<Cpus>,
    /// Hand each packet and its result to the XDP program that is pinned here
    #[arg(long, value_name = "PINNED_PROGRAM")]
    then: Option<PathBuf>,
    /// The registers that make a flow [default: the innermost src,dst,next,sport,dport]
    #[arg(long, value_name = "REGISTER,...", value_delimiter = ',')]
    flow: Vec<String>,
    /// A folder on a BPF file system, where the program is kept attached when p3dev ends
    #[arg(long, value_name = "DIR", default_value = "/sys/fs/bpf/p3dev")]
    pins: PathBuf,
    /// Detach the program of this back end and interface, and exit
    #[arg(long)]
    pub detach: bool,
}

/// In rising order.
#[derive(Clone)]
struct Cpus(Vec<u32>);

fn cpus(text: &str) -> Result<Cpus, &'static str> {
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let range = u32::from(first.parse::<u16>().ok()?)..=last.parse::<u16>().ok()?.into();
        Some(range).filter(|range| !range.is_empty())
    };
    let ranges = text.split(',').map(range).collect::<Option<Vec<_>>>();
    let all: std::collections::BTreeSet<_> =
        ranges.ok_or("write numbers and ranges, such as 0-3,8")?.into_iter().flatten().collect();
    Ok(Cpus(all.into_iter().collect()))
}

/// `beyond_window` is a limit of the program's, and no fault of the packet's.
fn droppable(text: &str) -> Result<Status, &'static str> {
    let mut statuses = [Status::Rejected, Status::Malformed, Status::Truncated].into_iter();
    statuses.find(|status| status.name() == text).ok_or("write rejected, malformed or truncated")
}

impl Options {
    /// What is wrong with the flags together, if anything.
    pub fn conflict(&self) -> Option<&'static str> {
        use BackendName::{FlowDissector, Fpga, Software, Xdp};
        let (kernel, is) = (&self.kernel, |names: &[BackendName]| names.contains(&self.backend));
        let acts = !kernel.drop.is_empty() || kernel.spread.is_some() || kernel.then.is_some();
        let uses_flow = is(&[FlowDissector]) || kernel.spread.is_some();
        let rules = [
            (self.core.is_some() != is(&[Fpga]), "--core goes with `--backend fpga`"),
            (acts && !is(&[Xdp]), "--drop, --spread and --then go with `--backend xdp`"),
            (
                !kernel.flow.is_empty() && !uses_flow,
                "--flow goes with --spread or `--backend flow-dissector`",
            ),
            (
                kernel.detach && self.site().is_none(),
                "--detach goes with `--backend xdp` or `flow-dissector`",
            ),
            (self.interface.is_none() && is(&[Xdp]), "`--backend xdp` needs --interface"),
            (
                self.interface.is_some() && is(&[FlowDissector]),
                "a flow dissector covers the whole network namespace, and takes no --interface",
            ),
            (self.threads > 1 && !is(&[Software]), "--threads goes with `--backend software`"),
            (
                self.output.is_some() && !is(&[Software, Fpga]),
                "the kernel gives only samples of packets, so use `p3ctl device tap` in place of --output",
            ),
        ];
        rules.into_iter().find_map(|(is_broken, why)| is_broken.then_some(why))
    }

    /// Where a kernel back end attaches; `None` for any other.
    pub fn site(&self) -> Option<Site> {
        let place = match self.backend {
            BackendName::Xdp => Place::Xdp(self.interface.clone().unwrap_or_default()),
            BackendName::FlowDissector => Place::FlowDissector,
            BackendName::Software | BackendName::Fpga => return None,
        };
        Some(Site { place, pins: self.kernel.pins.clone() })
    }

    /// The back end of the device whose state is in the directory `state`.
    pub fn backend(&self, state: &Path) -> Box<dyn Backend> {
        let KernelOptions { drop, spread, then, flow, .. } = &self.kernel;
        let Some(site) = self.site() else {
            return self.core.clone().map_or(Box::new(Software), |core| Box::new(Fpga::new(core)));
        };
        let onward = match (spread, then) {
            (Some(Cpus(cpus)), _) => Onward::Spread(cpus.clone()),
            (None, Some(program)) => Onward::Program(program.clone()),
            (None, None) => Onward::Pass,
        };
        let hook = match site.place {
            Place::Xdp(_) => Hook::Xdp { drop: drop.clone(), onward },
            Place::FlowDissector => Hook::FlowDissector,
        };
        let job = Job { hook, flow: flow.clone(), inputs: self.set.clone() };
        Box::new(Kernel::new(job, site, state.to_owned()))
    }
}
