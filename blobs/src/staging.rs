//! Buffers that long reads and writes pass through on their way from and to the disk.

use keelfs_wal::AlignedBuf;
use parking_lot::Mutex;

/// A blob and its trailer fit.
const BUFFER_BYTES: usize = 2 << 20;

/// The last buffer that was used is used next, so there are only as many as were busy at once.
#[derive(Default)]
pub(crate) struct Staging(Mutex<Vec<AlignedBuf>>);

impl Staging {
    /// Lends an empty buffer to `work`.
    pub(crate) fn lend<T>(&self, work: impl FnOnce(&mut AlignedBuf) -> T) -> T {
        let spare = self.0.lock().pop();
        let mut buffer = spare.unwrap_or_else(|| AlignedBuf::with_capacity(BUFFER_BYTES));
        let result = work(&mut buffer);
        buffer.clear();
        self.0.lock().push(buffer);
        result
    }

    pub(crate) fn free_spares(&self) {
        let spares = std::mem::take(&mut *self.0.lock());
        drop(spares);
    }
}
