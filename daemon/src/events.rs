//! Tells listeners, the log and the metrics of what happens.

use std::time::{Instant, SystemTime};

use p3_deploy::{Event, Health};
use p3_proto::v1::{self, event::Kind};
use p3_store::records::{State, Version};
use tokio::sync::broadcast;
use tokio_stream::wrappers::BroadcastStream;
use tokio_stream::wrappers::errors::BroadcastStreamRecvError::Lagged;
use tokio_stream::{Stream, StreamExt};

use crate::convert;
use crate::metrics::Metrics;

/// Events that a listener may be behind before it loses the oldest.
const BACKLOG: usize = 4096;

pub struct Events {
    listeners: broadcast::Sender<std::sync::Arc<v1::Event>>,
    pub metrics: Metrics,
}

fn stamped(kind: Kind) -> v1::Event {
    v1::Event { time: Some(SystemTime::now().into()), kind: Some(kind) }
}

impl Events {
    pub fn new() -> Self {
        Self { listeners: broadcast::Sender::new(BACKLOG), metrics: Metrics::new() }
    }

    pub fn listeners(&self) -> usize {
        self.listeners.receiver_count()
    }

    /// The events from now on.
    pub fn listen(&self) -> impl Stream<Item = v1::Event> + use<> {
        let events = BroadcastStream::new(self.listeners.subscribe());
        events.map(|event| {
            event.map_or_else(
                |Lagged(count)| stamped(Kind::Missed(count)),
                std::sync::Arc::unwrap_or_clone,
            )
        })
    }

    fn send(&self, kind: impl FnOnce() -> Kind) {
        if self.listeners() > 0 {
            let _ = self.listeners.send(stamped(kind()).into());
        }
    }

    pub fn built(&self, report: &v1::BuildReport) {
        let (spec, layers) = (report.spec.as_str(), report.layers.len());
        let compiled: Vec<_> = report.layers.iter().filter(|layer| layer.compiled).collect();
        match report.diagnostics.iter().find(|found| found.severity() == v1::Severity::Error) {
            Some(first) => tracing::warn!(
                spec,
                error = format!("{}:{}: {}", first.file, first.line, first.message),
                "does not build"
            ),
            None => {
                let why = compiled.first().map(|layer| layer.reason.as_str());
                tracing::info!(spec, release = %format_args!("{:.12}", report.release), compiled = compiled.len(), layers, why, "built");
            }
        }
        self.metrics.built(report);
        self.send(|| Kind::Build(report.clone()));
    }

    /// `saved` is when the change behind it was seen.
    pub fn published(&self, version: &Version, saved: Option<Instant>) {
        self.metrics.published(version, saved);
    }

    pub fn spec_removed(&self, spec: &str) {
        tracing::info!(spec, "the spec is gone; devices keep what they run");
        self.metrics.forget(spec);
        self.send(|| Kind::SpecRemoved(spec.to_owned()));
    }

    pub fn fleet(&self, event: Event<'_>) {
        self.metrics.fleet(event);
        match event {
            Event::Rollout(rollout) => {
                let (generation, kind, state, devices) =
                    (rollout.generation.0, rollout.kind, rollout.state, rollout.moves.len());
                let (actor, detail) = (
                    rollout.actor.as_str(),
                    Some(rollout.detail.as_str()).filter(|detail| !detail.is_empty()),
                );
                match state {
                    State::Planned | State::Committing => {
                        tracing::debug!(generation, ?kind, ?state, devices, actor, "rollout")
                    }
                    State::Failed | State::Reverted | State::Incomplete => {
                        tracing::warn!(generation, ?kind, ?state, devices, actor, detail, "rollout")
                    }
                    _ => {
                        tracing::info!(generation, ?kind, ?state, devices, actor, detail, "rollout")
                    }
                }
                for warning in rollout.warnings.iter().filter(|_| state.is_final()) {
                    tracing::warn!(generation, warning, "rollout");
                }
                self.send(|| Kind::Rollout(convert::rollout(rollout)));
            }
            Event::Progress(rollout, movement) => self.send(|| {
                let request_id =
                    rollout.request.as_ref().map(|request| request.id.clone()).unwrap_or_default();
                Kind::Progress(v1::Progress {
                    generation: rollout.generation.0,
                    request_id,
                    r#move: Some(convert::movement(movement)),
                })
            }),
            Event::Device(view) => {
                if matches!(
                    view.health,
                    Health::Unreachable | Health::Drifted | Health::Refused | Health::Degraded
                ) {
                    tracing::warn!(device = view.name, state = ?view.health, detail = view.detail, "device");
                }
                self.send(|| Kind::Device(convert::device(view)));
            }
            Event::DeviceRemoved(name) => self.send(|| Kind::DeviceRemoved(name.to_owned())),
            _ => {}
        }
    }
}
