//! The bytes of a capture, decompressed if its first bytes call for that. Whatever reads records
//! from here need not know whether they were compressed.

use std::io::Read;

use crate::CaptureError;
use crate::buffer::Buffer;
use crate::decompress::{Codec, Decompressor};

/// The bytes that tell one format from another.
pub(crate) const MAGIC: usize = 4;

pub(crate) struct Input<R> {
    source: R,
    decompressor: Option<Box<Decompressor>>,
    /// The capture's own bytes, after any decompression.
    pub buffer: Buffer,
}

impl<R: Read> Input<R> {
    /// Reads enough of `source` to tell whether it is compressed.
    pub fn new(source: R) -> Result<Self, CaptureError> {
        let mut input = Self { source, decompressor: None, buffer: Buffer::new() };
        input.fill(MAGIC, 0)?;
        if let Some(codec) = Codec::detect(input.buffer.pending())? {
            let compressed = std::mem::replace(&mut input.buffer, Buffer::new());
            input.decompressor = Some(Box::new(Decompressor::new(codec, compressed)));
        }
        Ok(input)
    }

    /// Reads until `wanted` bytes are pending, and waits for no more. Returns false if the input
    /// ends first. `packets` is the number read so far, for errors.
    pub fn fill(&mut self, wanted: usize, packets: u64) -> Result<bool, CaptureError> {
        let Self { source, decompressor, buffer } = self;
        while buffer.pending().len() < wanted {
            let grew = match decompressor {
                Some(decompressor) => {
                    buffer.top_up(wanted, |room| decompressor.read(source, room, packets))?
                }
                None => buffer.read_from(wanted, source)?,
            };
            if !grew {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The bytes of the source that have been used.
    pub fn position(&self) -> u64 {
        match &self.decompressor {
            Some(decompressor) => decompressor.position(),
            None => self.buffer.position(),
        }
    }
}
