//! `p3ctl cert` makes a certificate authority, and a certificate for each role.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer};
use rcgen::{KeyPair, KeyUsagePurpose};
use serde_json::json;

use crate::failure::{Done, Failure};
use crate::files::{Draft, Readers};
use crate::output::Output;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// A certificate is valid from this long ago, for hosts whose clocks are behind.
const CLOCK_SKEW: Duration = Duration::from_secs(60 * 60);
/// The name of the authority's files.
const AUTHORITY: &str = "ca";

/// Make a certificate authority, or a certificate from it, for mutual TLS
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl cert authority
  p3ctl cert daemon p3d --host p3d.example.net
  p3ctl cert device edge1 --host 192.0.2.7
  p3ctl cert operator alice")]
pub struct Args {
    /// What it is for
    role: Role,
    /// Its common name, and the name of its two files; an authority's are ca.pem and ca.key
    #[arg(value_parser = name, required_if_eq_any = ["daemon", "device", "operator", "reader"].map(|role| ("role", role)))]
    name: Option<String>,
    /// Each name or IP address that the daemon or device is called by
    #[arg(long, value_name = "HOST,...", value_delimiter = ',', value_parser = host, required_if_eq_any = [("role", "daemon"), ("role", "device")])]
    host: Vec<String>,
    /// Where the authority's files are, and the new ones go
    #[arg(long, value_name = "DIR", default_value = "tls")]
    dir: PathBuf,
    /// How long it is valid [default: 365, or 3650 for an authority]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=36_500))]
    days: Option<u32>,
    /// Replace the certificate and key of that name; an authority is never replaced
    #[arg(long)]
    renew: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Role {
    /// Signs the others
    Authority,
    /// A p3d, which serves callers and drives devices
    Daemon,
    /// A p3dev, which only serves
    Device,
    /// A caller who may do anything
    Operator,
    /// A caller who may only look
    Reader,
}

impl Role {
    /// The subject's organisational unit, and what the key may be used for.
    fn rights(self) -> (&'static str, Vec<ExtendedKeyUsagePurpose>) {
        match self {
            Self::Authority => ("authority", vec![]),
            Self::Daemon => ("operator", vec![ServerAuth, ClientAuth]),
            Self::Device => ("device", vec![ServerAuth]),
            Self::Operator => ("operator", vec![ClientAuth]),
            Self::Reader => ("reader", vec![ClientAuth]),
        }
    }
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-@".contains(c);
    if !(1..=64).contains(&text.len()) || !text.chars().all(is_plain) || text.starts_with('.') {
        return Err("a name is 1 to 64 letters, digits and ._-@");
    }
    if text == AUTHORITY {
        Err("that is the name of the authority's files")
    } else {
        Ok(text.into())
    }
}

fn host(text: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-*".contains(c);
    let is_name = (1..=253).contains(&text.len()) && text.chars().all(is_plain);
    let is_host = is_name || text.parse::<std::net::IpAddr>().is_ok();
    is_host.then(|| text.to_owned()).ok_or("write a host's name or IP address, with no port")
}

fn failed(error: rcgen::Error) -> Failure {
    Failure::Message(format!("cannot make the certificate: {error}"))
}

impl Args {
    /// The paths of the certificate and the key called `name`.
    fn files(&self, name: &str) -> [PathBuf; 2] {
        ["pem", "key"].map(|ending| self.dir.join(format!("{name}.{ending}")))
    }

    fn contents(&self, until: SystemTime) -> Result<CertificateParams, Failure> {
        let date = |time: SystemTime| {
            let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(since_1970.as_secs())
        };
        let mut params = CertificateParams::new(self.host.clone()).map_err(failed)?;
        (params.not_before, params.not_after) = (date(SystemTime::now() - CLOCK_SKEW), date(until));
        let (unit, purposes) = self.role.rights();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
        params.distinguished_name.push(DnType::CommonName, self.name.as_deref().unwrap_or("p3d"));
        (params.extended_key_usages, params.use_authority_key_identifier_extension) =
            (purposes, true);
        (params.is_ca, params.key_usages) = match self.role {
            Role::Authority => {
                (IsCa::Ca(BasicConstraints::Constrained(0)), vec![KeyUsagePurpose::KeyCertSign])
            }
            _ => (IsCa::ExplicitNoCa, vec![KeyUsagePurpose::DigitalSignature]),
        };
        Ok(params)
    }

    fn authority(&self) -> Result<Issuer<'static, KeyPair>, Failure> {
        let read = |path: &Path| match fs::read(path) {
            Ok(bytes) => Ok(p3_text::decode(&bytes).0),
            Err(why) => Err(Failure::file(path, format!("{why}; `p3ctl cert authority` makes it"))),
        };
        let [certificate, key] = self.files(AUTHORITY);
        let pem = read(&certificate)?;
        let unusable = |_| Failure::file(&key, "it holds no unencrypted PKCS #8 key");
        let signing = KeyPair::from_pem(&read(&key)?).map_err(unusable)?;
        Issuer::from_ca_cert_pem(&pem, signing).map_err(|why| Failure::file(certificate, why))
    }
}

pub fn run(arguments: &Args, out: &mut Output) -> Done {
    let is_authority = arguments.role == Role::Authority;
    let name = arguments.name.as_deref().filter(|_| !is_authority).unwrap_or(AUTHORITY);
    let files = arguments.files(name);
    if let Some(taken) = files.iter().find(|file| file.symlink_metadata().is_ok()) {
        if is_authority {
            return Err(Failure::file(taken, "there is an authority already; use another --dir"));
        } else if !arguments.renew {
            return Err(Failure::file(taken, "it is there already; --renew replaces it"));
        }
    }
    let days = arguments.days.unwrap_or(if is_authority { 3650 } else { 365 });
    let until = SystemTime::now() + DAY * days;
    let (contents, key) = (arguments.contents(until)?, KeyPair::generate().map_err(failed)?);
    let signed = match is_authority {
        true => contents.self_signed(&key),
        false => contents.signed_by(&key, &arguments.authority()?),
    };
    let pem = signed.map_err(failed)?.pem();

    fs::create_dir_all(&arguments.dir).map_err(|error| Failure::file(&arguments.dir, error))?;
    let mut drafts =
        [Draft::new(&files[0], Readers::Usual)?, Draft::new(&files[1], Readers::Owner)?];
    drafts[0].write(pem.as_bytes())?;
    drafts[1].write(key.serialize_pem().as_bytes())?;
    drafts.into_iter().try_for_each(Draft::finish)?;

    let [cert, key] = files.map(|path| path.display().to_string());
    let ca = arguments.files(AUTHORITY)[0].display().to_string();
    let until = humantime::format_rfc3339_seconds(until).to_string();
    if out.is_json {
        out.json(&json!({ "cert": cert, "key": key, "ca": ca, "until": until }))
    } else if is_authority {
        out.line(format!(
            "{ca} is valid until {until:.10}. Every host needs it, and none needs {key}."
        ))
    } else {
        out.line(format!("{cert} is valid until {until:.10}. Use it with:"))?;
        out.line(format!("  --tls-cert {cert} --tls-key {key} --tls-ca {ca}"))
    }
}
