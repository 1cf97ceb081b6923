//! The ledger's two files: the database, and `format`, which is written once the database is there.
//!
//! Nothing is written to either before both have been checked. So whatever is refused, as newer or
//! damaged, is left for its owner as it was found.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use redb::{Database, DatabaseError, StorageError};

use super::{LEDGER_FORMAT, apply, failure};
use crate::StoreError;
use crate::backend::{Revision, Transaction};

const CACHE_BYTES: usize = 4 << 20;
/// The ledger has specs' sources, and the id that devices obey.
const PRIVATE: u32 = 0o600;

/// A state directory, which this process holds locked.
#[derive(Debug)]
pub(crate) struct Directory {
    path: PathBuf,
    locked: File,
}

/// redb trusts a file unless it is asked to verify each page's checksum.
fn checking() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    builder
}

impl Directory {
    /// Locks `path`, making it if need be.
    pub fn lock(path: &Path) -> Result<Self, StoreError> {
        let failed = |error: io::Error| StoreError::Io(format!("{path:?}: {error}"));
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let locked = File::open(path).map_err(failed)?;
        locked.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => StoreError::Locked(path.to_owned()),
            fs::TryLockError::Error(error) => failed(error),
        })?;
        Ok(Self { path: path.to_owned(), locked })
    }

    fn database(&self) -> PathBuf {
        self.path.join("ledger.redb")
    }

    /// Checks the ledger that is here, or starts one if there has never been any.
    pub fn prepare(&self) -> Result<(), StoreError> {
        let format = self.format()?;
        match (self.database().try_exists()?, format) {
            (true, _) => self.check()?,
            (false, None) => self.create(Transaction::default())?,
            (false, Some(_)) => return Err(self.lost("is missing".to_owned())),
        }
        // An earlier version left the mode to the umask.
        let _ = fs::set_permissions(self.database(), Permissions::from_mode(PRIVATE));
        // An older format's records read as they are, but its version would misread ours.
        if format == Some(LEDGER_FORMAT) { Ok(()) } else { self.write_format() }
    }

    /// Makes a ledger of `records`, unless there is one here.
    pub fn restore(&self, records: Transaction) -> Result<(), StoreError> {
        if self.database().try_exists()? {
            return Err(StoreError::NotEmpty(self.path.clone()));
        }
        self.format()?;
        self.create(records).and_then(|()| self.write_format())
    }

    /// Opens the database for writing. After a crash, that repairs it.
    pub fn open(&self) -> Result<Database, StoreError> {
        checking().open(self.database()).map_err(|error| self.refusal(error))
    }

    /// Verifies every page without writing any, if the database was closed cleanly. One that was not
    /// is verified as it is repaired.
    fn check(&self) -> Result<(), StoreError> {
        match checking().open_read_only(self.database()) {
            Ok(_) | Err(DatabaseError::RepairAborted) => Ok(()),
            Err(error) => Err(self.refusal(error)),
        }
    }

    fn refusal(&self, error: DatabaseError) -> StoreError {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        let is_damage = match &error {
            DatabaseError::Storage(StorageError::Io(io)) => {
                matches!(io.kind(), InvalidData | UnexpectedEof)
            }
            DatabaseError::Storage(StorageError::Corrupted(_))
            | DatabaseError::UpgradeRequired(_) => true,
            _ => false,
        };
        if is_damage { self.lost(format!("is damaged ({error})")) } else { failure(error) }
    }

    fn lost(&self, how: String) -> StoreError {
        StoreError::Lost(self.database(), how)
    }

    /// `None` if none has been written. Fails if it is newer than ours.
    fn format(&self) -> Result<Option<u32>, StoreError> {
        let path = self.path.join("format");
        match fs::read(&path).map(|text| String::from_utf8_lossy(&text).trim().parse()) {
            Ok(Ok(known @ 1..=LEDGER_FORMAT)) => Ok(Some(known)),
            Ok(Ok(newer @ 1..)) => {
                Err(StoreError::Newer(format!("the ledger in {:?}", self.path), newer))
            }
            Ok(_) => Err(StoreError::Lost(path, "is damaged".to_owned())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(StoreError::Io(format!("{path:?}: {error}"))),
        }
    }

    fn write_format(&self) -> Result<(), StoreError> {
        let draft = self.path.join("format.new");
        let mut file = File::create(&draft)?;
        writeln!(file, "{LEDGER_FORMAT}")?;
        file.sync_all()?;
        fs::rename(draft, self.path.join("format"))?;
        Ok(self.locked.sync_all()?)
    }

    /// Makes the database under another name and then moves it in, so a crash never leaves half of one.
    fn create(&self, records: Transaction) -> Result<(), StoreError> {
        let draft = self.path.join("ledger.new");
        File::options().write(true).create(true).truncate(true).mode(PRIVATE).open(&draft)?;
        apply(&Database::create(&draft).map_err(failure)?, &[&records], &mut Revision::default())
            .map_err(failure)?;
        fs::rename(draft, self.database())?;
        Ok(self.locked.sync_all()?)
    }
}
