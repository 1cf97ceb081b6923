//! Asks the kernel whether any process has a file open for writing.
//!
//! Linux grants a read lease only on a file that none has, and a lease ends when its file is closed
//! (fcntl(2), "Leases"). So taking one and dropping it at once is an exact answer, for other users'
//! processes too. It needs the file's owner or `CAP_LEASE`.
#![allow(unsafe_code, reason = "leases have no safe interface")]

use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

/// From `<asm-generic/fcntl.h>`; the libc crate lacks it.
const F_SETSIG: libc::c_int = 10;

/// The magic numbers of NFS, CIFS and SMB2. They also refuse a lease that their server has not
/// delegated, with the same error.
const NETWORK_FILE_SYSTEMS: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

/// `None` if the kernel will not say.
pub(super) fn is_open_for_writing(path: &Path) -> Option<bool> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = rustix::fs::open(path, flags, Mode::empty()).ok()?;
    if NETWORK_FILE_SYSTEMS.contains(&(rustix::fs::fstatfs(&file).ok()?.f_type as u32)) {
        return None;
    }
    // A writer that comes in the meantime has us sent a signal. The default, SIGIO, would end the
    // process, and SIGURG is ignored.
    // SAFETY: both calls take integers only, and the descriptor is open.
    let is_granted = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) == 0
    };
    if is_granted {
        return Some(false);
    }
    (io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock).then_some(true)
}
