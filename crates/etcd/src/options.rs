//! The flags that say where etcd is.

use std::path::{Path, PathBuf};
use std::time::Duration;

use p3_transport::{Address, Tls};

use crate::wire::Login;
use crate::{Etcd, EtcdError};

/// The flags that put the ledger in etcd.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct EtcdOptions {
    /// Keep the ledger in the etcd with these members, and share the fleet with other daemons
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',')]
    etcd: Vec<String>,
    /// Which ledger, as one etcd can hold several [default: main]
    #[arg(long, value_name = "NAME", requires = "etcd")]
    cluster: Option<String>,
    /// How long a leader that has gone silent keeps the lead [default: 5]
    #[arg(long, value_name = "SECONDS", requires = "etcd", value_parser = clap::value_parser!(u32).range(2..=600))]
    lease: Option<u32>,
    /// Use TLS, and accept these authorities' certificates from etcd
    #[arg(long, value_name = "FILE", requires = "etcd")]
    etcd_ca: Option<PathBuf>,
    /// The certificate chain to show to etcd
    #[arg(long, value_name = "FILE", requires_all = ["etcd_ca", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"])]
    etcd_user: Option<String>,
    /// A file whose first line is that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
}

impl EtcdOptions {
    /// A client, if the flags ask for one. It connects when first used.
    pub fn connect(&self) -> Result<Option<Etcd>, EtcdError> {
        if self.etcd.is_empty() {
            return Ok(None);
        }
        let cluster = self.cluster.as_deref().unwrap_or("main");
        let is_plain = cluster.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c));
        if !is_plain || !(1..=64).contains(&cluster.len()) {
            return Err(setup("a cluster's name is 1 to 64 letters, digits and ._-"));
        }
        let members = self.etcd.iter().map(|text| self.member(text)).collect::<Result<_, _>>()?;
        let login = self.etcd_user.as_deref().zip(self.etcd_password_file.as_deref());
        let login = login.map(|(user, file)| login_of(user, file)).transpose()?;
        Etcd::new(members, self.tls()?.as_ref(), cluster, login).map(Some)
    }

    /// How long a lease lasts unless it is renewed.
    pub fn lease(&self) -> Duration {
        Duration::from_secs(self.lease.unwrap_or(5).into())
    }

    /// Takes `HOST:PORT`, and the URLs that etcd's own tools take.
    fn member(&self, text: &str) -> Result<Address, EtcdError> {
        let address = match (text.split_once("://"), &self.etcd_ca) {
            (Some(("http", address)), None) | (Some(("https", address)), Some(_)) => address,
            (Some(("https", _)), None) => return Err(setup(format!("{text:?} needs --etcd-ca"))),
            (Some(("http", _)), Some(_)) => {
                return Err(setup(format!("{text:?} has no TLS, and --etcd-ca asks for it")));
            }
            _ => text,
        };
        address.trim_end_matches('/').parse().map_err(setup)
    }

    fn tls(&self) -> Result<Option<Tls>, EtcdError> {
        let load = |ca| match self.etcd_cert.as_deref().zip(self.etcd_key.as_deref()) {
            Some((cert, key)) => Tls::load(cert, key, ca),
            None => Tls::anonymous(ca),
        };
        self.etcd_ca.as_deref().map(load).transpose().map_err(setup)
    }
}

fn setup(why: impl ToString) -> EtcdError {
    EtcdError::Setup(why.to_string())
}

fn login_of(user: &str, file: &Path) -> Result<Login, EtcdError> {
    let bytes = std::fs::read(file).map_err(|why| setup(format!("cannot read {file:?}: {why}")))?;
    let text = p3_text::decode(&bytes).0;
    let password = text.lines().next().filter(|line| !line.is_empty());
    let password = password.ok_or_else(|| setup(format!("{file:?} holds no password")))?;
    Ok(Login { user: user.to_owned(), password: password.to_owned() })
}
