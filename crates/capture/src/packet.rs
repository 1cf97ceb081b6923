//! Packets, which borrow their bytes from the reader's buffer, and batches of them.
//!
//! A frame check sequence (FCS) that the capture declares is no part of any protocol's payload,
//! so it is kept apart from the data, where only the writer looks for it.

use std::ops::Deref;

use crate::{LinkType, Time};

/// One captured packet.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Packet<'a> {
    /// The bytes that were kept, which may be fewer than were on the wire. An FCS that the
    /// capture declares is left out.
    pub data: &'a [u8],
    /// What they start with.
    pub link_type: LinkType,
    /// When it was captured. pcapng's simple packet blocks do not say.
    pub time: Option<Time>,
    /// Its length on the wire in bytes, including a declared FCS.
    pub length: u32,
    /// The declared length of the FCS in bytes, or zero.
    pub(crate) fcs_length: u8,
    /// As much of the FCS as the snap length left.
    fcs: &'a [u8],
}

impl<'a> Packet<'a> {
    /// A whole packet with no time and no FCS. Set `time` and `length` afterwards if need be.
    #[inline]
    pub fn new(link_type: LinkType, data: &'a [u8]) -> Self {
        let length = u32::try_from(data.len()).unwrap_or(u32::MAX);
        Self { data, link_type, time: None, length, fcs_length: 0, fcs: &[] }
    }

    /// The packet in a record that holds the first bytes of a frame of `length` bytes, whose
    /// last `fcs_length` bytes are the FCS.
    #[inline]
    pub(crate) fn recorded(
        link_type: LinkType,
        time: Option<Time>,
        captured: &'a [u8],
        length: u32,
        fcs_length: u8,
    ) -> Self {
        let (data, fcs) = if fcs_length == 0 {
            (captured, &[][..])
        } else {
            // Some writers state a length on the wire that is less than what they captured.
            let frame = captured.len().max(length as usize);
            captured.split_at(frame.saturating_sub(fcs_length.into()).min(captured.len()))
        };
        Self { data, link_type, time, length, fcs_length, fcs }
    }

    /// The bytes of the FCS to write after `data`. There are none if the caller has shortened
    /// `data`, since they would then be taken for payload.
    #[inline]
    pub(crate) fn fcs(&self) -> &'a [u8] {
        let reaches_fcs = self.data.len() + usize::from(self.fcs_length) >= self.length as usize;
        if reaches_fcs { self.fcs } else { &[] }
    }

    /// How many bytes a record of this packet holds.
    #[inline]
    pub(crate) fn captured_length(&self) -> usize {
        self.data.len() + self.fcs().len()
    }
}

impl AsRef<[u8]> for Packet<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.data
    }
}

/// Consecutive packets of a capture, at least one, to be used as a slice.
#[derive(Clone, Debug)]
pub struct Batch<'a>(pub(crate) Vec<Packet<'a>>);

impl Batch<'_> {
    /// The most packets that a batch holds.
    pub const PACKETS: usize = 256;
}

impl<'a> Deref for Batch<'a> {
    type Target = [Packet<'a>];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<'a, 'b> IntoIterator for &'b Batch<'a> {
    type Item = &'b Packet<'a>;
    type IntoIter = std::slice::Iter<'b, Packet<'a>>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
