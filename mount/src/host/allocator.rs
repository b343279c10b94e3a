//! Tunes glibc's allocator for buffers of megabytes that live for milliseconds. Other C
//! libraries are left as they are.

#![allow(unsafe_code)]

use std::time::Instant;

use keelfs_fs::engine::Event;
use parking_lot::Mutex;

/// By default each such buffer is mapped afresh, and faulting its pages in costs more than the
/// write that it holds. With one arena, what any thread frees is of use to all.
pub fn keep_freed_buffers(largest_bytes: i32) {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (libc::M_MMAP_THRESHOLD, largest_bytes),
        (libc::M_TRIM_THRESHOLD, 16 * largest_bytes),
        (libc::M_ARENA_MAX, 1),
    ] {
        // SAFETY: mallopt takes two integers, and refuses any that it does not know.
        unsafe { libc::mallopt(option, value) };
    }
}

/// A listener that gives freed memory back to the system once the store is idle. That walks the
/// whole heap, so it is spaced out by what it costs.
pub fn trim_when_idle() -> impl Fn(&Event) + Send + Sync {
    trim();
    let not_before = Mutex::new(Instant::now());
    move |event| {
        let started = Instant::now();
        if matches!(event, Event::Idle) && started >= *not_before.lock() {
            trim();
            *not_before.lock() = Instant::now() + started.elapsed() * 100;
        }
    }
}

fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes an integer and the allocator's own locks, and touches only what is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
