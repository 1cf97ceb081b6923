//! Encodes pcapng, as one section.
//!
//! Each combination of link type, clock and FCS length gets an interface when it first appears.
//! The interface repeats the packet's own resolution and offset, so its ticks are copied as they
//! are and every time fits.

use std::collections::HashMap;
use std::io::{self, Write};

use super::{
    BYTE_ORDER_MAGIC, END_OF_OPTIONS, ENHANCED_PACKET, EPB_FLAGS, FLAGS_FCS_MAX, FLAGS_FCS_SHIFT,
    IF_FCSLEN, IF_TSOFFSET, IF_TSRESOL, INTERFACE, SECTION, SIMPLE_PACKET,
};
use crate::record::write_words;
use crate::time::Resolution;
use crate::{LinkType, Packet, Time};

/// Version 1.0, as two 16-bit numbers.
const VERSION: u32 = 1;

#[derive(Default)]
pub(crate) struct PcapNgEncoder {
    /// The interfaces written so far, with their numbers.
    interfaces: HashMap<Interface, u32>,
    /// The last packet's interface, which saves most packets a look-up.
    latest: Option<(Interface, u32)>,
}

impl PcapNgEncoder {
    /// Writes `packet`, after any blocks that must come before it.
    #[inline]
    pub fn write(&mut self, to: &mut impl Write, packet: &Packet<'_>) -> io::Result<()> {
        let number = self.number_of(to, Interface::of(packet))?;
        let captured = packet.captured_length() as u32;
        let padded = captured.next_multiple_of(4);

        // Only a simple block can say that there is no time, but it can state neither an
        // interface, nor a cut, nor flags.
        let whole = captured == packet.length;
        if packet.time.is_none() && number == 0 && whole && packet.fcs_length == 0 {
            write_words(to, [SIMPLE_PACKET, 16 + padded, packet.length])?;
            write_padded(to, packet)?;
            return write_words(to, [16 + padded]);
        }

        // Readers disagree on the unit of `if_fcslen`, so the flags repeat it.
        let has_flags = (1..=FLAGS_FCS_MAX).contains(&packet.fcs_length);
        let length = 32 + padded + if has_flags { 12 } else { 0 };
        let ticks = packet.time.map_or(0, |time| time.ticks);
        let (high, low) = ((ticks >> 32) as u32, ticks as u32);
        write_words(to, [ENHANCED_PACKET, length, number, high, low, captured, packet.length])?;
        write_padded(to, packet)?;
        if has_flags {
            let flags = u32::from(packet.fcs_length) << FLAGS_FCS_SHIFT;
            write_option(to, EPB_FLAGS, &flags.to_le_bytes())?;
            write_option(to, END_OF_OPTIONS, &[])?;
        }
        write_words(to, [length])
    }

    /// Describes an interface of `link_type` if there is none, since tcpdump insists on one.
    pub fn finish(mut self, to: &mut impl Write, link_type: LinkType) -> io::Result<()> {
        if self.interfaces.is_empty() {
            self.describe(to, Interface::of(&Packet::new(link_type, &[])))?;
        }
        Ok(())
    }

    /// The number of `interface`, which is described first if it is new.
    #[inline]
    fn number_of(&mut self, to: &mut impl Write, interface: Interface) -> io::Result<u32> {
        if let Some((latest, number)) = self.latest
            && latest == interface
        {
            return Ok(number);
        }
        let number = match self.interfaces.get(&interface) {
            Some(&number) => number,
            None => self.describe(to, interface)?,
        };
        self.latest = Some((interface, number));
        Ok(number)
    }

    /// Writes a new interface, after the section block if it is the first, and numbers it.
    fn describe(&mut self, to: &mut impl Write, interface: Interface) -> io::Result<u32> {
        let number = self.interfaces.len() as u32;
        if number == 0 {
            // A section length of all ones means that it is not known.
            write_words(to, [SECTION, 28, BYTE_ORDER_MAGIC, VERSION, !0, !0, 28])?;
        }
        interface.write(to)?;
        self.interfaces.insert(interface, number);
        Ok(number)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Interface {
    link_type: LinkType,
    resolution: Resolution,
    offset: i64,
    fcs_length: u8,
}

impl Interface {
    #[inline]
    fn of(packet: &Packet<'_>) -> Self {
        let Time { resolution, offset, .. } = packet.time.unwrap_or(Time::from_microseconds(0));
        Self { link_type: packet.link_type, resolution, offset, fcs_length: packet.fcs_length }
    }

    fn write(self, to: &mut impl Write) -> io::Result<()> {
        let mut options = Vec::new();
        write_option(&mut options, IF_TSRESOL, &[self.resolution.to_option()])?;
        if self.offset != 0 {
            write_option(&mut options, IF_TSOFFSET, &self.offset.to_le_bytes())?;
        }
        if self.fcs_length > 0 {
            // In bits. No container can declare more than 31 bytes.
            write_option(&mut options, IF_FCSLEN, &[self.fcs_length * 8])?;
        }
        write_option(&mut options, END_OF_OPTIONS, &[])?;

        let length = 20 + options.len() as u32;
        let no_snap_length = 0;
        write_words(to, [INTERFACE, length, self.link_type.0.into(), no_snap_length])?;
        to.write_all(&options)?;
        write_words(to, [length])
    }
}

/// Writes the packet's bytes, padded to a whole word.
#[inline]
fn write_padded(to: &mut impl Write, packet: &Packet<'_>) -> io::Result<()> {
    to.write_all(packet.data)?;
    if packet.fcs_length > 0 {
        to.write_all(packet.fcs())?;
    }
    to.write_all(padding(packet.captured_length()))
}

fn write_option(to: &mut impl Write, code: u16, value: &[u8]) -> io::Result<()> {
    write_words(to, [u32::from(code) | (value.len() as u32) << 16])?;
    to.write_all(value)?;
    to.write_all(padding(value.len()))
}

/// The zeros that follow `length` bytes to make whole words.
#[inline]
fn padding(length: usize) -> &'static [u8] {
    &[0; 3][..length.next_multiple_of(4) - length]
}
