//! What pcap and pcapng have in common: a capture is a row of records, each of which states its
//! own length, in the byte order of the machine that wrote it.

use crate::Packet;

/// The largest packet record or pcapng block, in bytes.
pub const MAX_RECORD: usize = 16 << 20;

/// The file format of a capture, apart from any compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Container {
    /// pcap, which has one link type and one resolution of time.
    Pcap,
    /// pcapng, which has those for each interface.
    PcapNg,
}

/// What is wrong with a record, as the end of a sentence that begins "the record".
pub(crate) type Fault = &'static str;

pub(crate) const TOO_LARGE: Fault = "is larger than the limit of 16 MiB";

/// The record that some bytes start with.
pub(crate) enum Record<'a> {
    /// A whole record that holds a packet.
    Packet(&'a [u8]),
    /// A whole record of any other kind.
    Metadata(&'a [u8]),
    /// Only part of a record, which has at least this many bytes in all.
    Partial(usize),
}

/// Decodes the records of one container. It does no I/O.
pub(crate) trait Decoder {
    /// The current byte order. The caller passes it back, so that a loop over packets can be
    /// compiled for each order and need not test it for every number.
    fn order(&self) -> ByteOrder;

    /// Finds the first record in `bytes`.
    fn record<'a>(&self, order: ByteOrder, bytes: &'a [u8]) -> Result<Record<'a>, Fault>;

    /// Decodes a [`Record::Packet`].
    fn packet<'a>(&self, order: ByteOrder, record: &'a [u8]) -> Result<Packet<'a>, Fault>;

    /// Takes note of a [`Record::Metadata`]. A fault changes nothing.
    fn note(&mut self, record: &[u8]) -> Result<(), Fault>;

    /// Whether a whole packet's record is in `bytes`, perhaps after some metadata.
    fn holds_packet(&self, bytes: &[u8]) -> bool;
}

/// Reads numbers from a record, whose length the caller must have checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    #[inline]
    pub fn u16(self, bytes: &[u8], at: usize) -> u16 {
        u16::from_le_bytes(self.little_endian(bytes, at))
    }

    #[inline]
    pub fn u32(self, bytes: &[u8], at: usize) -> u32 {
        let number = u32::from_le_bytes(Self::Little.little_endian(bytes, at));
        if self == Self::Big { number.swap_bytes() } else { number }
    }

    pub fn i64(self, bytes: &[u8], at: usize) -> i64 {
        i64::from_le_bytes(self.little_endian(bytes, at))
    }

    /// The `N` bytes of the number at `at`, least significant first.
    #[inline]
    fn little_endian<const N: usize>(self, bytes: &[u8], at: usize) -> [u8; N] {
        let mut number = [0; N];
        number.copy_from_slice(&bytes[at..at + N]);
        if self == Self::Big {
            number.reverse();
        }
        number
    }
}

/// Writes 32-bit words. Everything that this crate writes is little-endian.
#[inline]
pub(crate) fn write_words<const N: usize>(
    to: &mut impl std::io::Write,
    words: [u32; N],
) -> std::io::Result<()> {
    to.write_all(words.map(u32::to_le_bytes).as_flattened())
}
