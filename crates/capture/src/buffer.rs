//! A window on a stream, in which records are decoded where they lie.
//!
//! Unlike `BufReader`, it can be topped up while it still holds the start of a record. That
//! start is moved to the front first, which is the only copying that reading does.

use std::io::{self, Read};

/// Large enough to make system calls rare, and small enough to stay in the processor's cache
/// between the kernel's copy and the caller's use. `examples/read_speed.rs` measures it.
const SIZE: usize = 128 << 10;

pub(crate) struct Buffer {
    bytes: Vec<u8>,
    /// `bytes[start..end]` have been read from the stream and not yet consumed.
    start: usize,
    end: usize,
    /// Where `bytes[0]` is in the stream.
    base: u64,
}

impl Buffer {
    pub fn new() -> Self {
        Self { bytes: vec![0; SIZE], start: 0, end: 0, base: 0 }
    }

    /// The bytes that have arrived and were not consumed.
    #[inline]
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    /// How many bytes have been consumed.
    #[inline]
    pub fn position(&self) -> u64 {
        self.base + self.start as u64
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start += count;
    }

    /// The pending bytes, and a cursor that consumes as many of them as is added to it. The two
    /// are separate so that bytes can be consumed while they stay lent out.
    #[inline]
    pub fn lend(&mut self) -> (&[u8], &mut usize) {
        (&self.bytes[self.start..self.end], &mut self.start)
    }

    /// Makes room for at least `wanted` pending bytes, which must be more than there are, and
    /// calls `read` once to add some. Returns false at the end of the stream.
    pub fn top_up<E>(
        &mut self,
        wanted: usize,
        read: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<bool, E> {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.base, self.start, self.end) = (self.position(), 0, self.end - self.start);
        }
        if wanted > self.bytes.len() {
            // Fresh zeros cost nothing until they are written, should `wanted` prove false.
            let mut larger = vec![0; wanted];
            larger[..self.end].copy_from_slice(self.pending());
            self.bytes = larger;
        }
        let count = read(&mut self.bytes[self.end..])?;
        self.end += count;
        Ok(count > 0)
    }

    /// Tops up with one read of `source`, which is repeated only if a signal interrupts it.
    pub fn read_from(&mut self, wanted: usize, source: &mut impl Read) -> io::Result<bool> {
        loop {
            match self.top_up(wanted, |room| source.read(room)) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
    }
}
