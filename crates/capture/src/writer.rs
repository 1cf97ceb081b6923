//! Saves packets as a stream. Nothing is ever rewritten, so the output may be a pipe.
//!
//! Headers are written when the first packet shows what they must say. The encoders choose the
//! bytes; this module buffers them and counts the packets.

use std::io::{self, BufWriter, Write};

use crate::pcap::PcapEncoder;
use crate::pcapng::PcapNgEncoder;
use crate::{Container, LinkType, Packet, Time, WriteError};

const BUFFER: usize = 128 << 10;
/// Leaves room for the rest of a record in its 32-bit length.
const MAX_PACKET: usize = u32::MAX as usize - 128;

enum Encoder {
    Pcap(PcapEncoder),
    PcapNg(PcapNgEncoder),
}

/// A capture being written. It has its own buffer, and must be ended with
/// [`finish`](Self::finish).
///
/// pcapng holds any packets. A pcap takes its link type, its FCS length and its resolution
/// (microseconds or nanoseconds) from the first packet, and refuses those that do not fit.
pub struct Writer<W: Write> {
    output: BufWriter<W>,
    encoder: Encoder,
    packets: u64,
}

impl<W: Write> Writer<W> {
    /// Starts a capture. Nothing is written before the first packet.
    pub fn new(output: W, container: Container) -> Self {
        let encoder = match container {
            Container::Pcap => Encoder::Pcap(PcapEncoder::default()),
            Container::PcapNg => Encoder::PcapNg(PcapNgEncoder::default()),
        };
        Self { output: BufWriter::with_capacity(BUFFER, output), encoder, packets: 0 }
    }

    /// Saves `packet` with its time, its length, its link type and any FCS that it was read with.
    ///
    /// A packet with no time gets the time zero, unless it is whole, has no FCS and belongs to
    /// a pcapng's first interface, where it can stay without one.
    #[inline]
    pub fn write(&mut self, packet: &Packet<'_>) -> Result<(), WriteError> {
        let number = self.packets + 1;
        if packet.data.len() > MAX_PACKET {
            return Err(WriteError::TooLarge { packet: number, bytes: packet.data.len() });
        }
        match &mut self.encoder {
            Encoder::Pcap(encoder) => encoder.write(&mut self.output, packet, number)?,
            Encoder::PcapNg(encoder) => encoder.write(&mut self.output, packet)?,
        }
        self.packets = number;
        Ok(())
    }

    /// Passes on every packet so far, so that a reader at the other end of a pipe sees it.
    pub fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    /// Ends the capture, flushes it and returns the output.
    ///
    /// If no packet was written, the result is an empty capture of `link_type`, or else of
    /// Ethernet. Pass [`Capture::link_type`](crate::Capture::link_type) to match an input.
    pub fn finish(mut self, link_type: Option<LinkType>) -> io::Result<W> {
        let link_type = link_type.unwrap_or(LinkType::ETHERNET);
        match self.encoder {
            Encoder::Pcap(encoder) => encoder.finish(&mut self.output, link_type)?,
            Encoder::PcapNg(encoder) => encoder.finish(&mut self.output, link_type)?,
        }
        self.output.flush()?;
        Ok(self.output.into_parts().0)
    }
}

/// Writes `packets` as a pcap file, a millisecond apart.
pub fn write_pcap(
    to: impl Write,
    link_type: LinkType,
    packets: &[impl AsRef<[u8]>],
) -> io::Result<()> {
    let mut writer = Writer::new(to, Container::Pcap);
    for (nth, data) in (0..).zip(packets) {
        let mut packet = Packet::new(link_type, data.as_ref());
        packet.time = Some(Time::from_microseconds(nth * 1000));
        writer.write(&packet).map_err(|error| match error {
            WriteError::Io(error) => error,
            refusal => io::Error::new(io::ErrorKind::InvalidInput, refusal),
        })?;
    }
    writer.finish(Some(link_type)).map(drop)
}
