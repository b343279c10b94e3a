//! The rules that hold for all of a store's I/O: a failed sync is final, a full disk must not stop
//! the work that frees it, and long writes give way to small closes.

use std::io;
use std::sync::{Arc, OnceLock};

use keelfs_wal::{Access, Disk, DiskFile, Space};

use super::reserve::Reserve;
use super::traffic::Traffic;

/// The first failure after which the store cannot know what is on its disk.
#[derive(Default)]
pub(crate) struct Latch(OnceLock<String>);

impl Latch {
    pub(crate) fn trip(&self, why: String) {
        self.0.get_or_init(|| why);
    }

    pub(crate) fn reason(&self) -> Option<&str> {
        self.0.get().map(String::as_str)
    }

    pub(crate) fn check(&self) -> io::Result<()> {
        self.reason().map_or(Ok(()), |why| Err(io::Error::other(why.to_owned())))
    }

    /// The kernel drops the pages that a sync failed to write, so a second sync would succeed and
    /// mean nothing.
    fn sync(&self, path: &str, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.check()?;
        sync().map_err(|error| {
            let why = format!("cannot sync {}: {error}", if path.is_empty() { "." } else { path });
            self.trip(why.clone());
            io::Error::other(why)
        })
    }
}

#[derive(Clone)]
struct Rules {
    latch: Arc<Latch>,
    traffic: Arc<Traffic>,
    reserve: Option<Arc<Reserve>>,
}

impl Rules {
    fn allocating<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match &self.reserve {
            Some(reserve) => reserve.spend_on(call),
            None => call(),
        }
    }
}

pub(super) struct Guarded {
    disk: Arc<dyn Disk>,
    rules: Rules,
}

impl Guarded {
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        latch: Arc<Latch>,
        traffic: Arc<Traffic>,
        reserve: Option<Arc<Reserve>>,
    ) -> Self {
        Self { disk, rules: Rules { latch, traffic, reserve } }
    }
}

impl Disk for Guarded {
    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.rules.allocating(|| self.disk.open(path, access))?;
        Ok(Arc::new(GuardedFile { file, path: path.to_owned(), rules: self.rules.clone() }))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.disk.list(folder)
    }

    fn file_len(&self, path: &str) -> io::Result<u64> {
        self.disk.file_len(path)
    }

    fn create_folder(&self, path: &str) -> io::Result<()> {
        self.rules.allocating(|| self.disk.create_folder(path))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.rules.latch.check()?;
        self.disk.remove(path)
    }

    fn remove_folder(&self, path: &str) -> io::Result<()> {
        self.disk.remove_folder(path)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.rules.allocating(|| self.disk.rename(from, to))
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        self.rules.allocating(|| self.disk.link(from, to))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.rules.latch.sync(folder, || self.disk.sync_folder(folder))
    }

    fn space(&self) -> io::Result<Space> {
        self.disk.space()
    }

    fn random(&self, bytes: &mut [u8]) {
        self.disk.random(bytes);
    }
}

struct GuardedFile {
    file: Arc<dyn DiskFile>,
    path: String,
    rules: Rules,
}

impl DiskFile for GuardedFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buf, offset)
    }

    fn read_if_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.file.read_if_cached(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        // A host that copies on write needs room even for a range that it has allocated.
        self.rules.traffic.write(buf, |piece, at| {
            self.rules.allocating(|| self.file.write_at(piece, offset + at as u64))
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.rules.latch.sync(&self.path, || self.file.sync())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.rules.allocating(|| self.file.allocate(len))
    }

    fn evict(&self, offset: u64, len: u64) {
        self.file.evict(offset, len);
    }

    fn prefetch(&self, offset: u64, len: u64) {
        self.file.prefetch(offset, len);
    }
}
