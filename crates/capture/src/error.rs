//! What can go wrong in reading and in writing. Each error gives its cause and its place.

use std::io;

use crate::{LinkType, Time};

/// Why a capture cannot be read further.
///
/// In a compressed capture, the place of a record counts bytes after decompression.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CaptureError {
    /// It is neither pcap nor pcapng.
    #[error("not a pcap or pcapng capture: {0}")]
    NotACapture(&'static str),
    /// It ends inside a record.
    #[error("the capture is cut off after packet {packets}, in the record at byte {at}")]
    CutOff {
        /// The whole packets before the cut.
        packets: u64,
        /// Where the record starts.
        at: u64,
    },
    /// A record makes no sense.
    #[error("the capture is damaged after packet {packets}: the record at byte {at} {fault}")]
    Damaged {
        /// The whole packets before it.
        packets: u64,
        /// Where the record starts.
        at: u64,
        /// What is wrong with it.
        fault: &'static str,
    },
    /// The system would not read it.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It ends inside a gzip member or a zstd frame.
    #[error("the {compression} stream is cut off after packet {packets}, at byte {at}")]
    #[non_exhaustive]
    CompressionCutOff {
        /// `gzip` or `zstd`.
        compression: &'static str,
        /// The whole packets before the cut.
        packets: u64,
        /// The length of the compressed input.
        at: u64,
    },
    /// The compressed data is damaged, or needs a dictionary or too large a window.
    #[error(
        "the {compression} stream cannot be unpacked after packet {packets}, near byte {at}: {fault}"
    )]
    #[non_exhaustive]
    Decompression {
        /// `gzip` or `zstd`.
        compression: &'static str,
        /// The whole packets before the fault was noticed.
        packets: u64,
        /// How much of the compressed input had been used.
        at: u64,
        /// What the decompressor found.
        fault: String,
    },
}

/// Why a packet was not saved. Except after [`Io`](Self::Io), nothing of the packet was
/// written, and the writer can go on.
///
/// `packet` is the number that it would have had in the output, counting from 1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WriteError {
    /// A pcap has one link type.
    #[error(
        "packet {packet} of the output has the link type {found}, but this pcap holds only {held}; write pcapng instead"
    )]
    #[non_exhaustive]
    SecondLinkType {
        /// Which packet.
        packet: u64,
        /// Its link type.
        found: LinkType,
        /// The link type in the file's header.
        held: LinkType,
    },
    /// A pcap declares one length of frame check sequence, which must be even.
    #[error(
        "packet {packet} of the output has an FCS of {found} bytes, which this pcap cannot declare; write pcapng instead"
    )]
    #[non_exhaustive]
    FcsLength {
        /// Which packet.
        packet: u64,
        /// The length of its FCS, in bytes.
        found: u8,
    },
    /// A pcap counts either microseconds or nanoseconds.
    #[error(
        "packet {packet} of the output has a time with {found} decimal places, but this pcap holds only {held}; write pcapng instead"
    )]
    #[non_exhaustive]
    FinerResolution {
        /// Which packet.
        packet: u64,
        /// The decimal places of its time.
        found: u32,
        /// The decimal places that the file has room for.
        held: u32,
    },
    /// A pcap counts seconds since 1970 in 32 bits.
    #[error(
        "packet {packet} of the output has the time {time}, but a pcap holds only 1970 to 2106; write pcapng instead"
    )]
    #[non_exhaustive]
    TimeOutOfRange {
        /// Which packet.
        packet: u64,
        /// Its time.
        time: Time,
    },
    /// Neither container can state the length of a record of 4 GiB.
    #[error("packet {packet} of the output has {bytes} bytes, more than a capture can hold")]
    #[non_exhaustive]
    TooLarge {
        /// Which packet.
        packet: u64,
        /// Its size.
        bytes: usize,
    },
    /// The system would not write it.
    #[error(transparent)]
    Io(#[from] io::Error),
}
