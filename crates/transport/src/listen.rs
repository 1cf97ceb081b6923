//! Accepts connections, and finds out who is at the other end.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, UnixListener, UnixSocket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_rustls::TlsAcceptor;

use crate::{Address, Io, MAX_CONNECTIONS, Peer, Tls, TransportError};

const HANDSHAKE: Duration = Duration::from_secs(5);

#[derive(Debug)]
enum Socket {
    Tcp(TcpListener, Option<Tls>),
    Unix(UnixListener),
}

/// A bound socket.
#[derive(Debug)]
pub struct Listener {
    socket: Socket,
    address: Address,
}

impl Listener {
    /// Binds `address`. TLS applies to TCP only: a Unix socket is open to its owner alone. Without
    /// `tls` or `insecure`, only a loopback address is allowed.
    pub async fn bind(
        address: &Address,
        tls: Option<Tls>,
        insecure: bool,
    ) -> Result<Self, TransportError> {
        let failed = |error| TransportError::Listen(address.clone(), error);
        match address {
            Address::Unix(path) => Ok(Self {
                socket: Socket::Unix(bind_unix(path).map_err(failed)?),
                address: address.clone(),
            }),
            Address::Tcp(host, port) => {
                let resolved: Vec<_> = tokio::net::lookup_host((host.as_str(), *port))
                    .await
                    .map_err(failed)?
                    .collect();
                if tls.is_none()
                    && !insecure
                    && !resolved.iter().all(|at| at.ip().to_canonical().is_loopback())
                {
                    return Err(TransportError::Unprotected(address.clone()));
                }
                let listener = TcpListener::bind(resolved.as_slice()).await.map_err(failed)?;
                let address =
                    Address::Tcp(host.clone(), listener.local_addr().map_err(failed)?.port());
                Ok(Self { socket: Socket::Tcp(listener, tls), address })
            }
        }
    }

    /// The address, with the port that the system chose if 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Sends each new connection to `connections`. Handshakes run apart, so a slow one delays no other.
    pub(crate) async fn accept_all(&self, connections: mpsc::Sender<Connection>) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = room.clone().acquire_owned().await {
            let (io, name, tls) = match self.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let connections = connections.clone();
            tokio::spawn(async move {
                let greeted = match tls {
                    Some(tls) => tokio::time::timeout(HANDSHAKE, handshake(io, &tls))
                        .await
                        .unwrap_or_else(|e| Err(e.into())),
                    None => Ok((io, Peer::trusted(name.clone()))),
                };
                match greeted {
                    Ok((io, peer)) => {
                        drop(connections.send(Connection { io, peer, _permit: Some(permit) }).await)
                    }
                    Err(error) => {
                        let error = crate::tls::explain(&error);
                        tracing::warn!(from = %name, error, "refused a connection");
                    }
                }
            });
        }
    }

    async fn accept(&self) -> io::Result<(Box<dyn Io>, String, Option<Tls>)> {
        Ok(match &self.socket {
            Socket::Tcp(listener, tls) => {
                let (stream, from) = listener.accept().await?;
                crate::tcp::tune(&stream)?;
                (Box::new(stream), from.ip().to_string(), tls.clone())
            }
            Socket::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let name = format!("uid {}", stream.peer_cred()?.uid());
                (Box::new(stream), name, None)
            }
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    // A socket that refuses connections was left by a process that was killed.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|e| e.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(128)
}

async fn handshake(io: Box<dyn Io>, tls: &Tls) -> io::Result<(Box<dyn Io>, Peer)> {
    let server = tls.current().server.ok_or_else(|| io::Error::other("we have no certificate"))?;
    let stream = TlsAcceptor::from(server).accept(io).await?;
    let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let peer = leaf
        .and_then(|leaf| Peer::certified(leaf))
        .ok_or_else(|| io::Error::other("the certificate cannot be read"))?;
    Ok((Box::new(stream), peer))
}

/// An accepted connection. tonic hands its [`Peer`] to each call.
pub(crate) struct Connection {
    pub io: Box<dyn Io>,
    pub peer: Peer,
    pub _permit: Option<OwnedSemaphorePermit>,
}

impl tonic::transport::server::Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
