//! Push, rollback, follow, confirm, abort and the history.

use std::collections::BTreeMap;

use p3_deploy::{Canary, Intent, Request, Selection, Shadow};
use p3_proto::{duration_from, v1};
use p3_store::records::{Generation, RequestId, Rollout, State, Version};
use p3_tables::Digest;
use prost::Message;
use tonic::{Code, Status};

use super::Service;
use super::builds::id_prefix;
use crate::convert::{self, deploy_error, store_error};
use crate::spec::first_error;

/// What the three calls that begin a rollout have in common.
struct Call {
    devices: v1::Selection,
    options: v1::RolloutOptions,
    actor: String,
    fingerprint: Digest,
}

impl Call {
    fn new(
        method: &str,
        whole: &impl Message,
        devices: &Option<v1::Selection>,
        options: &Option<v1::RolloutOptions>,
        actor: String,
    ) -> Self {
        let fingerprint = Digest::of(&[method.as_bytes(), &whole.encode_to_vec()].concat());
        Self {
            devices: devices.clone().unwrap_or_default(),
            options: options.clone().unwrap_or_default(),
            actor,
            fingerprint,
        }
    }
}

fn canary(asked: v1::Canary) -> Canary {
    let mut canary = Canary::of(asked.devices as usize);
    canary.watch = asked.watch.map_or(canary.watch, duration_from);
    (canary.tolerance, canary.min_packets) =
        (asked.tolerance.unwrap_or(canary.tolerance), asked.min_packets);
    canary
}

fn shadow(asked: v1::Shadow) -> Shadow {
    let mut shadow = Shadow::lasting(asked.time.map(duration_from).unwrap_or_default());
    shadow.tolerance = asked.tolerance.unwrap_or(shadow.tolerance);
    shadow
}

/// A rollout's number, where 0 stands for none.
fn generation(number: u64) -> Option<Generation> {
    (number > 0).then_some(Generation(number))
}

/// The reply to a call that stopped a rollout. One that failed for that reason is what was asked.
fn stopped(done: &Rollout) -> Result<v1::Rollout, Status> {
    if done.state == State::Failed { Ok(convert::rollout(done)) } else { convert::outcome(done) }
}

impl Service {
    /// `intent` is worked out only for a call that is no repeat: the spec may have changed since.
    async fn roll_out(
        &self,
        call: Call,
        intent: impl Future<Output = Result<Intent, Status>>,
    ) -> Result<v1::Rollout, Status> {
        let (fleet, options) = (&self.term.fleet, call.options);
        let id = (!options.request_id.is_empty() && !options.dry_run)
            .then_some(RequestId { id: options.request_id, fingerprint: call.fingerprint });
        if let Some(id) = &id
            && let Some(first) = fleet.replay(id).await.map_err(deploy_error)?
        {
            return convert::outcome(&first);
        }
        let mut devices = Selection::of(call.devices.names);
        devices.selector = super::devices::selector(&call.devices.selector)?;
        let mut request = Request::new(intent.await?, devices, call.actor);
        request.if_running =
            (!options.if_running.is_empty()).then(|| id_prefix(&options.if_running)).transpose()?;
        (request.id, request.canary, request.confirm_within) =
            (id, options.canary.map(canary), options.confirm_within.map(duration_from));
        (request.dry_run, request.skip_unreachable) = (options.dry_run, options.skip_unreachable);
        request.shadow = options.shadow.map(shadow);
        if options.require_same {
            request.only_moves = Some(self.harmless_moves(&request).await?);
        }
        let mut done = fleet.roll_out(request).await.map_err(deploy_error)?;
        if done.state == State::Planned {
            // A dry run with a shadow needed a number to stage under, but the history has none.
            done.generation = Generation::default();
        }
        convert::outcome(&done)
    }

    /// A watched spec as it is saved now, or a sent one as it was last sent.
    async fn current(&self, spec: &str) -> Result<Version, Status> {
        let report = match self
            .build_spec(v1::BuildRequest { spec: spec.to_owned(), sources: Vec::new() })
            .await
        {
            Err(missing) if missing.code() == Code::NotFound => {
                let sent =
                    self.term.ledger.head(spec).map_err(store_error)?.filter(|head| !head.watched);
                return sent.map(|head| head.version).ok_or(missing);
            }
            built => built?,
        };
        if !report.case_errors.is_empty() {
            return Err(Status::failed_precondition(format!(
                "the cases of {spec} fail ({}); to use it all the same, push {spec}@{:.12}",
                first_error(&report.case_errors),
                report.release
            )));
        }
        report.release.parse().map(|release| Version { spec: report.spec, release }).map_err(|_| {
            let first = first_error(&report.diagnostics);
            let last_good = self
                .head(spec)
                .map(|head| format!("; its last good release is {head}"))
                .unwrap_or_default();
            Status::failed_precondition(format!("{spec} does not build ({first}){last_good}"))
        })
    }

    pub(super) async fn push_release(
        &self,
        (request, actor): (v1::PushRequest, String),
    ) -> Result<v1::Rollout, Status> {
        let intent = async {
            Ok(Intent::Push(match request.release.as_str() {
                "" => self.current(&request.spec).await?,
                prefix => self.find(Some(&request.spec), prefix)?.swap_remove(0).version,
            }))
        };
        self.roll_out(
            Call::new("push", &request, &request.devices, &request.options, actor),
            intent,
        )
        .await
    }

    pub(super) async fn roll_back(
        &self,
        (request, actor): (v1::RollbackRequest, String),
    ) -> Result<v1::Rollout, Status> {
        let intent = async {
            Ok(match request.release.as_str() {
                "" => Intent::Rollback,
                prefix => Intent::RollbackTo(
                    self.find(None, prefix)?.into_iter().map(|record| record.version).collect(),
                ),
            })
        };
        self.roll_out(
            Call::new("rollback", &request, &request.devices, &request.options, actor),
            intent,
        )
        .await
    }

    pub(super) async fn follow_spec(
        &self,
        (request, actor): (v1::FollowRequest, String),
    ) -> Result<v1::Rollout, Status> {
        let intent = async {
            // A spec saved a moment ago may have no published release yet.
            let current = self.current(&request.spec).await;
            self.head(&request.spec).or(current).map(Intent::Follow)
        };
        self.roll_out(
            Call::new("follow", &request, &request.devices, &request.options, actor),
            intent,
        )
        .await
    }

    pub(super) async fn give_verdict(
        &self,
        (request, actor): (v1::ConfirmRequest, String),
    ) -> Result<v1::Rollout, Status> {
        let (fleet, generation) = (&self.term.fleet, generation(request.generation));
        if request.reject {
            stopped(&fleet.reject(generation, actor).await.map_err(deploy_error)?)
        } else {
            convert::outcome(&fleet.confirm(generation, actor).await.map_err(deploy_error)?)
        }
    }

    pub(super) async fn abort_rollout(
        &self,
        (request, actor): (v1::AbortRolloutRequest, String),
    ) -> Result<v1::Rollout, Status> {
        let aborted = self.term.fleet.abort(generation(request.generation), actor).await;
        stopped(&aborted.map_err(deploy_error)?)
    }

    pub(super) fn history(
        &self,
        request: &v1::ListRolloutsRequest,
    ) -> Result<v1::ListRolloutsResponse, Status> {
        let limit = if request.limit == 0 { 100 } else { request.limit.min(1000) as usize };
        let (before, id) = (generation(request.before), request.request_id.as_str());
        let is_wanted = |rollout: &Rollout| {
            let is_named = match id {
                "" => before.is_none_or(|before| rollout.generation < before),
                id => rollout.request.as_ref().is_some_and(|request| request.id == id),
            };
            is_named && (request.device.is_empty() || rollout.place_of(&request.device).is_some())
        };
        // The ledger lacks a rollout that is not yet decided, and the progress of one that is. Those
        // are read first, so that one which ends meanwhile is not missed.
        let (running, ledger) = (self.term.fleet.unfinished(), &self.term.ledger);
        let stored = match id {
            "" => ledger.rollouts(before, limit, is_wanted),
            id => ledger.requested(id).map(Vec::from_iter),
        };
        let (ended, open): (Vec<_>, Vec<_>) =
            stored.map_err(store_error)?.into_iter().partition(|rollout| rollout.state.is_final());
        let freshest_last = open.into_iter().chain(running).chain(ended).filter(is_wanted);
        let all: BTreeMap<_, _> = freshest_last.map(|found| (found.generation, found)).collect();
        let rollouts = all.values().rev().take(limit).map(convert::rollout).collect();
        Ok(v1::ListRolloutsResponse { rollouts })
    }
}
