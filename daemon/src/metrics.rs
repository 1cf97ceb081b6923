//! Prometheus metrics. No label holds a user's text, so the number of series is fixed.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

use p3_deploy::{Event, Health};
use p3_proto::{duration_from, v1};
use p3_store::records::{Kind, MoveState, State, Version};
use p3_tables::ReleaseId;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use crate::Daemon;
use crate::cluster::Post;

type Labels = Vec<(&'static str, String)>;

fn label(key: &'static str, value: impl std::fmt::Debug) -> (&'static str, String) {
    (key, format!("{value:?}").to_lowercase())
}

pub struct Metrics {
    registry: Registry,
    builds: Family<Labels, Counter>,
    layers: Family<Labels, Counter>,
    build_time: Histogram,
    save_to_live: Histogram,
    rollouts: Family<Labels, Counter>,
    rollout_time: Histogram,
    spread: Histogram,
    drift: Counter,
    devices: Family<Labels, Gauge>,
    leader: Gauge,
    term: Gauge,
    cut_off: Gauge,
    /// Each spec's newest release, and when the save behind it was seen.
    saves: Mutex<HashMap<String, (ReleaseId, Instant)>>,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("p3d");
        let (r, seconds) = (&mut registry, || Histogram::new(exponential_buckets(0.0005, 2.0, 18)));
        let metrics = Self {
            builds: add(r, "builds", "Builds, by whether they gave a release", Family::default()),
            layers: add(
                r,
                "layers",
                "Layers in builds, by whether the cache had them",
                Family::default(),
            ),
            leader: add(r, "leader", "1 if this daemon drives the fleet", Gauge::default()),
            term: add(r, "term", "This daemon's term, while it leads a cluster", Gauge::default()),
            cut_off: add(r, "cut_off", "1 if this daemon cannot use etcd", Gauge::default()),
            build_time: add(r, "build_seconds", "How long builds take", seconds()),
            save_to_live: add(
                r,
                "save_to_live_seconds",
                "From a save's last file event to a follower running it",
                seconds(),
            ),
            rollouts: add(r, "rollouts", "Finished rollouts, by kind and state", Family::default()),
            rollout_time: add(r, "rollout_seconds", "From a rollout's start to its end", seconds()),
            spread: add(
                r,
                "rollout_spread_seconds",
                "From a rollout's first swap to its last",
                seconds(),
            ),
            drift: add(
                r,
                "drift",
                "Times that a device was found wiped or on the wrong release",
                Counter::default(),
            ),
            devices: add(r, "devices", "Devices, by state", Family::default()),
            saves: Mutex::default(),
            registry,
        };
        metrics.start_at_zero();
        metrics
    }

    /// A series that appears with its first event hides that event from `rate()` and `increase()`.
    fn start_at_zero(&self) {
        for answer in [false, true] {
            drop(self.builds.get_or_create(&vec![label("ok", answer)]));
            drop(self.layers.get_or_create(&vec![label("cached", answer)]));
        }
        use Kind::{Adopt, Follow, Push, Repair, Revert, Rollback};
        for kind in [Push, Rollback, Follow, Revert, Repair, Adopt] {
            for state in [State::Succeeded, State::Failed, State::Reverted, State::Incomplete] {
                drop(
                    self.rollouts.get_or_create(&vec![label("kind", kind), label("state", state)]),
                );
            }
        }
    }

    fn saves(&self) -> MutexGuard<'_, HashMap<String, (ReleaseId, Instant)>> {
        crate::lock(&self.saves)
    }

    pub fn built(&self, report: &v1::BuildReport) {
        self.builds.get_or_create(&vec![label("ok", report.ok)]).inc();
        for cached in [false, true] {
            let count = report.layers.iter().filter(|layer| layer.compiled != cached).count();
            self.layers.get_or_create(&vec![label("cached", cached)]).inc_by(count as u64);
        }
        self.build_time.observe(report.took.map(duration_from).unwrap_or_default().as_secs_f64());
    }

    pub fn published(&self, version: &Version, saved: Option<Instant>) {
        self.forget(&version.spec);
        self.saves().extend(saved.map(|saved| (version.spec.clone(), (version.release, saved))));
    }

    pub fn forget(&self, spec: &str) {
        self.saves().remove(spec);
    }

    pub fn fleet(&self, event: Event<'_>) {
        match event {
            Event::Rollout(rollout) if rollout.state.is_final() => {
                self.rollouts
                    .get_or_create(&vec![
                        label("kind", rollout.kind),
                        label("state", rollout.state),
                    ])
                    .inc();
                let took =
                    rollout.finished.and_then(|end| end.duration_since(rollout.started).ok());
                self.rollout_time.observe(took.unwrap_or_default().as_secs_f64());
                rollout
                    .spread
                    .into_iter()
                    .for_each(|spread| self.spread.observe(spread.as_secs_f64()));
            }
            Event::Progress(rollout, movement)
                if rollout.kind == Kind::Follow
                    && rollout.actor == p3_deploy::ACTOR
                    && movement.state == MoveState::Active =>
            {
                if let Some((_, saved)) = self
                    .saves()
                    .get(&movement.to.spec)
                    .filter(|(release, _)| *release == movement.to.release)
                {
                    self.save_to_live.observe(saved.elapsed().as_secs_f64());
                }
            }
            Event::Device(view) if view.health == Health::Drifted => drop(self.drift.inc()),
            _ => {}
        }
    }
}

/// The page that Prometheus reads.
pub fn scrape(daemon: &Daemon) -> String {
    use Health::{Degraded, Drifted, Idle, Live, Refused, Unknown, Unreachable, Updating};
    let (metrics, term) = (&daemon.events.metrics, daemon.term());
    metrics.leader.set(term.is_some().into());
    metrics.term.set(term.as_ref().and_then(|term| term.number).unwrap_or_default().0 as i64);
    metrics.cut_off.set(matches!(*daemon.post.borrow(), Post::CutOff(_)).into());
    let devices = term.map(|term| term.fleet.devices(None)).unwrap_or_default();
    for health in [Unknown, Idle, Live, Updating, Unreachable, Drifted, Refused, Degraded] {
        let count = devices.iter().filter(|device| device.health == health).count();
        metrics.devices.get_or_create(&vec![label("state", health)]).set(count as i64);
    }
    let mut text = String::new();
    let _ = prometheus_client::encoding::text::encode(&mut text, &metrics.registry);
    text
}
