//! Carrying out the collector's plan. A copy is checked as it is read, is durable before a record
//! points at it, and takes effect only where the file still has what was copied.

use std::io;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Change, Content, Place, Record};
use keelfs_wal::{Access, AlignedBuf, DiskFile};

use super::Pacer;
use super::plan::{Plan, Repack};
use crate::data::{DataFile, Fault, Stream};
use crate::engine::Engine;
use crate::state::State;

/// New data files, filled with blobs end to end.
struct Output<'a> {
    engine: &'a Engine,
    open: Option<(Stream, Arc<dyn DiskFile>)>,
    blocks: AlignedBuf,
    /// Pinned until their records are logged.
    files: Vec<Arc<DataFile>>,
}

impl Output<'_> {
    fn append(&mut self, stored: &[u8]) -> io::Result<Place> {
        let context = &self.engine.context;
        if self.blocks.len() as u64 >= context.geometry.blob_bytes {
            self.flush()?;
        }
        if self
            .open
            .as_ref()
            .is_some_and(|(stream, _)| stream.0.len() >= context.geometry.pack_bytes)
        {
            self.finish()?;
        }
        let (Stream(file), _) = match &self.open {
            Some(open) => open,
            None => {
                let (stream, disk) =
                    (self.engine.lock().data.new_stream(), &*context.store.vital_disk);
                self.files.push(stream.0.clone());
                context.files.make(stream.0.id, disk)?;
                let descriptor = disk.open(&DataFile::path(stream.0.id), Access::Write)?;
                self.open.insert((stream, descriptor))
            }
        };
        let place = Place::new(file.id, file.len() + self.blocks.len() as u64);
        self.blocks.extend_from_slice(stored);
        Ok(place)
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some((Stream(file), descriptor)) =
            self.open.as_ref().filter(|_| !self.blocks.is_empty())
        else {
            return Ok(());
        };
        self.blocks.pad_to_block();
        let offset = self.engine.lock().data.grow(file, self.blocks.len() as u64);
        descriptor.allocate(file.len())?;
        descriptor.write_at(&self.blocks, offset)?;
        self.engine.context.metrics.collector_moved_bytes.inc_by(self.blocks.len() as u64);
        self.blocks.clear();
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.flush()?;
        self.open.take().map_or(Ok(()), |(_stream, descriptor)| descriptor.sync())
    }
}

impl State {
    /// The ranges of `repack` that the file still has, pointed at the blob that they were copied to.
    fn still_copied(&self, repack: &Repack, id: BlobId, blob: Blob) -> Vec<Change> {
        let Some(tree) = self.catalog.live().tree(repack.inode) else { return Vec::new() };
        let (mut changes, mut copied_at) = (Vec::<Change>::new(), 0);
        for &(start, copied, _) in &repack.extents {
            for (offset, now) in tree.extents(repack.inode, start..start + copied.len) {
                let into = (offset - start) as u32;
                if now.blob != copied.blob || now.skip != copied.skip + into {
                    continue;
                }
                // Ranges that touch in the file were copied end to end.
                match changes.last_mut().filter(|last| last.offset + last.len == offset) {
                    Some(last) => last.len += now.len,
                    None => {
                        let content = Content::Data { id, blob, skip: copied_at + into };
                        changes.push(Change { offset, len: now.len, content });
                    }
                }
            }
            copied_at += copied.len as u32;
        }
        changes
    }
}

impl Engine {
    /// Returns the bytes written. Only the collector deletes files, so its sources stay meanwhile.
    pub(super) fn compact(&self, plan: &Plan, pacer: &mut Pacer<'_>) -> io::Result<u64> {
        let (codec, files) = (&self.context.codec, &self.context.files);
        let mut output =
            Output { engine: self, open: None, blocks: AlignedBuf::default(), files: Vec::new() };
        let (mut moved, mut repacked, mut stored) = (Vec::new(), Vec::new(), Vec::new());
        let repack_bytes =
            |repack: &Repack| repack.extents.iter().map(|(_, x, _)| x.len).sum::<u64>();
        if let Some(progress) = pacer.progress {
            progress.expect(plan.moves.iter().map(|(_, blob)| u64::from(blob.len)).sum());
            progress.expect(plan.repacks.iter().map(repack_bytes).sum());
        }

        for &(id, blob) in &plan.moves {
            pacer.pause()?;
            stored.resize(codec.stored_bytes(blob.len) as usize, 0);
            let read = files.fetch(blob.place.file(), &mut stored, blob.place.offset());
            if self
                .is_sound(read.and_then(|()| codec.decode_whole(id, &blob, &mut stored.clone())))?
            {
                moved.push((id, output.append(&stored)?));
            }
            pacer.progress.inspect(|progress| progress.advance(blob.len.into()));
        }
        for repack in &plan.repacks {
            pacer.pause()?;
            let len = repack_bytes(repack) as u32;
            stored.resize(codec.stored_bytes(len) as usize, 0);
            let mut rest = &mut stored[..];
            let read = repack.extents.iter().try_for_each(|(_, extent, blob)| {
                let out =
                    rest.split_off_mut(..extent.len as usize).expect("the blob fits its extents");
                let fetch = |buf: &mut [u8], at| {
                    files.fetch(blob.place.file(), buf, blob.place.offset() + at as u64)
                };
                codec.read(extent.blob, blob, extent.skip as usize, out, fetch)
            });
            if self.is_sound(read)? {
                let id = self.lock().take_blob_id();
                let crc = codec.encode(id, len, &mut stored);
                repacked.push((repack, id, Blob { place: output.append(&stored)?, len, crc }));
            }
            pacer.progress.inspect(|progress| progress.advance(len.into()));
        }
        output.finish()?;

        let items = self.context.geometry.record_items;
        for moves in moved.chunks(items.min(512)) {
            self.log_upkeep(|state| state.log(Record::Move { moves: moves.to_vec() }))?;
        }
        for (repack, id, blob) in repacked {
            self.log_upkeep(|state| {
                state.still_copied(repack, id, blob).chunks(items).try_for_each(|changes| {
                    state.log(Record::Repack { inode: repack.inode, changes: changes.to_vec() })
                })
            })?;
        }
        Ok(output.files.iter().map(|file| file.len()).sum())
    }

    fn log_upkeep(
        &self,
        log: impl FnOnce(&mut State) -> Result<(), keelfs_catalog::Refusal>,
    ) -> io::Result<()> {
        let mut state = self.lock();
        self.context.store.latch.check()?;
        log(&mut state).map_err(io::Error::other)
    }

    /// A damaged blob is left where it is, for a read, a scrub or the next mount to deal with.
    fn is_sound(&self, read: Result<(), Fault>) -> io::Result<bool> {
        match read {
            Ok(()) => Ok(true),
            Err(Fault::Unreadable(error)) => Err(error),
            Err(damage) => {
                log::error!("the collector met a damaged blob, as {damage}; run `keelfs scrub`");
                self.context.metrics.checksum_failures.inc();
                Ok(false)
            }
        }
    }
}
