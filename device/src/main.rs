//! `p3dev`: a software device in a process of its own.

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use p3_transport::process::{ServerOptions, default_state, parse_flags};
use p3_transport::{Address, Listener};
use p3dev::{Device, FileStorage, Live};

/// A software P3 device. It parses packets with the release that p3d pushes to it, and goes on
/// doing so with no daemon.
#[derive(clap::Parser)]
#[command(
    version,
    after_help = "Example:\n  p3dev --listen 127.0.0.1:7701 &\n  p3ctl device add edge1 127.0.0.1:7701"
)]
struct Options {
    /// Where to serve: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    listen: Address,
    /// Where to keep the active release [default: ~/.local/state/p3dev/ADDR]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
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

async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let stop = options.server.start_process()?;
    let listener =
        Listener::bind(&options.listen, options.server.tls.load()?, options.server.insecure)
            .await?;
    let state = options.state.unwrap_or_else(|| {
        default_state("p3dev").join(listener.address().to_string().replace('/', "_"))
    });
    let device = Arc::new(Device::open(FileStorage::open(&state)?)?);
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
    p3_transport::serve(listener, p3dev::routes(device), p3dev::SERVICE_NAME, stop).await?;
    drop(live);
    tracing::info!("stopped");
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    p3_transport::process::exit_status(run(parse_flags()).await)
}
