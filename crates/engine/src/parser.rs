//! Links prepared layers into a pipeline, and drives a batch through it.

use std::sync::Arc;

use p3_tables::{Bits, Digest, HeaderId, Release, Setup, SetupError};
use rustc_hash::FxHashMap;

use crate::native::Code;
use crate::prepare::Prepared;
use crate::record::{DATA, END, LINK, PROGRESS, Progress, RAN, RanBit, SIZE};
use crate::{Batch, Results, step};

/// The station of packets that are done.
pub(crate) const DONE: usize = 0;

/// Where a packet goes, and its [`Progress`] there, less the offset.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Route {
    pub station: usize,
    pub progress: Progress,
}

/// Where a record has a word of the previous layer.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Place {
    pub at: usize,
    /// 0 if the word is not stored.
    pub mask: u64,
}

/// A prepared layer at its place in one pipeline.
#[derive(Debug)]
pub(crate) struct Stage {
    pub layer: Arc<Prepared>,
    /// The station of its first head; the others follow.
    pub station: usize,
    /// Its first word in a record.
    pub at: usize,
    pub ran: RanBit,
    pub previous_ran: RanBit,
    /// For each word that it reads of the previous layer.
    pub previous: Vec<Place>,
    /// For each of its exits.
    pub routes: Vec<Route>,
    /// For each of its reasons for rejecting, that reason's place among the release's.
    pub reasons: Vec<usize>,
}

/// How much of a [`Parser`] runs as machine code. The table engine runs the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coverage {
    /// The heads of all layers.
    pub heads: usize,
    /// Those that have machine code.
    pub native: usize,
}

/// A release, ready to parse packets.
#[derive(Debug)]
pub struct Parser {
    release: Arc<Release>,
    pub(crate) stages: Vec<Stage>,
    pub(crate) stations: usize,
    /// The words in a record.
    pub(crate) stride: usize,
    /// The words from [`RAN`] on that a new record starts with, when no input is set.
    blank: Vec<u64>,
    pub(crate) first: Route,
}

impl Parser {
    /// Prepares `release`.
    pub fn new(release: Arc<Release>) -> Self {
        Self::link(release, FxHashMap::default())
    }

    /// Prepares `release`, reusing the work for each layer that it shares with this parser's.
    pub fn successor(&self, release: Arc<Release>) -> Self {
        let layers = self.release.layers().iter().zip(&self.stages);
        Self::link(
            release,
            layers.map(|(layer, stage)| (layer.digest(), stage.layer.clone())).collect(),
        )
    }

    fn link(release: Arc<Release>, mut prepared: FxHashMap<Digest, Arc<Prepared>>) -> Self {
        let inputs_at = RAN + (release.layers().len() + 1).div_ceil(64);
        let (mut stages, mut station, mut at) = (Vec::<Stage>::new(), DONE + 1, inputs_at);
        for (place, layer) in release.layers().iter().enumerate() {
            let numbered = |reason| release.reasons().partition_point(|other| other < reason);
            let reasons = layer.reasons().iter().map(numbered).collect();
            let layer = prepared
                .entry(layer.digest())
                .or_insert_with(|| Arc::new(Prepared::new(layer)))
                .clone();
            let locate = |(nth, &(cell, word))| match stages.last() {
                Some(before) => before
                    .layer
                    .slot(cell, word)
                    .map_or((0, 0), |slot| (before.at + 1 + slot, u64::MAX)),
                None => (inputs_at + nth, u64::MAX),
            };
            let previous: Vec<_> = layer
                .previous
                .0
                .iter()
                .enumerate()
                .map(locate)
                .map(|(at, mask)| Place { at, mask })
                .collect();
            at += if place == 0 { previous.len() } else { 0 };
            let (ran, previous_ran) = (RanBit::nth(place + 1), RanBit::nth(place));
            let (heads, words) = (layer.heads.len(), 1 + layer.stored.len());
            stages.push(Stage {
                layer,
                station,
                at,
                ran,
                previous_ran,
                previous,
                routes: Vec::new(),
                reasons,
            });
            (station, at) = (station + heads, at + words);
        }
        for place in 0..stages.len() {
            let names = &release.layers()[place].tables().next_headers;
            let routes = stages[place].layer.exits.iter().map(|&(next, bypass)| {
                let header = next.and_then(|next| release.header_id(&names[next.get()]));
                route(&release, &stages, header, bypass.resume(place))
            });
            stages[place].routes = routes.collect();
        }
        let mut blank = vec![0; stages.first().map_or(at, |first| first.at) - RAN];
        blank[0] = RanBit::nth(0).mask;
        let first = route(&release, &stages, release.start(), Some(0));
        Self { release, stages, stations: station, stride: at, blank, first }
    }

    /// Generates machine code for each layer that has none yet. Batches use it from then on.
    ///
    /// Code is made on x86-64 with the `native` feature. A head stays with the table engine if its
    /// tables are huge or a length reads more than 32 bits.
    pub fn compile(&self) -> Coverage {
        for stage in &self.stages {
            stage.layer.code.get_or_init(|| Code::new(&stage.layer));
        }
        self.coverage()
    }

    /// How much of it runs as machine code now.
    pub fn coverage(&self) -> Coverage {
        let layers = || self.stages.iter().map(|stage| &stage.layer);
        let native = layers().filter_map(|layer| layer.code.get()?.as_ref()).map(Code::heads).sum();
        Coverage { heads: layers().map(|layer| layer.heads.len()).sum(), native }
    }

    /// The release that it runs.
    pub fn release(&self) -> &Arc<Release> {
        &self.release
    }

    /// Parses `packets`. Bytes of a packet past the first 4 GiB are not seen.
    pub fn parse<'a>(&'a self, packets: &[impl AsRef<[u8]>], batch: &'a mut Batch) -> Results<'a> {
        self.run(self.first, &self.blank, packets, batch)
    }

    /// A way to parse with another first header, or with input registers set.
    pub fn start(&self, setup: &Setup) -> Result<Start<'_>, SetupError> {
        let manifest = self.release.manifest();
        let file = setup.resolve(&manifest.protocols, &manifest.inputs)?;
        let header =
            setup.start.as_ref().map_or(self.release.start(), |name| self.release.header_id(name));
        let mut blank = self.blank.clone();
        for stage in self.stages.iter().take(1) {
            for (&(cell, word), &Place { at, .. }) in
                stage.layer.previous.0.iter().zip(&stage.previous)
            {
                let low = cell.base(manifest.register_file) + Bits(64 * word as u32);
                blank[at - RAN] = crate::results::bits_from(low, |word| file.get(word).copied());
            }
        }
        Ok(Start {
            parser: self,
            route: route(&self.release, &self.stages, header, Some(0)),
            blank,
        })
    }

    fn run<'a>(
        &'a self,
        first: Route,
        blank: &[u64],
        packets: &[impl AsRef<[u8]>],
        batch: &'a mut Batch,
    ) -> Results<'a> {
        let words = packets.len() * self.stride;
        if batch.records.len() < words {
            batch.records.resize(words, 0);
        }
        batch.queues.clear();
        batch.queues.resize(self.stations, END);
        let records = batch.records[..words].chunks_exact_mut(self.stride);
        let (mut link, stride) = (0, self.stride as u64);
        for ((index, record), packet) in (0_u64..).zip(records).zip(packets) {
            let packet = packet.as_ref();
            crate::native::prefetch(packet);
            link += stride;
            record[LINK] = if link == words as u64 { END } else { link };
            record[PROGRESS] = first.progress.0;
            record[DATA] = packet.as_ptr().expose_provenance() as u64;
            record[SIZE] = packet.len().min(u32::MAX as usize) as u64 | index << 32;
            match blank {
                [only] => record[RAN] = *only,
                _ => record[RAN..RAN + blank.len()].copy_from_slice(blank),
            }
        }
        batch.queues[first.station] = if packets.is_empty() { END } else { 0 };
        for stage in &self.stages {
            for head in 0..stage.layer.heads.len() {
                let mut queue = batch.queues[stage.station + head];
                if queue != END
                    && let Some(Some(code)) = stage.layer.code.get()
                {
                    #[allow(unsafe_code)]
                    // SAFETY: the records were made just above from `packets`, which are borrowed
                    // for this call, and only this parser's stages have changed them since.
                    let left = unsafe { code.station(stage, head, queue, batch) };
                    queue = left;
                }
                if queue != END {
                    step::station(stage, head, queue, self.stride, packets, batch);
                }
            }
        }
        Results::new(self, &batch.records[..words])
    }
}

/// The way to the first layer from the place `from` that takes `header`.
fn route(
    release: &Release,
    stages: &[Stage],
    header: Option<HeaderId>,
    from: Option<usize>,
) -> Route {
    let taker = header.zip(from).and_then(|(header, from)| release.taker(header, from));
    let station = taker.map_or(DONE, |(place, head)| stages[place].station + head.get());
    Route { station, progress: Progress::pending(header) }
}

/// A [`Parser`] with a [`Setup`].
#[derive(Debug)]
pub struct Start<'p> {
    parser: &'p Parser,
    pub(crate) route: Route,
    blank: Vec<u64>,
}

impl Start<'_> {
    /// The words of the input registers that the first layer reads.
    pub(crate) fn inputs(&self) -> Vec<u64> {
        let read = self.parser.stages.iter().take(1).flat_map(|stage| &stage.previous);
        read.map(|place| self.blank[place.at - RAN]).collect()
    }

    /// As [`Parser::parse`].
    pub fn parse<'a>(&'a self, packets: &[impl AsRef<[u8]>], batch: &'a mut Batch) -> Results<'a> {
        self.parser.run(self.route, &self.blank, packets, batch)
    }
}
