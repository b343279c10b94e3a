//! Blocks, and a buffer that direct I/O accepts.

use std::fmt;
use std::ops::{Deref, DerefMut};

/// The unit of direct I/O: buffers, offsets and lengths are multiples of it.
pub const BLOCK_BYTES: usize = 4096;
/// [`BLOCK_BYTES`] as a file offset.
pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;
/// How much of a long run of bytes is read or written at a time.
pub(crate) const PIECE_BYTES: usize = 1 << 20;

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
    bytes.chunks(BLOCK_BYTES).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

/// Growable bytes that start on a block boundary in memory.
#[derive(Default)]
pub struct AlignedBuf {
    /// Never left to grow by itself, which would move it off the boundary.
    storage: Vec<u8>,
    start: usize,
}

impl AlignedBuf {
    /// An empty buffer that takes `capacity` bytes without moving.
    pub fn with_capacity(capacity: usize) -> AlignedBuf {
        AlignedBuf::within(Vec::with_capacity(capacity + BLOCK_BYTES), 0)
    }

    /// A buffer of `len` zeros.
    pub fn zeroed(len: usize) -> AlignedBuf {
        AlignedBuf::within(vec![0; len + BLOCK_BYTES], len)
    }

    fn within(mut storage: Vec<u8>, len: usize) -> AlignedBuf {
        let start = storage.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        storage.resize(start + len, 0);
        AlignedBuf { storage, start }
    }

    /// How long the buffer can grow without moving.
    pub fn capacity(&self) -> usize {
        self.storage.capacity() - self.start
    }

    /// Appends `bytes`.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.make_room(self.len() + bytes.len());
        self.storage.extend_from_slice(bytes);
    }

    /// Sets the length. New bytes are zero.
    pub fn resize(&mut self, len: usize) {
        self.make_room(len);
        self.storage.resize(self.start + len, 0);
    }

    /// Empties the buffer and keeps its memory.
    pub fn clear(&mut self) {
        self.storage.truncate(self.start);
    }

    /// Appends zeros up to the next multiple of [`BLOCK_BYTES`].
    pub fn pad_to_block(&mut self) {
        self.resize(self.len().next_multiple_of(BLOCK_BYTES));
    }

    fn make_room(&mut self, len: usize) {
        if len > self.capacity() {
            let mut larger =
                AlignedBuf::with_capacity(len.max(2 * self.len()).next_multiple_of(BLOCK_BYTES));
            larger.storage.extend_from_slice(self);
            *self = larger;
        }
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.start..]
    }
}

impl DerefMut for AlignedBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..]
    }
}

impl From<&[u8]> for AlignedBuf {
    fn from(bytes: &[u8]) -> AlignedBuf {
        let mut buf = AlignedBuf::default();
        buf.extend_from_slice(bytes);
        buf
    }
}

impl Clone for AlignedBuf {
    fn clone(&self) -> AlignedBuf {
        AlignedBuf::from(&self[..])
    }
}

impl fmt::Debug for AlignedBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AlignedBuf({} bytes)", self.len())
    }
}
