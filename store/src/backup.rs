//! The whole ledger as one file. `docs/formats.md` describes the bytes.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::SystemTime;

use p3_tables::envelope::{self, take_part};

use crate::backend::Transaction;
use crate::disk::Directory;
use crate::ledger::{CONTROLLER, decode, device_key, encode};
use crate::lineage::Lineage;
use crate::records::{Device, Rollout};
use crate::{DiskBackend, LEDGER_FORMAT, Ledger, StoreError};

const MAGIC: &[u8; 8] = b"\x89P3BAK\r\n";

impl Ledger {
    /// Writes every record, as of one moment, to `out`.
    pub fn backup(&self, out: impl Write) -> Result<(), StoreError> {
        let (mut backup, mut written) =
            (envelope::Writer::begin(out, MAGIC, LEDGER_FORMAT)?, Ok(()));
        self.backend.scan("", "~", &mut |key, _, value| {
            written = backup.put_part(key.as_bytes()).and_then(|()| backup.put_part(value));
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Ok(written.and_then(|()| backup.seal())?)
    }

    /// The writes that make a ledger, restored at `now`, of what [`backup`](Self::backup) gave.
    pub fn restored(backup: &[u8], now: SystemTime) -> Result<Transaction, StoreError> {
        let mut records = read_records(backup)?;
        let mut devices = BTreeMap::<String, Device>::new();
        // The keys of devices come first, and those of rollouts are in order of generation.
        for (key, value) in &records {
            if let Some(name) = key.strip_prefix("device/") {
                devices.insert(name.to_owned(), decode(key, value)?);
            } else if key.starts_with("rollout/") {
                decode::<Rollout>(key, value)?.apply_to(&mut devices);
            }
        }
        for (name, mut device) in devices {
            device.restored_at = Some(device.generation().unwrap_or_default());
            records.extend(encode(&device).map(|value| (device_key(&name), value)));
        }
        let before: String = decode(CONTROLLER, records.get(CONTROLLER).ok_or_else(damaged)?)?;
        let Lineage { original, restored: last_restore, .. } = Lineage::of(&before);
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        let controller = format!("{original}+{}", now.max(last_restore.saturating_add(1)));
        records.extend(encode(&controller).map(|value| (CONTROLLER.to_owned(), value)));
        Ok(Transaction { ahead: records.into_iter().collect(), ..Transaction::default() })
    }
}

fn damaged() -> StoreError {
    StoreError::Damaged("the backup is cut off, is no backup, or".to_owned())
}

fn read_records(backup: &[u8]) -> Result<BTreeMap<String, Vec<u8>>, StoreError> {
    let (format, body) = envelope::open(MAGIC, backup).ok_or_else(damaged)?;
    if format > LEDGER_FORMAT {
        return Err(StoreError::Newer("the backup".to_owned(), format));
    }
    let (mut body, mut records) = (body.ok_or_else(damaged)?, BTreeMap::new());
    while !body.is_empty() {
        let key = take_part(&mut body).and_then(|key| String::from_utf8(key.to_vec()).ok());
        let (key, value) = key.zip(take_part(&mut body)).ok_or_else(damaged)?;
        records.insert(key, value.to_vec());
    }
    Ok(records)
}

impl DiskBackend {
    /// Makes a ledger in `directory`, which must hold none, from what [`Ledger::backup`] gave.
    pub fn restore(directory: &Path, backup: &[u8]) -> Result<(), StoreError> {
        let records = Ledger::restored(backup, SystemTime::now())?;
        Directory::lock(directory)?.restore(records)
    }
}
