//! Written bytes that are not on disk yet. They count against the budget for as long as they live.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// What a buffer and its entry in a draft cost beyond the bytes.
const OVERHEAD_BYTES: u64 = 160;

/// Counts the bytes of all buffers.
#[derive(Default)]
pub struct Memory {
    used_bytes: AtomicU64,
}

impl Memory {
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed)
    }
}

struct Buffer {
    bytes: Vec<u8>,
    memory: Arc<Memory>,
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.memory.used_bytes.fetch_sub(self.bytes.len() as u64 + OVERHEAD_BYTES, Relaxed);
    }
}

/// A part of a buffer. Buffers never change, so readers need no lock.
#[derive(Clone)]
pub struct Slice {
    buffer: Arc<Buffer>,
    start: u32,
    len: u32,
}

impl Slice {
    pub fn new(bytes: Vec<u8>, memory: &Arc<Memory>) -> Self {
        let len = u32::try_from(bytes.len()).expect("a write is bounded");
        memory.used_bytes.fetch_add(u64::from(len) + OVERHEAD_BYTES, Relaxed);
        Self { buffer: Arc::new(Buffer { bytes, memory: memory.clone() }), start: 0, len }
    }

    pub fn part(&self, skip: u64, len: u64) -> Self {
        assert!(skip + len <= self.len.into(), "a part lies within its slice");
        Self { buffer: self.buffer.clone(), start: self.start + skip as u32, len: len as u32 }
    }
}

impl Deref for Slice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer.bytes[self.start as usize..][..self.len as usize]
    }
}
