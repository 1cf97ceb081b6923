//! The kernel back ends: an eBPF program at XDP, or as the flow dissector.
//!
//! A load makes the release's program and has the kernel verify it, and an activation is one update of
//! the link. A poll brings the program's counts and samples to the plane, and puts the program back if
//! its interface was replaced.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use p3_capture::{LinkType, Packet, Time};
use p3_ebpf::{Attachment, Counts, Job, KernelError, Loaded, Loader, Place, Site};
use p3_engine::Batch;
use p3_proto::v1;
use p3_tables::{IMAGE_VERSION, Parsed, Release, ReleaseId, Setup};

use crate::{Backend, DeviceError, Plane, Program, Software, Worker, lock};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The interval while a tap or a shadow wants samples.
const SAMPLING_INTERVAL: Duration = Duration::from_millis(20);
/// About how many packets a second are sampled then.
const SAMPLING_RATE: f64 = 20_000.0;
/// A program that has been replaced may still be at work on a packet, so its counters are read for
/// this much longer.
const AFTERLIFE: Duration = Duration::from_secs(1);

/// A program that is or was attached, and how much of its counts the plane has.
struct Counted {
    loaded: Arc<Loaded>,
    reported: Counts,
    replaced: Option<Instant>,
}

struct Driver {
    attachment: Attachment,
    /// False while the device has no release, and an earlier process's program is left running.
    is_in_charge: bool,
    /// The last is the active one, unless it has been replaced.
    programs: Vec<Counted>,
    /// When the last poll was, and the packets a second that it found.
    traffic: (Instant, f64),
}

impl Driver {
    fn active(&self) -> Option<&Arc<Loaded>> {
        self.programs.last().filter(|last| last.replaced.is_none()).map(|last| &last.loaded)
    }
}

/// Parses packets in Linux.
pub struct Kernel {
    job: Job,
    site: Site,
    state: PathBuf,
    started: OnceLock<(Loader, Mutex<Driver>)>,
    staged: Mutex<Option<Arc<Loaded>>>,
    /// The release that packets meet, or why they meet none. A status never waits for the driver.
    sighting: Mutex<Result<Option<ReleaseId>, String>>,
}

impl Kernel {
    /// A back end that does `job` at `site`, for the device whose state is in the directory `state`.
    pub fn new(job: Job, site: Site, state: PathBuf) -> Self {
        let (started, staged) = Default::default();
        Self { job, site, state, started, staged, sighting: Mutex::new(Ok(None)) }
    }

    fn parts(&self) -> Result<(&Loader, std::sync::MutexGuard<'_, Driver>), DeviceError> {
        let (loader, driver) = self.started.get().ok_or(DeviceError::NoRelease)?;
        Ok((loader, lock(driver)))
    }

    /// The program of `release`, which is loaded now unless it is staged or was running lately.
    fn loaded(&self, release: &Arc<Release>) -> Result<Arc<Loaded>, DeviceError> {
        let (loader, driver) = self.parts()?;
        let known = driver.programs.iter().map(|counted| counted.loaded.clone());
        let known =
            known.chain(lock(&self.staged).clone()).find(|it| it.release().id() == release.id());
        drop(driver);
        Ok(known.map_or_else(|| loader.load(release).map(Arc::new), Ok)?)
    }

    /// Makes `next` the program that packets meet, or with `None`, one that does nothing.
    fn switch(&self, next: Option<Arc<Loaded>>) -> Result<(), DeviceError> {
        let (loader, mut driver) = self.parts()?;
        driver.attachment.run(loader, next.as_deref())?;
        self.adopt(&mut driver, next);
        Ok(())
    }

    fn adopt(&self, driver: &mut Driver, next: Option<Arc<Loaded>>) {
        *lock(&self.sighting) = Ok(next.as_ref().map(|next| next.release().id()));
        driver.is_in_charge = true;
        driver
            .programs
            .iter_mut()
            .for_each(|old| _ = old.replaced.get_or_insert_with(Instant::now));
        let Some(loaded) = next else { return };
        let known = driver.programs.iter().position(|known| Arc::ptr_eq(&known.loaded, &loaded));
        let reported =
            known.map(|place| driver.programs.remove(place).reported).unwrap_or_default();
        driver.programs.push(Counted { loaded, reported, replaced: None });
    }

    /// Puts the active program back if packets no longer meet it, and notes how that went.
    fn mend(&self, loader: &Loader, driver: &mut Driver) {
        if !driver.is_in_charge && driver.attachment.is_attached() {
            return;
        }
        let active = driver.active().cloned();
        let mended = driver.attachment.run(loader, active.as_deref());
        if let Ok(true) = mended {
            tracing::warn!("the program was no longer attached, and is again");
        }
        let now = mended.map(|_| active.map(|it| it.release().id())).map_err(|why| why.to_string());
        let before = std::mem::replace(&mut *lock(&self.sighting), now.clone());
        if let (Ok(_), Err(why)) = (before, now) {
            tracing::error!("{why}");
        }
    }

    fn is_xdp(&self) -> bool {
        self.site.place != Place::FlowDissector
    }
}

/// Gives the plane what the programs have counted since the last time, and returns how many packets.
fn report_counts(driver: &mut Driver, plane: &Plane) -> Result<u64, KernelError> {
    let mut packets = 0;
    let is_over = |counted: &Counted| counted.replaced.is_some_and(|at| at.elapsed() > AFTERLIFE);
    let over: Vec<bool> = driver.programs.iter().map(is_over).collect();
    for Counted { loaded, reported, .. } in &mut driver.programs {
        let now = loaded.counts()?;
        let statuses = std::array::from_fn(|place| {
            now.statuses[place].saturating_sub(reported.statuses[place])
        });
        let before = reported.details.iter().chain(std::iter::repeat(&0));
        let details: Vec<_> =
            now.details.iter().zip(before).map(|(now, then)| now.saturating_sub(*then)).collect();
        plane.add_counts(loaded.release().id(), &statuses, &details);
        packets += statuses.iter().sum::<u64>();
        *reported = now;
    }
    let mut over = over.into_iter();
    driver.programs.retain(|_| over.next() == Some(false));
    Ok(packets)
}

fn show_samples(loader: &Loader, plane: &Plane) {
    let (samples, mut worker) = (loader.samples(), Worker::default());
    for some in samples.chunks(Batch::PACKETS) {
        let packets = some.iter().map(|sample| {
            let mut packet = Packet::new(LinkType::ETHERNET, &sample.data);
            let time = sample.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            (packet.time, packet.length) =
                (Some(Time::from_nanoseconds(time.as_nanos() as u64)), sample.length);
            packet
        });
        plane.show_sampled(&mut worker, &Vec::from_iter(packets));
    }
}

impl Backend for Kernel {
    fn name(&self) -> &'static str {
        if self.is_xdp() { "xdp" } else { "flow-dissector" }
    }

    fn capabilities(&self) -> v1::Capabilities {
        let samples = self.is_xdp();
        v1::Capabilities { table_format: IMAGE_VERSION, parse: true, tap: samples, shadow: samples }
    }

    fn start(&self, program: Option<&Program>) -> Result<(), DeviceError> {
        let loader = Loader::new(self.job.clone())?;
        let attachment = Attachment::open(self.site.clone(), &self.state)?;
        let was_attached = attachment.is_attached();
        let driver = Driver {
            attachment,
            is_in_charge: false,
            programs: Vec::new(),
            traffic: (Instant::now(), 0.0),
        };
        self.started.get_or_init(|| (loader, driver.into()));
        // The program is made anew, as the flags or this version may differ from the last process's.
        // If it cannot be, the status names no release, so the daemon pushes it and is told why.
        let loaded = program.and_then(|program| {
            let failed = |error: &DeviceError| tracing::error!(%error, "the device's release cannot be loaded");
            self.loaded(program.release()).inspect_err(failed).ok()
        });
        if loaded.is_none() && was_attached {
            tracing::warn!("an earlier process's program is attached; it stays until a push");
        } else {
            self.switch(loaded)?;
        }
        match &self.site.place {
            Place::Xdp(interface) => tracing::info!(interface, was_attached, "attached at XDP"),
            Place::FlowDissector => tracing::warn!(
                was_attached,
                "the flow dissector covers every interface of this network namespace, and in the \
                 initial one, the whole machine"
            ),
        }
        Ok(())
    }

    fn load(&self, release: &Arc<Release>) -> Result<(), DeviceError> {
        let loaded = self.loaded(release)?;
        let (loader, mut driver) = self.parts()?;
        self.mend(loader, &mut driver);
        *lock(&self.staged) = Some(loaded);
        self.fault().map_or(Ok(()), |why| Err(DeviceError::Detached(why)))
    }

    fn activate(&self, program: &Program) -> Result<(), DeviceError> {
        self.switch(Some(self.loaded(program.release())?))?;
        lock(&self.staged).take_if(|staged| staged.release().id() == program.release().id());
        Ok(())
    }

    fn fall_back(&self, program: Option<&Program>) {
        let loaded = program.map(|program| self.loaded(program.release())).transpose();
        let loaded =
            loaded.inspect_err(|error| tracing::error!(%error, "cannot go back")).ok().flatten();
        if let Ok((loader, mut driver)) = self.parts() {
            // If this fails, every poll tries again.
            let _ = driver.attachment.run(loader, loaded.as_deref());
            self.adopt(&mut driver, loaded);
        }
    }

    fn parse(
        &self,
        plane: &Plane,
        setup: &Setup,
        packets: &[Packet<'_>],
    ) -> Result<(Arc<Release>, Vec<Parsed>), DeviceError> {
        // A flow dissector gives no results, so its release is run by the engine.
        if !self.is_xdp() {
            return Software.parse(plane, setup, packets);
        }
        let Some(loaded) = self.parts()?.1.active().cloned() else {
            plane.count_unparsed(packets.len() as u64);
            return Err(DeviceError::NoRelease);
        };
        let results = packets.iter().map(|packet| loaded.parse(setup, packet.data));
        let results = results.collect::<Result<Vec<_>, _>>()?;
        plane.show(loaded.release(), setup, packets, &results)?;
        Ok((loaded.release().clone(), results))
    }

    fn poll(&self, plane: &Plane) -> Option<Duration> {
        let (loader, mut driver) = self.parts().ok()?;
        self.mend(loader, &mut driver);
        let packets = report_counts(&mut driver, plane).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot read the program's counters");
            0
        });
        // Polls come unevenly, so the rate is a mean that forgets over about a second.
        let (last_poll, rate) = driver.traffic;
        let rate = rate * (-last_poll.elapsed().as_secs_f64()).exp() + packets as f64;
        driver.traffic = (Instant::now(), rate);
        let is_watched = self.is_xdp() && plane.is_watched();
        let share = if is_watched { (SAMPLING_RATE / rate).min(1.0) } else { 0.0 };
        let _ = driver.active().map(|active| active.sample(share));
        drop(driver);
        show_samples(loader, plane);
        Some(if is_watched { SAMPLING_INTERVAL } else { POLL_INTERVAL })
    }

    fn start_sampling(&self, plane: &Plane) {
        self.poll(plane);
    }

    fn runs(&self, release: ReleaseId) -> bool {
        *lock(&self.sighting) == Ok(Some(release))
    }

    fn fault(&self) -> Option<String> {
        lock(&self.sighting).clone().err()
    }
}
