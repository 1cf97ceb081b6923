//! Parses what an interface receives, and waits for it when it is down or gone.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use p3_capture::{LinkType, Packet};
use p3_engine::Batch;

use crate::ring::{Packets, Ring};
use crate::{Device, DeviceError, Plane, Worker, lock};

/// How often a missing interface is looked for, and an idle thread looks whether to stop.
const PAUSE: Duration = Duration::from_millis(100);

/// Threads that read an interface. Dropping it stops them.
#[derive(Debug)]
pub struct Live {
    stop: Arc<AtomicBool>,
    supervisor: Option<JoinHandle<()>>,
}

struct Reader {
    device: Arc<Device>,
    interface: String,
    threads: usize,
    stop: Arc<AtomicBool>,
}

impl Live {
    /// Starts reading `interface` on `threads` threads. It need not be up yet, or even exist.
    pub fn start(
        device: Arc<Device>,
        interface: String,
        threads: usize,
    ) -> Result<Self, DeviceError> {
        if !(1..16).contains(&interface.len())
            || interface.contains(|c: char| c == '/' || c.is_control() || c.is_whitespace())
        {
            return Err(DeviceError::Interface(format!(
                "{interface:?} cannot be an interface's name"
            )));
        }
        let stop = Arc::new(AtomicBool::new(false));
        let reader = Reader { device, interface, threads: threads.max(1), stop: stop.clone() };
        let rings = reader.open();
        if let Err(error) = &rings
            && matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported)
        {
            return Err(DeviceError::Interface(reader.explain(error)));
        }
        let supervisor =
            thread::Builder::new().name("p3-live".into()).spawn(move || reader.supervise(rings));
        Ok(Self {
            stop,
            supervisor: Some(
                supervisor.map_err(|error| DeviceError::Interface(error.to_string()))?,
            ),
        })
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.supervisor.take().map(JoinHandle::join);
    }
}

impl Reader {
    fn explain(&self, error: &io::Error) -> String {
        let why = match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => {
                "that takes root or CAP_NET_RAW; try `setcap cap_net_raw+ep` on p3dev".to_owned()
            }
            Some(libc::ENODEV | libc::ENXIO) => "there is no such interface".to_owned(),
            Some(libc::ENETDOWN) => "it is down".to_owned(),
            _ => error.to_string(),
        };
        format!("cannot read {}: {why}", self.interface)
    }

    /// Records how the interface stands, and logs that if it is news.
    fn report(&self, error: Option<&io::Error>) {
        let state =
            (self.interface.clone(), error.map(|error| self.explain(error)).unwrap_or_default());
        if std::mem::replace(&mut *lock(&self.device.plane().interface), state.clone()) == state {
            return;
        }
        match error {
            Some(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            Some(_) => tracing::warn!("{}; waiting for it", state.1),
            None => tracing::info!(
                interface = self.interface,
                threads = self.threads,
                "reading packets"
            ),
        }
    }

    fn open(&self) -> io::Result<Vec<Ring>> {
        let rings = Ring::open_all(&self.interface, self.threads);
        self.report(rings.as_ref().err());
        rings
    }

    fn supervise(&self, mut rings: io::Result<Vec<Ring>>) {
        loop {
            // When one ring fails they are all opened anew, as the interface may be another now.
            let failed = AtomicBool::new(false);
            thread::scope(|scope| {
                for mut ring in rings.unwrap_or_default() {
                    let failed = &failed;
                    scope.spawn(move || {
                        if let Err(error) = self.read(&mut ring, failed) {
                            failed.store(true, Ordering::Relaxed);
                            self.report(Some(&error));
                        }
                    });
                }
            });
            if self.stop.load(Ordering::Relaxed) {
                return;
            }
            thread::sleep(PAUSE);
            rings = self.open();
        }
    }

    fn read(&self, ring: &mut Ring, failed: &AtomicBool) -> io::Result<()> {
        let (plane, mut worker) = (self.device.plane(), Worker::default());
        let (mut outcome, mut last_checked) = (Ok(()), Instant::now());
        while outcome.is_ok()
            && !self.stop.load(Ordering::Relaxed)
            && !failed.load(Ordering::Relaxed)
        {
            if !ring.next_block(|packets| parse(plane, &mut worker, packets)) {
                outcome = ring.wait(PAUSE);
            }
            plane.count_drops(ring.drops());
            if last_checked.elapsed() >= PAUSE {
                outcome = outcome.and(ring.check_name(&self.interface));
                last_checked = Instant::now();
            }
        }
        // What had arrived is still parsed, once the kernel has handed over its last block.
        let _ = ring.wait(PAUSE / 4);
        for _ in 0..crate::ring::BLOCKS {
            ring.next_block(|packets| parse(plane, &mut worker, packets));
        }
        outcome
    }
}

fn parse(plane: &Plane, worker: &mut Worker, mut packets: Packets<'_>) {
    let mut batch = [Packet::new(LinkType::ETHERNET, &[]); Batch::PACKETS];
    loop {
        let count = batch.iter_mut().zip(&mut packets).map(|(slot, packet)| *slot = packet).count();
        if count == 0 {
            return;
        }
        // With no release active, the plane counts the packets as unparsed.
        let _ = plane.parse(worker, None, &batch[..count], |_, _| ());
    }
}
