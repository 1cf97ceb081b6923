//! The records that drive the shuffle form.
//!
//! Nothing is checked for each load as packets run, so [`Controls`] takes only records that keep
//! these rules. A packet at a station has at least `behind` bytes before the layer's start, and is
//! checked to have `reach` bytes from there, and then its row's length.
//!
//! - Every [`Span`] lies within those bytes.
//! - A step leads only to a station whose `behind` it makes good, and a first station's is 0.
//! - Every word that is written lies in the row.

use p3_tables::Bytes;

/// The bytes of one load.
pub(super) const VECTOR: usize = 16;
/// The most copies that a step may have.
pub(super) const COPIES: usize = 8;
/// In a shuffle, the place that gives a zero byte.
pub(super) const ZERO: u8 = 0x80;

/// Where 16 bytes start, counted from the layer's first byte. They may start before it, in an
/// earlier header, so that a header of 8 bytes can be loaded even if it ends the packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Span(pub i32);

impl Span {
    /// The earliest span that takes in the bytes up to `end`, and starts no more than `behind`
    /// bytes before the layer.
    pub fn up_to(end: Bytes, behind: Bytes) -> Self {
        Self((i64::from(end.0) - VECTOR as i64).max(-i64::from(behind.0)) as i32)
    }

    pub fn end(self) -> Bytes {
        Bytes((self.0 + VECTOR as i32) as u32)
    }

    /// Where the layer's byte `at` lies in the span, if it does.
    pub fn place(self, at: Bytes) -> Option<u8> {
        u8::try_from(i64::from(at.0) - i64::from(self.0))
            .ok()
            .filter(|&place| usize::from(place) < VECTOR)
    }
}

/// A station's probes. Probe `n` compares one byte at place `n` of each vector, and another at
/// place `16 + n`; it holds if both are equal.
#[derive(Clone, Debug)]
#[repr(C, align(32))]
pub(super) struct Key {
    pub shuffle: [u8; 2 * VECTOR],
    pub mask: [u8; 2 * VECTOR],
    pub value: [u8; 2 * VECTOR],
    pub from: Span,
}

/// `row[to..to + 2] = row[to..to + 2] & keep | shuffled bytes >> shift & mask | constant`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C, align(16))]
pub(super) struct PairCopy {
    pub from: Span,
    /// A word of the row.
    pub to: u32,
    pub shuffle: [[u8; 8]; 2],
    pub mask: [u64; 2],
    pub shift: [u64; 2],
    pub keep: [u64; 2],
    pub constant: [u64; 2],
}

impl PairCopy {
    /// A copy that changes nothing.
    pub fn idle(from: Span, to: u32) -> Self {
        Self {
            from,
            to,
            shuffle: [[ZERO; 8]; 2],
            mask: [0; 2],
            shift: [0; 2],
            keep: [!0; 2],
            constant: [0; 2],
        }
    }
}

/// `row[to] |= offset & mask`. The default changes nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Mark {
    pub to: u32,
    pub mask: u32,
}

/// Where the datagram ends: `constant`, plus the bits `mask` of the last two bytes of `from`.
#[derive(Clone, Copy, Debug)]
pub(super) struct End {
    pub from: Span,
    pub mask: u32,
    pub constant: u32,
}

/// What is done with a packet once its row of the table is known.
#[derive(Clone, Debug)]
#[repr(C)]
pub(super) struct Step {
    /// A place among the stations.
    pub next: Option<u16>,
    /// Takes the offset of the layer's start.
    pub start: Mark,
    /// Takes the offset just past the layer.
    pub finish: Mark,
    pub end: End,
    /// Those past `busy` are idle.
    pub copies: [PairCopy; COPIES],
    pub busy: usize,
    /// Whether it needs no more than `start`, and copies that mask bytes into words that are 0.
    pub is_plain: bool,
}

/// What one outcome of the probes leads to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Row {
    /// The probes that hold, a bit each.
    pub outcome: u16,
    /// A place among the station's steps.
    pub step: usize,
    pub length: u16,
}

#[derive(Debug)]
pub(super) struct Station {
    pub behind: Bytes,
    pub reach: Bytes,
    pub key: Key,
    /// How many probes there are. The spare places of the key never hold.
    pub probes: usize,
    /// An outcome that is not here is odd.
    pub rows: Vec<Row>,
    pub steps: Vec<Step>,
}

impl Station {
    /// Whether every load for `row` lies within the bytes that are known to be there.
    pub fn covers(&self, row: &Row) -> bool {
        let (step, reach) = (&self.steps[row.step], self.reach.max(Bytes(row.length.into())));
        let mut spans = step.copies.iter().map(|copy| copy.from).chain([step.end.from]);
        spans.all(|span| self.has(span, reach))
    }

    fn has(&self, span: Span, reach: Bytes) -> bool {
        i64::from(span.0) >= -i64::from(self.behind.0)
            && i64::from(span.0) + VECTOR as i64 <= reach.0.into()
    }
}

/// Stations that keep the rules.
#[derive(Debug)]
pub(super) struct Controls {
    stations: Vec<Station>,
    words: usize,
}

impl Controls {
    /// `None` if `stations` break a rule for rows of `words` words.
    pub fn new(stations: Vec<Station>, words: usize) -> Option<Self> {
        let stays_in_row = |step: &Step| {
            step.copies.iter().all(|copy| copy.to as usize + 2 <= words)
                && [step.start, step.finish].iter().all(|mark| (mark.to as usize) < words)
        };
        let is_sound = |station: &Station| {
            let leads_safely = |row: &Row| {
                let next = station.steps[row.step].next.map(|next| stations.get(usize::from(next)));
                let behind = station.behind + Bytes(row.length.into());
                next.is_none_or(|next| next.is_some_and(|next| next.behind <= behind))
            };
            let Key { mask, value, from, .. } = &station.key;
            station.has(*from, station.reach)
                && (station.probes..VECTOR).all(|spare| value[spare] & !mask[spare] != 0)
                && station.steps.iter().all(stays_in_row)
                && station.rows.iter().all(|row| station.covers(row) && leads_safely(row))
        };
        stations.iter().all(is_sound).then_some(Self { stations, words })
    }

    pub fn stations(&self) -> &[Station] {
        &self.stations
    }

    /// The length of a row.
    pub fn words(&self) -> usize {
        self.words
    }
}
