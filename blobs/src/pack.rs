//! Packs: data files that small blobs share. They are filled with zeros ahead of time, so that
//! writing one cannot run out of space and syncing it changes none of the host's metadata.

use std::sync::Arc;

use keelfs_catalog::{BlobId, FileId};
use keelfs_wal::{BLOCK_BYTES, DiskFile};

use crate::blob::Route;
use crate::{PinnedBlob, Slice, Stream, Zeroed};

const BLOCK: u64 = BLOCK_BYTES as u64;

/// A pack that is on the disk, and takes blobs.
pub struct Pack {
    stream: Stream,
    pub(crate) descriptor: Arc<dyn DiskFile>,
    used_bytes: u64,
}

impl Pack {
    fn room_bytes(&self) -> u64 {
        self.stream.file().bytes() - self.used_bytes
    }

    /// The length that it can be cut to.
    pub(crate) fn filled_bytes(&self) -> u64 {
        self.used_bytes.next_multiple_of(BLOCK)
    }
}

/// Blobs that lie end to end in a pack, from the start of a block on.
pub struct PackWrite {
    pub(crate) descriptor: Arc<dyn DiskFile>,
    /// Never empty.
    pub(crate) blobs: Vec<Arc<PinnedBlob>>,
}

impl PackWrite {
    pub fn bytes(&self) -> usize {
        self.blobs.iter().map(|blob| blob.len() as usize).sum()
    }
}

/// The pack that is being filled, the next one, and the blobs that wait to be written to them.
#[derive(Default)]
pub struct Packs {
    open: Option<Pack>,
    spare: Option<Pack>,
    queue: Vec<PackWrite>,
}

impl Packs {
    pub fn room_bytes(&self) -> u64 {
        self.open.iter().chain(&self.spare).map(Pack::room_bytes).sum()
    }

    pub fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn has_spare(&self) -> bool {
        self.spare.is_some()
    }

    /// Whether it is time to make the next pack.
    pub fn is_half_full(&self) -> bool {
        self.open.as_ref().is_some_and(|pack| pack.room_bytes() < pack.used_bytes)
    }

    pub fn add_spare(&mut self, stream: Stream, Zeroed(descriptor): Zeroed) {
        self.spare = Some(Pack { stream, descriptor, used_bytes: 0 });
    }

    pub fn open_file(&self) -> Option<FileId> {
        self.open.as_ref().map(|pack| pack.stream.file().id)
    }

    /// Adds no more to the open pack, so that it can be collected.
    pub fn retire_open(&mut self) {
        self.open = None;
    }

    /// The packs that are open or spare, for a store that is closing.
    pub fn take_all(&mut self) -> Vec<Pack> {
        self.open.take().into_iter().chain(self.spare.take()).collect()
    }

    /// What must be written before a record may name any blob that has been placed so far.
    pub fn take_queue(&mut self) -> Vec<PackWrite> {
        // A synced block is never written again: a torn write would take its old blobs with it.
        if let Some(pack) = &mut self.open {
            pack.used_bytes = pack.filled_bytes();
        }
        std::mem::take(&mut self.queue)
    }

    /// Whether the open pack has room for `stored_bytes`, if need be after the spare has been opened.
    pub(crate) fn make_room(&mut self, stored_bytes: u64) -> bool {
        let fits = |pack: &Pack| pack.room_bytes() >= stored_bytes;
        if !self.open.as_ref().is_some_and(fits) && self.spare.is_some() {
            self.open = self.spare.take();
        }
        self.open.as_ref().is_some_and(fits)
    }

    /// Follows a [`Packs::make_room`] that succeeded.
    pub(crate) fn add(
        &mut self,
        id: BlobId,
        slices: Vec<Slice>,
        stored_bytes: u64,
    ) -> Arc<PinnedBlob> {
        let pack = self.open.as_mut().filter(|pack| pack.room_bytes() >= stored_bytes);
        let pack = pack.expect("room is made before a blob is packed");
        let blob = PinnedBlob::plain(id, (pack.stream.pin(), pack.used_bytes), Route::Pack, slices);
        pack.used_bytes += stored_bytes;
        match self.queue.last_mut().filter(|it| it.blobs[0].place().file() == blob.place().file()) {
            Some(write) => write.blobs.push(blob.clone()),
            None => self
                .queue
                .push(PackWrite { descriptor: pack.descriptor.clone(), blobs: vec![blob.clone()] }),
        }
        blob
    }
}
