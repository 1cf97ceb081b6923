//! One schedule: callers at work in a storm, then calm, then the checks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use p3_compiler::{Compiler, MemorySources};
use p3_deploy::{Canary, DeployError, Fleet, Health, Intent, Request, Selection, Settings, Shadow};
use p3_store::records::{Decided, Kind, Move, MoveState, RequestId, Rollout, State, Version};
use p3_store::{Ledger, Publication};
use p3_tables::{Digest, Release};
use tokio::time::{sleep, timeout};

use crate::world::{DEVICES, Life, Sabotage, World};

/// The release with which every packet is truncated.
const BAD: usize = 4;

/// Each shares one layer with the others.
pub static RELEASES: LazyLock<[Arc<Release>; 5]> = LazyLock::new(|| {
    [0, 1, 2, 3, BAD].map(|n| {
        let length = if n == BAD { 99 } else { 1 };
        let text = format!(
            "lreglen = 3 bytes; creglen = 1 bytes; pset = {{ p }}; lset = {{ a, b }};
             protocol p {{ fields = {{ x : 8; }} }}
             a {{ ARegisters {{ r = IRF[{n}]; }} p h; cellA {{ length = {length}; }} }}"
        );
        Compiler::new().build("s", &MemorySources::single("s", text)).release().unwrap().clone()
    })
});

pub fn version(number: usize) -> Version {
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
    /// The request ids of the calls that were told that nothing had changed.
    refused: Mutex<BTreeSet<String>>,
}

pub async fn start(world: &Arc<World>) -> Daemon {
    let (life, mut settings) = (Life(world.clone(), world.state().life), Settings::default());
    (settings.seed, settings.clock) = (world.state().random.u64(..), Box::new(world.clock()));
    settings.probe_interval = Duration::from_secs(15);
    let ledger = Arc::new(Ledger::open(Arc::new(life.clone())).await.unwrap());
    (Fleet::start(ledger.clone(), life, settings).unwrap(), ledger)
}

/// Starts a daemon that has every release, and every device on the first.
pub async fn start_fleet(world: &Arc<World>) -> Daemon {
    let (fleet, ledger) = start(world).await;
    for release in RELEASES.iter().rev() {
        ledger.add_release("s", release, &[], Publication::Watched).await.unwrap();
    }
    fleet.publish(version(0));
    let names: Vec<_> = (0..DEVICES).map(|number| number.to_string()).collect();
    for name in &names {
        fleet.add_device(name.clone(), name.clone(), BTreeMap::new(), false).await.unwrap();
    }
    let first = Request::new(Intent::Push(version(0)), Selection::of(names), "caller");
    fleet.roll_out(first).await.unwrap();
    (fleet, ledger)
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
                let is_full = state.is_full[number];
                state.is_full[number] = state.strikes(if is_full { 50 } else { 6 }, "device full");
                // Room that nothing is waiting for may be lost.
                let status = state.devices[number].as_ref().map(|device| device.status());
                let is_at_rest =
                    status.is_some_and(|it| it.staged.is_empty() && it.reverts_in.is_none());
                if wiped || is_at_rest {
                    state.reserved[number] = 0;
                }
                if wiped || state.strikes(5, "device killed") {
                    state.devices[number] = None;
                }
                let killed = state.strikes(4, "daemon killed");
                state.life += u64::from(killed);
                killed
            };
            if crashed || killed {
                // After a write in doubt the daemon lives on, until its operator has read the error.
                self.world.pause(if killed { 0 } else { 500 }).await;
                self.world.state().life += 1;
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
        let (kind, version) = (self.pick(10), version(self.pick(5)));
        let intent = match kind {
            0 => Intent::Follow(version),
            1..3 => Intent::Rollback,
            _ => Intent::Push(version),
        };
        let mut request = Request::new(intent, devices, "caller");
        request.id = Some(RequestId { fingerprint: Digest::of(id.as_bytes()), id });
        let mut canary = Canary::of(1 + self.pick(2));
        (canary.watch, canary.min_packets) =
            (Duration::from_millis(600), [1, 1, 1, 999][self.pick(4)]);
        request.canary = (kind > 0 && self.pick(3) == 0).then_some(canary);
        let shadow = Shadow::lasting(Duration::from_secs(1));
        request.shadow = (kind > 0 && self.pick(6) == 0).then_some(shadow);
        request.skip_unreachable = self.pick(3) == 0;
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
                Ok(Err(
                    DeployError::Precondition(_) | DeployError::NotFound(_) | DeployError::Store(_),
                )) => return Ok(None),
                Ok(Err(
                    DeployError::Stopping
                    | DeployError::InDoubt { .. }
                    | DeployError::Unreachable(_),
                ))
                | Err(_) => {
                    sleep(Duration::from_millis(500)).await;
                    continue;
                }
                Ok(Err(other)) => return Err(other.to_string()),
            };
            if matches!(rollout.state, State::Succeeded | State::Unconfirmed) {
                // A push that has ended claims every device that it does not name as skipped.
                let claims_all = rollout.state == State::Succeeded && rollout.kind != Kind::Revert;
                let is_claimed = |state| {
                    state != MoveState::Skipped && (claims_all || state != MoveState::Superseded)
                };
                for movement in rollout.moves.iter().filter(|movement| is_claimed(movement.state)) {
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
            if rollout.as_ref().is_none_or(|rollout| rollout.state == State::Failed) {
                self.refused.lock().unwrap().insert(format!("{name}-{number}"));
            }
            if let Some(waiting) =
                rollout.filter(|rollout| rollout.state == State::Unconfirmed && self.pick(4) > 0)
            {
                self.world.pause([1000, 22_000][self.pick(2)]).await;
                let reject = self.pick(4) == 0;
                self.insist(async |fleet| {
                    let (generation, actor) = (Some(waiting.generation), "caller".to_owned());
                    match reject {
                        true => fleet.reject(generation, actor).await,
                        false => fleet.confirm(generation, actor).await,
                    }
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

    /// Aborts whatever runs, and removes and adds devices, at moments of its own.
    async fn meddler(&self) -> Result<(), String> {
        for _ in 0..6 {
            self.world.pause(6000).await;
            let fleet = self.daemon().0;
            if self.pick(5) == 0 {
                let name = self.pick(DEVICES).to_string();
                if fleet.remove_device(&name).await.is_ok() {
                    self.world.state().count("device removed");
                }
                self.world.pause(2000).await;
                let _ =
                    self.daemon().0.add_device(name.clone(), name, BTreeMap::new(), false).await;
                continue;
            }
            let Some(running) = fleet.unfinished().pop() else { continue };
            let generation = running.generation;
            if let Ok(reply) = fleet.abort(Some(generation), "meddler".into()).await {
                self.world.state().count(format!("aborted in {:?}", running.state));
                let is_stopped = reply.state == State::Failed || reply.undoes == Some(generation);
                require!(is_stopped, "an abort of {running:?} gave {reply:?}");
                self.acknowledged.lock().unwrap().extend(reply.undoes.map(|_| reply));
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
            let holds = |kept: &Rollout| {
                kept.state == told.state
                    || !told.state.is_final() && kept.decided != Decided::Nobody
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
        history.iter().try_for_each(|rollout| self.check_rollout(rollout, &history))?;
        let violations = self.world.state().violations.clone();
        require!(violations.is_empty(), "{violations:?}");
        let swaps = self.world.state().swaps.clone();
        for (device, generation, release) in swaps {
            let decided = find(generation)
                .into_iter()
                .flat_map(decided_moves)
                .any(|to| to.device == device.to_string() && to.to.release.to_string() == release);
            require!(
                decided,
                "device {device} swapped in generation {generation}, which was never decided"
            );
        }
        let stored = ledger.devices().unwrap();
        for view in fleet.devices(None) {
            require!(stored[&view.name] == view.record, "{view:?} is stored as {stored:?}");
            let its_own = history.iter().filter(|it| it.generation > view.record.added_after);
            let Some(last) = its_own.flat_map(decided_moves).find(|to| to.device == view.name)
            else {
                require!(view.health == Health::Idle, "{view:?} has had no rollout");
                continue;
            };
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

    fn check_rollout(&self, rollout: &Rollout, history: &[Rollout]) -> Result<(), String> {
        let id = rollout.request.as_ref().map(|request| &request.id);
        let was_refused = id.is_some_and(|id| self.refused.lock().unwrap().contains(id));
        require!(
            !was_refused || rollout.decided == Decided::Nobody,
            "{rollout:?} was said to have changed nothing"
        );
        let tried_bad = rollout.moves.iter().any(|to| to.canary && to.to == version(BAD));
        require!(!tried_bad || rollout.decided != Decided::Everyone, "{rollout:?} passed");
        let did_harm = rollout.shadow.as_ref().is_some_and(|report| report.harmed > 0);
        require!(!did_harm || rollout.decided == Decided::Nobody, "{rollout:?} passed");
        for (happened, what) in [
            (tried_bad && rollout.detail.contains("not ok"), "canary saw errors"),
            (rollout.detail.contains("it restarted"), "canary restarted"),
            (rollout.detail.contains("canaries passed"), "canaries passed"),
            (did_harm, "shadow saw harm"),
            (rollout.moves.iter().any(|to| to.state == MoveState::Skipped), "device skipped"),
        ] {
            happened.then(|| self.world.state().count(what));
        }
        if rollout.state == State::Reverted {
            let revert = history.iter().find(|other| other.undoes == Some(rollout.generation));
            let goes_back = |back: &Move| {
                let place = rollout.place_of(&back.device);
                place.is_some_and(|place| rollout.moves[place].from == Some(back.to.release))
            };
            require!(
                revert.is_some_and(|revert| revert.moves.iter().all(goes_back)),
                "{rollout:?} is undone by {revert:?}"
            );
        }
        Ok(())
    }
}

fn decided_moves(rollout: &Rollout) -> impl Iterator<Item = &Move> {
    rollout.moves.iter().filter(|movement| rollout.decides(movement))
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
        let daemon = Mutex::new(start_fleet(&world).await);
        let (acknowledged, refused) = Default::default();
        let run = Run { world: world.clone(), daemon, acknowledged, refused };
        let storm_then_calm = async {
            world.state().stormy = true;
            futures_util::future::try_join3(run.caller("a"), run.caller("b"), run.meddler()).await?;
            world.state().is_full = [false; DEVICES];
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
