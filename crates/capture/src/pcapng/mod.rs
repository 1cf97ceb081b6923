//! pcapng: a row of blocks (draft-ietf-opsawg-pcapng).
//!
//! A block is its type, its length, a body and its length again. A section block sets the byte
//! order and forgets all interfaces; an interface block describes the packets that name it by its
//! position in the section. The bodies that matter here are:
//!
//! ```text
//! section          byte-order magic, version, section length (2 words), options
//! interface        link type, snap length, options
//! enhanced packet  interface, ticks (2 words), captured length, length on the wire, bytes, options
//! obsolete packet  the same, but the interface takes only the first half of its word
//! simple packet    length on the wire, bytes; it belongs to the first interface
//! ```
//!
//! An option is a 16-bit code, a 16-bit length and a value. Bytes and values are padded to words.

mod read;
mod write;

pub(crate) use read::PcapNgDecoder;
pub(crate) use write::PcapNgEncoder;

/// The type of a section block, which reads the same in both byte orders.
pub(crate) const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;

const END_OF_OPTIONS: u16 = 0;
const EPB_FLAGS: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;

/// Bits 5 to 8 of `epb_flags`, unless zero, are the bytes of FCS and override `if_fcslen`.
const FLAGS_FCS_SHIFT: u32 = 5;
const FLAGS_FCS_MAX: u8 = 15;
