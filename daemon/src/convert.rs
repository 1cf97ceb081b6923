//! The daemon's types as the API's messages and status codes.

use std::time::Duration;

use p3_compiler::{Build, Diagnostic, LayerOutcome};
use p3_deploy::{DeployError, DeviceView, Health};
use p3_etcd::EtcdError;
use p3_proto::{duration_to, v1};
use p3_store::StoreError;
use p3_store::records::{
    self, Kind, Move, MoveState, Rollout, ShadowDifference, ShadowReport, State,
};
use tonic::{Code, Status};

pub fn diagnostic(diagnostic: &Diagnostic) -> v1::Diagnostic {
    let place = diagnostic.place.clone();
    v1::Diagnostic {
        severity: if diagnostic.is_error() { v1::Severity::Error } else { v1::Severity::Warning }
            .into(),
        code: diagnostic.code.clone(),
        message: diagnostic.message.clone(),
        file: place.file,
        line: place.line,
        column: place.column,
        help: diagnostic.help.clone().unwrap_or_default(),
        text_before: place.excerpt.before,
        text: place.excerpt.marked,
        text_after: place.excerpt.after,
    }
}

pub fn build(spec: &str, build: &Build, took: Duration) -> v1::BuildReport {
    let layers = build.layers().iter().map(|layer| v1::LayerReport {
        name: layer.name.clone(),
        compiled: layer.result == LayerOutcome::Compiled,
        reason: layer.reason.clone(),
    });
    v1::BuildReport {
        spec: spec.to_owned(),
        ok: build.release().is_some(),
        release: build.release().map(|release| release.id().to_string()).unwrap_or_default(),
        layers: layers.collect(),
        diagnostics: build.diagnostics().iter().map(diagnostic).collect(),
        took: Some(duration_to(took)),
        ..Default::default()
    }
}

pub fn release(record: &records::Release) -> v1::Release {
    v1::Release {
        spec: record.version.spec.clone(),
        id: record.version.release.to_string(),
        built: Some(record.built.into()),
    }
}

pub fn device(view: &DeviceView) -> v1::Device {
    let state = match view.health {
        Health::Idle => v1::DeviceState::Idle,
        Health::Live => v1::DeviceState::Live,
        Health::Updating => v1::DeviceState::Updating,
        Health::Unreachable => v1::DeviceState::Unreachable,
        Health::Drifted => v1::DeviceState::Drifted,
        Health::Refused => v1::DeviceState::Refused,
        Health::Degraded => v1::DeviceState::Degraded,
        _ => v1::DeviceState::Unspecified,
    };
    let (record, target) = (&view.record, view.record.target.as_ref());
    let (spec, release) = view
        .running
        .as_ref()
        .map(|(spec, release)| (spec.clone(), release.to_string()))
        .unwrap_or_default();
    v1::Device {
        name: view.name.clone(),
        address: record.address.clone(),
        labels: record.labels.clone(),
        state: state.into(),
        detail: view.detail.clone(),
        spec,
        release,
        wanted_release: target.map(|target| target.version.release.to_string()).unwrap_or_default(),
        generation: target.map_or(0, |target| target.generation.0),
        follows: record.follows.clone().unwrap_or_default(),
        pinned: record.pinned,
        geometry: view.geometry.clone().unwrap_or_default(),
        identity: record.identity.clone().unwrap_or_default(),
    }
}

pub fn movement(movement: &Move) -> v1::Move {
    let state = match movement.state {
        MoveState::Pending => v1::MoveState::Pending,
        MoveState::Staged => v1::MoveState::Staged,
        MoveState::Active => v1::MoveState::Active,
        MoveState::Failed => v1::MoveState::Failed,
        MoveState::Superseded => v1::MoveState::Superseded,
        MoveState::Skipped => v1::MoveState::Skipped,
        _ => v1::MoveState::Unspecified,
    };
    v1::Move {
        device: movement.device.clone(),
        from_release: movement.from.map(|id| id.to_string()).unwrap_or_default(),
        spec: movement.to.spec.clone(),
        release: movement.to.release.to_string(),
        state: state.into(),
        detail: movement.detail.clone(),
        canary: movement.canary,
    }
}

pub fn rollout(rollout: &Rollout) -> v1::Rollout {
    let kind = match rollout.kind {
        Kind::Push => v1::RolloutKind::Push,
        Kind::Rollback => v1::RolloutKind::Rollback,
        Kind::Follow => v1::RolloutKind::Follow,
        Kind::Revert => v1::RolloutKind::Revert,
        Kind::Repair => v1::RolloutKind::Repair,
        Kind::Adopt => v1::RolloutKind::Adopt,
        _ => v1::RolloutKind::Unspecified,
    };
    let state = match rollout.state {
        State::Planned => v1::RolloutState::Planned,
        State::Canary => v1::RolloutState::Canary,
        State::Committing => v1::RolloutState::Committing,
        State::Unconfirmed => v1::RolloutState::Unconfirmed,
        State::Succeeded => v1::RolloutState::Succeeded,
        State::Failed => v1::RolloutState::Failed,
        State::Reverted => v1::RolloutState::Reverted,
        State::Incomplete => v1::RolloutState::Incomplete,
        _ => v1::RolloutState::Unspecified,
    };
    v1::Rollout {
        generation: rollout.generation.0,
        kind: kind.into(),
        state: state.into(),
        actor: rollout.actor.clone(),
        request_id: rollout.request.as_ref().map(|request| request.id.clone()).unwrap_or_default(),
        started: Some(rollout.started.into()),
        finished: rollout.finished.map(Into::into),
        moves: rollout.moves.iter().map(movement).collect(),
        detail: rollout.detail.clone(),
        spread: rollout.spread.map(duration_to),
        confirm_by: rollout.confirm_by.map(Into::into),
        warnings: rollout.warnings.clone(),
        shadow: rollout.shadow.clone().map(shadow_report),
    }
}

fn shadow_report(report: ShadowReport) -> v1::ShadowReport {
    let ShadowReport { packets, sampled, harmed, differences } = report;
    let difference = |ShadowDifference { kind, message, packets, harmful }| v1::ShadowDifference {
        kind,
        message,
        packets,
        harmful,
    };
    let differences = differences.into_iter().map(difference).collect();
    v1::ShadowReport { packets, sampled, harmed, differences }
}

/// A rollout that did what was asked, or the error that says how it did not.
pub fn outcome(done: &Rollout) -> Result<v1::Rollout, Status> {
    let (reply, detail) = (rollout(done), &done.detail);
    let to_go = done.moves.iter().filter(|movement| movement.state != MoveState::Active).count();
    let (code, how) = match done.state {
        State::Failed => (Code::Aborted, format!("failed, and no device was changed: {detail}")),
        State::Reverted => (Code::Aborted, format!("was undone: {detail}")),
        State::Incomplete => {
            (Code::Aborted, format!("stands, but did not reach every device: {detail}"))
        }
        State::Committing | State::Canary => (
            Code::DeadlineExceeded,
            format!(
                "is decided but not finished, with {to_go} devices to go; the daemon keeps at it"
            ),
        ),
        _ => return Ok(reply),
    };
    let v1::Rollout { generation, request_id, state, .. } = reply;
    let outcome =
        v1::Outcome { generation, request_id, state, devices_to_go: to_go as u32, in_doubt: false };
    Err(outcome.into_error(code, format!("rollout {generation} {how}")))
}

pub fn store_error(error: StoreError) -> Status {
    let code = match error {
        StoreError::Full | StoreError::Etcd(EtcdError::Full) => Code::ResourceExhausted,
        StoreError::Etcd(EtcdError::Unreachable(_) | EtcdError::Deposed) => Code::Unavailable,
        StoreError::Conflict(_) => Code::Aborted,
        StoreError::NoRelease(_) => Code::NotFound,
        StoreError::Damaged(_) => Code::DataLoss,
        StoreError::InDoubt(_) => Code::Unknown,
        StoreError::Shut => Code::Unavailable,
        _ => Code::Internal,
    };
    Status::new(code, error.to_string())
}

pub fn deploy_error(error: DeployError) -> Status {
    let code = match error {
        DeployError::Store(error) => return store_error(error),
        DeployError::InDoubt { generation, ref request, .. } => {
            let (generation, request_id) = (generation.0, request.clone().unwrap_or_default());
            let outcome =
                v1::Outcome { generation, request_id, in_doubt: true, ..Default::default() };
            return outcome.into_error(Code::Unknown, error.to_string());
        }
        DeployError::Invalid(_) => Code::InvalidArgument,
        DeployError::NotFound(_) => Code::NotFound,
        DeployError::Exists(_) => Code::AlreadyExists,
        DeployError::Precondition(_) => Code::FailedPrecondition,
        DeployError::Limit(_) => Code::ResourceExhausted,
        DeployError::Unreachable(_) | DeployError::Stopping => Code::Unavailable,
        _ => Code::Internal,
    };
    Status::new(code, error.to_string())
}
