//! Builds and releases.

use std::sync::Arc;

use p3_compiler::MemorySources;
use p3_proto::v1;
use p3_store::Publication;
use p3_store::records::{self, Version};
use tonic::Status;

use super::bounded::turn;
use super::{MOST_BUILDS, Service};
use crate::Daemon;
use crate::builder::{BuildError, Trust};
use crate::convert::{self, deploy_error, store_error};
use crate::spec::Built;
use crate::term::Term;

/// Files in one call to build.
const MOST_FILES: usize = 1024;

/// A release id, or the start of one, as the ledger spells it.
pub(super) fn id_prefix(text: &str) -> Result<String, Status> {
    let fits =
        (4..=64).contains(&text.len()) && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    let refusal = || {
        Status::invalid_argument(format!(
            "{:?} is not a release: give 4 to 64 hex digits of its id",
            format!("{text:.80}")
        ))
    };
    fits.then(|| text.to_ascii_lowercase()).ok_or_else(refusal)
}

pub(super) fn check_files(files: &[v1::SourceFile]) -> Result<(), Status> {
    let fit =
        files.len() <= MOST_FILES && files.iter().all(|file| (1..=4096).contains(&file.path.len()));
    fit.then_some(()).ok_or_else(|| {
        Status::invalid_argument(format!(
            "send at most {MOST_FILES} files, each with a path of 1 to 4096 bytes"
        ))
    })
}

pub(super) fn in_memory(files: impl IntoIterator<Item = v1::SourceFile>) -> MemorySources {
    let mut sources = MemorySources::default();
    files.into_iter().for_each(|file| sources.insert(&file.path, file.content));
    sources
}

pub(super) fn refusal(error: BuildError) -> Status {
    match error {
        BuildError::Store(error) => store_error(error),
        BuildError::Unknown { .. } => Status::not_found(error.to_string()),
        BuildError::Stale(_) => Status::failed_precondition(error.to_string()),
        BuildError::BeingWritten(_) | BuildError::Stopping => {
            Status::unavailable(error.to_string())
        }
    }
}

/// Stores a sent spec's release, and gives it to followers unless its cases fail.
async fn store_sent(
    (daemon, term): (Arc<Daemon>, Arc<Term>),
    spec: String,
    built: Built,
) -> Result<v1::BuildReport, Status> {
    daemon.events.built(&built.report);
    if let Some(release) = &built.release {
        let publication =
            if built.fails_cases() { Publication::Withheld } else { Publication::Sent };
        let stored = term.ledger.add_release(&spec, release, &built.sources, publication);
        stored.await.map_err(store_error)?;
        if !built.fails_cases() {
            term.fleet.publish(Version { spec, release: release.id() });
        }
    }
    Ok(built.report)
}

impl Service {
    pub(super) async fn until_followed(
        &self,
        request: v1::WaitForFollowersRequest,
    ) -> Result<v1::WaitForFollowersResponse, Status> {
        let version = self.find(Some(&request.spec), &request.release)?.swap_remove(0).version;
        let followers = self.term.fleet.until_followed(&version).await.map_err(deploy_error)?;
        Ok(v1::WaitForFollowersResponse { followers: followers as u32 })
    }

    pub(super) async fn build_spec(
        &self,
        request: v1::BuildRequest,
    ) -> Result<v1::BuildReport, Status> {
        let full = |_| {
            Status::resource_exhausted(format!(
                "{MOST_BUILDS} builds are queued already, which is the limit"
            ))
        };
        let _queued = self.shared.builds.clone().try_acquire_owned().map_err(full)?;
        let v1::BuildRequest { spec, sources: files } = request;
        let Some(root) = files.first().map(|file| file.path.clone()) else {
            return self.shared.builder.build(spec, Trust::IfNotStale).await.map_err(refusal);
        };
        let plain =
            spec.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/".contains(&byte));
        if !plain || !(1..=255).contains(&spec.len()) {
            return Err(Status::invalid_argument(
                "a sent spec's name is 1 to 255 letters, digits and ._-/",
            ));
        }
        check_files(&files)?;
        if self.shared.builder.board.has(&spec) {
            return Err(Status::already_exists(format!(
                "{spec} is a watched spec; send this one under another name"
            )));
        }
        let (daemon, names) = (self.shared.daemon.clone(), (spec.clone(), root.clone()));
        let build = move || {
            let (spec, root) = names;
            Built::new(&spec, &root, &mut daemon.compiler(), &in_memory(files), &daemon.cache)
        };
        let allowance = (self.shared.daemon.build_budget, turn(&self.shared.sent_builds).await?);
        let built = self.bounded(allowance, build).await?;
        let built = built.unwrap_or_else(|why| Built::stopped(&spec, &root, &why));
        // What is in the ledger must reach followers, even if the caller hangs up just now.
        let stored =
            tokio::spawn(store_sent((self.shared.daemon.clone(), self.term.clone()), spec, built))
                .await;
        stored.map_err(|error| Status::internal(error.to_string()))?
    }

    pub(super) fn releases(
        &self,
        request: &v1::ListReleasesRequest,
    ) -> Result<v1::ListReleasesResponse, Status> {
        let releases = self
            .term
            .ledger
            .releases(Some(request.spec.as_str()).filter(|spec| !spec.is_empty()))
            .map_err(store_error)?;
        Ok(v1::ListReleasesResponse { releases: releases.iter().map(convert::release).collect() })
    }

    /// The one release whose id starts with `prefix`, under `spec` or under each spec that has it.
    pub(super) fn find(
        &self,
        spec: Option<&str>,
        prefix: &str,
    ) -> Result<Vec<records::Release>, Status> {
        let prefix = id_prefix(prefix)?;
        let mut found = self.term.ledger.releases(spec).map_err(store_error)?;
        found.retain(|record| record.version.release.to_string().starts_with(&prefix));
        let of = spec.map(|spec| format!(" of {:?}", format!("{spec:.200}"))).unwrap_or_default();
        match found.as_slice() {
            [] => Err(Status::not_found(format!("no stored release{of} starts with {prefix}"))),
            [first, rest @ ..]
                if rest.iter().any(|other| other.version.release != first.version.release) =>
            {
                Err(Status::invalid_argument(format!(
                    "several releases{of} start with {prefix}; give more digits"
                )))
            }
            _ => Ok(found),
        }
    }

    /// A spec's last good release.
    pub(super) fn head(&self, spec: &str) -> Result<Version, Status> {
        let shown = format!("{spec:.200}");
        match self.term.ledger.head(spec).map_err(store_error)? {
            Some(head) => Ok(head.version),
            None if self.shared.builder.board.has(spec) => {
                Err(Status::failed_precondition(format!("{shown:?} has no good release yet")))
            }
            None => Err(Status::not_found(format!("there is no spec named {shown:?}"))),
        }
    }

    pub(super) fn release(
        &self,
        request: &v1::GetReleaseRequest,
    ) -> Result<v1::GetReleaseResponse, Status> {
        let id = if request.release.is_empty() {
            self.head(&request.spec)?.release.to_string()
        } else {
            request.release.clone()
        };
        let spec = Some(request.spec.as_str()).filter(|spec| !spec.is_empty());
        let (record, ledger) = (self.find(spec, &id)?.swap_remove(0), &self.term.ledger);
        let sources = ledger.sources(&record).map_err(store_error)?.into_iter();
        Ok(v1::GetReleaseResponse {
            release: Some(convert::release(&record)),
            image: ledger.release(record.version.release).map_err(store_error)?.to_image(),
            sources: sources
                .map(|(path, bytes)| v1::SourceFile { path, content: bytes.to_vec() })
                .collect(),
        })
    }
}
