//! A release's program in the kernel, with its maps.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use p3_tables::{Parsed, Release, Setup, Status};

use super::onward::OnwardMap;
use super::ring::{Ring, Sample};
use super::sys::{self, Map, MapKind, ProgramKind};
use crate::generate::Counters;
use crate::{Code, Counts, Generated, Hook, Job, KernelError, MapName, Reference, Unfit, layout};

/// `BPF_PROG_TEST_RUN` takes no packet that is shorter, and puts only about this much in one buffer.
const PROBE_BYTES: (usize, usize) = (14, 3400);

/// What all the programs of one job have in common.
#[derive(Debug)]
pub struct Loader {
    pub(super) job: Job,
    pub(super) kind: ProgramKind,
    pub(super) onward: Option<OnwardMap>,
    /// It is made only for XDP.
    ring: Option<Mutex<Ring>>,
    /// The program for when no release is active.
    pub(super) idle: OwnedFd,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn check_kernel() -> Result<(), KernelError> {
    let version = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let numbers = version.split(|c: char| !c.is_ascii_digit()).map_while(|part| part.parse().ok());
    if Vec::<u32>::from_iter(numbers.take(2)).as_slice() < [6, 6].as_slice() && !version.is_empty()
    {
        return Err(KernelError::OldKernel(version.trim().to_owned()));
    }
    use rustix::thread::CapabilitySet as Set;
    let held = rustix::thread::capabilities(None).map_or(Set::all(), |sets| sets.effective);
    let is_enough = held.contains(Set::BPF | Set::PERFMON) || held.contains(Set::SYS_ADMIN);
    (is_enough && held.contains(Set::NET_ADMIN)).then_some(()).ok_or(KernelError::NotPermitted)
}

/// Fills in `code`'s references, and loads it.
fn load<'a>(
    kind: ProgramKind,
    name: &str,
    code: &Code,
    map: impl Fn(MapName) -> Option<&'a Map>,
) -> Result<OwnedFd, KernelError> {
    let mut instructions = code.instructions.clone();
    for &(at, reference) in &code.references {
        // `BPF_PSEUDO_MAP_FD` and `BPF_PSEUDO_MAP_VALUE`.
        let (source, name) = match reference {
            Reference::Map(name) => (1, name),
            Reference::Value(name) => (2, name),
            Reference::Pointer => continue,
        };
        let descriptor = map(name).map_or(-1, |map| map.descriptor.as_raw_fd());
        (instructions[at].source, instructions[at].constant) = (source, descriptor);
    }
    let code: Vec<_> = instructions.into_iter().map(|instruction| instruction.to_bytes()).collect();
    sys::load(kind, name, &code, &mut []).or_else(|error| {
        // A log slows the verifier, so it is asked for only now. The kernel keeps its end.
        let mut log = vec![0; 1 << 16];
        sys::load(kind, name, &code, &mut log).map_err(|_| {
            let log =
                String::from_utf8_lossy(log.split(|&byte| byte == 0).next().unwrap_or_default());
            let is_cause = |line: &&str| {
                !["processed ", "verification ", "stack "].iter().any(|word| line.starts_with(word))
            };
            match log.lines().rfind(is_cause) {
                Some(cause) => KernelError::Refused(format!("{cause:.300}")),
                None => KernelError::of("load a program")(error),
            }
        })
    })
}

impl Loader {
    pub fn new(job: Job) -> Result<Self, KernelError> {
        check_kernel()?;
        let (mut kind, onward, ring) = match &job.hook {
            Hook::FlowDissector => (ProgramKind::FlowDissector, None, None),
            Hook::Xdp { onward, .. } => {
                let ring = Ring::new().map_err(KernelError::of("make a ring buffer"))?;
                (
                    ProgramKind::Xdp { takes_fragments: true },
                    OnwardMap::new(onward)?,
                    Some(ring.into()),
                )
            }
        };
        // A program can hand a packet only to one that agrees with it on packets in several buffers.
        let onward_map = |_| onward.as_ref().map(|onward| &onward.map);
        let idle = load(kind, "p3_idle", &job.idle(), onward_map).or_else(|error| {
            if !onward.as_ref().is_some_and(OnwardMap::has_program) {
                return Err(error);
            }
            kind = ProgramKind::Xdp { takes_fragments: false };
            load(kind, "p3_idle", &job.idle(), onward_map)
        })?;
        Ok(Self { job, kind, onward, ring, idle })
    }

    /// Makes the program for `release`, and has the kernel verify it. No packet meets it yet.
    pub fn load(&self, release: &Arc<Release>) -> Result<Loaded, KernelError> {
        let generated = self.job.generate(release)?;
        let new = |kind, name, size, entries| {
            Map::new(kind, name, size, entries).map_err(KernelError::of("make a map"))
        };
        let counters = new(MapKind::ArrayForEachCpu, "p3_counters", generated.counters.get(), 2)?;
        let blank = generated.control(0, (0, 0), &Setup::default()).map_err(Unfit::from)?;
        let control = new(MapKind::Array, "p3_control", blank.len(), 1)?;
        let result = generated.layout.as_ref().map(|layout| {
            let users = self.onward.as_ref().map_or(Ok(None), |onward| onward.results(layout))?;
            users.map_or_else(
                || new(MapKind::ArrayForEachCpu, "p3_result", layout.size().get(), 2),
                Ok,
            )
        });
        let (result, ring) = (result.transpose()?, self.ring.as_ref().map(lock));
        let map = |name| match name {
            MapName::Result => result.as_ref(),
            MapName::Counters => Some(&counters),
            MapName::Control => Some(&control),
            MapName::Samples => ring.as_ref().map(|ring| &ring.map),
            MapName::Onward => self.onward.as_ref().map(|onward| &onward.map),
        };
        let program = load(self.kind, &format!("p3_{:.12}", release.id()), &generated.code, map)?;
        // The user's map may have a result from an earlier process, which must not pass for ours.
        let last_probe = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u32;
        let told = Mutex::new(Told { threshold: 0, last_probe });
        Ok(Loaded { generated, program, counters, control, result, told })
    }

    /// Takes the packets that have been sampled.
    pub fn samples(&self) -> Vec<Sample> {
        self.ring.as_ref().map(|ring| lock(ring).take()).unwrap_or_default()
    }
}

/// What a program's control map holds.
#[derive(Debug)]
struct Told {
    threshold: u32,
    last_probe: u32,
}

/// A program that the kernel has verified.
#[derive(Debug)]
pub struct Loaded {
    generated: Generated,
    pub(super) program: OwnedFd,
    counters: Map,
    control: Map,
    result: Option<Map>,
    told: Mutex<Told>,
}

impl Loaded {
    pub fn release(&self) -> &Arc<Release> {
        self.generated.release()
    }

    /// How many instructions it has.
    pub fn instructions(&self) -> usize {
        self.generated.code.instructions.len()
    }

    fn tell(&self, told: &Told, length: usize, setup: &Setup) -> Result<(), KernelError> {
        let value = self.generated.control(told.threshold, (told.last_probe, length), setup);
        self.control.set(0, &value.map_err(Unfit::from)?).map_err(KernelError::of("write a map"))
    }

    /// Has it sample this share of the packets from now on, from 0 to 1.
    pub fn sample(&self, share: f64) -> Result<(), KernelError> {
        let (mut told, threshold) = (lock(&self.told), (share * f64::from(u32::MAX)).ceil() as u32);
        if std::mem::replace(&mut told.threshold, threshold) == threshold {
            return Ok(());
        }
        self.tell(&told, 0, &Setup::default())
    }

    /// Runs the XDP program in the kernel on `packet`. It is counted, and not acted on.
    pub fn parse(&self, setup: &Setup, packet: &[u8]) -> Result<Parsed, KernelError> {
        let failed = |why| KernelError::of("run the program")(why);
        let (Some(layout), Some(results)) = (&self.generated.layout, &self.result) else {
            return Err(failed(std::io::ErrorKind::Unsupported.into()));
        };
        let mut told = lock(&self.told);
        told.last_probe = told.last_probe.wrapping_add(1).max(1);
        self.tell(&told, packet.len(), setup)?;
        let mut bytes = packet[..packet.len().min(PROBE_BYTES.1)].to_vec();
        bytes.resize(bytes.len().max(PROBE_BYTES.0), 0);
        sys::run(&self.program, &bytes, 1).map_err(failed)?;
        // It ran on whichever CPU this thread was on.
        let (all, number) = (results.get(1).map_err(failed)?, told.last_probe.to_le_bytes());
        let is_ours = |result: &&[u8]| result[layout::PROBE as usize..].starts_with(&number);
        let parsed =
            all.chunks(layout.size().get()).find(is_ours).and_then(|ours| layout.decode(ours));
        parsed.ok_or_else(|| failed(std::io::Error::other("it left no result")))
    }

    /// How long the XDP program takes to run so many times on `packet`, as a probe.
    pub fn time(&self, packet: &[u8], runs: u32) -> Result<Duration, KernelError> {
        let told = lock(&self.told);
        self.tell(&told, packet.len(), &Setup::default())?;
        sys::time(&self.program, packet, runs).map_err(KernelError::of("run the program"))
    }

    /// All that it has counted, on every CPU.
    pub fn counts(&self) -> Result<Counts, KernelError> {
        let mut totals = vec![0_u64; Counters::new(self.release())?.count];
        for key in 0..2 {
            let values = self.counters.get(key).map_err(KernelError::of("read a map"))?;
            for value in values.chunks(self.generated.counters.get()) {
                let counts = value.as_chunks().0.iter().copied().map(u64::from_le_bytes);
                totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
            }
        }
        let details = totals.split_off(Status::ALL.len());
        Ok(Counts { statuses: std::array::from_fn(|place| totals[place]), details })
    }
}
