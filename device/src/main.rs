//! `p3dev`: a device in a process of its own.

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::SystemTime;

use clap::CommandFactory;
use clap::error::ErrorKind;
use p3_process::{ServerOptions, default_state, parse_flags};
use p3_query::{Query, Style};
use p3_tables::RegisterValue;
use p3_transport::{Address, Listener};
use p3dev::{Backend, CoreAddress, Device, FileStorage, Fpga, Live, Output, Software};
use tokio::signal::unix::{SignalKind, signal};

/// A P3 device, in software or over the hardware core. It parses packets with the release that p3d
/// pushes to it, and goes on doing so with no daemon.
#[derive(clap::Parser)]
#[command(
    version,
    after_help = "Examples:
  p3dev --listen 127.0.0.1:7701 &
  p3ctl device add edge1 127.0.0.1:7701
  p3dev --listen 127.0.0.1:7703 --interface eth0 --output - --fields time,src,dst --format csv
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
    /// Set an input register, in decimal or 0x hex
    #[arg(long, value_name = "REGISTER=VALUE", value_parser = assignment, conflicts_with = "core")]
    set: Vec<(String, RegisterValue)>,
    /// Append a line for each packet to this file, which SIGHUP reopens; `-` is standard output
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// What a line holds, as for `p3ctl parse` [default: in JSON, the whole result]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', requires = "output")]
    fields: Vec<String>,
    /// Write only the packets for which this holds, such as 'dport == 443'
    #[arg(long, value_name = "CONDITION", requires = "output")]
    r#where: Option<String>,
    /// How to write the lines
    #[arg(long, default_value = "json", requires = "output")]
    format: Format,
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

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Csv,
}

fn assignment(text: &str) -> Result<(String, RegisterValue), String> {
    let (name, value) = text.split_once('=').ok_or("it has no `=`")?;
    Ok((name.to_owned(), value.parse().map_err(|error| format!("{error}"))?))
}

/// Opens `path`, and opens it again at each SIGHUP, which is how logrotate asks for that.
fn open_output(path: PathBuf, query: &Query, format: Format) -> io::Result<Arc<Output>> {
    let style = match format {
        Format::Text => Style::Text,
        Format::Json => Style::Json,
        Format::Csv => Style::Csv,
    };
    let output = Arc::new(Output::new(io::sink(), query, style));
    output
        .append_to(&path)
        .map_err(|why| io::Error::other(format!("cannot write {path:?}: {why}")))?;
    if path.as_os_str() != "-" {
        let (output, mut hangups) = (output.clone(), signal(SignalKind::hangup())?);
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                let (output, path) = (output.clone(), path.clone());
                // Opening a pipe waits for its reader.
                let reopened = tokio::task::spawn_blocking(move || match output.append_to(&path) {
                    Ok(()) => tracing::info!(?path, "reopened the output"),
                    Err(error) => tracing::error!(?path, %error, "cannot reopen the output"),
                });
                let _ = reopened.await;
            }
        });
    }
    Ok(output)
}

/// The back end that the flags ask for, or what is wrong with them.
fn choose_backend(options: &Options) -> Result<Box<dyn Backend>, &'static str> {
    match (options.backend, &options.core) {
        (BackendName::Software, None) => Ok(Box::new(Software)),
        (BackendName::Fpga, Some(core)) => Ok(Box::new(Fpga::new(core.clone()))),
        (BackendName::Fpga, None) | (_, Some(_)) => Err("--core goes with `--backend fpga`"),
    }
}

async fn run(
    options: Options,
    backend: Box<dyn Backend>,
    query: Query,
) -> Result<(), Box<dyn Error>> {
    let stop = options.server.start_process()?;
    let listener =
        Listener::bind(&options.listen, options.server.tls.load()?, options.server.insecure)
            .await?;
    let state = options.state.unwrap_or_else(|| {
        default_state("p3dev").join(listener.address().to_string().replace('/', "_"))
    });
    let storage = FileStorage::open(&state)?;
    let device = Arc::new(Device::open_with(storage, backend, SystemTime::now)?);
    device.plane().set_inputs(options.set);
    if let Some(path) = options.output {
        device.plane().write_to(open_output(path, &query, options.format)?);
    }
    let measured = device.clone();
    options.server.serve_metrics(move || measured.metrics()).await?;
    let live = options
        .interface
        .map(|name| Live::start(device.clone(), name, options.threads.into()))
        .transpose()?;
    let status = device.status();
    tracing::info!(address = %listener.address(), ?state, spec = status.spec, release = status.release, "listening");
    p3_process::announce_ready("ready");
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
    let query = Query::new(&options.fields, options.r#where.as_deref())
        .unwrap_or_else(|why| Options::command().error(ErrorKind::InvalidValue, why).exit());
    p3_process::exit_status(run(options, backend, query).await)
}
