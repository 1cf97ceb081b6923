//! `p3dev`: a device in a process of its own.

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::SystemTime;

use clap::CommandFactory;
use clap::error::ErrorKind;
use p3_process::{ServerOptions, default_state, parse_flags};
use p3_transport::{Address, Listener};
use p3dev::{Backend, CoreAddress, Device, FileStorage, Fpga, Live, Software};

/// A P3 device, in software or over the hardware core. It parses packets with the release that p3d
/// pushes to it, and goes on doing so with no daemon.
#[derive(clap::Parser)]
#[command(
    version,
    after_help = "Examples:
  p3dev --listen 127.0.0.1:7701 &
  p3ctl device add edge1 127.0.0.1:7701
  p3dev --listen 127.0.0.1:7702 --backend fpga --core /dev/uio0"
)]
struct Options {
    /// Where to serve: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    listen: Address,
    /// Where to keep the active release [default: ~/.local/state/p3dev/ADDR]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// What parses the packets
    #[arg(long, default_value = "software")]
    backend: BackendName,
    /// The core's registers: a UIO device or PCI resource file as PATH[@0xOFFSET], or the model's
    /// socket as unix:PATH
    #[arg(
        long,
        value_name = "CORE",
        required_if_eq("backend", "fpga"),
        conflicts_with = "interface"
    )]
    core: Option<CoreAddress>,
    /// Parse the packets that this Ethernet interface receives; takes CAP_NET_RAW
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Threads to share its packets among, by flow
    #[arg(long, value_name = "N", default_value_t = 1, requires = "interface", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: u16,
    /// Append every result to this file as a line of JSON; `-` is standard output
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    server: ServerOptions,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum BackendName {
    /// The engine, in this process
    Software,
    /// The hardware core that --core names
    Fpga,
}

/// The back end that the flags ask for, or what is wrong with them.
fn choose_backend(options: &Options) -> Result<Box<dyn Backend>, &'static str> {
    match (options.backend, &options.core) {
        (BackendName::Software, None) => Ok(Box::new(Software)),
        (BackendName::Fpga, Some(core)) => Ok(Box::new(Fpga::new(core.clone()))),
        (BackendName::Fpga, None) | (_, Some(_)) => Err("--core goes with `--backend fpga`"),
    }
}

async fn run(options: Options, backend: Box<dyn Backend>) -> Result<(), Box<dyn Error>> {
    let stop = options.server.start_process()?;
    let listener =
        Listener::bind(&options.listen, options.server.tls.load()?, options.server.insecure)
            .await?;
    let state = options.state.unwrap_or_else(|| {
        default_state("p3dev").join(listener.address().to_string().replace('/', "_"))
    });
    let storage = FileStorage::open(&state)?;
    let device = Arc::new(Device::open_with(storage, backend, SystemTime::now)?);
    match options.output {
        Some(path) if path.as_os_str() == "-" => device.plane().write_results_to(std::io::stdout()),
        Some(path) => {
            let file = std::fs::File::options().append(true).create(true).open(&path);
            device
                .plane()
                .write_results_to(file.map_err(|error| format!("cannot write {path:?}: {error}"))?);
        }
        None => {}
    }
    let live = options
        .interface
        .map(|name| Live::start(device.clone(), name, options.threads.into()))
        .transpose()?;
    let status = device.status();
    tracing::info!(address = %listener.address(), ?state, spec = status.spec, release = status.release, "listening");
    p3_process::announce_ready();
    let (routes, is_well) = (p3dev::routes(device.clone()), || device.ailment().is_none());
    p3_transport::serve_with_health(listener, routes, p3dev::SERVICE_NAME, is_well, stop).await?;
    drop(live);
    tracing::info!("stopped");
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    let options: Options = parse_flags();
    let backend = choose_backend(&options)
        .unwrap_or_else(|why| Options::command().error(ErrorKind::ArgumentConflict, why).exit());
    p3_process::exit_status(run(options, backend).await)
}
