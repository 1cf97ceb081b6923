//! How a value of any size is kept in etcd, whose requests hold 1.5 MiB.
//!
//! The key `ledger/KEY` holds one of these:
//!
//! | first byte | the rest |
//! | --- | --- |
//! | `=` | the value |
//! | `z` | the value, packed with zstd |
//! | `@` | `ID COUNT`: the packed value is in the keys `piece/ID/0`, `piece/ID/1` and so on |
//!
//! Pieces are written first, under an id that is used once. So the write that makes a value count is
//! always small, and it never spoils the value before.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use p3_etcd::{Entry, Etcd, EtcdError, TermNumber, Write};

use super::mirror::Record;
use crate::StoreError;
use crate::backend::Revision;
use crate::releases::BLOBS;

pub(super) const RECORDS: &str = "ledger/";
pub(super) const PIECES: &str = "piece/";

/// The most bytes in a record's own key. A full transaction of these fits in a request.
const LARGEST_INLINE: usize = 8 << 10;
const PIECE: usize = 512 << 10;

/// The pieces of one value. They stay in etcd while anyone holds this.
#[derive(Debug)]
pub(super) struct Pieces {
    /// `piece/ID/`
    pub prefix: String,
    count: usize,
}

impl Pieces {
    pub fn new(id: &str, count: usize) -> Arc<Self> {
        Arc::new(Self { prefix: format!("{PIECES}{id}/"), count })
    }
}

/// A value that is ready to be written.
pub(super) struct Packed {
    pub pieces: Vec<Write>,
    /// The write of the record's own key.
    pub own: Write,
    pub record: Record,
}

pub(super) struct Packer {
    pub term: TermNumber,
    ids: AtomicU64,
}

impl Packer {
    pub fn new(term: TermNumber) -> Self {
        Self { term, ids: AtomicU64::new(0) }
    }

    pub fn pack(&self, key: &str, value: Vec<u8>) -> Result<Packed, StoreError> {
        // A blob always goes in pieces, so that a new leader need not read it.
        let (is_blob, mut writes, mut pieces) = (key.starts_with(BLOBS), Vec::new(), None);
        let own = if !is_blob && value.len() <= LARGEST_INLINE {
            [b"=", &value[..]].concat()
        } else {
            let packed = zstd::bulk::compress(&value, 1)?;
            if !is_blob && packed.len() <= LARGEST_INLINE {
                [b"z", &packed[..]].concat()
            } else {
                let id = format!("{}.{}", self.term, self.ids.fetch_add(1, Ordering::Relaxed));
                let Pieces { prefix, count } =
                    &**pieces.insert(Pieces::new(&id, packed.len().div_ceil(PIECE)));
                let put =
                    |(nth, piece): (_, &[u8])| Write::Put(format!("{prefix}{nth}"), piece.into());
                writes.extend(packed.chunks(PIECE).enumerate().map(put));
                format!("@{id} {count}").into_bytes()
            }
        };
        let value = (!is_blob).then(|| value.into());
        Ok(Packed {
            pieces: writes,
            own: Write::Put(format!("{RECORDS}{key}"), own),
            record: Record { revision: Revision::default(), value, pieces },
        })
    }
}

fn damaged(key: &str) -> StoreError {
    StoreError::Damaged(format!("the ledger's record {key:?}"))
}

/// The record that `entry` holds or points to, and its key in the ledger.
pub(super) async fn read(etcd: &Etcd, entry: &Entry) -> Result<(Arc<str>, Record), StoreError> {
    let key = &entry.key[RECORDS.len()..];
    let (value, pieces) = match entry.value.split_first() {
        Some((b'=', value)) => (Some(value.to_vec()), None),
        Some((b'z', packed)) => (Some(unpack(key, packed)?), None),
        Some((b'@', pointer)) => {
            let pointer = str::from_utf8(pointer).ok().and_then(|text| text.split_once(' '));
            let pieces = pointer.and_then(|(id, count)| Some(Pieces::new(id, count.parse().ok()?)));
            let pieces = pieces.ok_or_else(|| damaged(key))?;
            if key.starts_with(BLOBS) {
                (None, Some(pieces))
            } else {
                (Some(unpack(key, &fetch(etcd, &pieces).await?)?), Some(pieces))
            }
        }
        _ => return Err(damaged(key)),
    };
    let revision = Revision(entry.revision.0.unsigned_abs());
    Ok((key.into(), Record { revision, value: value.map(Into::into), pieces }))
}

/// The pieces joined, or nothing if one is missing.
pub(super) async fn fetch(etcd: &Etcd, pieces: &Pieces) -> Result<Vec<u8>, EtcdError> {
    let mut packed = Vec::new();
    for nth in 0..pieces.count {
        let key = format!("{}{nth}", pieces.prefix);
        let Some(piece) = etcd.get(&key).await? else { return Ok(Vec::new()) };
        packed.extend(piece.value);
    }
    Ok(packed)
}

pub(super) fn unpack(key: &str, packed: &[u8]) -> Result<Vec<u8>, StoreError> {
    zstd::decode_all(packed).ok().filter(|_| !packed.is_empty()).ok_or_else(|| damaged(key))
}
