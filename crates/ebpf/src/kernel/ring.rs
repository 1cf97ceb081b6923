//! The ring buffer that an XDP program puts sampled packets in, as `ringbuf.rst` of the kernel's
//! documentation describes it.
#![allow(unsafe_code, reason = "the ring is memory shared with the kernel")]

use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use memmap2::{MmapOptions, MmapRaw};
use rustix::time::{ClockId, clock_gettime};

use super::sys::{Map, MapKind};
use crate::generate::{SAMPLE_BYTES, SAMPLE_HEADER};

/// It holds 2,000 samples.
const SIZE: usize = 4 << 20;
/// The kernel puts this before each record. It starts with the record's length and two flags.
const RECORD_HEADER: usize = 8;
const IS_BEING_WRITTEN: u32 = 1 << 31;
const RECORD: usize = RECORD_HEADER + SAMPLE_HEADER + SAMPLE_BYTES;

/// The start of a packet.
#[derive(Clone, Debug)]
pub struct Sample {
    pub time: SystemTime,
    /// That of the whole packet.
    pub length: u32,
    pub data: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Ring {
    pub map: Map,
    /// A page that starts with how far we have read.
    consumer: MmapRaw,
    /// A page that starts with how far the kernel has written, and then the data twice over, so that
    /// no record wraps.
    producer: MmapRaw,
}

impl Ring {
    pub fn new() -> io::Result<Self> {
        let (map, page) =
            (Map::new(MapKind::Ring, "p3_samples", 0, SIZE as u32)?, rustix::param::page_size());
        let consumer = MmapOptions::new().len(page).map_raw(&map.descriptor)?;
        let producer = MmapOptions::new()
            .offset(page as u64)
            .len(page + 2 * SIZE)
            .map_raw_read_only(&map.descriptor)?;
        Ok(Self { map, consumer, producer })
    }

    /// Takes the samples that have come.
    pub fn take(&mut self) -> Vec<Sample> {
        let uptime = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        let (boot, mut samples) = (SystemTime::now() - uptime, Vec::new());
        // SAFETY: each mapping starts with an aligned word that the kernel too reads and writes whole.
        // The producer's is only loaded.
        let [read, written] = [&self.consumer, &self.producer]
            .map(|mapping| unsafe { AtomicU64::from_ptr(mapping.as_mut_ptr().cast()) });
        let (mut at, end) = (read.load(Ordering::Relaxed), written.load(Ordering::Acquire));
        while at < end {
            let start = self.producer.len() - 2 * SIZE + at as usize % SIZE;
            let header = self.producer.as_mut_ptr().wrapping_add(start);
            // SAFETY: a record starts with an aligned word, which the kernel writes whole.
            if unsafe { AtomicU32::from_ptr(header.cast()) }.load(Ordering::Acquire)
                & IS_BEING_WRITTEN
                != 0
            {
                break;
            }
            // SAFETY: only our programs have this ring, and their records all have this size. The
            // kernel leaves one alone from when it is written until we have said that it is read.
            let record = unsafe { std::slice::from_raw_parts(header, RECORD) };
            let (numbers, data) = record[RECORD_HEADER..].split_at(SAMPLE_HEADER);
            let [time, length] = [0, 1].map(|nth| u64::from_le_bytes(numbers.as_chunks().0[nth]));
            let data = data[..data.len().min(length as usize)].to_vec();
            samples.push(Sample {
                time: boot + Duration::from_nanos(time),
                length: length as u32,
                data,
            });
            at += RECORD as u64;
            read.store(at, Ordering::Release);
        }
        samples
    }
}
