//! What a fleet's rollouts, members and keepers share.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use p3_store::Ledger;
use p3_store::records::{Generation, Version};
use tokio::sync::Notify;

use crate::machine::{Input, Place};
use crate::run::Run;
use crate::turns::Turns;
use crate::{DeployError, Event, Settings, lock};

pub(crate) struct Context {
    pub ledger: Arc<Ledger>,
    pub settings: Settings,
    pub turns: Turns,
    /// The rollouts that have a number and have not ended. No machine is locked while this is.
    pub running: Mutex<BTreeMap<Generation, Arc<Run>>>,
    pub rollout_began: Notify,
    /// Each spec's last good release.
    pub heads: Mutex<BTreeMap<String, Version>>,
    /// Signals a new head, or a change to how some device stands.
    pub news: Notify,
    /// For each device's identity, the name that it is registered under.
    pub identities: Mutex<HashMap<String, String>>,
    /// The highest that this ledger has used, or any device has shown.
    generation: AtomicU64,
    random: Mutex<fastrand::Rng>,
}

impl Context {
    pub fn new(ledger: Arc<Ledger>, settings: Settings) -> Result<Arc<Self>, DeployError> {
        let newest = ledger.rollouts(None, 1, |_| true)?.pop().map(|rollout| rollout.generation);
        let heads =
            ledger.heads()?.into_iter().map(|head| (head.version.spec.clone(), head.version));
        Ok(Arc::new(Self {
            turns: Turns::default(),
            running: Mutex::default(),
            rollout_began: Notify::new(),
            heads: Mutex::new(heads.collect()),
            news: Notify::new(),
            identities: Mutex::default(),
            generation: newest.unwrap_or_default().0.into(),
            random: Mutex::new(fastrand::Rng::with_seed(settings.seed)),
            ledger,
            settings,
        }))
    }

    /// Runs `work` until it ends or the fleet stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let stop = self.settings.stop.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = stop.cancelled() => {}
                () = work => {}
            }
        });
    }

    pub fn now(&self) -> SystemTime {
        (self.settings.clock)()
    }

    pub fn until(&self, deadline: SystemTime) -> Duration {
        deadline.duration_since(self.now()).unwrap_or_default()
    }

    /// `pause` cut by up to half at random, so that a fleet does not call in step.
    pub fn jitter(&self, pause: Duration) -> Duration {
        pause.mul_f64(1.0 - lock(&self.random).f64() / 2.0)
    }

    pub fn emit(&self, event: Event<'_>) {
        (self.settings.observer)(event);
        if matches!(event, Event::Device(_) | Event::DeviceRemoved(_)) {
            self.news.notify_waiters();
        }
    }

    pub fn newest_generation(&self) -> Generation {
        Generation(self.generation.load(Ordering::Relaxed))
    }

    pub fn next_generation(&self) -> Generation {
        Generation(self.generation.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn saw_generation(&self, seen: Generation) {
        // One faulty device must not use up the numbers.
        if seen.0 < 1 << 53 {
            self.generation.fetch_max(seen.0, Ordering::Relaxed);
        }
    }

    pub fn head(&self, spec: &str) -> Option<Version> {
        lock(&self.heads).get(spec).cloned()
    }

    /// The running rollouts, the oldest first.
    pub fn runs(&self) -> Vec<Arc<Run>> {
        lock(&self.running).values().cloned().collect()
    }

    /// The running rollouts that have a move for one of these devices, the newest first.
    pub fn running_on(&self, names: &[String]) -> Vec<Arc<Run>> {
        let involves = |run: &Arc<Run>| {
            let machine = run.machine();
            names.iter().any(|name| machine.rollout().place_of(name).is_some())
        };
        self.runs().into_iter().rev().filter(involves).collect()
    }

    /// Tells the rollout with this number, if it still runs, something about one of its devices.
    pub fn tell(&self, generation: Generation, device: &str, input: impl FnOnce(Place) -> Input) {
        let Some(run) = lock(&self.running).get(&generation).cloned() else { return };
        let place = run.machine().rollout().place_of(device);
        place.map(input).into_iter().for_each(|input| run.tell(input));
    }
}
