//! Encodes pcap. The first packet decides the header, and a later packet that the header would
//! misdescribe is refused, never rounded or relabelled.

use std::io::{self, Write};

use super::{FCS_DECLARED, FCS_SHIFT, MICROSECOND_MAGIC, NANOSECOND_MAGIC};
use crate::record::write_words;
use crate::time::Resolution;
use crate::{LinkType, Packet, Time, WriteError};

/// Version 2.4, as two 16-bit numbers.
const VERSION: u32 = 0x0004_0002;
/// tcpdump's default, and the most that it reads for ordinary link types.
const SNAP_LENGTH: u32 = 256 << 10;

#[derive(Default)]
pub(crate) struct PcapEncoder {
    /// The header, once it has been written.
    header: Option<Header>,
}

impl PcapEncoder {
    /// Writes `packet` as the output's packet `number`, after the header if it is the first.
    #[inline]
    pub fn write(
        &mut self,
        to: &mut impl Write,
        packet: &Packet<'_>,
        number: u64,
    ) -> Result<(), WriteError> {
        let header = self.header.unwrap_or_else(|| Header::suiting(packet));
        header.check_link(packet, number)?;
        let (seconds, fraction) = match packet.time {
            Some(time) => header.timestamp(time, number)?,
            None => (0, 0),
        };
        if self.header.is_none() {
            header.write(to)?;
            self.header = Some(header);
        }
        write_words(to, [seconds, fraction, packet.captured_length() as u32, packet.length])?;
        to.write_all(packet.data)?;
        if packet.fcs_length > 0 {
            to.write_all(packet.fcs())?;
        }
        Ok(())
    }

    /// Writes a header for `link_type`, unless a packet has caused one.
    pub fn finish(self, to: &mut impl Write, link_type: LinkType) -> io::Result<()> {
        match self.header {
            Some(_) => Ok(()),
            None => Header::suiting(&Packet::new(link_type, &[])).write(to),
        }
    }
}

#[derive(Clone, Copy)]
struct Header {
    link_type: LinkType,
    /// Microseconds or nanoseconds.
    resolution: Resolution,
    fcs_length: u8,
}

impl Header {
    /// The header that comes nearest to describing `packet`.
    fn suiting(packet: &Packet<'_>) -> Self {
        let resolution = match packet.time {
            Some(time) if time.digits() > 6 => Resolution::NANOSECONDS,
            _ => Resolution::MICROSECONDS,
        };
        // The header counts the FCS in pairs of bytes.
        Self { link_type: packet.link_type, resolution, fcs_length: packet.fcs_length & !1 }
    }

    #[inline]
    fn check_link(self, packet: &Packet<'_>, number: u64) -> Result<(), WriteError> {
        if packet.link_type != self.link_type {
            let (found, held) = (packet.link_type, self.link_type);
            return Err(WriteError::SecondLinkType { packet: number, found, held });
        }
        if packet.fcs_length != self.fcs_length {
            return Err(WriteError::FcsLength { packet: number, found: packet.fcs_length });
        }
        Ok(())
    }

    /// The seconds and the fraction of `time`, if this header can state them exactly.
    #[inline]
    fn timestamp(self, time: Time, packet: u64) -> Result<(u32, u32), WriteError> {
        let (found, held) = (time.digits(), self.resolution.digits());
        if found > held {
            return Err(WriteError::FinerResolution { packet, found, held });
        }
        let Ok(seconds) = u32::try_from(time.seconds()) else {
            return Err(WriteError::TimeOutOfRange { packet, time });
        };
        match self.resolution {
            Resolution::MICROSECONDS => Ok((seconds, time.nanoseconds() / 1000)),
            _ => Ok((seconds, time.nanoseconds())),
        }
    }

    fn write(self, to: &mut impl Write) -> io::Result<()> {
        let magic = match self.resolution {
            Resolution::MICROSECONDS => MICROSECOND_MAGIC,
            _ => NANOSECOND_MAGIC,
        };
        let mut link = u32::from(self.link_type.0);
        if self.fcs_length > 0 {
            link |= FCS_DECLARED | u32::from(self.fcs_length / 2) << FCS_SHIFT;
        }
        write_words(to, [magic, VERSION, 0, 0, SNAP_LENGTH, link])
    }
}
