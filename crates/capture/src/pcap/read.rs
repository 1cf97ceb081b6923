//! Decodes pcap. The file's header settles everything, so the decoder never changes after it.

use super::{FCS_DECLARED, FCS_SHIFT, MICROSECOND_MAGIC, MODIFIED_MAGIC, NANOSECOND_MAGIC};
use crate::record::{ByteOrder, Decoder, Fault, MAX_RECORD, Record, TOO_LARGE};
use crate::time::Resolution;
use crate::{LinkType, Packet, Time};

/// The length of the file's header.
pub(crate) const HEADER: usize = 24;

/// What the magic number says.
#[derive(Clone, Copy)]
pub(crate) struct Variant {
    order: ByteOrder,
    resolution: Resolution,
    /// The bytes of a record that come before the packet.
    record_header: u8,
}

impl Variant {
    /// `None` if these first bytes are not those of a pcap.
    pub fn of(magic: [u8; 4]) -> Option<Self> {
        [ByteOrder::Little, ByteOrder::Big].into_iter().find_map(|order| {
            let (resolution, record_header) = match order.u32(&magic, 0) {
                MICROSECOND_MAGIC => (Resolution::MICROSECONDS, 16),
                NANOSECOND_MAGIC => (Resolution::NANOSECONDS, 16),
                MODIFIED_MAGIC => (Resolution::MICROSECONDS, 24),
                _ => return None,
            };
            Some(Self { order, resolution, record_header })
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct PcapDecoder {
    variant: Variant,
    ticks_per_second: u64,
    pub link_type: LinkType,
    fcs_length: u8,
}

impl PcapDecoder {
    /// `header` must have at least [`HEADER`] bytes.
    pub fn new(variant: Variant, header: &[u8]) -> Self {
        let word = variant.order.u32(header, 20);
        Self {
            variant,
            ticks_per_second: variant.resolution.ticks_per_second(),
            link_type: LinkType(word as u16),
            fcs_length: if word & FCS_DECLARED == 0 { 0 } else { (word >> FCS_SHIFT) as u8 * 2 },
        }
    }
}

impl Decoder for PcapDecoder {
    fn order(&self) -> ByteOrder {
        self.variant.order
    }

    #[inline(always)]
    fn record<'a>(&self, order: ByteOrder, bytes: &'a [u8]) -> Result<Record<'a>, Fault> {
        let header = usize::from(self.variant.record_header);
        if bytes.len() < header {
            return Ok(Record::Partial(header));
        }
        let captured = order.u32(bytes, 8) as usize;
        if captured > MAX_RECORD - header {
            return Err(TOO_LARGE);
        }
        let length = header + captured;
        Ok(bytes.get(..length).map_or(Record::Partial(length), Record::Packet))
    }

    #[inline(always)]
    fn packet<'a>(&self, order: ByteOrder, record: &'a [u8]) -> Result<Packet<'a>, Fault> {
        let Variant { resolution, record_header, .. } = self.variant;
        let (length, seconds, fraction) =
            (order.u32(record, 12), order.u32(record, 0), order.u32(record, 4));
        // A fraction of a second or more, which some writers produce, carries into the seconds.
        let ticks = u64::from(seconds) * self.ticks_per_second + u64::from(fraction);
        let time = Some(Time { ticks, offset: 0, resolution });
        let captured = &record[record_header.into()..];
        Ok(Packet::recorded(self.link_type, time, captured, length, self.fcs_length))
    }

    fn note(&mut self, _: &[u8]) -> Result<(), Fault> {
        Ok(())
    }

    fn holds_packet(&self, bytes: &[u8]) -> bool {
        matches!(self.record(self.order(), bytes), Ok(Record::Packet(_)))
    }
}
