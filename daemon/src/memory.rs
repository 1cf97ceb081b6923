//! Keeps glibc's allocator from holding on to memory that the daemon has finished with.
#![allow(unsafe_code, reason = "the allocator has no safe interface")]

/// Has the largest blocks always mapped afresh. sled's page tables take megabytes that it barely
/// touches, and served from the heap they would be cleared, and so resident, in full.
pub fn map_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and is called before any other thread starts.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 3 << 19);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
    }
}

/// Gives freed memory back to the system, from every thread's heap.
pub fn release_unused() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, may be called from any thread, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
