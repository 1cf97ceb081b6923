//! Where a device keeps its state.
//!
//! A commit must not fail for lack of room, so the state lives in two files that are both as large
//! as a stage asked for. A save overwrites the spare one, flushes it, and then exchanges their names.
//! It makes no file and frees none, which also makes it quick.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FallocateFlags, RenameFlags, fallocate, renameat_with};
use rustix::io::Errno;

use crate::DeviceError;

/// Holds a device's state as one value.
pub trait Storage: Send + Sync {
    /// What was last saved, if anything.
    fn load(&self) -> io::Result<Option<Vec<u8>>>;
    /// Replaces it, durably. After a crash, either the old value or the new one is there.
    fn save(&self, state: &[u8]) -> io::Result<()>;
    /// Makes sure that the next two saves of up to `bytes`, a commit's and its confirmation's, will
    /// find room. The default is for storage that cannot fill up.
    fn reserve(&self, _bytes: u64) -> io::Result<()> {
        Ok(())
    }
    /// Moves a value that makes no sense out of the way.
    fn set_aside(&self) -> io::Result<()>;
}

/// Two files in a directory, which it holds locked.
#[derive(Debug)]
pub struct FileStorage {
    directory: File,
    path: PathBuf,
    spare: PathBuf,
}

impl FileStorage {
    /// Locks `directory`, making it if need be.
    pub fn open(directory: &Path) -> Result<Self, DeviceError> {
        let opened = p3_process::make_state_directory(directory)?;
        match opened.try_lock() {
            Ok(()) => {}
            Err(fs::TryLockError::WouldBlock) => {
                return Err(DeviceError::Locked(directory.to_owned()));
            }
            Err(fs::TryLockError::Error(error)) => return Err(error.into()),
        }
        // If the last run died just after an exchange, the disk may still take the spare for the
        // state. A disk that cannot be flushed will fail the next save too.
        let _ = opened.sync_all();
        let [path, spare] = ["device.state", "device.spare"].map(|name| directory.join(name));
        Ok(Self { directory: opened, path, spare })
    }

    fn open_spare(&self) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.spare)
    }
}

/// Gives `file` blocks for `bytes`, and leaves its length and its content as they are.
fn allocate(file: &File, bytes: u64) -> Result<(), Errno> {
    const BLOCK: u64 = 512;
    if file.metadata().is_ok_and(|found| found.blocks() * BLOCK >= bytes) {
        return Ok(());
    }
    fallocate(file, FallocateFlags::KEEP_SIZE, 0, bytes)
}

impl Storage for FileStorage {
    fn load(&self) -> io::Result<Option<Vec<u8>>> {
        match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn save(&self, state: &[u8]) -> io::Result<()> {
        let spare = self.open_spare()?;
        spare.write_all_at(state, 0)?;
        // Setting the length gives back the room beyond it, even if the length stays the same.
        if spare.metadata()?.len() > state.len() as u64 {
            spare.set_len(state.len() as u64)?;
        }
        spare.sync_data()?;
        match renameat_with(CWD, &self.spare, CWD, &self.path, RenameFlags::EXCHANGE) {
            // There is no state yet, or the file system cannot exchange.
            Err(Errno::NOENT | Errno::INVAL | Errno::NOSYS) => fs::rename(&self.spare, &self.path)?,
            exchanged => exchanged?,
        }
        self.directory.sync_all()
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        let spare = self.open_spare()?;
        match allocate(&spare, bytes) {
            // This is all that can be done on such a file system: it shows that there is room now.
            Err(Errno::OPNOTSUPP) => {
                spare.write_all_at(&vec![0; bytes as usize], 0)?;
                return spare.sync_data();
            }
            allocated => allocated?,
        }
        match File::options().write(true).open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            state => match allocate(&state?, bytes) {
                Err(Errno::OPNOTSUPP) => Ok(()),
                allocated => Ok(allocated?),
            },
        }
    }

    fn set_aside(&self) -> io::Result<()> {
        fs::rename(&self.path, self.path.with_extension("damaged"))
    }
}
