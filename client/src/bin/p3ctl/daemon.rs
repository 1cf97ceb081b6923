//! Finds the daemon and connects to it, and fetches the releases that it has stored.

use std::sync::Arc;

use p3_client::{Client, v1};
use p3_compiler::SourceFile;
use p3_tables::Release;
use p3_transport::{Address, TlsOptions};

use crate::failure::Failure;

// The flags that say where the daemon is, and how to prove who we are.
#[derive(clap::Args)]
pub struct Server {
    /// The daemon: HOST:PORT or unix:PATH [default: this user's p3d, or else the system's]
    #[arg(long, value_name = "ADDR", env = "P3_SERVER", global = true)]
    server: Option<Address>,
    #[command(flatten)]
    tls: TlsOptions,
}

impl Server {
    /// Runs `work` with a client of the daemon. If the daemon cannot be reached, the failure says
    /// which address was tried and what to do about it.
    pub fn call<T>(
        &self,
        work: impl AsyncFnOnce(Client) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let address = self.server.clone().map_or_else(Address::find_daemon, Ok)?;
        let tls = self.tls.load()?;
        // Connections are served on a thread of their own, as this one may wait long for a pager.
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let done = runtime.block_on(async {
            let silence = p3_transport::until_silent(p3_transport::connect(&address, tls.as_ref()));
            tokio::select! {
                biased;
                done = work(p3_client::connect(&address, tls.as_ref())) => done,
                _ = tokio::spawn(silence) => {
                    Err(Failure::Message(format!("p3d at {address} has stopped answering")))
                }
            }
        });
        done.map_err(|failure| failure.at(&address))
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
