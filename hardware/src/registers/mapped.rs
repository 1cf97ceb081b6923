//! Registers in memory: a UIO device's first map, or a PCI resource file.

#![allow(unsafe_code)]

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use memmap2::{MmapOptions, MmapRaw};
use p3_tables::Bytes;

use super::Registers;
use crate::map::PAGE;

pub(super) struct Mapped {
    /// From the file's start, as UIO takes an offset to mean another map. The page is at its end.
    memory: MmapRaw,
    _locked: File,
}

fn invalid(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why)
}

/// Locks the page at `offset` alone, as one PCI BAR may hold several cores. The lock belongs to the
/// open file, and ends with it.
fn lock_page(file: &File, offset: u64) -> io::Result<()> {
    let taken = || io::Error::other("another driver has them");
    // An earlier version of this driver locks the whole file, by the other kind of lock.
    file.try_lock_shared().map_err(|error| match error {
        TryLockError::WouldBlock => taken(),
        TryLockError::Error(error) => error,
    })?;
    // SAFETY: the structure is plain integers, for which zero is valid.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    (range.l_type, range.l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    (range.l_start, range.l_len) = (offset as _, PAGE.0 as _);
    // SAFETY: the descriptor is open, and the kernel only reads `range`.
    if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const range) } == 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    Err(if error.kind() == io::ErrorKind::WouldBlock { taken() } else { error })
}

impl Mapped {
    pub fn open(path: &Path, offset: u64) -> io::Result<Self> {
        let end = usize::try_from(offset).ok().and_then(|offset| offset.checked_add(PAGE.get()));
        let end = end.filter(|end| end % PAGE.get() == 0);
        let end =
            end.ok_or_else(|| invalid(format!("the offset is not a multiple of {:#x}", PAGE.0)))?;
        let file = File::options().read(true).write(true).open(path)?;
        lock_page(&file, offset)?;
        // A device refuses a mapping that is too long. A file allows it, and then faults.
        let found = file.metadata()?;
        if found.is_file() && found.len() < end as u64 {
            return Err(invalid(format!(
                "the file has {} bytes, and they end at {end}",
                found.len()
            )));
        }
        Ok(Self { memory: MmapOptions::new().len(end).map_raw(&file)?, _locked: file })
    }

    /// The addresses of `count` words from `at`, all aligned and within the page.
    fn words(&self, at: Bytes, count: usize) -> io::Result<impl Iterator<Item = *mut u32>> {
        if !at.0.is_multiple_of(4) || count > (PAGE - at).get() / 4 {
            return Err(invalid(format!("there are not {count} registers at {:#x}", at.0)));
        }
        let page = self.memory.as_mut_ptr().wrapping_add(self.memory.len() - PAGE.get());
        Ok((0..count).map(move |nth| page.wrapping_add(at.get() + 4 * nth).cast()))
    }
}

impl Registers for Mapped {
    fn read(&mut self, at: Bytes, words: &mut [u32]) -> io::Result<()> {
        for (register, word) in self.words(at, words.len())?.zip(words) {
            // SAFETY: `words` gives only aligned addresses within the mapping, which `self` owns
            // and to which no reference exists.
            *word = u32::from_le(unsafe { register.read_volatile() });
        }
        Ok(())
    }

    fn write(&mut self, at: Bytes, words: &[u32]) -> io::Result<()> {
        for (register, word) in self.words(at, words.len())?.zip(words) {
            // SAFETY: as for reading; the mapping is writable.
            unsafe { register.write_volatile(word.to_le()) };
        }
        Ok(())
    }
}
