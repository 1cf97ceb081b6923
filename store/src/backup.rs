//! The whole ledger as one file. `docs/formats.md` describes the bytes.

use std::ops::ControlFlow;
use std::path::Path;

use p3_tables::envelope::{self, take_part};

use crate::backend::Transaction;
use crate::{DiskBackend, LEDGER_FORMAT, Ledger, StoreError, disk};

const MAGIC: &[u8; 8] = b"\x89P3BAK\r\n";

impl Ledger {
    /// Every record, as of one moment.
    pub fn backup(&self) -> Result<Vec<u8>, StoreError> {
        let mut backup = envelope::begin(MAGIC, LEDGER_FORMAT);
        self.backend.scan("", "~", &mut |key, _, value| {
            for part in [key.as_bytes(), value] {
                envelope::put_part(&mut backup, part);
            }
            ControlFlow::Continue(())
        })?;
        Ok(envelope::seal(backup))
    }
}

impl DiskBackend {
    /// Makes a ledger in `directory`, which must hold none, from what [`Ledger::backup`] gave.
    pub fn restore(directory: &Path, backup: &[u8]) -> Result<(), StoreError> {
        let damaged = || StoreError::Damaged("the backup is cut off, is no backup, or".to_owned());
        let (format, body) = envelope::open(MAGIC, backup).ok_or_else(damaged)?;
        if format > LEDGER_FORMAT {
            return Err(StoreError::Newer("the backup".to_owned(), format));
        }
        let mut body = body.ok_or_else(damaged)?;
        let mut records = Transaction::default();
        while !body.is_empty() {
            let key = take_part(&mut body)
                .and_then(|key| String::from_utf8(key.to_vec()).ok())
                .ok_or_else(damaged)?;
            records.write.push((key, Some(take_part(&mut body).ok_or_else(damaged)?.to_vec())));
        }
        let _lock = disk::claim(directory)?;
        if directory.join(disk::FILE).try_exists()? {
            return Err(StoreError::NotEmpty(directory.to_owned()));
        }
        disk::create(directory, records)
    }
}
