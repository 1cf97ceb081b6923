//! Mutual TLS from three PEM files, which are read again when they change.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::TransportError;

/// The flags that turn TLS on.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "TLS")]
#[non_exhaustive]
pub struct TlsOptions {
    /// This program's certificate chain, in PEM
    #[arg(long, value_name = "FILE", env = "P3_TLS_CERT", global = true)]
    pub tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", env = "P3_TLS_KEY", global = true)]
    pub tls_key: Option<PathBuf>,
    /// The authorities whose certificates it accepts, in PEM
    #[arg(long, value_name = "FILE", env = "P3_TLS_CA", global = true)]
    pub tls_ca: Option<PathBuf>,
}

impl TlsOptions {
    /// Reads the files, if any are given.
    pub fn load(&self) -> Result<Option<Tls>, TransportError> {
        match (&self.tls_cert, &self.tls_key, &self.tls_ca) {
            (Some(cert), Some(key), Some(ca)) => Tls::load(cert, key, ca).map(Some),
            (None, None, None) => Ok(None),
            _ => Err(TransportError::IncompleteTls),
        }
    }
}

/// A program's identity, and the authorities that it trusts.
#[derive(Clone, Debug)]
pub struct Tls {
    paths: Files<PathBuf>,
    loaded: Arc<Mutex<Loaded>>,
}

#[derive(Clone, Debug, PartialEq)]
struct Files<T> {
    /// The certificate and its key.
    identity: Option<[T; 2]>,
    authorities: T,
}

#[derive(Debug)]
struct Loaded {
    /// The files' contents when last read, usable or not.
    contents: Files<Vec<u8>>,
    configs: Configs,
}

#[derive(Clone, Debug)]
pub(crate) struct Configs {
    /// `None` with no identity.
    pub server: Option<Arc<ServerConfig>>,
    pub client: Arc<ClientConfig>,
}

impl Tls {
    /// Reads a certificate chain, its key and the trusted authorities.
    pub fn load(cert: &Path, key: &Path, ca: &Path) -> Result<Self, TransportError> {
        Self::of(Files { identity: Some([cert, key].map(Path::to_owned)), authorities: ca.into() })
    }

    /// For a client that checks its servers, and shows no certificate of its own.
    #[doc(hidden)]
    pub fn anonymous(ca: &Path) -> Result<Self, TransportError> {
        Self::of(Files { identity: None, authorities: ca.into() })
    }

    fn of(paths: Files<PathBuf>) -> Result<Self, TransportError> {
        let contents = read(&paths)?;
        let configs = configure(&paths, &contents)?;
        Ok(Self { paths, loaded: Arc::new(Mutex::new(Loaded { contents, configs })) })
    }

    /// The settings for a new connection. Files caught in mid-renewal leave the old ones in force.
    pub(crate) fn current(&self) -> Configs {
        let contents = read(&self.paths);
        let mut loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(contents) = contents.ok().filter(|contents| *contents != loaded.contents) {
            match configure(&self.paths, &contents) {
                Ok(configs) => {
                    tracing::info!("the TLS files changed, and new connections use them");
                    loaded.configs = configs;
                }
                Err(error) => {
                    tracing::warn!(%error, "the TLS files changed, but the old ones stay in use")
                }
            }
            loaded.contents = contents;
        }
        loaded.configs.clone()
    }
}

fn unusable(path: &Path, why: impl ToString) -> TransportError {
    TransportError::File(path.to_owned(), why.to_string())
}

fn read(paths: &Files<PathBuf>) -> Result<Files<Vec<u8>>, TransportError> {
    let text = |bytes: Vec<u8>| p3_text::decode(&bytes).0.into_bytes();
    let read = |path: &Path| fs::read(path).map(text).map_err(|error| unusable(path, error));
    let identity = match &paths.identity {
        Some([cert, key]) => Some([read(cert)?, read(key)?]),
        None => None,
    };
    Ok(Files { identity, authorities: read(&paths.authorities)? })
}

fn certificates(path: &Path, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TransportError> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem)
        .collect::<Result<_, _>>()
        .map_err(|e| unusable(path, e))?;
    if found.is_empty() { Err(unusable(path, "it holds no PEM certificate")) } else { Ok(found) }
}

/// `openssl x509 -req` makes a version 1 certificate unless it is given extensions.
fn check_version(path: &Path, der: &[u8]) -> Result<(), TransportError> {
    let (_, certificate) =
        x509_parser::parse_x509_certificate(der).map_err(|e| unusable(path, e))?;
    if certificate.version() == x509_parser::x509::X509Version::V3 {
        return Ok(());
    }
    let why = "it is a version 1 certificate, with no subjectAltName; make one with `p3ctl cert`, \
               or give openssl an -extfile";
    Err(unusable(path, why))
}

fn private_key(path: &Path, pem: &[u8]) -> Result<PrivateKeyDer<'static>, TransportError> {
    // The word is in PKCS #8's first line, and in the older form's `Proc-Type` header.
    if String::from_utf8_lossy(pem)
        .lines()
        .any(|line| line.contains(['-', ':']) && line.contains("ENCRYPTED"))
    {
        return Err(unusable(
            path,
            "the key is encrypted; `openssl pkey -in FILE` prints it plain",
        ));
    }
    PrivateKeyDer::from_pem_slice(pem).map_err(|_| unusable(path, "it holds no PEM private key"))
}

/// A connection's fault, with its likely cause if it is one of TLS. Faults are known by their text,
/// as that is all that is left of one that has come through HTTP/2.
pub(crate) fn explain(fault: impl ToString) -> String {
    const CAUSES: [(&str, &str); 8] = [
        (
            "not valid for name",
            "a server's certificate needs the name or address that it is called by in its subjectAltName; its common name does not count",
        ),
        ("UnknownIssuer", "the other end's certificate is not from an authority in our --tls-ca"),
        ("BadSignature", "the other end's certificate is from another authority of the same name"),
        ("UnknownCA", "our certificate is not from an authority in the other end's --tls-ca"),
        ("CertificateExpired", "our certificate has expired, or the other end's clock is wrong"),
        ("UnsupportedCertVersion", "the other end's certificate is of version 1"),
        ("extended key usage", "p3d's certificate must allow both server and client use"),
        ("InvalidContentType", "one end uses TLS, and the other does not"),
    ];
    let fault = fault.to_string();
    match CAUSES.iter().find(|(sign, _)| fault.contains(sign)) {
        Some((_, cause)) => format!("{fault} ({cause})"),
        None => fault,
    }
}

fn configure(paths: &Files<PathBuf>, contents: &Files<Vec<u8>>) -> Result<Configs, TransportError> {
    let (ca, mut roots) = (&paths.authorities, RootCertStore::empty());
    certificates(ca, &contents.authorities)?
        .into_iter()
        .try_for_each(|root| roots.add(root))
        .map_err(|e| unusable(ca, e))?;
    let roots = Arc::new(roots);
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let client = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|e| unusable(ca, e))?
        .with_root_certificates(roots.clone());
    let for_http2 = |mut client: ClientConfig| {
        client.alpn_protocols = vec![b"h2".to_vec()];
        Arc::new(client)
    };
    let (Some([cert, key]), Some([cert_pem, key_pem])) = (&paths.identity, &contents.identity)
    else {
        return Ok(Configs { server: None, client: for_http2(client.with_no_client_auth()) });
    };

    let chain = certificates(cert, cert_pem)?;
    check_version(cert, &chain[0])?;
    let secret = private_key(key, key_pem)?;
    let blame = |error| match error {
        rustls::Error::InconsistentKeys(_) => {
            unusable(key, format!("it is not the key of {cert:?}"))
        }
        rustls::Error::InvalidCertificate(_) => unusable(cert, error),
        _ => unusable(key, error),
    };
    let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
        .build()
        .map_err(|error| unusable(ca, error))?;
    let mut server = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|e| unusable(cert, e))?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain.clone(), secret.clone_key())
        .map_err(blame)?;
    // A resumed session would not have its certificate checked again.
    (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
    server.alpn_protocols = vec![b"h2".to_vec()];
    let client = client.with_client_auth_cert(chain, secret).map_err(blame)?;
    Ok(Configs { server: Some(server.into()), client: for_http2(client) })
}
