//! Comparing releases: for a caller, and for a rollout that must change nothing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use p3_budget::{Budget, Mebibytes, Stopped};
use p3_compiler::SourceFile;
use p3_deploy::Request;
use p3_proto::v1::diff_operand::Source;
use p3_proto::{duration_from, v1};
use p3_tables::{Release, ReleaseId};
use p3_verify::{Diff, DiffError, DiffOptions, Verdict};
use tonic::Status;

use super::Service;
use super::bounded::turn;
use super::builds::{check_files, in_memory};
use crate::convert::{deploy_error, store_error};
use crate::spec::Built;

/// Calls to compare that may run at once. Rollouts have as many of their own, and wait for a turn.
pub(super) const MOST_DIFFS: usize = 4;
const LONGEST: Duration = Duration::from_secs(60);
/// What a comparison gets beyond its time limit, to compile the specs that it was sent.
const COMPILING: Duration = Duration::from_secs(20);
const MEMORY: Mebibytes = Mebibytes(512);

fn refusal(error: DiffError) -> Status {
    match error {
        DiffError::Unconfirmed(_) => Status::internal(format!("{:.2000}", error.to_string())),
        _ => Status::invalid_argument(format!("{:.2000}", error.to_string())),
    }
}

/// A comparison that is stopped from outside has nothing to show.
fn stopped(why: Stopped) -> Status {
    match why {
        Stopped::OutOfTime(_) | Stopped::OutOfMemory(_) => Status::resource_exhausted(format!(
            "the comparison {why}; `p3ctl diff` has no such limit"
        )),
        Stopped::Cancelled | Stopped::Failed(_) => {
            Status::internal(format!("the comparison {why}"))
        }
    }
}

impl Service {
    pub(super) async fn compare(
        &self,
        request: v1::DiffRequest,
    ) -> Result<v1::DiffResponse, Status> {
        let full = |_| {
            Status::resource_exhausted(format!(
                "{MOST_DIFFS} comparisons are running already, which is the limit"
            ))
        };
        let permit = self.shared.diffs.clone().try_acquire_owned().map_err(full)?;
        let mut options = DiffOptions::default();
        options.time_limit = request.time_limit.map_or(options.time_limit, duration_from);
        if options.time_limit > LONGEST || request.only.len() + request.assume.len() > 1000 {
            return Err(Status::invalid_argument(
                "a comparison takes at most 60 s, and 1000 parts and conditions",
            ));
        }
        (options.only, options.assume) = (request.only, request.assume);
        options.start = Some(request.start).filter(|start| !start.is_empty());
        let [old, new] = [("old", request.old), ("new", request.new)].map(|(side, operand)| {
            match operand.and_then(|operand| operand.source) {
                Some(Source::Stored(stored)) => {
                    self.release(&stored).map(|found| (side, found.image, found.sources))
                }
                Some(Source::Image(image)) => Ok((side, image, Vec::new())),
                Some(Source::Spec(spec)) => {
                    check_files(&spec.files).map(|()| (side, Vec::new(), spec.files))
                }
                None => Err(Status::invalid_argument(format!("`{side}` names no release"))),
            }
        });
        let (old, new, daemon) = (old?, new?, self.shared.daemon.clone());
        let budget = self.diff_budget(&options);
        let compare = move || {
            let load = |(side, image, files): &(&str, Vec<u8>, Vec<v1::SourceFile>)| {
                let bad = |why: String| {
                    Status::invalid_argument(format!("the {side} is no release: {why:.500}"))
                };
                let Some(root) = files.first().filter(|_| image.is_empty()) else {
                    return Release::from_image(image)
                        .map(Arc::new)
                        .map_err(|why| bad(why.to_string()));
                };
                let sources = in_memory(files.iter().cloned());
                let built =
                    Built::new(side, &root.path, &mut daemon.compiler(), &sources, &daemon.cache);
                built
                    .release
                    .ok_or_else(|| bad(crate::spec::first_error(&built.report.diagnostics)))
            };
            let releases = (load(&old)?, load(&new)?);
            options.old_source =
                old.2.into_iter().map(|file| SourceFile::new(file.path, file.content)).collect();
            p3_verify::diff(&releases.0, &releases.1, &options).map(response).map_err(refusal)
        };
        self.bounded((budget, permit), compare).await?.map_err(stopped)?
    }

    fn diff_budget(&self, options: &DiffOptions) -> Budget {
        let builds = self.shared.daemon.build_budget;
        let time = options.time_limit + builds.time.min(COMPILING);
        Budget { time, memory: builds.memory.min(MEMORY) }
    }

    /// The moves that `request` would make, once each is proved to change no packet's result.
    pub(super) async fn harmless_moves(
        &self,
        request: &Request,
    ) -> Result<BTreeSet<(ReleaseId, ReleaseId)>, Status> {
        let plan = self.term.fleet.preview(request).await.map_err(deploy_error)?;
        let mut proved = BTreeSet::new();
        for movement in &plan.moves {
            let refuse = |why: String| {
                Status::failed_precondition(format!(
                    "nothing was changed: {} {why:.1500}",
                    movement.device
                ))
            };
            let from = movement
                .from
                .ok_or_else(|| refuse("runs nothing that could be the same".to_owned()))?;
            if !proved.insert((from, movement.to.release)) {
                continue;
            }
            let [old, new] = [from, movement.to.release]
                .map(|id| self.term.ledger.release(id).map_err(store_error));
            let (old, new, options) = (old?, new?, DiffOptions::default());
            let allowance = (self.diff_budget(&options), turn(&self.shared.guards).await?);
            let found = self.bounded(allowance, move || p3_verify::diff(&old, &new, &options));
            match found.await?.map_err(stopped)?.map_err(refusal)? {
                Diff { verdict: Verdict::Same, .. } => {}
                Diff { verdict: Verdict::Undecided, unfinished, .. } => {
                    return Err(refuse(format!(
                        "may parse differently: {}",
                        unfinished.unwrap_or_default()
                    )));
                }
                Diff { differences, .. } => {
                    let more =
                        if differences.len() > 1 { " (a dry run shows the others)" } else { "" };
                    let first = differences.first().map_or("", |first| &first.message);
                    return Err(refuse(format!("would parse differently: {first}{more}")));
                }
            }
        }
        Ok(proved)
    }
}

fn response(found: Diff) -> v1::DiffResponse {
    let verdict = match found.verdict {
        Verdict::Same => v1::Verdict::Same,
        Verdict::Different => v1::Verdict::Different,
        Verdict::Undecided => v1::Verdict::Undecided,
    };
    let differences = found.differences.into_iter().map(|found| v1::Difference {
        kind: found.kind.name().to_owned(),
        message: found.message,
        packet: found.packet,
        link_type: found.link_type.map(u32::from),
        inputs: found
            .inputs
            .into_iter()
            .map(|(name, value)| v1::Register { name, value: value.to_string() })
            .collect(),
        old: Some(found.old.into()),
        new: Some(found.new.into()),
    });
    v1::DiffResponse {
        verdict: verdict.into(),
        differences: differences.collect(),
        unfinished: found.unfinished.unwrap_or_default(),
    }
}
