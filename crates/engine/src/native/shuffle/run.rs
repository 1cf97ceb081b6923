//! Runs the shuffle form with AVX2.
//!
//! Each unfinished packet has a *lane*. A pass takes every lane one station on, and moves those
//! that go further to the front of the list. Lanes do not depend on each other, so the processor
//! overlaps several. A pass is compiled for the most that any step at its depth needs; a step that
//! needs less has idle copies.
//!
//! Invariant of a lane: `at` lies `offset` bytes into a live packet, which has at least `remaining`
//! more; `offset` is at least its station's `behind`; and `row` points to a whole row. With the
//! rules of [`Controls`], that keeps every access in bounds.
#![allow(unsafe_code, reason = "vector instructions, and loads whose bounds were checked ahead")]

use std::arch::x86_64::*;
use std::mem::{MaybeUninit, transmute};

use super::build;
use super::control::{COPIES, Controls, Key, PairCopy, Span, Step};
use crate::native::prefetch;
use crate::rows::plan::{Next, Plan};
use crate::rows::traffic::{CHUNK, Odd, Sample};

/// A station, laid out for speed.
#[derive(Debug)]
struct Station {
    key: Key,
    reach: u32,
    /// For each outcome of the probes: a place among all steps in the low half, and 1 more than the
    /// layer's length in the high half. It is 0 if the packet is odd.
    rows: Box<[u32]>,
}

/// The most that any step of a pass needs.
#[derive(Clone, Copy, Debug)]
struct Needs {
    copies: usize,
    is_plain: bool,
}

/// The shuffle form of a plan. There is one only if the processor has AVX2.
#[derive(Debug)]
pub(crate) struct Shuffler {
    stations: Vec<Station>,
    steps: Vec<Step>,
    /// For each of the plan's stations, its place in `stations` if a parse can start there.
    firsts: Vec<Option<u16>>,
    passes: Vec<Needs>,
    words: usize,
}

#[derive(Clone, Copy)]
struct Lane<'a> {
    at: *const u8,
    row: *mut u64,
    station: &'a Station,
    offset: u32,
    remaining: u32,
}

type Lanes<'a> = [MaybeUninit<Lane<'a>>; CHUNK];

impl Shuffler {
    pub fn new(plan: &Plan) -> Option<Self> {
        if !is_x86_feature_detected!("avx2") {
            return None;
        }
        let (controls, mut firsts) = build::controls(plan)?;
        for first in &mut firsts {
            first.take_if(|place| controls.stations()[usize::from(*place)].behind.0 > 0);
        }
        let (mut stations, mut steps) = (Vec::new(), Vec::new());
        for station in controls.stations() {
            let mut rows = vec![0; 1 << station.probes].into_boxed_slice();
            for row in &station.rows {
                let step = u16::try_from(steps.len() + row.step).ok()?;
                // A length of 65535 wraps to 0, which is odd.
                rows[usize::from(row.outcome)] =
                    u32::from(row.length.wrapping_add(1)) << 16 | u32::from(step);
            }
            steps.extend_from_slice(&station.steps);
            stations.push(Station { key: station.key.clone(), reach: station.reach.0, rows });
        }
        let passes = passes(&controls, firsts.iter().flatten().copied().collect());
        Some(Self { stations, steps, firsts, passes, words: controls.words() })
    }

    /// Fills `rows` for at most [`CHUNK`] packets that start at `first`, but for those that it
    /// returns as odd. `coming` are the packets of the next call, which it asks of memory.
    #[inline]
    pub fn run<P: AsRef<[u8]>>(
        &self,
        first: Next,
        packets: &[P],
        coming: &[P],
        rows: &mut [u64],
        mut sample: Option<&mut Sample>,
    ) -> Odd {
        assert!(packets.len() <= CHUNK && rows.len() == packets.len() * self.words);
        let Some(first) = first.station().and_then(|first| *self.firsts.get(first)?) else {
            return Odd::all(packets.len());
        };
        rows.fill(0);
        let (station, rows) = (&self.stations[usize::from(first)], rows.as_mut_ptr());
        let mut lanes: Lanes<'_> = [MaybeUninit::uninit(); CHUNK];
        for (index, (lane, packet)) in lanes.iter_mut().zip(packets).enumerate() {
            let (packet, row) = (packet.as_ref(), rows.wrapping_add(index * self.words));
            let remaining = u32::try_from(packet.len()).unwrap_or(u32::MAX);
            lane.write(Lane { at: packet.as_ptr(), row, station, offset: 0, remaining });
        }
        coming.iter().for_each(|packet| prefetch(packet.as_ref()));
        let (mut count, mut odd) = (packets.len(), Odd::default());
        for &needs in &self.passes {
            if let Some(sample) = &mut sample {
                // SAFETY: the first `count` lanes were written, above or by the last pass.
                let lanes = unsafe { lanes[..count].assume_init_ref() };
                let places =
                    lanes.iter().map(|lane| (std::ptr::from_ref(lane.station), lane.offset));
                sample.add_pass(places, needs.copies, needs.is_plain);
            }
            // SAFETY: `new` found AVX2. The first `count` lanes keep the invariant: they were made
            // above, for a station with nothing behind it, or were left by the last pass.
            count = unsafe { pass_for(needs)(self, &mut lanes, count, rows, &mut odd) };
            if count == 0 {
                break;
            }
        }
        odd
    }
}

/// What each pass needs, for parses that start at the stations `now`.
fn passes(controls: &Controls, mut now: Vec<u16>) -> Vec<Needs> {
    let mut passes = Vec::new();
    while !now.is_empty() {
        let steps = now.iter().flat_map(|&place| &controls.stations()[usize::from(place)].steps);
        passes.push(Needs {
            copies: steps.clone().map(|step| step.busy).max().unwrap_or(0),
            is_plain: steps.clone().all(|step| step.is_plain),
        });
        now = steps.filter_map(|step| step.next).collect();
        now.sort_unstable();
        now.dedup();
    }
    passes
}

type Pass = for<'a> unsafe fn(&'a Shuffler, &mut Lanes<'a>, usize, *mut u64, &mut Odd) -> usize;

fn pass_for(needs: Needs) -> Pass {
    const fn all<const PLAIN: bool>() -> [Pass; COPIES + 1] {
        [
            pass::<0, PLAIN>,
            pass::<1, PLAIN>,
            pass::<2, PLAIN>,
            pass::<3, PLAIN>,
            pass::<4, PLAIN>,
            pass::<5, PLAIN>,
            pass::<6, PLAIN>,
            pass::<7, PLAIN>,
            pass::<8, PLAIN>,
        ]
    }
    (if needs.is_plain { &const { all::<true>() } } else { &const { all::<false>() } })
        [needs.copies]
}

/// Takes the first `count` lanes one station on, and returns how many go further.
///
/// # Safety
///
/// The processor has AVX2. Those lanes are initialised and keep the invariant, their stations are
/// `form`'s, and `rows` is the first of their rows.
#[target_feature(enable = "avx2")]
unsafe fn pass<'a, const N: usize, const PLAIN: bool>(
    form: &'a Shuffler,
    lanes: &mut Lanes<'a>,
    count: usize,
    rows: *mut u64,
    odd: &mut Odd,
) -> usize {
    let (stations, steps, first) =
        (&form.stations[..], &form.steps[..], lanes.as_mut_ptr().cast::<Lane<'a>>());
    let mut kept = first;
    for index in 0..count {
        // SAFETY: the lane is initialised and keeps the invariant, as the caller promises. `kept`
        // moves on by at most one for each lane, so it is never past the one just read.
        unsafe {
            let lane = first.add(index).read();
            match advance::<N, PLAIN>(stations, steps, lane) {
                Some((lane, goes_on)) => {
                    kept.write(lane);
                    kept = kept.add(goes_on.into());
                }
                None => set_aside(odd, (lane.row.addr() - rows.addr()) / 8, form.words),
            }
        }
    }
    (kept.addr() - first.addr()) / size_of::<Lane<'_>>()
}

/// Marks as odd the packet whose row starts at the word `word`.
#[cold]
#[inline(always)]
fn set_aside(odd: &mut Odd, word: usize, words: usize) {
    odd.insert(word / words);
}

/// Takes one lane through its station. Returns the lane at the next, and whether there is one; or
/// `None` if the packet is odd.
///
/// # Safety
///
/// As for [`pass`].
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn advance<'a, const N: usize, const PLAIN: bool>(
    stations: &'a [Station],
    steps: &[Step],
    lane: Lane<'a>,
) -> Option<(Lane<'a>, bool)> {
    let Lane { at, row, station, offset, mut remaining } = lane;
    if remaining < station.reach {
        return None;
    }
    // SAFETY: the key's span lies within `behind` and `reach`, and the packet has both. A step's
    // spans lie within those or its length, and are loaded only after that has been checked.
    let load =
        |span: Span| unsafe { at.offset(span.0 as isize).cast::<__m128i>().read_unaligned() };
    let outcome = probe(&station.key, load(station.key.from));
    // SAFETY: spare probes never hold, so the table has every outcome. It names only steps that
    // exist, and step 0 is not looked at for an odd packet.
    let entry = unsafe { *station.rows.get_unchecked(outcome) };
    let length = u64::from(entry >> 16).wrapping_sub(1);
    if length > remaining.into() {
        return None;
    }
    // SAFETY: as above.
    let (step, length) = (unsafe { steps.get_unchecked(usize::from(entry as u16)) }, length as u32);
    if !PLAIN {
        let field = (_mm_extract_epi16::<7>(load(step.end.from)) as u16).swap_bytes();
        remaining =
            remaining.min(step.end.constant.saturating_add(u32::from(field) & step.end.mask));
        if length > remaining {
            return None;
        }
    }
    // SAFETY: copies and marks write only within a row, and `next` is one of the stations.
    unsafe {
        for copy in &step.copies[..N] {
            let pair = row.add(copy.to as usize).cast::<__m128i>();
            pair.write_unaligned(merge::<PLAIN>(copy, load(copy.from), pair.read_unaligned()));
        }
        *row.add(step.start.to as usize) |= u64::from(offset & step.start.mask);
        if !PLAIN {
            *row.add(step.finish.to as usize) |= u64::from((offset + length) & step.finish.mask);
        }
        let station = stations.get_unchecked(usize::from(step.next.unwrap_or(0)));
        let lane = Lane {
            at: at.add(length as usize),
            row,
            station,
            offset: offset + length,
            remaining: remaining - length,
        };
        Some((lane, step.next.is_some()))
    }
}

/// The probes of `key` that hold of `bytes`, a bit each.
#[inline]
#[target_feature(enable = "avx2")]
fn probe(key: &Key, bytes: __m128i) -> usize {
    // SAFETY: any 32 bytes are a valid vector.
    let vector = |bytes| unsafe { transmute::<[u8; 32], __m256i>(bytes) };
    let picked = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(bytes), vector(key.shuffle));
    let equal = _mm256_cmpeq_epi8(_mm256_and_si256(picked, vector(key.mask)), vector(key.value));
    let halves = _mm256_movemask_epi8(equal) as u32;
    (halves & halves >> 16) as usize
}

/// What `copy` makes of two words of the row, given the `bytes` of its span.
#[inline]
#[target_feature(enable = "avx2")]
fn merge<const PLAIN: bool>(copy: &PairCopy, bytes: __m128i, pair: __m128i) -> __m128i {
    // SAFETY: any 16 bytes are a valid vector.
    let vector = |words| unsafe { transmute::<[u64; 2], __m128i>(words) };
    let fields = _mm_shuffle_epi8(bytes, vector(copy.shuffle.map(u64::from_ne_bytes)));
    if PLAIN {
        return _mm_or_si128(pair, _mm_and_si128(fields, vector(copy.mask)));
    }
    let fields = _mm_and_si128(_mm_srlv_epi64(fields, vector(copy.shift)), vector(copy.mask));
    let kept = _mm_and_si128(pair, vector(copy.keep));
    _mm_or_si128(kept, _mm_or_si128(fields, vector(copy.constant)))
}
