//! The framing that images, backups and device states share: magic, a format version, a body, and
//! a hash of all three. `docs/formats.md` describes the bytes.

use std::io::{self, Write};

use crate::Digest;

/// What a file starts with, to say what it is.
pub type Magic = [u8; 8];

/// The start of a file. Append the body, and then [`seal`] it.
pub fn begin(magic: &Magic, version: u32) -> Vec<u8> {
    [magic.as_slice(), &version.to_le_bytes()].concat()
}

/// Ends a file with its hash.
pub fn seal(mut file: Vec<u8>) -> Vec<u8> {
    file.extend(Digest::of(&file).0);
    file
}

/// A file's version, and its body if the hash matches. `None` if it lacks `magic` or a version.
///
/// Judge the version first: a later format may be sealed in another way.
pub fn open<'a>(magic: &Magic, file: &'a [u8]) -> Option<(u32, Option<&'a [u8]>)> {
    let (version, rest) = file.strip_prefix(magic)?.split_first_chunk()?;
    let intact =
        |(_, hash): &(_, &[u8; 32])| Digest::of(&file[..file.len() - hash.len()]).0 == **hash;
    Some((
        u32::from_le_bytes(*version),
        rest.split_last_chunk().filter(intact).map(|(body, _)| body),
    ))
}

/// Appends `part` behind its length.
pub fn put_part(file: &mut Vec<u8>, part: &[u8]) {
    file.extend((part.len() as u64).to_le_bytes());
    file.extend(part);
}

/// Writes a file of parts that is too large to hold in memory.
#[derive(Debug)]
pub struct Writer<W> {
    out: W,
    hash: blake3::Hasher,
}

impl<W: Write> Writer<W> {
    /// As [`begin`].
    pub fn begin(out: W, magic: &Magic, version: u32) -> io::Result<Self> {
        let mut writer = Self { out, hash: blake3::Hasher::new() };
        writer.put(&begin(magic, version)).map(|()| writer)
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.out.write_all(bytes)
    }

    /// As [`put_part`].
    pub fn put_part(&mut self, part: &[u8]) -> io::Result<()> {
        self.put(&(part.len() as u64).to_le_bytes()).and_then(|()| self.put(part))
    }

    /// As [`seal`].
    pub fn seal(mut self) -> io::Result<()> {
        self.out.write_all(self.hash.finalize().as_bytes()).and_then(|()| self.out.flush())
    }
}

/// Takes what [`put_part`] appended off the front of `body`.
pub fn take_part<'a>(body: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u64::from_le_bytes(body.split_off(..8)?.try_into().ok()?);
    body.split_off(..usize::try_from(length).ok()?)
}
