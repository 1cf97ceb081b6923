//! pcap: one header for the file, then a record for each packet (draft-ietf-opsawg-pcap).
//!
//! ```text
//! header  magic, version, 2 unused words, snap length, link type word
//! record  seconds, fraction, captured length, length on the wire, the captured bytes
//! ```
//!
//! The magic number gives the byte order and the unit of the fraction. The link type word has
//! the link type in its low half and, if bit 26 is set, the length of the FCS in its top four
//! bits, in units of two bytes.

mod read;
mod write;

pub(crate) use read::{HEADER, PcapDecoder, Variant};
pub(crate) use write::PcapEncoder;

const MICROSECOND_MAGIC: u32 = 0xa1b2_c3d4;
const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// Marks "modified" pcap, whose records have 8 more bytes before the packet.
const MODIFIED_MAGIC: u32 = 0xa1b2_cd34;

const FCS_DECLARED: u32 = 1 << 26;
const FCS_SHIFT: u32 = 28;
