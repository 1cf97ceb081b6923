//! What happens while a back end is busy. Its slow calls stop until the test lets them go on.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use p3_capture::Packet;
use p3_proto::v1;
use p3_tables::{IMAGE_VERSION, Parsed, Release, ReleaseId, Setup};
use p3dev::{Backend, Device, DeviceError, Plane, Program};

use crate::{Forgetful, claim, commit, release, staging};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(30);

/// A call that has stopped in the back end. Dropping this lets it go on.
type Pause = Sender<()>;

struct Slow {
    calls: Sender<(&'static str, Pause)>,
    running: Mutex<Option<ReleaseId>>,
}

impl Slow {
    fn pause(&self, call: &'static str) {
        let (pause, resumed) = channel();
        self.calls.send((call, pause)).unwrap();
        let waited = resumed.recv_timeout(PATIENCE);
        assert_eq!(waited, Err(std::sync::mpsc::RecvTimeoutError::Disconnected), "in {call}");
    }

    /// Switches first and stops afterwards, which is when it is ahead of the device's state.
    fn switch(&self, call: &'static str, program: Option<&Program>) {
        *self.running.lock().unwrap() = program.map(|program| program.release().id());
        self.pause(call);
    }
}

impl Backend for Slow {
    fn name(&self) -> &'static str {
        "slow"
    }

    fn start(&self, _: Option<&Program>) -> Result<(), DeviceError> {
        Ok(())
    }

    fn load(&self, _: &Arc<Release>) -> Result<(), DeviceError> {
        self.pause("load");
        Ok(())
    }

    fn activate(&self, program: &Program) -> Result<(), DeviceError> {
        self.switch("activate", Some(program));
        Ok(())
    }

    fn fall_back(&self, program: Option<&Program>) {
        self.switch("fall_back", program);
    }

    fn parse(
        &self,
        _: &Plane,
        _: &Setup,
        _: &[Packet<'_>],
    ) -> Result<(Arc<Release>, Vec<Parsed>), DeviceError> {
        Err(DeviceError::NoRelease)
    }

    fn runs(&self, release: ReleaseId) -> bool {
        *self.running.lock().unwrap() == Some(release)
    }
}

/// A device's call, on a thread of its own, that has stopped in the back end.
struct Stopped<T>(Pause, JoinHandle<T>);

impl<T> Stopped<T> {
    fn finish(self) -> T {
        drop(self.0);
        self.1.join().unwrap()
    }
}

type Staging = Result<v1::StageResponse, DeviceError>;

struct Rig {
    device: Arc<Device>,
    calls: Receiver<(&'static str, Pause)>,
    seconds: Arc<AtomicU64>,
}

fn id(mark: u32) -> String {
    release(mark).id().to_string()
}

impl Rig {
    /// A device that runs release 1. In these tests generation `n` always has release `n`.
    fn new() -> Self {
        let ((sender, calls), seconds) = (channel(), Arc::new(AtomicU64::new(0)));
        let backend = Box::new(Slow { calls: sender, running: Mutex::default() });
        let now = seconds.clone();
        let clock =
            move || SystemTime::UNIX_EPOCH + Duration::from_secs(now.load(Ordering::Relaxed));
        let device = Device::open_with(Forgetful, backend, clock).unwrap().into();
        let rig = Self { device, calls, seconds };
        rig.stage(1).finish().unwrap();
        rig.commit(1, None).finish().unwrap();
        rig
    }

    fn spawn<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Device) -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let device = self.device.clone();
        thread::spawn(move || call(&device))
    }

    fn stopped_in<T>(&self, expected: &str, thread: JoinHandle<T>) -> Stopped<T> {
        let (call, pause) = self.calls.recv_timeout(PATIENCE).unwrap();
        assert_eq!(call, expected);
        Stopped(pause, thread)
    }

    fn spawn_stage(&self, n: u32) -> JoinHandle<Staging> {
        self.spawn(move |device| device.stage(staging(n.into(), &release(n))))
    }

    fn stage(&self, n: u32) -> Stopped<Staging> {
        self.stopped_in("load", self.spawn_stage(n))
    }

    /// Starts a stage that has to wait for another, and returns once the status lists it.
    fn queue_stage(&self, n: u32) -> JoinHandle<Staging> {
        let (thread, id, began) = (self.spawn_stage(n), id(n), Instant::now());
        while !self.device.status().loading.contains(&id) {
            assert!(began.elapsed() < PATIENCE);
            thread::yield_now();
        }
        thread
    }

    fn commit(
        &self,
        n: u32,
        within: Option<u64>,
    ) -> Stopped<Result<v1::DeviceStatus, DeviceError>> {
        let thread = self.spawn(move |device| commit(device, n.into(), &release(n), within));
        self.stopped_in("activate", thread)
    }

    /// The active, staged and loading releases.
    fn releases(&self) -> (String, String, Vec<String>) {
        let status = self.device.status();
        (status.release, status.staged, status.loading)
    }
}

#[test]
fn the_status_answers_during_a_load_and_a_switch() {
    let rig = Rig::new();
    let stage = rig.stage(2);
    assert_eq!(rig.releases(), (id(1), String::new(), vec![id(2)]));
    let status = rig.device.status();
    assert_eq!(status.backend, "slow");
    assert_eq!(status.capabilities.unwrap().table_format, IMAGE_VERSION);
    stage.finish().unwrap();

    let commit = rig.commit(2, None);
    assert_eq!(rig.releases(), (id(1), id(2), vec![]));
    commit.finish().unwrap();
    assert_eq!(rig.releases(), (id(2), String::new(), vec![]));
}

#[test]
fn two_stages_load_in_turn_and_the_last_is_staged() {
    let rig = Rig::new();
    let (first, second) = (rig.stage(2), rig.queue_stage(3));
    assert_eq!(rig.releases().2, [id(2), id(3)]);
    assert!(rig.calls.try_recv().is_err());
    first.finish().unwrap();
    let second = rig.stopped_in("load", second);
    assert_eq!(rig.releases(), (id(1), id(2), vec![id(3)]));
    second.finish().unwrap();
    assert_eq!(rig.releases(), (id(1), id(3), vec![]));
}

#[test]
fn an_abort_withdraws_its_own_load_and_no_other() {
    let rig = Rig::new();
    let abort = |n| rig.device.abort(v1::AbortRequest { claim: claim(n) }).unwrap();
    let stage = rig.stage(2);
    abort(2);
    assert!(matches!(stage.finish(), Err(DeviceError::Withdrawn)));
    assert_eq!(rig.releases(), (id(1), String::new(), vec![]));

    let (running, waiting) = (rig.stage(3), rig.queue_stage(4));
    abort(4);
    running.finish().unwrap();
    assert!(matches!(waiting.join().unwrap(), Err(DeviceError::Withdrawn)));
    assert_eq!(rig.releases(), (id(1), id(3), vec![]));
}

#[test]
fn a_load_is_refused_after_a_new_owner_or_a_later_commit() {
    let rig = Rig::new();
    let hand_to = |controller: &str| {
        let request = v1::SetOwnerRequest { controller: controller.into(), ..Default::default() };
        rig.device.set_owner(request).unwrap();
    };
    let stage = rig.stage(2);
    hand_to("theirs");
    assert!(matches!(stage.finish(), Err(DeviceError::OtherOwner)));
    hand_to("ours");

    rig.stage(4).finish().unwrap();
    let late = rig.stage(3);
    rig.commit(4, None).finish().unwrap();
    assert!(matches!(late.finish(), Err(DeviceError::Stale { asked: 3, current: 4 })));
    assert_eq!(rig.releases(), (id(4), String::new(), vec![]));
}

#[test]
fn a_trial_runs_out_during_a_load() {
    let rig = Rig::new();
    rig.stage(2).finish().unwrap();
    rig.commit(2, Some(30)).finish().unwrap();
    let stage = rig.stage(3);
    rig.seconds.fetch_add(30, Ordering::Relaxed);
    assert_eq!(rig.device.status().reverts_in, Some(Default::default()));

    let tick = rig.stopped_in("fall_back", rig.spawn(Device::tick));
    assert_eq!(rig.releases(), (id(2), String::new(), vec![id(3)]));
    tick.finish();
    assert!(rig.device.status().reverted);
    stage.finish().unwrap();
    assert_eq!(rig.releases(), (id(1), id(3), vec![]));
    assert_eq!(rig.commit(3, None).finish().unwrap().release, id(3));
}
