//! The data files that a store has, and the ids for new files and blobs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_catalog::{BlobId, FileId, Record, Reservation};
use keelfs_wal::BLOCK_BYTES;

use super::{DataFile, Held, Slice};
use crate::error::{Errno, Result};
use crate::maps::Map;
use crate::state::State;

/// The next range is reserved when half of this is used, long before its record could be needed.
const RESERVED_IDS: u64 = 1 << 32;

#[derive(Default)]
pub(crate) struct DataSet {
    pub(crate) files: Map<FileId, Arc<DataFile>>,
    /// The size of them all.
    pub(crate) bytes: u64,
    /// Files that may be dead or mostly dead.
    pub(crate) suspects: BTreeSet<FileId>,
    pub(crate) next_file: FileId,
    next_blob: BlobId,
}

impl DataSet {
    /// The files found on disk, each with its length.
    pub(crate) fn of(found: &[(FileId, u64)], next_file: FileId) -> Self {
        Self {
            files: found.iter().map(|&(id, len)| (id, DataFile::new(id, len, false))).collect(),
            bytes: found.iter().map(|(_, len)| len).sum(),
            suspects: found.iter().map(|(id, _)| *id).collect(),
            next_file,
            next_blob: BlobId::ZEROS,
        }
    }

    pub(crate) fn new_stream(&mut self) -> Stream {
        let file = DataFile::new(self.next_file, 0, true);
        self.next_file.0 += 1;
        self.files.insert(file.id, file.clone());
        self.suspects.insert(file.id);
        Stream(file)
    }

    /// Counts `bytes` more of a file, and returns where they start.
    pub(crate) fn grow(&mut self, file: &DataFile, bytes: u64) -> u64 {
        self.bytes += bytes;
        file.bytes.fetch_add(bytes, Relaxed)
    }
}

/// The right to add blobs to a data file.
pub(crate) struct Stream(pub(crate) Arc<DataFile>);

impl Drop for Stream {
    fn drop(&mut self) {
        self.0.growing.store(false, Relaxed);
    }
}

impl State {
    /// Logs a new range of blob ids, with a fresh salt. At mount, it must be durable before the
    /// first blob is written.
    pub(crate) fn reserve_blob_ids(&mut self) -> Result<()> {
        let first = self.catalog.next_blob();
        let end = BlobId(first.0.checked_add(RESERVED_IDS).ok_or(Errno::NO_SPACE)?);
        let mut range = Reservation { first, end, salt: [0; 32] };
        self.context.store.disk.random(&mut range.salt);
        self.log(Record::Reserve { range })?;
        self.context.codec.admit(&range);
        if self.data.next_blob == BlobId::ZEROS {
            self.data.next_blob = first;
        }
        Ok(())
    }

    pub(crate) fn take_blob_id(&mut self) -> BlobId {
        let id = self.data.next_blob;
        self.data.next_blob.0 += 1;
        if self.catalog.next_blob().0 - id.0 == RESERVED_IDS / 2
            && let Err(errno) = self.reserve_blob_ids()
        {
            self.context.store.latch.trip(format!("cannot reserve blob ids: {errno}"));
        }
        id
    }

    /// Gives a blob its place at the end of `stream`, or of a new one. It is yet to be written.
    pub(crate) fn stream_blob(
        &mut self,
        stream: &mut Option<Stream>,
        slices: Vec<Slice>,
    ) -> Arc<Held> {
        let stored_bytes = self.context.codec.stored_bytes(Held::len_of(&slices));
        let cap = self.context.geometry.file_bytes;
        stream.take_if(|Stream(file)| file.len() >= cap);
        let Stream(file) = stream.get_or_insert_with(|| self.data.new_stream());
        let offset = self.data.grow(file, stored_bytes.next_multiple_of(BLOCK_BYTES as u64));
        Held::buffered(self.take_blob_id(), file.clone(), offset, slices)
    }

    /// Pins a blob of the catalog.
    pub(crate) fn hold_blob(&self, id: BlobId) -> Result<Arc<Held>> {
        let blob = self.catalog.blobs().get(id).ok_or(Errno::IO)?;
        let file = self.data.files.get(&blob.place.file()).ok_or(Errno::IO)?;
        Ok(Held::encoded(id, blob, file.clone()))
    }
}
