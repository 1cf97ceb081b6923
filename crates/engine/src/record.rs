//! The words that hold one packet's progress, and then its result.
//!
//! | word | holds |
//! | --- | --- |
//! | [`LINK`] | the first word of the next record in the same station's queue |
//! | [`PROGRESS`] | the offset (low 32 bits), the pending header's id (16), the status (4) and the reason for rejecting (12) |
//! | [`DATA`] | the packet's address, for native code |
//! | [`SIZE`] | the packet's length, less what lies past an `end` (low 32 bits), and its place in the batch |
//! | from [`RAN`] | a bit for the inputs, always set, then a bit for each layer that was recorded |
//! | then | the words of the inputs that the first layer reads |
//! | then, for each layer | its offset (low 32 bits) and its head; then its stored register words |
//!
//! A layer's words mean nothing unless its bit is set, so they need no clearing between packets.

use p3_tables::{Bytes, HeaderId, Status};

use crate::rows::traffic::{Form, Traffic};

pub(crate) const LINK: usize = 0;
pub(crate) const PROGRESS: usize = 1;
pub(crate) const DATA: usize = 2;
pub(crate) const SIZE: usize = 3;
pub(crate) const RAN: usize = 4;

/// The link that ends a queue.
pub(crate) const END: u64 = u64::MAX;

/// The [`PROGRESS`] word: how far a packet has been parsed, what comes next, and its status.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub(crate) struct Progress(pub u64);

impl Progress {
    /// At offset 0, and `ok` so far. Adding an offset to it moves it on.
    pub fn pending(header: Option<HeaderId>) -> Self {
        Self(u64::from(header.map_or(0, HeaderId::get)) << 32)
    }

    /// Moved on by `offset`.
    pub fn at(self, offset: Bytes) -> Self {
        Self(self.0 + u64::from(offset.0))
    }

    pub fn stopped(self, status: Status) -> Self {
        Self(self.0 | u64::from(status.number()) << 48)
    }

    /// Stopped for the reason at this place in [`Release::reasons`](p3_tables::Release::reasons).
    pub fn rejected(self, reason: usize) -> Self {
        Self(self.stopped(Status::Rejected).0 | (reason as u64) << 52)
    }

    /// What was given to [`rejected`](Self::rejected), if the packet was.
    #[inline]
    pub fn reason(self) -> Option<usize> {
        (self.status() == Status::Rejected).then_some((self.0 >> 52) as usize)
    }

    #[inline]
    pub fn offset(self) -> Bytes {
        Bytes(self.0 as u32)
    }

    #[inline]
    pub fn header(self) -> Option<HeaderId> {
        HeaderId::new((self.0 >> 32) as u16)
    }

    #[inline]
    pub fn status(self) -> Status {
        Status::from_number((self.0 >> 48) as u8 & 0xf).unwrap_or(Status::Malformed)
    }
}

/// One of the bits from [`RAN`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RanBit {
    pub word: usize,
    pub mask: u64,
}

impl RanBit {
    /// Bit 0 is the inputs', and the layer at place `n` has bit `n + 1`.
    pub fn nth(bit: usize) -> Self {
        Self { word: RAN + bit / 64, mask: 1 << (bit % 64) }
    }

    #[inline]
    pub fn ones_if_set(self, record: &[u64]) -> u64 {
        (record.get(self.word).unwrap_or(&0) >> self.mask.trailing_zeros() & 1).wrapping_neg()
    }

    #[inline]
    pub fn is_set(self, record: &[u64]) -> bool {
        record.get(self.word).is_some_and(|word| word & self.mask != 0)
    }
}

/// Room for the results of one call. Keep one for each thread, and use it again, with any parser.
#[derive(Debug, Default)]
pub struct Batch {
    pub(crate) records: Vec<u64>,
    /// For each station, the link to the first record in its queue.
    pub(crate) queues: Vec<u64>,
    /// The previous layer's words, gathered for the packet at hand.
    pub(crate) previous: Vec<u64>,
    pub(crate) traffic: Traffic,
}

impl Batch {
    /// The number of packets a call at which parsing is fastest. Any number works.
    pub const PACKETS: usize = 256;

    /// An empty batch. It grows as needed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes rows come from `form` wherever there is such code, whatever the traffic.
    #[doc(hidden)]
    pub fn force(&mut self, form: Form) {
        self.traffic.forced = Some(form);
    }

    /// How many rows have come from [`Form::Shuffle`].
    #[doc(hidden)]
    pub fn shuffled(&self) -> usize {
        self.traffic.shuffled
    }
}
