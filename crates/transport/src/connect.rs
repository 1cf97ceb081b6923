//! The client's side.

use std::error::Error;
use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use crate::{Address, Io, Tls};

const CONNECT: Duration = Duration::from_secs(3);

/// The connector decides where to go, so the URI is only a label.
pub(crate) fn endpoint() -> Endpoint {
    Endpoint::from_static("http://p3")
}

/// A channel that connects when first used, and again whenever the connection is lost.
pub fn connect(address: &Address, tls: Option<&Tls>) -> Channel {
    let (address, tls) = (address.clone(), tls.cloned());
    let connector = tower::service_fn(move |_| {
        let (address, tls) = (address.clone(), tls.clone());
        async move {
            tokio::time::timeout(CONNECT, open(&address, tls.as_ref())).await?.map(TokioIo::new)
        }
    });
    // Pings find a peer that vanished without closing its connection.
    endpoint()
        .http2_keep_alive_interval(Duration::from_secs(10))
        .keep_alive_timeout(Duration::from_secs(10))
        .connect_with_connector_lazy(connector)
}

async fn open(address: &Address, tls: Option<&Tls>) -> io::Result<Box<dyn Io>> {
    let (host, port) = match address {
        Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
        Address::Tcp(host, port) => (host.as_str(), *port),
    };
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return Ok(Box::new(stream)) };
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    Ok(Box::new(TlsConnector::from(tls.current().client).connect(name, stream).await?))
}

/// A failed call's cause in one line: the server's message, or the deepest fault of the connection.
pub fn describe(status: &Status) -> String {
    let deepest = std::iter::successors(status.source(), |&error| error.source()).last();
    deepest.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
