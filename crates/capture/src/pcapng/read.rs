//! Decodes pcapng. The decoder remembers the current section's byte order and interfaces, and
//! skips the blocks and options that it has no use for.

use super::{
    BYTE_ORDER_MAGIC, END_OF_OPTIONS, ENHANCED_PACKET, EPB_FLAGS, FLAGS_FCS_MAX, FLAGS_FCS_SHIFT,
    IF_FCSLEN, IF_TSOFFSET, IF_TSRESOL, INTERFACE, OBSOLETE_PACKET, SECTION, SIMPLE_PACKET,
};
use crate::record::{ByteOrder, Decoder, Fault, MAX_RECORD, Record, TOO_LARGE};
use crate::time::Resolution;
use crate::{LinkType, Packet, Time};

/// The length of a block with no body.
const EMPTY_BLOCK: usize = 12;
/// Bounds the memory that a stream of nothing but interface blocks can take.
const MAX_INTERFACES: usize = 1 << 20;

const TOO_SHORT: Fault = "is too short for its type of block";
const OVERRUN: Fault = "is shorter than the packet that it claims to hold";

struct Interface {
    link_type: LinkType,
    /// Zero means no limit.
    snap_length: u32,
    /// `None` if it is too fine to be meant, in which case packets have no time.
    resolution: Option<Resolution>,
    offset: i64,
    fcs_length: u8,
}

impl Interface {
    fn decode(order: ByteOrder, body: &[u8]) -> Result<Self, Fault> {
        let (fields, rest) = body.split_at_checked(8).ok_or(TOO_SHORT)?;
        let mut interface = Self {
            link_type: LinkType(order.u16(fields, 0)),
            snap_length: order.u32(fields, 4),
            resolution: Some(Resolution::MICROSECONDS),
            offset: 0,
            fcs_length: 0,
        };
        for (code, value) in options(order, rest) {
            match (code, value) {
                (IF_TSRESOL, &[byte]) => interface.resolution = Resolution::from_option(byte),
                (IF_TSOFFSET, _) if value.len() == 8 => interface.offset = order.i64(value, 0),
                // The specification says bits, but its example is 4 and Wireshark has read
                // bytes. No FCS is shorter than a byte, so a small number must mean bytes.
                (IF_FCSLEN, &[bytes @ 0..8]) => interface.fcs_length = bytes,
                (IF_FCSLEN, &[bits]) => interface.fcs_length = bits / 8,
                _ => {}
            }
        }
        Ok(interface)
    }
}

pub(crate) struct PcapNgDecoder {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    /// That of the first interface in any section.
    pub first_link_type: Option<LinkType>,
}

impl PcapNgDecoder {
    pub fn new() -> Self {
        Self { order: ByteOrder::Little, interfaces: Vec::new(), first_link_type: None }
    }

    #[inline]
    fn interface(&self, index: u32) -> Result<&Interface, Fault> {
        self.interfaces.get(index as usize).ok_or("names an interface that was not described")
    }

    fn simple_packet<'a>(&self, body: &'a [u8]) -> Result<Packet<'a>, Fault> {
        let (fields, rest) = body.split_at_checked(4).ok_or(TOO_SHORT)?;
        let &Interface { link_type, snap_length, fcs_length, .. } = self.interface(0)?;
        let length = self.order.u32(fields, 0);
        let kept = if snap_length == 0 { length } else { length.min(snap_length) };
        let captured = rest.get(..kept as usize).ok_or(OVERRUN)?;
        Ok(Packet::recorded(link_type, None, captured, length, fcs_length))
    }
}

impl Decoder for PcapNgDecoder {
    fn order(&self) -> ByteOrder {
        self.order
    }

    #[inline(always)]
    fn record<'a>(&self, order: ByteOrder, bytes: &'a [u8]) -> Result<Record<'a>, Fault> {
        first_block(order, bytes)
    }

    #[inline(always)]
    fn packet<'a>(&self, order: ByteOrder, block: &'a [u8]) -> Result<Packet<'a>, Fault> {
        let kind = order.u32(block, 0);
        if kind == SIMPLE_PACKET {
            return self.simple_packet(body(block));
        }
        let (fields, rest) = body(block).split_at_checked(20).ok_or(TOO_SHORT)?;
        let interface = self.interface(match kind {
            OBSOLETE_PACKET => order.u16(fields, 0).into(),
            _ => order.u32(fields, 0),
        })?;
        let ticks = u64::from(order.u32(fields, 4)) << 32 | u64::from(order.u32(fields, 8));
        let offset = interface.offset;
        let time = interface.resolution.map(|resolution| Time { ticks, offset, resolution });
        let captured = rest.get(..order.u32(fields, 12) as usize).ok_or(OVERRUN)?;
        let fcs_length = match rest.get(captured.len().next_multiple_of(4)..) {
            None | Some([]) => interface.fcs_length,
            Some(options) => fcs_in_flags(order, options).unwrap_or(interface.fcs_length),
        };
        Ok(Packet::recorded(interface.link_type, time, captured, order.u32(fields, 16), fcs_length))
    }

    fn note(&mut self, block: &[u8]) -> Result<(), Fault> {
        match self.order.u32(block, 0) {
            SECTION if body(block).len() < 16 => return Err(TOO_SHORT),
            SECTION => {
                self.order = order_of(self.order, block)?;
                self.interfaces.clear();
            }
            INTERFACE if self.interfaces.len() == MAX_INTERFACES => {
                return Err("exceeds the limit of 1,048,576 interfaces in a section");
            }
            INTERFACE => {
                let interface = Interface::decode(self.order, body(block))?;
                self.first_link_type.get_or_insert(interface.link_type);
                self.interfaces.push(interface);
            }
            _ => {}
        }
        Ok(())
    }

    fn holds_packet(&self, mut bytes: &[u8]) -> bool {
        let mut order = self.order;
        loop {
            match first_block(order, bytes) {
                Ok(Record::Packet(_)) => return true,
                Ok(Record::Metadata(block)) => {
                    order = order_of(order, block).unwrap_or(order);
                    bytes = &bytes[block.len()..];
                }
                Ok(Record::Partial(_)) | Err(_) => return false,
            }
        }
    }
}

/// Finds the block that `bytes` start with, in a section of the given byte order.
#[inline(always)]
fn first_block(order: ByteOrder, bytes: &[u8]) -> Result<Record<'_>, Fault> {
    if bytes.len() < EMPTY_BLOCK {
        return Ok(Record::Partial(EMPTY_BLOCK));
    }
    let order = order_of(order, bytes)?;
    let length = order.u32(bytes, 4) as usize;
    if length < EMPTY_BLOCK || !length.is_multiple_of(4) {
        return Err("has an impossible length");
    }
    if length > MAX_RECORD {
        return Err(TOO_LARGE);
    }
    let Some(block) = bytes.get(..length) else { return Ok(Record::Partial(length)) };
    if order.u32(block, length - 4) as usize != length {
        return Err("gives two different lengths");
    }
    Ok(match order.u32(block, 0) {
        ENHANCED_PACKET | SIMPLE_PACKET | OBSOLETE_PACKET => Record::Packet(block),
        _ => Record::Metadata(block),
    })
}

/// The byte order of `block`: its own if it starts a section, and otherwise the `current` one.
#[inline(always)]
fn order_of(current: ByteOrder, block: &[u8]) -> Result<ByteOrder, Fault> {
    if !block.starts_with(&SECTION.to_le_bytes()) {
        return Ok(current);
    }
    [ByteOrder::Little, ByteOrder::Big]
        .into_iter()
        .find(|order| order.u32(block, 8) == BYTE_ORDER_MAGIC)
        .ok_or("starts a section in an unknown byte order")
}

#[inline]
fn body(block: &[u8]) -> &[u8] {
    &block[8..block.len() - 4]
}

/// The code and value of each option. One that overruns its block ends the list: the packets
/// can still be read without it.
fn options(order: ByteOrder, mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (header, rest) = bytes.split_at_checked(4)?;
        let (code, length) = (order.u16(header, 0), usize::from(order.u16(header, 2)));
        bytes = rest.get(length.next_multiple_of(4)..)?;
        (code != END_OF_OPTIONS).then_some((code, &rest[..length]))
    })
}

/// The length of the FCS in bytes, if these options of a packet give it.
fn fcs_in_flags(order: ByteOrder, bytes: &[u8]) -> Option<u8> {
    let (_, flags) =
        options(order, bytes).find(|&(code, value)| code == EPB_FLAGS && value.len() == 4)?;
    let length = (order.u32(flags, 0) >> FLAGS_FCS_SHIFT) as u8 & FLAGS_FCS_MAX;
    (length > 0).then_some(length)
}
