//! One schedule: callers at work in a storm, then calm, then the checks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use p3_compiler::{Compiler, MemorySources};
use p3_deploy::{Canary, DeployError, Fleet, Health, Intent, Request, Selection, Settings};
use p3_store::records::{MoveState, RequestId, Rollout, State, Version};
use p3_store::{Ledger, Publication};
use p3_tables::{Digest, Release};
use tokio::time::{sleep, timeout};

use crate::world::{DEVICES, Life, Sabotage, World};

/// Each shares one layer with the others.
static RELEASES: LazyLock<[Arc<Release>; 4]> = LazyLock::new(|| {
    [0, 1, 2, 3].map(|n| {
        let text = format!("lreglen = 3 bytes; creglen = 1 bytes; pset = {{ p }}; lset = {{ a, b }}; a {{ ARegisters {{ r = IRF[{n}]; }} }}");
        Compiler::new().build("s", &MemorySources::single("s", text)).release().unwrap().clone()
    })
});

fn version(number: usize) -> Version {
    Version { spec: "s".into(), release: RELEASES[number].id() }
}

macro_rules! require {
    ($holds:expr, $($why:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($why)*));
        }
    };
}

type Daemon = (Arc<Fleet<Life>>, Arc<Ledger>);

struct Run {
    world: Arc<World>,
    daemon: Mutex<Daemon>,
    acknowledged: Mutex<Vec<Rollout>>,
}

async fn start(world: &Arc<World>) -> Daemon {
    let (life, mut settings) = (Life(world.clone(), world.state().life), Settings::default());
    (settings.seed, settings.clock) = (world.state().random.u64(..), Box::new(world.clock()));
    settings.probe_interval = Duration::from_secs(15);
    let ledger = Arc::new(Ledger::open(Arc::new(life.clone())).await.unwrap());
    (Fleet::start(ledger.clone(), life, settings).unwrap(), ledger)
}

impl Run {
    fn daemon(&self) -> Daemon {
        self.daemon.lock().unwrap().clone()
    }

    fn pick(&self, below: usize) -> usize {
        self.world.state().random.usize(..below)
    }

    /// Restarts the daemon after each crash, and now and then kills it, or a device, between writes.
    async fn disturb(&self) {
        loop {
            let crashed = timeout(
                Duration::from_millis(self.pick(4000) as u64),
                self.world.crashed.notified(),
            )
            .await
            .is_ok();
            let killed = {
                let (number, mut state) = (self.pick(DEVICES), self.world.state());
                let wiped = state.strikes(1, "device wiped");
                state.disks[number].take_if(|_| wiped);
                if wiped || state.strikes(5, "device killed") {
                    state.devices[number] = None;
                }
                let killed = state.strikes(4, "daemon killed");
                state.life += u64::from(killed);
                killed
            };
            if crashed || killed {
                self.daemon().0.stop();
                if self.world.sabotage == Sabotage::CommitBeforeTheDecisionIsDurable {
                    let mut state = self.world.state();
                    state.ledger = state.flushed.clone();
                }
                self.world.pause([50, 3000, 40_000][self.pick(3)]).await;
                let daemon = start(&self.world).await;
                *self.daemon.lock().unwrap() = daemon;
            }
        }
    }

    fn request(&self, id: String) -> Request {
        let members = (1 + self.pick((1 << DEVICES) - 1)) | [0, 0b111][self.pick(2)];
        let devices = Selection::of(
            (0..DEVICES)
                .filter(|number| members >> number & 1 == 1)
                .map(|number| number.to_string()),
        );
        let (kind, version) = (self.pick(10), version(self.pick(4)));
        let intent = match kind {
            0 => Intent::Follow(version),
            1..3 => Intent::Rollback,
            _ => Intent::Push(version),
        };
        let mut request = Request::new(intent, devices, "caller");
        request.id = Some(RequestId { fingerprint: Digest::of(id.as_bytes()), id });
        let mut canary = Canary::of(1 + self.pick(2));
        // No packets come, so a canary that needs one fails.
        (canary.watch, canary.min_packets) = (Duration::from_secs(2), u64::from(self.pick(3) == 0));
        request.canary = (kind > 0 && self.pick(4) == 0).then_some(canary);
        request.confirm_within = (kind > 0 && self.pick(4) == 0).then_some(Duration::from_secs(20));
        request
    }

    /// Makes a call until it gets an answer, hanging up now and then.
    async fn insist<F: Future<Output = Result<Rollout, DeployError>>>(
        &self,
        call: impl Fn(Arc<Fleet<Life>>) -> F,
    ) -> Result<Option<Rollout>, String> {
        loop {
            let patience = Duration::from_millis([30, 60_000, 60_000][self.pick(3)]);
            let rollout = match timeout(patience, call(self.daemon().0)).await {
                Ok(Ok(rollout)) => rollout,
                Ok(Err(DeployError::Precondition(_) | DeployError::Store(_))) => return Ok(None),
                Ok(Err(DeployError::Stopping)) | Err(_) => {
                    sleep(Duration::from_millis(500)).await;
                    continue;
                }
                Ok(Err(other)) => return Err(other.to_string()),
            };
            if matches!(rollout.state, State::Succeeded | State::Unconfirmed) {
                for movement in
                    rollout.moves.iter().filter(|movement| movement.state != MoveState::Superseded)
                {
                    let swap = (
                        movement.device.parse().unwrap(),
                        rollout.generation.0,
                        movement.to.release.to_string(),
                    );
                    require!(
                        self.world.state().swaps.contains(&swap),
                        "success was reported before {swap:?} was active"
                    );
                }
            }
            if rollout.state != State::Failed {
                self.world.state().count("acknowledged");
                self.acknowledged.lock().unwrap().push(rollout.clone());
            }
            return Ok(Some(rollout));
        }
    }

    async fn caller(&self, name: &str) -> Result<(), String> {
        for number in 0..4 {
            self.world.pause(3000).await;
            let request = &self.request(format!("{name}-{number}"));
            let rollout = self.insist(async |fleet| fleet.roll_out(request.clone()).await).await?;
            if let Some(waiting) =
                rollout.filter(|rollout| rollout.state == State::Unconfirmed && self.pick(4) > 0)
            {
                self.world.pause([1000, 22_000][self.pick(2)]).await;
                let reject = self.pick(4) == 0;
                self.insist(async |fleet| {
                    fleet.confirm(Some(waiting.generation), reject, "caller".into()).await
                })
                .await?;
            }
            let ((fleet, ledger), head) = (self.daemon(), self.pick(4));
            let stored = timeout(
                Duration::from_secs(1),
                ledger.add_release("s", &RELEASES[head], &[], Publication::Watched),
            );
            if self.pick(3) == 0 && name == "a" && matches!(stored.await, Ok(Ok(()))) {
                fleet.publish(version(head));
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<(), String> {
        let (fleet, ledger) = self.daemon();
        let history = ledger.rollouts(None, usize::MAX, |_| true).unwrap();
        let find =
            |generation: u64| history.iter().find(|rollout| rollout.generation.0 == generation);
        require!(
            history.iter().all(|rollout| rollout.state.is_final()),
            "a rollout never ended: {history:#?}"
        );
        for told in self.acknowledged.lock().unwrap().iter() {
            let kept = find(told.generation.0).filter(|kept| kept.request == told.request);
            let revocable = told.confirm_by.is_some() || told.state == State::Reverted;
            let holds = |kept: &Rollout| {
                kept.state == told.state
                    || !told.state.is_final() && (kept.state == State::Succeeded || revocable)
            };
            require!(kept.is_some_and(holds), "{told:?} was acknowledged, and is now {kept:?}");
        }
        let mut ids = BTreeSet::new();
        require!(
            history
                .iter()
                .filter_map(|rollout| rollout.request.as_ref())
                .all(|request| ids.insert(&request.id)),
            "a request acted twice"
        );
        let swaps = self.world.state().swaps.clone();
        for (device, generation, release) in swaps {
            let moves = find(generation)
                .filter(|rollout| rollout.state != State::Failed)
                .into_iter()
                .flat_map(|rollout| &rollout.moves);
            let decided = moves
                .into_iter()
                .any(|to| to.device == device.to_string() && to.to.release.to_string() == release);
            require!(
                decided,
                "device {device} swapped in generation {generation}, which was never decided"
            );
        }
        for view in fleet.devices(None) {
            let stood = history
                .iter()
                .filter(|rollout| rollout.state == State::Succeeded)
                .flat_map(|rollout| &rollout.moves);
            let last = stood.into_iter().find(|movement| movement.device == view.name).unwrap();
            let status = self.world.device(view.name.parse().unwrap()).status();
            require!(
                status.release == last.to.release.to_string(),
                "the fleet stays split: {status:?} is not at {last:?}"
            );
            require!(
                status.reverts_in.is_none()
                    && status.staged.is_empty()
                    && view.health == Health::Live,
                "{status:?} is not at rest: {view:?}"
            );
            let follows = view.record.follows.is_some() && !view.record.pinned;
            require!(
                !follows || ledger.head("s").unwrap().unwrap().version == last.to,
                "{view:?} is behind its spec"
            );
        }
        history.iter().for_each(|rollout| {
            self.world.state().count(format!("{:?} {:?}", rollout.kind, rollout.state))
        });
        Ok(())
    }
}

/// A follower gets only the layer that changed, is not sent again what it refused, and while it is
/// unreachable is tried less and less often.
#[tokio::test(start_paused = true)]
async fn a_follower_is_not_sent_more_than_it_needs() {
    let world = World::new(0, Sabotage::None);
    let (fleet, ledger) = start(&world).await;
    fleet.add_device("0".into(), "0".into(), BTreeMap::new(), false).await.unwrap();
    fleet.follow_unless_pinned("0", "s".into()).await.unwrap();
    let publish = async |number: usize, refusal: Option<tonic::Code>| {
        (world.state().refusal, world.state().counts) = (refusal, BTreeMap::new());
        ledger.add_release("s", &RELEASES[number], &[], Publication::Watched).await.unwrap();
        fleet.publish(version(number));
        sleep(Duration::from_secs(60)).await;
        let counts = &world.state().counts;
        (counts["stage"], counts["layer"], fleet.devices(None)[0].health)
    };
    assert_eq!(publish(0, None).await, (1, 2, Health::Live));
    assert_eq!(publish(1, None).await, (1, 1, Health::Live));
    assert_eq!(publish(2, Some(tonic::Code::InvalidArgument)).await, (1, 1, Health::Refused));
    assert_eq!(publish(3, None).await, (1, 1, Health::Live));
    let (tries, ..) = publish(0, Some(tonic::Code::Unavailable)).await;
    assert!((30..70).contains(&tries), "{tries} tries in a minute");
    assert_eq!(ledger.rollouts(None, 99, |_| true).unwrap().len(), 4);
}

/// The load outlasts what the software device has staged, which must then be sent again.
#[tokio::test(start_paused = true)]
async fn a_stage_may_last_as_long_as_the_device_says_that_it_is_loading() {
    use crate::world::Loader;

    let push = async |seconds: u64, loader: Loader| {
        let world = World::new(0, Sabotage::None);
        world.state().loaders[0] = Loader { takes: Duration::from_secs(seconds), ..loader };
        let (fleet, ledger) = start(&world).await;
        fleet.add_device("0".into(), "0".into(), BTreeMap::new(), false).await.unwrap();
        ledger.add_release("s", &RELEASES[0], &[], Publication::Sent).await.unwrap();
        let request = Request::new(Intent::Push(version(0)), Selection::of(["0"]), "me");
        let rollout = fleet.roll_out(request).await.unwrap();
        (rollout.state, rollout.detail)
    };
    let succeeded = (State::Succeeded, String::new());
    let failed = |why: &str| (State::Failed, format!("0: it {why}"));
    let says = |number: usize| Loader {
        says_loading: vec![RELEASES[number].id().to_string()],
        ..Loader::default()
    };
    assert_eq!(push(500, says(0)).await, succeeded);
    assert_eq!(push(999, says(0)).await, failed("was still loading after 600s"));
    assert_eq!(push(6, says(1)).await, failed("did not answer within 5s"));

    // A geometry earns no time, except for a device that is too old to say that it is loading.
    let silent = |geometry, is_old| Loader { geometry, is_old, ..Loader::default() };
    assert_eq!(push(4, silent("default", false)).await, succeeded);
    assert_eq!(push(6, silent("default", false)).await, failed("did not answer within 5s"));
    assert_eq!(push(100, silent("default", true)).await, succeeded);
    assert_eq!(push(999, silent("default", true)).await, failed("did not answer within 600s"));
    assert_eq!(push(6, silent("", true)).await, failed("did not answer within 5s"));
}

/// What happened, by count, or which promise was broken.
pub fn run(seed: u64, sabotage: Sabotage) -> Result<BTreeMap<String, u64>, String> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async {
        let world = World::new(seed, sabotage);
        let (fleet, ledger) = start(&world).await;
        for release in RELEASES.iter() {
            ledger.add_release("s", release, &[], Publication::Watched).await.unwrap();
        }
        fleet.publish(version(3));
        let names: Vec<_> = (0..DEVICES).map(|number| number.to_string()).collect();
        for name in &names {
            fleet.add_device(name.clone(), name.clone(), BTreeMap::new(), false).await.unwrap();
        }
        fleet.roll_out(Request::new(Intent::Push(version(0)), Selection::of(names), "caller")).await.unwrap();

        let run = Run { world: world.clone(), daemon: Mutex::new((fleet, ledger)), acknowledged: Mutex::default() };
        let storm_then_calm = async {
            world.state().stormy = true;
            futures_util::future::try_join(run.caller("a"), run.caller("b")).await?;
            world.state().stormy = false;
            // Long enough for the latest message to arrive, and for what it staged to expire.
            sleep(Duration::from_secs(140)).await;
            run.check()
        };
        let checked = tokio::select! {
            biased;
            checked = timeout(Duration::from_secs(7200), storm_then_calm) => checked.unwrap_or_else(|_| Err("a call never returned".into())),
            () = run.disturb() => unreachable!(),
        };
        // Devices hold the world, which holds them.
        let end = std::mem::take(&mut *world.state());
        checked.map(|()| end.counts)
    })
}
