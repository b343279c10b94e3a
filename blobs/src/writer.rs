//! All that changes the data folder: making files, writing and syncing blobs, and deleting files.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use keelfs_catalog::FileId;
use keelfs_wal::{Access, AlignedBuf, Disk, DiskFile, Witnessed, remove_if_present};
use parking_lot::Mutex;

use crate::blob::Route;
use crate::{
    BlobReader, Condemned, DATA_FOLDER, Memory, Pack, PackWrite, PinnedBlob, Stream, data_file_path,
};

/// With more files than this written and not synced, a write is synced at once.
const MAX_UNSYNCED_FILES: usize = 128;

/// Proof that a record may name some blobs, once the packs' queue has been written: each is encoded,
/// and those in streams are durable.
pub struct Synced(pub(crate) ());

impl Synced {
    /// Absent if any of `blobs` needs [`BlobWriter::sync`].
    pub fn already<'a>(blobs: impl IntoIterator<Item = &'a Arc<PinnedBlob>>) -> Option<Self> {
        blobs.into_iter().all(|blob| blob.is_ready()).then_some(Self(()))
    }
}

/// Proof that a file can be a pack.
pub struct Zeroed(pub(crate) Arc<dyn DiskFile>);

/// The writes to one data file that no sync has covered yet.
#[derive(Default)]
pub(crate) struct Unsynced {
    /// Present from a write until the next sync. An error in writing back may be lost once no
    /// descriptor is open, so one is never closed unsynced.
    descriptor: Mutex<Option<Counted>>,
    /// Whether a sync has failed, which is final: a second one would succeed and mean nothing. Held
    /// through a sync, so that a second caller does not return before it has ended.
    has_failed: Mutex<bool>,
}

impl Unsynced {
    /// Makes every write that has returned durable.
    fn sync(&self) -> io::Result<()> {
        let mut has_failed = self.has_failed.lock();
        if *has_failed {
            return Err(io::Error::other("an earlier sync of the data file failed"));
        }
        let descriptor = self.descriptor.lock().take();
        descriptor.map_or(Ok(()), |it| it.file.sync()).inspect_err(|_| *has_failed = true)
    }
}

struct Counted {
    file: Arc<dyn DiskFile>,
    count: Arc<AtomicUsize>,
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Relaxed);
    }
}

pub struct BlobWriter {
    pub(crate) reader: Arc<BlobReader>,
    memory: Arc<Memory>,
    /// Files from the first new id up to this one exist, and their names are durable.
    made_until: AtomicU64,
    making: Mutex<()>,
    /// Empty files are made this many ahead, so that few publishes have to sync the folder.
    made_ahead: u64,
    unsynced_files: Arc<AtomicUsize>,
}

impl BlobWriter {
    /// Writes to the disk that `reader` reads. No file has the number `first_new` or a greater one.
    pub fn new(
        reader: Arc<BlobReader>,
        memory: Arc<Memory>,
        first_new: FileId,
        made_ahead: u64,
    ) -> Self {
        let (making, unsynced_files) = Default::default();
        Self { reader, memory, made_until: first_new.0.into(), making, made_ahead, unsynced_files }
    }

    fn disk(&self) -> &dyn Disk {
        &*self.reader.disk
    }

    /// Makes sure that a new file exists and that its name is durable.
    pub(crate) fn make(&self, id: FileId, disk: &dyn Disk) -> io::Result<()> {
        if id.0 < self.made_until.load(Acquire) {
            return Ok(());
        }
        let _making = self.making.lock();
        let mut next = FileId(self.made_until.load(Acquire));
        if id < next {
            return Ok(());
        }
        while next.0 < id.0 + self.made_ahead {
            match disk.open(&data_file_path(next), Access::Create) {
                // An attempt that failed further on made this one, and nothing has used it.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                Err(error) if next <= id => return Err(error),
                Err(_) => break,
                Ok(_) => {}
            }
            next.0 += 1;
        }
        disk.sync_folder(DATA_FOLDER)?;
        self.made_until.store(next.0, Release);
        Ok(())
    }

    /// Encodes a blob, and writes it if it is in a stream. Does not sync. After an error it can be
    /// tried again.
    pub fn write(&self, blob: &PinnedBlob) -> io::Result<()> {
        let codec = self.reader.codec();
        if blob.route != Route::Stream {
            blob.encode_for_pack(codec, &self.memory);
            return Ok(());
        }
        blob.encode_once(|slices| {
            self.reader.staging.lend(|blocks| {
                blocks.resize_for_read(codec.plain_bytes(blob.len()) as usize);
                let crc = codec.encode_slices(blob.id(), slices, blocks);
                blocks.pad_to_block();
                self.write_blocks(blob, blocks).map(|()| crc)
            })
        })
    }

    fn write_blocks(&self, blob: &PinnedBlob, blocks: &[u8]) -> io::Result<()> {
        let (id, unsynced) = (blob.place().file(), &blob.file().unsynced);
        self.make(id, self.disk())?;
        let open = unsynced.descriptor.lock().as_ref().map(|it| it.file.clone());
        let file = open.map_or_else(|| self.disk().open(&data_file_path(id), Access::Write), Ok)?;
        file.write_at(blocks, blob.place().offset())?;
        unsynced.descriptor.lock().get_or_insert_with(|| {
            self.unsynced_files.fetch_add(1, Relaxed);
            Counted { file, count: self.unsynced_files.clone() }
        });
        if self.unsynced_files.load(Relaxed) > MAX_UNSYNCED_FILES {
            unsynced.sync()
        } else {
            Ok(())
        }
    }

    /// Writes what is left of `blobs`, and syncs the streams that they are in.
    pub fn sync(&self, blobs: &[Arc<PinnedBlob>]) -> io::Result<Synced> {
        // A sync makes the writes that came before it durable, so all are written first.
        blobs.iter().try_for_each(|blob| self.write(blob))?;
        let streamed = blobs.iter().filter(|blob| blob.is_streamed());
        streamed.map(|blob| blob.file()).try_for_each(|file| file.unsynced.sync())?;
        Ok(Synced(()))
    }

    /// Fills a stream's file with zeros, durably, to the size that it has been given.
    pub fn fill_pack(&self, stream: &Stream) -> io::Result<Zeroed> {
        let file = stream.file();
        self.make(file.id, self.disk())?;
        let descriptor = self.disk().open(&data_file_path(file.id), Access::Write)?;
        keelfs_wal::fill_with_zeros(&*descriptor, file.bytes())?;
        descriptor.sync()?;
        Ok(Zeroed(descriptor))
    }

    /// Makes a part of the packs' queue durable. `blocks` is any buffer.
    pub fn write_pack(&self, write: &PackWrite, blocks: &mut AlignedBuf) -> io::Result<()> {
        blocks.clear();
        for blob in &write.blobs {
            self.write(blob)?;
            blocks.extend_from_slice(&blob.queued().expect("it is queued until it is written"));
        }
        blocks.pad_to_block();
        write.descriptor.write_at(blocks, write.blobs[0].place().offset())?;
        write.descriptor.sync()?;
        let mut queued = write.blobs[0].file().queued.lock();
        write.blobs.iter().for_each(|blob| drop(queued.remove(&blob.place().offset())));
        Ok(())
    }

    /// Deletes a file. `witnessed` must reach its tombstone: damage to that record could otherwise
    /// pass for a torn write, and bring back a file whose bytes are gone.
    pub fn delete(&self, file: Condemned, witnessed: Witnessed) -> io::Result<()> {
        assert!(
            witnessed.through() >= file.died_at,
            "a tombstone is witnessed before its bytes go"
        );
        self.reader.close(file.id);
        // A file that was never written to would otherwise be made later, along with others.
        let _unmade = self.make(file.id, self.disk());
        remove_if_present(self.disk(), &data_file_path(file.id))
    }

    /// Gives back what was made ahead: the rest of `packs`, and the files from `next_file` on.
    pub fn trim(&self, packs: Vec<Pack>, next_file: FileId) -> io::Result<()> {
        packs.iter().try_for_each(|pack| pack.descriptor.set_len(pack.filled_bytes()))?;
        let mut unused = (next_file.0..self.made_until.load(Acquire)).map(FileId);
        unused.try_for_each(|id| remove_if_present(self.disk(), &data_file_path(id)))
    }
}
