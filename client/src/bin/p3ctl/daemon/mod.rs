//! Finds the daemon and connects to it, and fetches the releases that it has stored.

mod failover;

use std::sync::Arc;

use p3_client::v1;
use p3_compiler::SourceFile;
use p3_tables::Release;
use p3_transport::{Address, TlsOptions, TransportError};

use self::failover::Daemons;
use crate::failure::Failure;

pub type Client = v1::control_service_client::ControlServiceClient<Daemons>;

// The flags that say where the daemon is, and how to prove who we are.
#[derive(clap::Args)]
pub struct Server {
    /// The daemon: HOST:PORT or unix:PATH, or a cluster's with commas between [default: this user's p3d,
    /// or else the system's]
    #[arg(long, value_name = "ADDR", env = "P3_SERVER", global = true, value_parser = addresses)]
    server: Option<Arc<[Address]>>,
    #[command(flatten)]
    tls: TlsOptions,
}

/// A comma is part of a socket's path unless an address follows it.
fn addresses(text: &str) -> Result<Arc<[Address]>, TransportError> {
    match text.split(',').map(str::parse).collect() {
        Err(_) if text.starts_with("unix:") => Ok([text.parse()?].into()),
        list => list,
    }
}

impl Server {
    /// Runs `work` with a client of the daemon. If the daemon cannot be reached, the failure says
    /// which address was tried and what to do about it.
    pub fn call<T>(
        &self,
        work: impl AsyncFnOnce(Client) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let addresses = self
            .server
            .clone()
            .map_or_else(|| Address::find_daemon().map(|one| [one].into()), Ok)?;
        let tls = self.tls.load()?;
        // Connections are served on a thread of their own, as this one may wait long for a pager.
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        runtime.block_on(async {
            let daemons = Daemons::new(&addresses, tls.as_ref());
            let client = Client::new(daemons.clone())
                .max_decoding_message_size(p3_proto::MAX_MESSAGE)
                .max_encoding_message_size(p3_proto::MAX_MESSAGE);
            tokio::select! {
                biased;
                done = work(client) => done.map_err(|failure| failure.at(daemons.address())),
                _ = tokio::spawn(daemons.clone().until_silent()) => {
                    Err(Failure::Message(format!("p3d at {} has stopped answering", daemons.address())))
                }
            }
        })
    }
}

/// Fetches a stored release and its source files. An empty `spec` stands for any spec, and an
/// empty `release` for the last good one.
pub async fn fetch_release(
    daemon: &mut Client,
    spec: &str,
    release: &str,
) -> Result<(Arc<Release>, Vec<SourceFile>), Failure> {
    let request = v1::GetReleaseRequest { spec: spec.to_owned(), release: release.to_owned() };
    let stored = daemon.get_release(request).await?.into_inner();
    let image = Release::from_image(&stored.image)
        .map_err(|why| Failure::file(format!("{spec}@{release}"), why))?;
    Ok((
        image.into(),
        stored.sources.into_iter().map(|file| SourceFile::new(file.path, file.content)).collect(),
    ))
}
