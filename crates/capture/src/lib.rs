//! pcap and pcapng, read as a stream. This crate knows nothing of P3.
//!
//! It cuts the stream into records and `pcap_parser` decodes them. Reading exactly one
//! record at a time means that a pipe's packets are seen as they arrive.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};

use pcap_parser::pcapng::Block;
use pcap_parser::{Linktype, pcap, pcapng};

/// The largest packet record or pcapng block, in bytes.
pub const MAX_RECORD: usize = 16 << 20;

const SECTION: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// What a packet's first header is, by the number that captures give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkType(pub u16);

impl LinkType {
    /// Ethernet.
    pub const ETHERNET: Self = Self(1);

    /// The upper bits of the field say whether frames end in a checksum.
    fn of(field: Linktype) -> Self {
        Self(field.0 as u16)
    }
}

impl fmt::Display for LinkType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.0 {
            0 | 108 => "BSD loopback",
            1 => "Ethernet",
            9 => "PPP",
            12 | 14 | 101 => "raw IP",
            104 => "Cisco HDLC",
            105 => "802.11",
            113 => "Linux cooked",
            127 => "802.11 with radiotap",
            228 => "raw IPv4",
            229 => "raw IPv6",
            239 => "Linux netfilter log",
            276 => "Linux cooked v2",
            other => return write!(f, "number {other}"),
        };
        write!(f, "{name} ({})", self.0)
    }
}

/// Why a capture cannot be read further.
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
}

/// One captured packet.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Packet<'a> {
    /// The bytes that were kept, which may be fewer than were on the wire.
    pub data: &'a [u8],
    /// What they start with.
    pub link_type: LinkType,
}

enum Format {
    Pcap {
        link_type: LinkType,
        record_header: usize,
    },
    /// The current section's interfaces, each with its snapshot length.
    PcapNg(Vec<(LinkType, u32)>),
}

/// A capture being read.
pub struct Capture<R> {
    input: BufReader<R>,
    format: Format,
    big_endian: bool,
    record: Vec<u8>,
    /// Where `record` starts in the stream.
    at: u64,
    packets: u64,
}

impl<R: Read> Capture<R> {
    /// Reads the header, and tells the format by it.
    pub fn new(input: R) -> Result<Self, CaptureError> {
        let input = BufReader::with_capacity(256 << 10, input);
        let format = Format::PcapNg(Vec::new());
        let mut capture =
            Self { input, format, big_endian: false, record: Vec::new(), at: 0, packets: 0 };
        capture.input.by_ref().take(4).read_to_end(&mut capture.record)?;
        let refusal = match capture.record[..] {
            [0x0a, 0x0d, 0x0d, 0x0a] => return capture.block().map(|_| capture),
            [0xa1, 0xb2, ..] | [.., 0xb2, 0xa1] => {
                capture.fill(24)?;
                if let Ok((_, header)) = pcap::parse_pcap_header(&capture.record) {
                    let record_header = if header.is_modified_format() { 24 } else { 16 };
                    capture.big_endian = capture.record[0] == 0xa1;
                    capture.format =
                        Format::Pcap { link_type: LinkType::of(header.network), record_header };
                    return Ok(capture);
                }
                "its first bytes are not those of either"
            }
            [] => "it is empty",
            [0x1f, 0x8b, ..] => "it is gzipped; unpack it with `zcat`, and read `-`",
            [0x28, 0xb5, 0x2f, 0xfd] => "it is compressed; unpack it with `zstdcat`, and read `-`",
            _ => "its first bytes are not those of either",
        };
        Err(CaptureError::NotACapture(refusal))
    }

    /// The next packet, or `None` at the end.
    pub fn next_packet(&mut self) -> Result<Option<Packet<'_>>, CaptureError> {
        loop {
            self.at = self.position();
            self.record.clear();
            if self.input.fill_buf()?.is_empty() {
                return Ok(None);
            }
            let found = match self.format {
                Format::Pcap { link_type, record_header } => {
                    self.fill(record_header)?;
                    self.fill(record_header + self.number(8))?;
                    Some((record_header..self.record.len(), link_type))
                }
                Format::PcapNg(_) => self.block()?,
            };
            if let Some((bytes, link_type)) = found {
                self.packets += 1;
                return Ok(Some(Packet { data: &self.record[bytes], link_type }));
            }
        }
    }

    /// The bytes consumed so far.
    pub fn position(&self) -> u64 {
        self.at + self.record.len() as u64
    }

    /// Whether the next call may have to wait for the input.
    pub fn may_wait(&self) -> bool {
        self.input.buffer().is_empty()
    }

    fn damaged(&self, fault: &'static str) -> CaptureError {
        CaptureError::Damaged { packets: self.packets, at: self.at, fault }
    }

    /// Reads on until the record has `length` bytes.
    fn fill(&mut self, length: usize) -> Result<(), CaptureError> {
        if length > MAX_RECORD {
            return Err(self.damaged("is larger than the limit of 16 MiB"));
        }
        let missing = length.saturating_sub(self.record.len());
        if self.input.by_ref().take(missing as u64).read_to_end(&mut self.record)? < missing {
            return Err(CaptureError::CutOff { packets: self.packets, at: self.at });
        }
        Ok(())
    }

    fn number(&self, at: usize) -> usize {
        let bytes = std::array::from_fn(|nth| self.record[at + nth]);
        (if self.big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
            as usize
    }

    /// Reads a pcapng block. If it holds a packet, says where in the record.
    fn block(&mut self) -> Result<Option<(std::ops::Range<usize>, LinkType)>, CaptureError> {
        /// The type of the packet block that enhanced ones replaced.
        const OBSOLETE_PACKET: usize = 2;
        self.fill(12)?;
        if self.record.starts_with(&SECTION) {
            self.big_endian = self.record[8] == 0x1a;
        }
        let (kind, length) = (self.number(0), self.number(4));
        if length < 12 || length % 4 != 0 {
            return Err(self.damaged("has an impossible length"));
        }
        self.fill(length)?;
        if self.number(length - 4) != length {
            return Err(self.damaged("gives two different lengths"));
        }
        if !matches!(kind, 1..=3 | 6) && !self.record.starts_with(&SECTION) {
            return Ok(None);
        }
        let undecodable = self.damaged("cannot be decoded");
        let parse = if self.big_endian { pcapng::parse_block_be } else { pcapng::parse_block_le };
        let obsolete = (kind == OBSOLETE_PACKET && length >= 32).then(|| {
            let interface =
                if self.big_endian { self.number(8) >> 16 } else { self.number(8) & 0xffff };
            (interface, self.number(20))
        });
        let Format::PcapNg(interfaces) = &mut self.format else { return Ok(None) };
        let (interface, start, kept) = match (parse(&self.record).map(|(_, block)| block), obsolete)
        {
            (_, Some((interface, kept))) => (interface, 28, kept),
            (Ok(Block::SectionHeader(_)), _) => {
                interfaces.clear();
                return Ok(None);
            }
            (Ok(Block::InterfaceDescription(found)), _) => {
                interfaces.push((LinkType::of(found.linktype), found.snaplen));
                return Ok(None);
            }
            (Ok(Block::EnhancedPacket(packet)), _) => {
                (packet.if_id as usize, 28, packet.caplen as usize)
            }
            (Ok(Block::SimplePacket(packet)), _) => {
                let snapshot =
                    interfaces.first().map(|&(_, length)| length).filter(|&length| length > 0);
                (0, 12, packet.origlen.min(snapshot.unwrap_or(u32::MAX)) as usize)
            }
            _ => return Err(undecodable),
        };
        match interfaces.get(interface) {
            Some(&(link_type, _)) if start + kept <= length - 4 => {
                Ok(Some((start..start + kept, link_type)))
            }
            Some(_) => Err(undecodable),
            None => Err(self.damaged("names an interface that was not described")),
        }
    }
}

/// Writes `packets` as a pcap file, a millisecond apart.
pub fn write_pcap(
    mut to: impl Write,
    link_type: LinkType,
    packets: &[impl AsRef<[u8]>],
) -> io::Result<()> {
    let mut words = |words: &[u32], data: &[u8]| {
        words.iter().try_for_each(|word| to.write_all(&word.to_le_bytes()))?;
        to.write_all(data)
    };
    // The magic number, version 2.4, two unused words, the snapshot length and the link type.
    words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 256 << 10, link_type.0.into()], &[])?;
    (0..).zip(packets).try_for_each(|(nth, packet)| {
        let length = packet.as_ref().len() as u32;
        words(&[nth / 1000, nth % 1000 * 1000, length, length], packet.as_ref())
    })
}
