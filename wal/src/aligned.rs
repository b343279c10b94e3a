//! Blocks, and a buffer that direct I/O accepts.

use std::fmt;
use std::ops::{Deref, DerefMut, Range};

use memmap2::{Advice, MmapMut};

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

/// The size of a huge page on x86-64, and on Arm with 4 KiB pages.
const HUGE_BYTES: usize = 2 << 20;

enum Storage {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

impl Storage {
    /// Zeros, and an aligned range of at least `capacity` of them.
    fn zeroed(capacity: usize) -> (Storage, Range<usize>) {
        let place = |bytes: &[u8], unit: usize| {
            let start = bytes.as_ptr().addr().wrapping_neg() % unit;
            start..start + capacity.next_multiple_of(unit)
        };
        if capacity > HUGE_BYTES / 4
            && let Ok(map) = MmapMut::map_anon(capacity.next_multiple_of(HUGE_BYTES) + HUGE_BYTES)
        {
            // Direct I/O pins and transfers one huge page up to twice as fast as 256 small ones. A
            // kernel that has none refuses, and the buffer works all the same.
            let room = place(&map, HUGE_BYTES);
            let _refused = map.advise_range(Advice::HugePage, room.start, room.len());
            return (Storage::Mapped(map), room);
        }
        let bytes = vec![0; capacity.next_multiple_of(BLOCK_BYTES) + BLOCK_BYTES];
        let room = place(&bytes, BLOCK_BYTES);
        (Storage::Heap(bytes), room)
    }
}

/// Growable bytes that start on a block boundary in memory.
pub struct AlignedBuf {
    storage: Storage,
    /// The aligned part of `storage`.
    room: Range<usize>,
    len: usize,
}

impl Default for AlignedBuf {
    fn default() -> AlignedBuf {
        AlignedBuf { storage: Storage::Heap(Vec::new()), room: 0..0, len: 0 }
    }
}

impl AlignedBuf {
    /// An empty buffer that takes `capacity` bytes without moving.
    pub fn with_capacity(capacity: usize) -> AlignedBuf {
        let (storage, room) = Storage::zeroed(capacity);
        AlignedBuf { storage, room, len: 0 }
    }

    /// A buffer of `len` zeros.
    pub fn zeroed(len: usize) -> AlignedBuf {
        AlignedBuf { len, ..AlignedBuf::with_capacity(len) }
    }

    /// How long the buffer can grow without moving.
    pub fn capacity(&self) -> usize {
        self.room.len()
    }

    /// Appends `bytes`.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.grow(bytes.len()).copy_from_slice(bytes);
    }

    /// Sets the length. New bytes are zero.
    pub fn resize(&mut self, len: usize) {
        match len.checked_sub(self.len) {
            Some(more) => self.grow(more).fill(0),
            None => self.len = len,
        }
    }

    /// Sets the length, for a read to fill the buffer. What it holds until then is left over.
    pub fn resize_for_read(&mut self, len: usize) {
        self.clear();
        self.grow(len);
    }

    /// Empties the buffer and keeps its memory.
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Appends zeros up to the next multiple of [`BLOCK_BYTES`].
    pub fn pad_to_block(&mut self) {
        self.resize(self.len.next_multiple_of(BLOCK_BYTES));
    }

    /// Adds `more` bytes, for the caller to fill.
    fn grow(&mut self, more: usize) -> &mut [u8] {
        let old_len = self.len;
        if old_len + more > self.capacity() {
            let mut larger = AlignedBuf::with_capacity((old_len + more).max(2 * old_len));
            larger.extend_from_slice(self);
            *self = larger;
        }
        self.len += more;
        &mut self[old_len..]
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let bytes = match &self.storage {
            Storage::Heap(bytes) => &bytes[..],
            Storage::Mapped(map) => &map[..],
        };
        &bytes[self.room.start..][..self.len]
    }
}

impl DerefMut for AlignedBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        let bytes = match &mut self.storage {
            Storage::Heap(bytes) => &mut bytes[..],
            Storage::Mapped(map) => &mut map[..],
        };
        &mut bytes[self.room.start..][..self.len]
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
