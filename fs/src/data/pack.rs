//! Packs: data files that small blobs share. They are filled with zeros ahead of time, so that
//! writing one cannot run out of space and syncing it changes none of the host's metadata.

use std::io;
use std::sync::Arc;

use keelfs_catalog::{Blob, FileId, Place};
use keelfs_wal::{Access, AlignedBuf, BLOCK_BYTES, DiskFile};

use super::{DataFile, Held, Slice, Stream};
use crate::engine::Engine;
use crate::error::Errno;
use crate::state::{Deferred, State};
use crate::tasks::Task;

const BLOCK: u64 = BLOCK_BYTES as u64;

struct Pack {
    stream: Stream,
    descriptor: Arc<dyn DiskFile>,
    used_bytes: u64,
}

impl Pack {
    fn room_bytes(&self) -> u64 {
        self.stream.0.len() - self.used_bytes
    }
}

/// Blobs that lie end to end in a pack, from the start of a block on.
pub(crate) struct PackWrite {
    file: Arc<DataFile>,
    descriptor: Arc<dyn DiskFile>,
    offset: u64,
    blobs: Vec<(u64, Slice)>,
}

impl PackWrite {
    pub(crate) fn bytes(&self) -> usize {
        self.blobs.iter().map(|(_, stored)| stored.len()).sum()
    }

    pub(crate) fn write_and_sync(&self, blocks: &mut AlignedBuf) -> io::Result<()> {
        blocks.clear();
        self.blobs.iter().for_each(|(_, stored)| blocks.extend_from_slice(stored));
        blocks.pad_to_block();
        self.descriptor.write_at(blocks, self.offset)?;
        self.descriptor.sync()?;
        let mut unwritten = self.file.unwritten.lock();
        self.blobs.iter().for_each(|(offset, _)| drop(unwritten.remove(offset)));
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Packs {
    open: Option<Pack>,
    spare: Option<Pack>,
    queue: Vec<PackWrite>,
    /// Publishes that are retried once there is a spare, or cannot be one.
    pub(crate) waiting: Vec<Deferred>,
    wanted: bool,
    /// Why the last attempt to make a pack failed, for those who waited for it.
    pub(crate) refusal: Option<Errno>,
    /// The size of the last pack. They grow, so that a short-lived mount writes few zeros.
    last_bytes: u64,
}

impl Packs {
    pub(crate) fn room_bytes(&self) -> u64 {
        self.open.iter().chain(&self.spare).map(Pack::room_bytes).sum()
    }

    pub(crate) fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    /// What the committer must write before the records that are waiting now.
    pub(crate) fn take_queue(&mut self) -> Vec<PackWrite> {
        // A synced block is never written again: a torn write would take its old blobs with it.
        if let Some(pack) = &mut self.open {
            pack.used_bytes = pack.used_bytes.next_multiple_of(BLOCK);
        }
        std::mem::take(&mut self.queue)
    }

    pub(crate) fn open_file(&self) -> Option<FileId> {
        self.open.as_ref().map(|pack| pack.stream.0.id)
    }

    /// Adds no more to the open pack, so that the collector can have it.
    pub(crate) fn retire_open(&mut self) {
        self.open = None;
    }

    /// Each pack that is open or spare, with the length that it can be cut to.
    pub(crate) fn take_all(&mut self) -> Vec<(Arc<dyn DiskFile>, u64)> {
        let packs = self.open.take().into_iter().chain(self.spare.take());
        packs.map(|pack| (pack.descriptor, pack.used_bytes.next_multiple_of(BLOCK))).collect()
    }
}

impl State {
    /// Whether a blob of `len` bytes can go into a pack now. If not, one is on its way.
    pub(crate) fn ready_pack(&mut self, len: u64) -> bool {
        let needed = self.context.codec.stored_bytes(len as u32);
        let fits =
            |pack: &Option<Pack>| pack.as_ref().is_some_and(|pack| pack.room_bytes() >= needed);
        if !fits(&self.packs.open) && self.packs.spare.is_some() {
            self.packs.open = self.packs.spare.take();
            self.room.wake_collector = true;
        }
        let is_ready = fits(&self.packs.open);
        let is_half_full = |pack: &Pack| pack.room_bytes() < pack.used_bytes;
        let wants_spare = !is_ready || self.packs.open.as_ref().is_some_and(is_half_full);
        if wants_spare && self.packs.spare.is_none() && !(is_ready && self.packs.wanted) {
            self.packs.wanted = true;
            self.raise(Task::Prepare);
        }
        is_ready
    }

    /// Encodes a blob into the queue of the pack that [`State::ready_pack`] has just found.
    pub(crate) fn pack_blob(&mut self, slices: &[Slice]) -> Arc<Held> {
        let (id, len) = (self.take_blob_id(), Held::len_of(slices));
        let stored_bytes = self.context.codec.stored_bytes(len) as usize;
        let mut stored = Vec::with_capacity(stored_bytes);
        slices.iter().for_each(|slice| stored.extend_from_slice(slice));
        stored.resize(stored_bytes, 0);
        let crc = self.context.codec.encode(id, len, &mut stored);
        let stored = Slice::new(stored, &self.context.memory);

        let Packs { open, queue, .. } = &mut self.packs;
        let pack = open.as_mut().expect("a pack is ready");
        let (file, offset) = (pack.stream.0.clone(), pack.used_bytes);
        pack.used_bytes += stored_bytes as u64;
        file.unwritten.lock().insert(offset, stored.clone());
        match queue.last_mut().filter(|write| write.file.id == file.id) {
            Some(write) => write.blobs.push((offset, stored)),
            None => queue.push(PackWrite {
                file: file.clone(),
                descriptor: pack.descriptor.clone(),
                offset,
                blobs: vec![(offset, stored)],
            }),
        }
        Held::encoded(id, Blob { place: Place::new(file.id, offset), len, crc }, file)
    }
}

impl Engine {
    /// Makes the spare pack, if one is wanted.
    pub(crate) fn prepare_pack(&self) {
        let (geometry, free_bytes) = (&self.context.geometry, self.free_bytes());
        let least_bytes = geometry.least_pack_bytes();
        let mut state = self.lock();
        if !state.packs.wanted || state.packs.spare.is_some() {
            return;
        }
        // The disk's last free bytes may be promised to other writers.
        let is_tight = free_bytes < 8 * geometry.pack_bytes;
        let is_awaited = !state.packs.waiting.is_empty() || state.pipeline.is_stalled();
        if is_tight && !is_awaited {
            return;
        }
        let grown_bytes = (2 * state.packs.last_bytes).clamp(least_bytes, geometry.pack_bytes);
        let bytes = if is_tight { least_bytes } else { grown_bytes };
        let stream = state.data.new_stream();
        state.data.grow(&stream.0, bytes);
        drop(state);

        let made = self.with_room(|| self.fill_pack(&stream.0, bytes));
        let mut state = self.lock();
        (state.packs.wanted, state.packs.last_bytes) = (false, bytes);
        state.packs.refusal = made.as_ref().err().map(Errno::of_host);
        match made {
            Ok(descriptor) => state.packs.spare = Some(Pack { stream, descriptor, used_bytes: 0 }),
            Err(error) => {
                log::warn!("cannot make a pack: {error}");
                state.wake_collector();
            }
        }
        let waiting = std::mem::take(&mut state.packs.waiting);
        state.relieve_memory();
        drop(state);
        waiting.into_iter().for_each(|retry| retry(self));
        self.lock().packs.refusal = None;
    }

    fn fill_pack(&self, file: &DataFile, bytes: u64) -> io::Result<Arc<dyn DiskFile>> {
        let disk = &*self.context.store.disk;
        self.context.files.make(file.id, disk)?;
        let descriptor = disk.open(&DataFile::path(file.id), Access::Write)?;
        keelfs_wal::fill_with_zeros(&*descriptor, bytes)?;
        descriptor.sync()?;
        Ok(descriptor)
    }
}
