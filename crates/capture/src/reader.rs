//! Reads packets in two steps: wait until one whole packet is in the buffer, then lend out as
//! many as are there.
//!
//! Only the first step reads, so no packet is held back by a slow pipe. A damaged record is never
//! consumed: it ends the batch before it, and the next call meets it first and reports it.

use std::io::Read;

use crate::buffer::Buffer;
use crate::input::{Input, MAGIC};
use crate::pcap::{self, PcapDecoder};
use crate::pcapng::{self, PcapNgDecoder};
use crate::record::{ByteOrder, Decoder, Fault, Record};
use crate::{Batch, CaptureError, Container, LinkType, Packet};

/// A capture being read: pcap or pcapng, plain or compressed with gzip or zstd.
///
/// It has its own buffer, so a `BufReader` around the input gains nothing.
pub struct Capture<R> {
    input: Input<R>,
    format: Format,
    packets: u64,
}

impl<R: Read> Capture<R> {
    /// Reads the header, and tells the compression and the format by it.
    pub fn new(input: R) -> Result<Self, CaptureError> {
        let mut input = Input::new(input)?;
        input.fill(MAGIC, 0)?;
        let unknown = CaptureError::NotACapture("its first bytes are not those of either");
        let magic = match *input.buffer.pending() {
            [] => return Err(CaptureError::NotACapture("it is empty")),
            [a, b, c, d, ..] => [a, b, c, d],
            _ => return Err(unknown),
        };
        if magic == pcapng::SECTION.to_le_bytes() {
            let format = Format::PcapNg(PcapNgDecoder::new());
            let mut capture = Self { input, format, packets: 0 };
            while capture.input.buffer.position() == 0 && capture.advance()? == Progress::Made {}
            return Ok(capture);
        }
        let variant = pcap::Variant::of(magic).ok_or(unknown)?;
        if !input.fill(pcap::HEADER, 0)? {
            return Err(CaptureError::CutOff { packets: 0, at: 0 });
        }
        let format = Format::Pcap(PcapDecoder::new(variant, input.buffer.pending()));
        input.buffer.consume(pcap::HEADER);
        Ok(Self { input, format, packets: 0 })
    }

    /// The next packets, at most [`Batch::PACKETS`], or `None` at the end.
    ///
    /// It waits for the input only if it has no whole packet to give, and fails only after it
    /// has given every packet before the fault.
    pub fn next_batch(&mut self) -> Result<Option<Batch<'_>>, CaptureError> {
        if !self.wait_for_packet()? {
            return Ok(None);
        }
        let at = self.input.buffer.position();
        match self.format.take_batch(&mut self.input.buffer) {
            Ok(batch) => {
                self.packets += batch.len() as u64;
                Ok(Some(batch))
            }
            Err(fault) => Err(CaptureError::Damaged { packets: self.packets, at, fault }),
        }
    }

    /// The next packet, or `None` at the end. It may be mixed with
    /// [`next_batch`](Self::next_batch), which is faster.
    pub fn next_packet(&mut self) -> Result<Option<Packet<'_>>, CaptureError> {
        if !self.wait_for_packet()? {
            return Ok(None);
        }
        let (at, mut next) = (self.input.buffer.position(), None);
        self.format
            .take(&mut self.input.buffer, 1, |packet| next = Some(packet))
            .map_err(|fault| CaptureError::Damaged { packets: self.packets, at, fault })?;
        self.packets += 1;
        Ok(next)
    }

    /// The bytes of the input consumed so far. For a compressed capture these are compressed
    /// bytes, so it always ends at the size of the file.
    pub fn position(&self) -> u64 {
        self.input.position()
    }

    /// Whether the next call may have to wait for the input, which is whenever the buffer holds
    /// no whole packet. Bytes that are still compressed do not count.
    pub fn may_wait(&self) -> bool {
        let pending = self.input.buffer.pending();
        match &self.format {
            Format::Pcap(decoder) => !decoder.holds_packet(pending),
            Format::PcapNg(decoder) => !decoder.holds_packet(pending),
        }
    }

    /// Whether this is pcap or pcapng.
    pub fn container(&self) -> Container {
        match self.format {
            Format::Pcap(_) => Container::Pcap,
            Format::PcapNg(_) => Container::PcapNg,
        }
    }

    /// The link type of a pcap, or of a pcapng's first interface. The latter is known only once
    /// packets have been asked for, and other interfaces may differ.
    pub fn link_type(&self) -> Option<LinkType> {
        match &self.format {
            Format::Pcap(decoder) => Some(decoder.link_type),
            Format::PcapNg(decoder) => decoder.first_link_type,
        }
    }

    /// Reads until the buffer starts with a whole packet's record. Returns false at the end.
    fn wait_for_packet(&mut self) -> Result<bool, CaptureError> {
        loop {
            match self.advance()? {
                Progress::Made => {}
                Progress::AtPacket => return Ok(true),
                Progress::AtEnd => return Ok(false),
            }
        }
    }

    /// Takes one step towards the next packet: consumes a record of metadata, or reads more of
    /// a partial record.
    #[inline]
    fn advance(&mut self) -> Result<Progress, CaptureError> {
        let (packets, at) = (self.packets, self.input.buffer.position());
        let damaged = |fault| CaptureError::Damaged { packets, at, fault };
        let decoder: &mut dyn Decoder = match &mut self.format {
            Format::Pcap(decoder) => decoder,
            Format::PcapNg(decoder) => decoder,
        };
        match decoder.record(decoder.order(), self.input.buffer.pending()).map_err(damaged)? {
            Record::Packet(_) => return Ok(Progress::AtPacket),
            Record::Metadata(record) => {
                decoder.note(record).map_err(damaged)?;
                self.input.buffer.consume(record.len());
            }
            Record::Partial(wanted) => {
                if !self.input.fill(wanted, packets)? {
                    return match self.input.buffer.pending() {
                        [] => Ok(Progress::AtEnd),
                        _ => Err(CaptureError::CutOff { packets, at }),
                    };
                }
            }
        }
        Ok(Progress::Made)
    }
}

#[derive(PartialEq)]
enum Progress {
    Made,
    AtPacket,
    AtEnd,
}

enum Format {
    Pcap(PcapDecoder),
    PcapNg(PcapNgDecoder),
}

impl Format {
    /// Takes a batch. This is not generic, so the hot loop is compiled once, in this crate.
    fn take_batch<'a>(&self, buffer: &'a mut Buffer) -> Result<Batch<'a>, Fault> {
        // One allocation serves the whole batch. It cannot be kept for the next one, since
        // its packets borrow from the buffer.
        let mut packets = Vec::with_capacity(Batch::PACKETS);
        self.take(buffer, Batch::PACKETS, |packet| packets.push(packet))?;
        Ok(Batch(packets))
    }

    /// Calls [`take_packets`], which gets a loop of its own for each container and byte order.
    #[inline(always)]
    fn take<'a>(
        &self,
        buffer: &'a mut Buffer,
        limit: usize,
        give: impl FnMut(Packet<'a>),
    ) -> Result<(), Fault> {
        use ByteOrder::{Big, Little};
        match self {
            Self::Pcap(decoder) => match decoder.order() {
                Little => take_packets(decoder, Little, buffer, limit, give),
                Big => take_packets(decoder, Big, buffer, limit, give),
            },
            Self::PcapNg(decoder) => match decoder.order() {
                Little => take_packets(decoder, Little, buffer, limit, give),
                Big => take_packets(decoder, Big, buffer, limit, give),
            },
        }
    }
}

/// Consumes and gives up to `limit` packets from the start of `buffer`, stopping at any other
/// record. It fails only if the first packet is damaged.
#[inline(always)]
fn take_packets<'a>(
    decoder: &impl Decoder,
    order: ByteOrder,
    buffer: &'a mut Buffer,
    limit: usize,
    mut give: impl FnMut(Packet<'a>),
) -> Result<(), Fault> {
    let (pending, cursor) = buffer.lend();
    let mut rest = pending;
    for taken in 0..limit {
        let Ok(Record::Packet(record)) = decoder.record(order, rest) else { break };
        match decoder.packet(order, record) {
            Ok(packet) => give(packet),
            Err(fault) if taken == 0 => return Err(fault),
            Err(_) => break,
        }
        rest = &rest[record.len()..];
    }
    *cursor += pending.len() - rest.len();
    Ok(())
}
