//! The whole ledger as one file. `docs/formats.md` describes the bytes.

use std::ops::ControlFlow;
use std::path::Path;

use p3_tables::Digest;

use crate::backend::Transaction;
use crate::{DiskBackend, LEDGER_FORMAT, Ledger, StoreError, disk};

const MAGIC: &[u8; 8] = b"\x89P3BAK\r\n";

impl Ledger {
    /// Every record, as of one moment.
    pub fn backup(&self) -> Result<Vec<u8>, StoreError> {
        let mut backup = [MAGIC.as_slice(), &LEDGER_FORMAT.to_le_bytes()].concat();
        self.backend.scan("", "~", &mut |key, _, value| {
            for part in [key.as_bytes(), value] {
                backup.extend((part.len() as u64).to_le_bytes());
                backup.extend(part);
            }
            ControlFlow::Continue(())
        })?;
        let checksum = Digest::of(&backup);
        backup.extend(checksum.0);
        Ok(backup)
    }
}

impl DiskBackend {
    /// Makes a ledger in `directory`, which must hold none, from what [`Ledger::backup`] gave.
    pub fn restore(directory: &Path, backup: &[u8]) -> Result<(), StoreError> {
        let damaged = || StoreError::Damaged("the backup is cut off, is no backup, or".to_owned());
        let (format, rest) =
            backup.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(damaged)?;
        if u32::from_le_bytes(*format) > LEDGER_FORMAT {
            return Err(StoreError::Newer("the backup".to_owned(), u32::from_le_bytes(*format)));
        }
        let (mut body, checksum) = rest.split_last_chunk::<32>().ok_or_else(damaged)?;
        if Digest::of(&backup[..backup.len() - checksum.len()]).0 != *checksum {
            return Err(damaged());
        }
        let mut records = Transaction::default();
        while !body.is_empty() {
            let key = take_part(&mut body)
                .and_then(|key| String::from_utf8(key).ok())
                .ok_or_else(damaged)?;
            records.write.push((key, Some(take_part(&mut body).ok_or_else(damaged)?)));
        }
        let _lock = disk::claim(directory)?;
        if directory.join(disk::FILE).try_exists()? {
            return Err(StoreError::NotEmpty(directory.to_owned()));
        }
        disk::create(directory, records)
    }
}

fn take_part(body: &mut &[u8]) -> Option<Vec<u8>> {
    let length = u64::from_le_bytes(body.split_off(..8)?.try_into().ok()?);
    body.split_off(..usize::try_from(length).ok()?).map(<[u8]>::to_vec)
}
