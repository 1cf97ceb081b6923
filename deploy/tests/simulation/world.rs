//! The disks and the network.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use futures_util::future::BoxFuture;
use p3_capture::{LinkType, Packet};
use p3_deploy::{Connector, Link};
use p3_proto::v1;
use p3_store::StoreError;
use p3_store::backend::{Backend, MOST_WRITES, Revision, Transaction, Visitor};
use p3_store::records::Rollout;
use p3_tables::{Parsed, Release, ReleaseId, Setup};
use p3dev::{Device, DeviceError, Plane, Program, Shadow, Software, Storage, Worker};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep};
use tonic::Status;

pub const DEVICES: usize = 3;

/// A fault put in on purpose, to see that the checks find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    None,
    CommitBeforeTheDecisionIsDurable,
    CommitBeforeAllHaveStaged,
    StageSetsNoRoomAside,
    DoubtIsCalledFailure,
    CanariesCountNoErrors,
}

type Records = BTreeMap<String, (Revision, Vec<u8>)>;

/// How a device behaves while it stages. The wire plays this part, as a real load would block the
/// simulation's one thread.
#[derive(Clone, Default)]
pub struct Loader {
    pub takes: Duration,
    /// What its status lists as loading meanwhile.
    pub says_loading: Vec<String>,
    pub geometry: &'static str,
    /// Whether it is from before capabilities: it reports none, and its status waits for the load.
    pub is_old: bool,
    pub busy_until: Option<Instant>,
}

#[derive(Default)]
pub struct WorldState {
    pub random: Rng,
    /// Whether faults happen.
    pub stormy: bool,
    /// Besides those by chance, there is a crash at the durable step with this number.
    pub steps_to_crash: i64,
    pub counts: BTreeMap<String, u64>,
    /// What every call to stage is answered with.
    pub refusal: Option<tonic::Code>,
    pub loaders: [Loader; DEVICES],
    /// Counts the daemon's starts. A dead one can neither write nor send.
    pub life: u64,
    pub ledger: Records,
    /// What a sabotaged ledger has really made durable.
    pub flushed: Records,
    pub disks: [Option<Vec<u8>>; DEVICES],
    /// Whether each device's disk is full, and the bytes that were set aside on it before.
    pub is_full: [bool; DEVICES],
    pub reserved: [u64; DEVICES],
    pub devices: [Option<Arc<Device>>; DEVICES],
    /// Each device, generation and release that was ever committed.
    pub swaps: BTreeSet<(usize, u64, String)>,
    /// What went wrong where nobody could be told.
    pub violations: Vec<String>,
}

impl WorldState {
    pub fn count(&mut self, what: impl Into<String>) {
        *self.counts.entry(what.into()).or_default() += 1;
    }

    pub fn strikes(&mut self, percent: u8, what: &str) -> bool {
        let strikes = self.stormy && self.random.u8(..100) < percent;
        strikes.then(|| self.count(what)).is_some()
    }

    fn crashes(&mut self, at: &str) -> bool {
        self.steps_to_crash -= i64::from(self.stormy);
        self.strikes(if self.steps_to_crash == 0 { 100 } else { 3 }, &format!("crash {at}"))
    }
}

pub struct World {
    state: Mutex<WorldState>,
    pub sabotage: Sabotage,
    pub crashed: Notify,
    began: Instant,
}

impl World {
    pub fn new(seed: u64, sabotage: Sabotage) -> Arc<Self> {
        let state = WorldState {
            random: Rng::with_seed(seed),
            steps_to_crash: 1 + (seed % 60) as i64,
            ..WorldState::default()
        };
        Arc::new(Self {
            state: Mutex::new(state),
            sabotage,
            crashed: Notify::new(),
            began: Instant::now(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, WorldState> {
        self.state.lock().unwrap()
    }

    pub fn clock(&self) -> impl Fn() -> SystemTime + Send + Sync + use<> {
        let began = self.began;
        move || SystemTime::UNIX_EPOCH + began.elapsed()
    }

    pub fn pause(&self, most_millis: u64) -> tokio::time::Sleep {
        sleep(Duration::from_millis(self.state().random.u64(..=most_millis)))
    }

    /// The device, started from its disk if it is not running, and with its timers run.
    pub fn device(self: &Arc<Self>, number: usize) -> Arc<Device> {
        let ticking = self.state().devices[number].clone();
        if let Some(device) = ticking {
            device.tick();
        }
        // It may have crashed at a write in that tick.
        let running = self.state().devices[number].clone();
        running.unwrap_or_else(|| {
            let device = Arc::new(
                Device::open_with(
                    Disk(self.clone(), number),
                    Box::new(NoMachineCode),
                    self.clock(),
                )
                .unwrap(),
            );
            // A commit whose write was the device's last act takes effect now.
            let found =
                Some(device.status()).filter(|status| status.generation > 0 && !status.reverted);
            self.state()
                .swaps
                .extend(found.map(|status| (number, status.generation, status.release)));
            self.state().devices[number].insert(device).clone()
        })
    }
}

/// The software back end, less the code generation that would take most of a schedule's time.
struct NoMachineCode;

impl p3dev::Backend for NoMachineCode {
    fn name(&self) -> &'static str {
        Software.name()
    }

    fn start(&self, _: Option<&Program>) -> Result<(), DeviceError> {
        Ok(())
    }

    fn load(&self, release: &Arc<Release>) -> Result<(), DeviceError> {
        Software.load(release)
    }

    fn activate(&self, _: &Program) -> Result<(), DeviceError> {
        Ok(())
    }

    fn fall_back(&self, _: Option<&Program>) {}

    fn parse(
        &self,
        plane: &Plane,
        setup: &Setup,
        packets: &[Packet<'_>],
    ) -> Result<(Arc<Release>, Vec<Parsed>), DeviceError> {
        Software.parse(plane, setup, packets)
    }

    fn runs(&self, release: ReleaseId) -> bool {
        Software.runs(release)
    }
}

struct Disk(Arc<World>, usize);

impl Storage for Disk {
    fn load(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.state().disks[self.1].clone())
    }

    fn save(&self, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.0.state();
        if state.is_full[self.1] && bytes.len() as u64 > state.reserved[self.1] {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if !state.crashes("before a device's write") {
            state.disks[self.1] = Some(bytes.to_vec());
            if !state.crashes("after a device's write") {
                return Ok(());
            }
        }
        state.devices[self.1] = None;
        Err(io::ErrorKind::ConnectionReset.into())
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        let mut state = self.0.state();
        if self.0.sabotage == Sabotage::StageSetsNoRoomAside || bytes <= state.reserved[self.1] {
            return Ok(());
        }
        if state.is_full[self.1] {
            state.count("stage on a full device");
            return Err(io::ErrorKind::StorageFull.into());
        }
        state.reserved[self.1] = bytes;
        Ok(())
    }

    fn set_aside(&self) -> io::Result<()> {
        panic!("a device's state was damaged")
    }
}

/// One life of the daemon: its view of the ledger's disk, and of the network.
#[derive(Clone)]
pub struct Life(pub Arc<World>, pub u64);

impl Life {
    /// `None` if the daemon is dead, or dies here.
    fn write(&self, transaction: Transaction) -> Option<Result<Revision, StoreError>> {
        let rollout = transaction
            .write
            .iter()
            .rfind(|(key, _)| key.starts_with("rollout/"))
            .and_then(|(_, value)| value.as_ref());
        let step = rollout.map_or("another write".to_owned(), |value| {
            format!("{:?}", serde_json::from_slice::<Rollout>(value).unwrap().state)
        });
        let most_writes = if rollout.is_some() { 3 } else { MOST_WRITES };
        assert!(transaction.write.len() <= most_writes, "a transaction is too large");
        let mut state = Some(self.0.state()).filter(|state| state.life == self.1)?;
        if state.strikes(3, "full disk") {
            return Some(Err(StoreError::Full));
        }
        if let Some((key, _)) = transaction
            .expect
            .iter()
            .find(|(key, read)| state.ledger.get(key).map(|found| found.0) != *read)
        {
            panic!("{key} was written from a stale read");
        }
        let revision =
            Revision(1 + state.ledger.values().map(|(revision, _)| revision.0).max().unwrap_or(0));
        let doubt = state.strikes(2, "write in doubt").then(|| {
            // The operator restarts the daemon, as the error asks.
            self.0.crashed.notify_one();
            match self.0.sabotage {
                Sabotage::DoubtIsCalledFailure => StoreError::Io("no".into()),
                _ => StoreError::InDoubt("no".into()),
            }
        });
        if let Some(doubt) = doubt.clone().filter(|_| state.random.bool()) {
            return Some(Err(doubt));
        }
        if !state.crashes(&format!("before {step}")) {
            let ahead = transaction.ahead.into_iter().map(|(key, value)| (key, Some(value)));
            for (key, value) in ahead.chain(transaction.write) {
                state.ledger.remove(&key);
                state.ledger.extend(value.map(|value| (key, (revision, value))));
            }
            if self.0.sabotage == Sabotage::CommitBeforeTheDecisionIsDurable && step != "Committing"
            {
                state.flushed = state.ledger.clone();
            }
            if !state.crashes(&format!("after {step}")) {
                return Some(doubt.map_or(Ok(revision), Err));
            }
        }
        state.life += 1;
        self.0.crashed.notify_one();
        None
    }
}

impl Backend for Life {
    fn scan(&self, first: &str, last: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let state = self.0.state();
        let _ = state
            .ledger
            .range(first.to_owned()..=last.to_owned())
            .rev()
            .try_for_each(|(key, (revision, value))| visit(key, *revision, value));
        Ok(())
    }

    fn commit(&self, transaction: Transaction) -> BoxFuture<'_, Result<Revision, StoreError>> {
        Box::pin(async move {
            self.0.pause(5).await;
            let Some(outcome) = self.write(transaction) else {
                return std::future::pending().await;
            };
            self.0.pause(5).await;
            outcome
        })
    }
}

impl Connector for Life {
    type Link = Wire;

    fn link(&self, address: &str) -> Wire {
        Wire(self.clone(), address.parse().unwrap())
    }
}

#[derive(Clone)]
pub struct Wire(Life, usize);

impl Wire {
    fn loader(&self) -> Loader {
        self.0.0.state().loaders[self.1].clone()
    }

    /// `status` as this device's [`Loader`] would give it.
    fn as_loader(&self, mut status: v1::DeviceStatus) -> v1::DeviceStatus {
        let loader = self.loader();
        status.geometry = loader.geometry.to_owned();
        if loader.is_old {
            (status.backend, status.capabilities) = (String::new(), None);
        } else if loader.busy_until.is_some_and(|end| Instant::now() < end) {
            status.loading = loader.says_loading;
        }
        status
    }

    /// A message that is under way arrives even if its sender has died or stopped waiting.
    async fn send<R: Send + 'static>(
        &self,
        call: impl Fn(&World, &Arc<Device>) -> Result<R, DeviceError> + Clone + Send + 'static,
    ) -> Result<R, Status> {
        let (Life(world, life), number) = (&self.0, self.1);
        let (reply, mut replies) = mpsc::unbounded_channel();
        let copies = match &mut *world.state() {
            state if state.life != *life => 0,
            state => {
                usize::from(!state.strikes(6, "lost request"))
                    + usize::from(state.strikes(8, "repeated request"))
            }
        };
        for _ in 0..copies {
            let (world, reply, call) = (world.clone(), reply.clone(), call.clone());
            tokio::spawn(async move {
                let late = world.state().strikes(8, "late request");
                let longest =
                    if late { [300, 8_000, 70_000][world.state().random.usize(..3)] } else { 20 };
                world.pause(longest).await;
                let outcome = call(&world, &world.device(number));
                world.pause(20).await;
                if !world.state().strikes(6, "lost reply") {
                    let _ = reply.send(outcome.map_err(Status::from));
                }
            });
        }
        drop(reply);
        let answer = replies.recv().await;
        // A loss shows as a broken connection, or as silence.
        if answer.is_none() && world.state().random.bool() {
            std::future::pending::<()>().await;
        }
        answer.unwrap_or_else(|| Err(Status::unavailable("the connection broke")))
    }
}

fn commit(
    world: &World,
    number: usize,
    device: &Device,
    request: v1::CommitRequest,
) -> Result<v1::DeviceStatus, DeviceError> {
    let swap = (number, request.claim.as_ref().unwrap().generation, request.release.clone());
    let outcome = device.commit(request);
    match &outcome {
        Ok(_) => _ = world.state().swaps.insert(swap),
        Err(DeviceError::Storage(error)) if error.kind() == io::ErrorKind::StorageFull => {
            world.state().violations.push(format!("{swap:?} was staged, and found no room"));
        }
        Err(_) => {}
    }
    outcome
}

/// Has `device` parse a few packets.
fn traffic(device: &Device) {
    let packets = [Packet::new(LinkType::ETHERNET, &[0; 8]); 3];
    let _ = device.plane().parse(&mut Worker::default(), None, &packets, |_, _| ());
}

impl Link for Wire {
    async fn stage(&self, request: v1::StageRequest) -> Result<v1::StageResponse, Status> {
        let number = self.1;
        let world = &self.0.0;
        ["stage"]
            .into_iter()
            .chain(request.layers.iter().map(|_| "layer"))
            .for_each(|what| world.state().count(what));
        world.state().refusal.map_or(Ok(()), |code| Err(Status::new(code, "no")))?;
        let loading = self.loader().takes;
        if !loading.is_zero() {
            world.state().loaders[number].busy_until = Some(Instant::now() + loading);
            sleep(loading).await;
        }
        let stage = move |world: &World, device: &Arc<Device>| {
            let staged = device.stage(request.clone())?;
            if world.sabotage == Sabotage::CommitBeforeAllHaveStaged {
                let early = v1::CommitRequest {
                    claim: request.claim.clone(),
                    release: device.status().staged,
                    confirm_within: None,
                };
                let _ = commit(world, number, device, early);
            }
            Ok(staged)
        };
        self.send(stage).await
    }

    async fn commit(&self, request: v1::CommitRequest) -> Result<v1::DeviceStatus, Status> {
        let number = self.1;
        let commit = move |world: &World, device: &Arc<Device>| {
            commit(world, number, device, request.clone())
        };
        self.send(commit).await.map(|status| self.as_loader(status))
    }

    async fn abort(&self, request: v1::AbortRequest) -> Result<v1::AbortResponse, Status> {
        self.send(move |_, device| device.abort(request.clone())).await
    }

    async fn set_owner(&self, request: v1::SetOwnerRequest) -> Result<v1::DeviceStatus, Status> {
        self.send(move |_, device| device.set_owner(request.clone())).await
    }

    async fn status(&self) -> Result<v1::DeviceStatus, Status> {
        if let Loader { is_old: true, busy_until: Some(end), .. } = self.loader() {
            tokio::time::sleep_until(end).await;
        }
        self.send(|_, device| Ok(device.status())).await.map(|status| self.as_loader(status))
    }

    async fn stats(&self) -> Result<v1::Stats, Status> {
        let stats = |world: &World, device: &Arc<Device>| {
            traffic(device);
            let mut stats = device.plane().stats();
            if world.sabotage == Sabotage::CanariesCountNoErrors {
                for release in &mut stats.releases {
                    release.ok += std::mem::take(&mut release.truncated);
                }
            }
            Ok(stats)
        };
        self.send(stats).await
    }

    async fn shadow(&self, request: v1::ShadowRequest) -> Result<v1::ShadowReport, Status> {
        sleep(request.time.map(p3_proto::duration_from).unwrap_or_default()).await;
        let shadow = move |_: &World, device: &Arc<Device>| {
            let mut shadow = Shadow::start(device.clone(), request.clone())?;
            traffic(device);
            shadow.compare().map(|()| shadow.report())
        };
        self.send(shadow).await
    }

    async fn image(&self) -> Result<v1::GetImageResponse, Status> {
        self.send(|_, device| device.image()).await
    }
}
