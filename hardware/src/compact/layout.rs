//! Where things are: the tag of each head, the words of its record, and the registers that a layer
//! carries to the next.

use std::collections::BTreeSet;

use p3_tables::extension::Extension;
use p3_tables::model::{Cell, Command, HeadIndex, Row, Segment, Source as From};
use p3_tables::{Bits, HeaderId, Release};

use super::machine::LANES;
use super::step::{Bit, Source};
use super::sums::Value;
use crate::fit::read_by;

/// The tags below this count the statuses.
pub(super) const FIRST_TAG: usize = 8;
/// The bits of `tuser` from here up are the input registers.
pub(super) const FIRST_INPUT: Bits = Bits(32);
pub(super) const SIDEBAND: Bits = Bits(128);

/// The cells in the order of a record, which is that of their bits for the next layer.
pub(super) const CELLS: [Cell; 3] = [Cell::B1, Cell::B0, Cell::A];

/// What a compact core records when a layer takes a header.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordLayout {
    /// The number in the record's first word.
    pub tag: u32,
    /// The layer's place in the release.
    pub layer: usize,
    /// The header's place in the layer.
    pub head: HeadIndex,
    /// The words that follow. Each is 32 bits of a cell's register file, from this bit. All others are 0.
    pub words: Vec<(Cell, Bits)>,
}

impl RecordLayout {
    /// The beats that it takes in a result.
    pub fn beats(&self) -> usize {
        (1 + self.words.len()).div_ceil(LANES)
    }
}

/// A head at work. It reads the previous layer's registers as 0 unless that layer ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Station {
    pub layer: usize,
    pub head: HeadIndex,
    pub has_previous: bool,
}

/// What comes after a layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    To(Station),
    /// Nothing, with this header pending.
    Done(Option<HeaderId>),
}

/// 32 bits of a layer's registers: the cell's place in [`CELLS`], and the word's in that cell.
pub(super) type RegisterWord = (usize, u32);

#[derive(Debug)]
pub(super) struct Layout {
    pub records: Vec<RecordLayout>,
    /// The tags after the records': a record's place, and one of the release's reasons.
    pub rejects: Vec<(usize, usize)>,
    /// The bits of the input registers that the first layer reads, from the lowest. `tuser` has them with no gaps.
    pub inputs: Vec<usize>,
    /// For each layer, the words that the next one reads.
    carried: Vec<Vec<RegisterWord>>,
    /// The scratch words that the even layers take. The odd ones' come after them.
    even_words: usize,
}

/// The word and the bit in it, of the bit `offset` of the registers that `layer` leaves.
fn locate(release: &Release, layer: usize, offset: Bits) -> (RegisterWord, u32) {
    let file = release.layers()[layer].tables().register_file.bits().0;
    let (cell, bit) = (offset.0 / file, offset.0 % file);
    ((cell as usize, bit / 32), bit % 32)
}

/// The words of the previous layer that a head reads.
pub(super) fn words_read(
    release: &Release,
    layer: usize,
    head: HeadIndex,
) -> BTreeSet<RegisterWord> {
    let segments = read_by(release.layers()[layer].extended_tables(), head);
    let previous = segments.filter(|segment| segment.source == From::Previous && layer > 0);
    let bits = previous.flat_map(|segment| segment.offset.0..segment.end().0);
    bits.map(|bit| locate(release, layer, Bits(bit)).0).collect()
}

/// Which of the release's reasons an entry rejects for.
pub(super) fn reason_of(release: &Release, extension: &Extension) -> Option<usize> {
    let reason = extension.reject.as_ref()?;
    release.reasons().iter().position(|known| known == reason)
}

fn inputs_read(release: &Release) -> Vec<usize> {
    let first = release.layers().first().map(|layer| layer.extended_tables());
    let segments = first
        .into_iter()
        .flat_map(|tables| tables.indexed_heads().flat_map(|(head, _)| read_by(tables, head)));
    let read = segments.filter(|segment| segment.source == From::Previous);
    let mut bits: BTreeSet<_> =
        read.flat_map(|segment| segment.offset.get()..segment.end().get()).collect();
    let inputs = &release.manifest().inputs;
    bits.retain(|bit| {
        inputs.iter().any(|input| (input.bits.offset.get()..input.bits.end().get()).contains(bit))
    });
    Vec::from_iter(bits)
}

/// Where `header` goes if no layer before `from` can take it. `ran` is the layer that names it.
pub(super) fn exit(
    release: &Release,
    header: Option<HeaderId>,
    from: Option<usize>,
    ran: Option<usize>,
) -> Exit {
    let Some((layer, head)) =
        header.zip(from).and_then(|(header, from)| release.taker(header, from))
    else {
        return Exit::Done(header);
    };
    // A head that reads no registers is the same either way.
    let has_previous =
        layer == ran.map_or(0, |ran| ran + 1) || words_read(release, layer, head).is_empty();
    Exit::To(Station { layer, head, has_previous })
}

pub(super) fn exit_of_row(release: &Release, layer: usize, row: &Row) -> Exit {
    let name = row.next.map(|next| &release.layers()[layer].tables().next_headers[next.get()]);
    exit(
        release,
        name.and_then(|name| release.header_id(name)),
        row.bypass.resume(layer),
        Some(layer),
    )
}

impl Layout {
    pub fn of(release: &Release) -> Self {
        let (mut records, mut rejects) = (Vec::new(), BTreeSet::new());
        let mut carried = vec![BTreeSet::new(); release.layers().len()];
        for (layer, tables) in release.layers().iter().map(|it| it.extended_tables()).enumerate() {
            for (head, _) in tables.indexed_heads() {
                let mut words = Vec::new();
                for cell in CELLS {
                    let mut written = BTreeSet::new();
                    for row in tables.rows(cell, head).1 {
                        let (entry, extension) = tables.entry(cell, row.entry);
                        let commands =
                            entry.commands.iter().filter(|it| !matches!(it, Command::Set(_, 0)));
                        let targets = commands
                            .map(Command::target)
                            .chain(extension.sums.iter().map(|sum| sum.target));
                        written.extend(
                            targets.flat_map(|bits| bits.offset.0 / 32..bits.end().0.div_ceil(32)),
                        );
                        let reason = reason_of(release, extension);
                        rejects.extend(reason.map(|reason| (records.len(), reason)));
                    }
                    words.extend(written.into_iter().map(|word| (cell, Bits(32 * word))));
                }
                records.push(RecordLayout {
                    tag: (FIRST_TAG + records.len()) as u32,
                    layer,
                    head,
                    words,
                });
                carried[layer.saturating_sub(1)].extend(words_read(release, layer, head));
            }
        }
        let even_words = carried.iter().step_by(2).map(BTreeSet::len).max().unwrap_or(0);
        let carried = carried.into_iter().map(Vec::from_iter).collect();
        let inputs = inputs_read(release);
        Self { records, rejects: Vec::from_iter(rejects), inputs, carried, even_words }
    }

    pub fn tags(&self) -> usize {
        FIRST_TAG + self.records.len() + self.rejects.len()
    }

    pub fn scratch_words(&self) -> usize {
        1 + self.even_words
            + self.carried.iter().skip(1).step_by(2).map(Vec::len).max().unwrap_or(0)
    }

    pub fn record(&self, station: Station) -> &RecordLayout {
        let key = (station.layer, station.head);
        &self.records[self.records.partition_point(|record| (record.layer, record.head) < key)]
    }

    pub fn reject_tag(&self, station: Station, reason: usize) -> u32 {
        let reject = (self.record(station).tag as usize - FIRST_TAG, reason);
        (FIRST_TAG + self.records.len() + self.rejects.partition_point(|other| *other < reject))
            as u32
    }

    /// The record that a tag is about, and the reason if it is that of a reject.
    pub fn meaning(&self, tag: u32) -> Option<(&RecordLayout, Option<usize>)> {
        let place = (tag as usize).checked_sub(FIRST_TAG)?;
        match self.records.get(place) {
            Some(record) => Some((record, None)),
            None => {
                let (record, reason) = *self.rejects.get(place - self.records.len())?;
                Some((&self.records[record], Some(reason)))
            }
        }
    }

    /// The scratch word in which `layer` leaves `word`. Neighbouring layers use different ones.
    pub fn scratch(&self, layer: usize, word: RegisterWord) -> u32 {
        let first = 1 + if layer.is_multiple_of(2) { 0 } else { self.even_words };
        (first + self.carried[layer].partition_point(|other| *other < word)) as u32
    }

    /// The `tuser` that names `start`, and has the input bits of which `is_set` says so.
    pub fn sideband(&self, start: Option<HeaderId>, is_set: impl Fn(usize) -> bool) -> [u32; 4] {
        let mut words = [start.map_or(0, HeaderId::get).into(), 0, 0, 0];
        for (at, bit) in (FIRST_INPUT.get()..SIDEBAND.get()).zip(&self.inputs) {
            words[at / 32] |= u32::from(is_set(*bit)) << (at % 32);
        }
        words
    }

    /// Where `station` finds the bits of `segment`.
    pub fn value(&self, release: &Release, station: Station, segment: Segment) -> Value {
        let bit = |nth: u32| {
            let offset = segment.slice(Bits(nth), Bits(1)).offset;
            match (segment.source, station.layer.checked_sub(1)) {
                (From::Packet, _) => Some(Bit::Packet(offset.0)),
                (From::Previous, None) => {
                    let at = FIRST_INPUT.0 + self.inputs.binary_search(&offset.get()).ok()? as u32;
                    Some(Bit::Word(Source::Sideband, at / 32, at % 32))
                }
                (From::Previous, Some(previous)) => {
                    let (word, bit) = locate(release, station.layer, offset);
                    station
                        .has_previous
                        .then(|| Bit::Word(Source::Scratch, self.scratch(previous, word), bit))
                }
            }
        };
        (0..segment.width.0).map(bit).collect()
    }
}
