//! Sets glibc's allocator up for packs and fragments. With another C library it does nothing.

/// Fresh pages cost more than encrypting them, so freed buffers are kept for the next pack. Call it before any other
/// thread runs.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` only sets numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 128 << 20);
    }
}

/// Returns to the system what is kept.
pub(super) fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes the allocator's own lock, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
