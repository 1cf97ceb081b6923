//! `p3dev`: a device in a process of its own.

mod options;

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::SystemTime;

use clap::CommandFactory;
use clap::error::ErrorKind;
use p3_process::{default_state, parse_flags};
use p3_query::{Query, Style};
use p3_transport::Listener;
use p3dev::{Device, FileStorage, Live, Output};
use tokio::signal::unix::{SignalKind, signal};

use crate::options::{BackendName, Format, Options};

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

async fn run(options: Options, query: Query) -> Result<(), Box<dyn Error>> {
    let stop = options.server.start_process()?;
    if let Some(site) = options.site().filter(|_| options.kernel.detach) {
        tracing::info!(
            "{}",
            if site.detach()? { "detached" } else { "nothing of ours was attached" }
        );
        return Ok(());
    }
    let address = options.listen.as_ref().ok_or("--listen is missing")?;
    let listener =
        Listener::bind(address, options.server.tls.load()?, options.server.insecure).await?;
    let state = options.state.clone().unwrap_or_else(|| {
        default_state("p3dev").join(listener.address().to_string().replace('/', "_"))
    });
    let storage = FileStorage::open(&state)?;
    let backend = options.backend(&std::fs::canonicalize(&state)?);
    let device = Arc::new(Device::open_with(storage, backend, SystemTime::now)?);
    device.plane().set_inputs(options.set);
    if let Some(path) = options.output {
        device.plane().write_to(open_output(path, &query, options.format)?);
    }
    let measured = device.clone();
    options.server.serve_metrics(move || measured.metrics()).await?;
    let live = options
        .interface
        .filter(|_| options.backend == BackendName::Software)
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
    if let Some(why) = options.conflict() {
        Options::command().error(ErrorKind::ArgumentConflict, why).exit();
    }
    let query = Query::new(&options.fields, options.r#where.as_deref())
        .unwrap_or_else(|why| Options::command().error(ErrorKind::InvalidValue, why).exit());
    p3_process::exit_status(run(options, query).await)
}
