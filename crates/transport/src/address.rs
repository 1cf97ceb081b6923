//! `HOST:PORT` and `unix:PATH`.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::str::FromStr;
use std::{env, fmt, io};

use crate::TransportError;

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// A host name or an IP address, and a port.
    Tcp(String, u16),
    /// A Unix socket.
    Unix(PathBuf),
}

impl Address {
    /// Where `p3d` listens, and `p3ctl` looks for it, unless told otherwise: a socket in a folder
    /// that only this user can enter. The folder is made if need be.
    pub fn of_daemon() -> Result<Self, TransportError> {
        let user = rustix::process::geteuid().as_raw();
        let runtime =
            env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|path| path.is_dir());
        let folder = runtime
            .map_or_else(|| PathBuf::from(format!("/tmp/p3d-{user}")), |path| path.join("p3d"));
        let private = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let found = fs::symlink_metadata(&folder)?;
            let ours = found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0;
            ours.then_some(())
                .ok_or_else(|| io::Error::other("it is not this user's private folder"))
        };
        private().map_err(|error| TransportError::File(folder.clone(), error.to_string()))?;
        Ok(Self::Unix(folder.join("p3d.sock")))
    }

    /// This user's daemon, or the system's service if only that is there.
    pub fn find_daemon() -> Result<Self, TransportError> {
        let (own, service) = (Self::of_daemon()?, std::path::Path::new("/run/p3d"));
        let is_there = matches!(&own, Self::Unix(socket) if socket.exists());
        Ok(if !is_there && service.is_dir() { Self::Unix(service.join("p3d.sock")) } else { own })
    }
}

impl FromStr for Address {
    type Err = TransportError;

    fn from_str(text: &str) -> Result<Self, TransportError> {
        let tcp = || {
            let (host, port) = text.rsplit_once(':')?;
            let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
                Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok().then_some(inner)?,
                None => host
                    .bytes()
                    .all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c))
                    .then_some(host)?,
            };
            Some(Self::Tcp(host.to_owned(), port.parse().ok()?))
                .filter(|_| (1..=253).contains(&host.len()))
        };
        let address = match text.strip_prefix("unix:") {
            Some(path) => (!path.is_empty() && !path.contains(char::is_control))
                .then(|| Self::Unix(path.into())),
            None => tcp(),
        };
        address.ok_or_else(|| TransportError::BadAddress(text.to_owned()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
