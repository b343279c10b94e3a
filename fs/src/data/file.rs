//! Data files on disk, and the few descriptors that are kept open for them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use keelfs_catalog::{FileId, Place};
use keelfs_wal::{Access, Disk, DiskFile};
use parking_lot::Mutex;

use super::{Fault, Slice};
use crate::maps::Map;
use crate::store::DATA;

const MAX_READERS: usize = 256;
const MAX_WRITERS: usize = 128;

/// A data file that exists or is about to. The collector deletes none that anyone else holds.
pub(crate) struct DataFile {
    pub(crate) id: FileId,
    /// Its size once all that has a place in it is written.
    pub(super) bytes: AtomicU64,
    /// Whether blobs may still be added.
    pub(super) growing: AtomicBool,
    /// A pack's blobs that the committer has not written yet, by offset.
    pub(super) unwritten: Mutex<BTreeMap<u64, Slice>>,
    /// Present from a write until the next sync. An error in writing back may be lost once no
    /// descriptor is open, so one is never closed unsynced.
    writer: Mutex<Option<Writer>>,
    /// Held through a sync, so that a second caller does not return before it has ended.
    syncing: Mutex<()>,
}

struct Writer {
    file: Arc<dyn DiskFile>,
    open: Arc<AtomicUsize>,
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.open.fetch_sub(1, Relaxed);
    }
}

impl DataFile {
    pub(crate) fn new(id: FileId, bytes: u64, growing: bool) -> Arc<Self> {
        Arc::new(Self {
            id,
            bytes: bytes.into(),
            growing: growing.into(),
            unwritten: Mutex::default(),
            writer: Mutex::default(),
            syncing: Mutex::default(),
        })
    }

    pub(crate) fn len(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(crate) fn is_growing(&self) -> bool {
        self.growing.load(Relaxed)
    }

    pub(crate) fn name(id: FileId) -> String {
        format!("{:010x}", id.0)
    }

    pub(crate) fn path(id: FileId) -> String {
        format!("{DATA}/{}", Self::name(id))
    }

    /// The id of the data file called `name`, if it is one.
    pub(crate) fn parse(name: &str) -> Option<FileId> {
        let id = FileId(u64::from_str_radix(name, 16).ok()?);
        (id < Place::FILE_END && Self::name(id) == name).then_some(id)
    }

    /// Makes every write that has returned durable.
    pub(crate) fn sync(&self) -> io::Result<()> {
        let _syncing = self.syncing.lock();
        let writer = self.writer.lock().take();
        writer.map_or(Ok(()), |writer| writer.file.sync())
    }
}

/// Open descriptors, each with the tick of its last use.
#[derive(Default)]
struct Readers {
    open: Map<FileId, (Arc<dyn DiskFile>, u64)>,
    ticks: u64,
}

pub(crate) struct DataFiles {
    disk: Arc<dyn Disk>,
    /// Files from the first id of this mount up to this one exist, and their names are durable.
    made_until: Mutex<FileId>,
    made_hint: AtomicU64,
    /// Empty files are made this many ahead, so that few publishes have to sync the folder.
    made_ahead: u64,
    readers: Mutex<Readers>,
    writers: Arc<AtomicUsize>,
}

impl DataFiles {
    pub(crate) fn new(disk: Arc<dyn Disk>, first_new: FileId, made_ahead: u64) -> Self {
        Self {
            disk,
            made_until: first_new.into(),
            made_hint: first_new.0.into(),
            made_ahead,
            readers: Mutex::default(),
            writers: Arc::default(),
        }
    }

    pub(crate) fn made_until(&self) -> FileId {
        FileId(self.made_hint.load(std::sync::atomic::Ordering::Acquire))
    }

    /// Makes sure that a new file exists and that its name is durable. `disk` is the one to make
    /// it on.
    pub(crate) fn make(&self, id: FileId, disk: &dyn Disk) -> io::Result<()> {
        if id < self.made_until() {
            return Ok(());
        }
        let mut until = self.made_until.lock();
        if id < *until {
            return Ok(());
        }
        let mut next = *until;
        while next.0 < id.0 + self.made_ahead {
            match disk.open(&DataFile::path(next), Access::Create) {
                // An attempt that failed further on made this one, and nothing has used it.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                Err(error) if next <= id => return Err(error),
                Err(_) => break,
                Ok(_) => {}
            }
            next.0 += 1;
        }
        disk.sync_folder(DATA)?;
        *until = next;
        self.made_hint.store(next.0, std::sync::atomic::Ordering::Release);
        Ok(())
    }

    /// Writes whole blocks to a file that an object has to itself.
    pub(crate) fn write(&self, file: &DataFile, blocks: &[u8], offset: u64) -> io::Result<()> {
        self.make(file.id, &*self.disk)?;
        let open = file.writer.lock().as_ref().map(|writer| writer.file.clone());
        let open =
            open.map_or_else(|| self.disk.open(&DataFile::path(file.id), Access::Write), Ok)?;
        open.write_at(blocks, offset)?;
        file.writer.lock().get_or_insert_with(|| {
            self.writers.fetch_add(1, Relaxed);
            Writer { file: open, open: self.writers.clone() }
        });
        if self.writers.load(Relaxed) > MAX_WRITERS { file.sync() } else { Ok(()) }
    }

    pub(crate) fn reader(&self, id: FileId) -> io::Result<Arc<dyn DiskFile>> {
        {
            let Readers { open, ticks } = &mut *self.readers.lock();
            *ticks += 1;
            if let Some((file, used)) = open.get_mut(&id) {
                *used = *ticks;
                return Ok(file.clone());
            }
        }
        let file = self.disk.open(&DataFile::path(id), Access::Read)?;
        let mut readers = self.readers.lock();
        let ticks = readers.ticks;
        readers.open.insert(id, (file.clone(), ticks));
        let is_over = readers.open.len() > MAX_READERS;
        let oldest = is_over.then(|| readers.open.iter().min_by_key(|(_, (_, used))| *used));
        let closing = oldest.flatten().map(|(id, _)| *id).and_then(|id| readers.open.remove(&id));
        drop(readers);
        drop(closing);
        Ok(file)
    }

    /// Fills `buf` from a data file, unchecked.
    pub(crate) fn fetch(&self, id: FileId, buf: &mut [u8], offset: u64) -> Result<(), Fault> {
        let len = self.reader(id)?.read_at(buf, offset)?;
        if len == buf.len() { Ok(()) } else { Err(Fault::Short) }
    }

    /// A reader for long runs of a file, which goes past the host's page cache.
    pub(super) fn direct_reader(&self, id: FileId) -> io::Result<Arc<dyn DiskFile>> {
        self.disk.open(&DataFile::path(id), Access::ReadDirect)
    }

    pub(crate) fn close(&self, id: FileId) -> Option<Arc<dyn DiskFile>> {
        self.readers.lock().open.remove(&id).map(|(file, _)| file)
    }

    /// Closes the file, and forgets the pages that the host has cached of it.
    pub(crate) fn forget(&self, id: FileId) {
        // Another reader may have closed it already, and not yet have dropped the pages.
        if let Some(file) = self.close(id).or_else(|| self.reader(id).ok()) {
            file.evict(0, 0);
        }
    }
}
