//! Parses a sample of the live packets with the staged release too, and counts how the results differ.
//!
//! A packet thread only copies a few packets into a buffer that is already there, and skips them if
//! the buffer is busy or full. Another thread empties it 20 times a second, and does the parsing.
//!
//! The sample is one packet, chosen at random, from each run of `stride` packets. After each emptying
//! the stride is set so that the next sample has about [`WANTED`] packets. Each stands for its share
//! of what came meanwhile: if 100 were taken of 50,000, each counts for 500. So a quiet second does
//! not weigh as much as a busy one.
//!
//! A report holds no packet's bytes and no register's value, and secret registers are not compared.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use p3_capture::Packet;
use p3_engine::Batch;
use p3_proto::{duration_from, v1};
use p3_tables::contrast::Aspect;
use p3_tables::{Parsed, Setup, Status};

use crate::{Device, DeviceError, Program, lock};

/// About how many packets are taken between two emptyings.
const WANTED: u64 = 128;
const MOST_PACKETS: usize = 1024;
const MOST_BYTES: usize = 1 << 20;
/// The most kinds of difference that are told apart. Two more hold the rest, harmful or not.
const MOST_KINDS: usize = 98;
const LONGEST: Duration = Duration::from_secs(3600);

/// Packets end to end, and where each ends.
#[derive(Debug)]
struct Sample {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Sample {
    fn new() -> Self {
        Self { bytes: Vec::with_capacity(MOST_BYTES), ends: Vec::with_capacity(MOST_PACKETS) }
    }

    fn packets(&self) -> Vec<&[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| &self.bytes[start..end]).collect()
    }
}

/// The packet threads' side of a shadow.
#[derive(Debug)]
pub(crate) struct Sampler {
    offered: AtomicU64,
    stride: AtomicU64,
    sample: Mutex<Sample>,
}

impl Sampler {
    /// Takes what it wants of one batch. It neither waits nor allocates.
    pub fn offer(&self, packets: &[Packet<'_>]) {
        let first = self.offered.fetch_add(packets.len() as u64, Ordering::Relaxed);
        let (end, stride) = (first + packets.len() as u64, self.stride.load(Ordering::Relaxed));
        let runs = first / stride..end.div_ceil(stride);
        let chosen = runs.map(|run| run * stride + scramble(run) % stride);
        let mut chosen = chosen.filter(|number| (first..end).contains(number)).peekable();
        let Some(mut sample) = chosen.peek().and_then(|_| self.sample.try_lock().ok()) else {
            return;
        };
        for data in chosen.map(|number| packets[(number - first) as usize].data) {
            let end = sample.bytes.len() + data.len();
            if sample.ends.len() == MOST_PACKETS || end > MOST_BYTES {
                return;
            }
            sample.bytes.extend_from_slice(data);
            sample.ends.push(end);
        }
    }
}

/// A number that looks random, so that the sample does not fall in step with a pattern in the traffic.
fn scramble(number: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = number.wrapping_mul(ODD);
    (mixed ^ mixed >> 32).wrapping_mul(ODD) >> 24
}

/// A comparison that is under way. Dropping it stops the sampling.
pub struct Shadow {
    device: Arc<Device>,
    sampler: Arc<Sampler>,
    /// The active release and the staged one.
    sides: [(Program, Setup); 2],
    /// Takes the place of the sampler's buffer while that is read.
    spare: Sample,
    batch: Batch,
    /// The packets that had been offered at the last emptying that found any.
    counted: u64,
    sampled: u64,
    /// The packets that each message, kind and harmfulness stands for.
    found: BTreeMap<(String, &'static str, bool), f64>,
}

impl Shadow {
    /// Starts to sample the packets of `device`.
    pub fn start(device: Arc<Device>, request: v1::ShadowRequest) -> Result<Self, DeviceError> {
        if request.time.map(duration_from).is_none_or(|time| time > LONGEST) {
            return Err(DeviceError::BadRequest("a shadow needs a time, of at most an hour"));
        }
        let with_setup = |program: Program| {
            let setup = device.plane().setup_for(&program.parser);
            (program, setup)
        };
        let sides = device.active_and_staged(request.claim)?.map(with_setup);
        let sampler = Sampler { offered: 0.into(), stride: 1.into(), sample: Sample::new().into() };
        let (sampler, spare) = (Arc::new(sampler), Sample::new());
        device.plane().start_sampling(sampler.clone());
        device.notice_watcher();
        let (batch, counted, sampled, found) = Default::default();
        Ok(Self { device, sampler, sides, spare, batch, counted, sampled, found })
    }

    /// Empties the buffer, and compares the two releases on what was in it.
    pub fn compare(&mut self) -> Result<(), DeviceError> {
        self.spare.bytes.clear();
        self.spare.ends.clear();
        std::mem::swap(&mut self.spare, &mut lock(&self.sampler.sample));
        let came = self.sampler.offered.load(Ordering::Relaxed) - self.counted;
        let packets = self.spare.packets();
        if packets.is_empty() {
            self.sampler.stride.store(1, Ordering::Relaxed);
            return Ok(());
        }
        self.sampler.stride.store(came.div_ceil(WANTED).max(1), Ordering::Relaxed);
        (self.counted, self.sampled) = (self.counted + came, self.sampled + packets.len() as u64);
        let weight = came as f64 / packets.len() as f64;
        for some in packets.chunks(Batch::PACKETS) {
            let mut results = [Vec::new(), Vec::new()];
            for ((program, setup), results) in self.sides.iter().zip(&mut results) {
                let start = program.parser.start(setup)?;
                let parsed = start.parse(some, &mut self.batch).zip(some);
                results.extend(parsed.map(|(result, packet)| {
                    program.release().with_view(result.to_parsed(), packet, packet.len() as u32)
                }));
            }
            // What is secret in either release is hidden in both results.
            for result in results.iter_mut().flatten() {
                self.sides.iter().for_each(|(program, _)| program.release().hide_secrets(result));
            }
            for mut key in
                results[0].iter().zip(&results[1]).filter_map(|(old, new)| difference(old, new))
            {
                if self.found.len() >= MOST_KINDS && !self.found.contains_key(&key) {
                    key = (OTHER.to_owned(), "layers", key.2);
                }
                *self.found.entry(key).or_default() += weight;
            }
        }
        Ok(())
    }

    /// What has been found so far.
    pub fn report(&self) -> v1::ShadowReport {
        let mut differences = Vec::new();
        for (&(ref message, kind, harmful), packets) in &self.found {
            let (message, packets) = (message.clone(), (packets.round() as u64).max(1));
            differences.push(v1::ShadowDifference {
                kind: kind.to_owned(),
                message,
                packets,
                harmful,
            });
        }
        differences.sort_by_key(|difference| std::cmp::Reverse(difference.packets));
        let harmful = differences.iter().filter(|difference| difference.harmful);
        let harmed = harmful.map(|difference| difference.packets).sum::<u64>().min(self.counted);
        v1::ShadowReport { packets: self.counted, sampled: self.sampled, harmed, differences }
    }
}

impl Drop for Shadow {
    fn drop(&mut self) {
        self.device.plane().stop_sampling(&self.sampler);
    }
}

const OTHER: &str = "the results differ in other ways";

/// The words for the first difference between two results, its kind, and whether it does harm.
fn difference(old: &Parsed, new: &Parsed) -> Option<(String, &'static str, bool)> {
    let (aspect, views) = (Aspect::first(old, new), old.view.as_ref().zip(new.view.as_ref()));
    // The layers of two P4 parsers may differ where their results do not.
    if old == new || aspect.is_none() && views.is_some() {
        return None;
    }
    let message = aspect.and_then(|aspect| match aspect {
        Aspect::Register { layer, header, register } => {
            Some(format!("for `{header}`, the register `{layer}.{register}` differs"))
        }
        Aspect::Value([path, _]) => Some(format!("`{path}` differs")),
        _ => aspect.describe(old, new),
    });
    let times =
        |parsed: &Parsed, header| parsed.layers.iter().filter(|it| it.header == header).count();
    let loses_a_header = match views {
        Some((old, new)) => old.headers.iter().any(|(header, _)| !new.has(header)),
        None => old
            .layers
            .iter()
            .any(|layer| times(new, layer.header.as_str()) < times(old, layer.header.as_str())),
    };
    let is_harmful = loses_a_header || old.status == Status::Ok && new.status != Status::Ok;
    Some((message.unwrap_or(OTHER.to_owned()), aspect.map_or("layers", Aspect::kind), is_harmful))
}
