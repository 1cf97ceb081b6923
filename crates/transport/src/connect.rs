//! The client's side.

use std::error::Error;
use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::UnixStream;
use tokio_rustls::TlsConnector;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::tls::explain;
use crate::{Address, Io, Tls, tcp};

const CONNECT: Duration = Duration::from_secs(3);
/// gRPC's C core hangs up on a client that pings more often than every five minutes.
const BETWEEN_PINGS: Duration = Duration::from_secs(330);
/// How often [`until_silent`] asks, and how long it gives each answer.
const BETWEEN_CHECKS: Duration = Duration::from_secs(7);

/// The connector decides where to go, so the URI is only a label.
pub(crate) fn endpoint() -> Endpoint {
    Endpoint::from_static("http://localhost")
}

/// A channel that connects when first used, and again whenever the connection is lost.
pub fn connect(address: &Address, tls: Option<&Tls>) -> Channel {
    // A proxy routes by `:scheme` and `:authority`.
    let scheme = if tls.is_some() { "https" } else { "http" };
    let endpoint = match (address, format!("{scheme}://{address}").parse()) {
        (Address::Tcp(..), Ok(origin)) => endpoint().origin(origin),
        _ => endpoint(),
    };
    let (address, tls) = (address.clone(), tls.cloned());
    let connector = tower::service_fn(move |_| {
        let (address, tls) = (address.clone(), tls.clone());
        async move {
            tokio::time::timeout(CONNECT, open(&address, tls.as_ref())).await?.map(TokioIo::new)
        }
    });
    endpoint.http2_keep_alive_interval(BETWEEN_PINGS).connect_with_connector_lazy(connector)
}

/// Returns once the server has left two health checks in a row with no answer at all. The kernel
/// notices a host that has gone, but answers for a process that is frozen.
pub async fn until_silent(channel: Channel) {
    until_silent_for(channel, BETWEEN_CHECKS).await;
}

/// As [`until_silent`], with this time between checks and for each answer.
pub async fn until_silent_for(channel: Channel, time: Duration) {
    let (mut server, mut misses) = (HealthClient::new(channel), 0);
    while misses < 2 {
        if misses == 0 {
            tokio::time::sleep(time).await;
        }
        let check = server.check(HealthCheckRequest::default());
        let is_answered = tokio::time::timeout(time, check).await.is_ok();
        misses = if is_answered { 0 } else { misses + 1 };
    }
}

async fn open(address: &Address, tls: Option<&Tls>) -> io::Result<Box<dyn Io>> {
    let (host, port) = match address {
        Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
        Address::Tcp(host, port) => (host.as_str(), *port),
    };
    let stream = tcp::connect(tokio::net::lookup_host((host, port)).await?.collect()).await?;
    let Some(tls) = tls else { return Ok(Box::new(stream)) };
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    Ok(Box::new(TlsConnector::from(tls.current().client).connect(name, stream).await?))
}

/// A failed call's cause in one line: the server's message, or the deepest fault of the connection.
pub fn describe(status: &Status) -> String {
    let deepest = std::iter::successors(status.source(), |&error| error.source()).last();
    deepest.map_or_else(|| status.message().to_owned(), explain)
}
