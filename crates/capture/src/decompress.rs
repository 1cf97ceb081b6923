//! gzip and zstd, one step at a time.
//!
//! The libraries' own readers may wait for input while they hold output, and drop good output
//! that a fault follows. Driving their decoders directly avoids both: the source is read only
//! when nothing more can be made without it, and a fault is reported only after the bytes
//! before it.

use std::io::{self, Read};
use std::panic::AssertUnwindSafe;

use flate2::{Decompress, FlushDecompress, Status};
use zstd::stream::raw::{self, DParameter, Operation};

use crate::CaptureError;
use crate::buffer::Buffer;

const GZIP_WINDOW_BITS: u8 = 15;
/// 128 MiB, which is also the most that the `zstd` command accepts by default.
const ZSTD_WINDOW_BITS: u32 = 27;
const ZSTD_BLOCK_HEADER: usize = 3;

/// What one call of a decoder did.
#[derive(Default)]
struct Step {
    consumed: usize,
    produced: usize,
    /// Whether a gzip member or a zstd frame ended, so that the stream may end here.
    at_boundary: bool,
    fault: Option<String>,
}

pub(crate) enum Codec {
    Gzip(Decompress),
    Zstd {
        /// Its type allows for a borrowed context, which would cost `Capture` its `UnwindSafe`.
        /// This one owns its context.
        decoder: AssertUnwindSafe<raw::Decoder<'static>>,
        /// How many bytes the decoder last asked for.
        wanted: usize,
    },
}

impl Codec {
    /// The codec for a stream with these first bytes, or `None` if it is not compressed.
    pub fn detect(start: &[u8]) -> io::Result<Option<Self>> {
        Ok(match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip(Decompress::new_gzip(GZIP_WINDOW_BITS))),
            // An ordinary frame or a skippable one.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = raw::Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(ZSTD_WINDOW_BITS))?;
                Some(Self::Zstd { decoder: AssertUnwindSafe(decoder), wanted: 0 })
            }
            _ => None,
        })
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Gzip(_) => "gzip",
            Self::Zstd { .. } => "zstd",
        }
    }

    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Step {
        match self {
            Self::Gzip(decoder) => gzip_step(decoder, input, output),
            Self::Zstd { decoder, wanted } => zstd_step(decoder, wanted, input, output),
        }
    }
}

fn gzip_step(decoder: &mut Decompress, input: &[u8], output: &mut [u8]) -> Step {
    let (read, written) = (decoder.total_in(), decoder.total_out());
    if read == 0 && input.first() == Some(&0) {
        // Like `gzip`, accept the zeros that pad a file to a whole block.
        let consumed = input.iter().take_while(|&&byte| byte == 0).count();
        return Step { consumed, at_boundary: true, ..Step::default() };
    }
    let result = decoder.decompress(input, output, FlushDecompress::None);
    let step = Step {
        consumed: (decoder.total_in() - read) as usize,
        produced: (decoder.total_out() - written) as usize,
        at_boundary: matches!(result, Ok(Status::StreamEnd)),
        fault: result.err().map(|error| error.message().unwrap_or("invalid data").to_owned()),
    };
    if step.at_boundary {
        *decoder = Decompress::new_gzip(GZIP_WINDOW_BITS);
    }
    step
}

fn zstd_step(
    decoder: &mut raw::Decoder<'static>,
    wanted: &mut usize,
    input: &[u8],
    output: &mut [u8],
) -> Step {
    // A call that fails does not say what it produced first, so no call may go past the end of
    // a block. The decoder asks for the rest of the block and the header of the next.
    let limit = wanted.saturating_sub(ZSTD_BLOCK_HEADER).max(1);
    match decoder.run_on_buffers(&input[..limit.min(input.len())], output) {
        Ok(status) => {
            *wanted = status.remaining;
            Step {
                consumed: status.bytes_read,
                produced: status.bytes_written,
                at_boundary: status.remaining == 0,
                fault: None,
            }
        }
        Err(error) => Step { fault: Some(error.to_string()), ..Step::default() },
    }
}

/// A compressed stream being unpacked.
pub(crate) struct Decompressor {
    codec: Codec,
    compressed: Buffer,
    at_boundary: bool,
    /// Whether the last step ran out of room, so that the decoder may have more to give.
    holds_output: bool,
    fault: Option<String>,
}

impl Decompressor {
    /// `compressed` holds the stream's first bytes.
    pub fn new(codec: Codec, compressed: Buffer) -> Self {
        Self { codec, compressed, at_boundary: false, holds_output: false, fault: None }
    }

    /// The compressed bytes used so far.
    pub fn position(&self) -> u64 {
        self.compressed.position()
    }

    /// Unpacks some bytes into `output`, which must not be empty, and returns how many: zero
    /// only at a clean end. `packets` is the number read so far, for errors.
    pub fn read(
        &mut self,
        source: &mut impl Read,
        output: &mut [u8],
        packets: u64,
    ) -> Result<usize, CaptureError> {
        let compression = self.codec.name();
        loop {
            let at = self.position();
            if let Some(fault) = self.fault.clone() {
                return Err(CaptureError::Decompression { compression, packets, at, fault });
            }
            let starved = !self.holds_output && self.compressed.pending().is_empty();
            if starved && !self.compressed.read_from(1, source)? {
                if self.at_boundary {
                    return Ok(0);
                }
                return Err(CaptureError::CompressionCutOff { compression, packets, at });
            }
            // Held output is fetched alone, so that a fault in new input cannot take it along.
            let input = if self.holds_output { &[] } else { self.compressed.pending() };
            let step = self.codec.step(input, output);
            self.compressed.consume(step.consumed);
            self.at_boundary = step.at_boundary;
            self.holds_output = step.produced == output.len() && !step.at_boundary;
            self.fault = step.fault;
            if step.produced > 0 {
                return Ok(step.produced);
            }
        }
    }
}
