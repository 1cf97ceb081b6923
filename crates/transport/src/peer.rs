//! Who is calling, and what they may do.

use std::time::{Duration, SystemTime};

use tonic::{Extensions, Request, Status};

/// What a caller may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// Look, and change nothing.
    ReadOnly,
    /// Anything.
    Operator,
}

/// The other end of a connection.
#[derive(Clone, Debug)]
pub struct Peer {
    name: String,
    role: Role,
    /// A connection can outlast the certificate that opened it.
    expires: Option<SystemTime>,
}

impl Peer {
    /// Someone whom the socket's own reach admits: its file's owner, or a local process.
    pub(crate) fn trusted(name: String) -> Self {
        Self { name, role: Role::Operator, expires: None }
    }

    /// The holder of a certificate that has been verified.
    pub(crate) fn certified(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let subject = certificate.subject();
        let operates =
            subject.iter_organizational_unit().any(|unit| unit.as_str() == Ok("operator"));
        let common_name = subject.iter_common_name().find_map(|name| name.as_str().ok());
        let not_after = u64::try_from(certificate.validity().not_after.timestamp()).ok()?;
        Some(Self {
            name: common_name
                .map_or_else(|| subject.to_string(), str::to_owned)
                .escape_debug()
                .take(128)
                .collect(),
            role: if operates { Role::Operator } else { Role::ReadOnly },
            expires: Some(SystemTime::UNIX_EPOCH + Duration::from_secs(not_after + 1)),
        })
    }

    /// A caller whom another daemon has admitted, and whose call it passes on.
    pub fn vouched_for(name: String, role: Role) -> Self {
        Self { name, role, expires: None }
    }

    /// Who they are.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What they may do.
    pub fn role(&self) -> Role {
        self.role
    }

    /// The caller of the request with these extensions, unless their certificate has expired.
    pub fn of(extensions: &Extensions) -> Result<&Self, Status> {
        let peer: &Self =
            extensions.get().ok_or_else(|| Status::unauthenticated("the caller is unknown"))?;
        if peer.expires.is_some_and(|expires| expires <= SystemTime::now()) {
            return Err(Status::unauthenticated(format!(
                "the certificate of {} has expired",
                peer.name
            )));
        }
        Ok(peer)
    }

    /// The name of `request`'s caller, if the caller has `role` or more.
    pub fn admit<T>(request: &Request<T>, role: Role) -> Result<String, Status> {
        let peer = Self::of(request.extensions())?;
        if peer.role < role {
            return Err(Status::permission_denied(format!(
                "{} is read-only: this call needs a certificate with OU=operator",
                peer.name
            )));
        }
        Ok(peer.name.clone())
    }
}
