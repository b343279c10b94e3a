//! Reading ahead in a pack. Small files that were written together are mostly read together, though
//! seldom in the same order, so the host's own read-ahead misses them.

use std::num::NonZero;
use std::ops::Range;

use keelfs_catalog::FileId;
use lru::LruCache;
use parking_lot::Mutex;

const STRETCH_BYTES: u64 = 1 << 20;
const REMEMBERED: NonZero<usize> = NonZero::new(64).unwrap();
/// Reads at random across a large store seldom come back to one stretch so often.
const READS_BEFORE_ALL: u8 = 3;

/// How many small blobs have been read in each of the stretches that were read last.
pub(crate) struct Neighbours(Mutex<LruCache<(FileId, u64), u8>>);

impl Default for Neighbours {
    fn default() -> Self {
        Self(LruCache::new(REMEMBERED).into())
    }
}

impl Neighbours {
    /// Notes a read, and returns the stretch around it if that is now worth reading whole.
    pub(crate) fn note_read(&self, file: FileId, offset: u64) -> Option<Range<u64>> {
        let (start, mut stretches) = (offset / STRETCH_BYTES * STRETCH_BYTES, self.0.lock());
        let reads = stretches.get_or_insert_mut((file, start), || 0);
        *reads = reads.saturating_add(1);
        (*reads == READS_BEFORE_ALL).then_some(start..start + STRETCH_BYTES)
    }
}

#[test]
fn a_stretch_is_read_whole_once_and_only_if_reads_come_back_to_it() {
    let neighbours = Neighbours::default();
    let read = |file, offset| neighbours.note_read(FileId(file), offset);
    let near = Vec::from_iter((0..300).filter_map(|number| read(1, STRETCH_BYTES + number * 100)));
    assert_eq!(near, Vec::from_iter(Some(STRETCH_BYTES..2 * STRETCH_BYTES)));
    assert_eq!((0..10_000).filter_map(|number| read(2 + number % 1000, 0)).count(), 0);
}
