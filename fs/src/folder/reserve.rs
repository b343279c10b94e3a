//! The room that is held back so that a full disk cannot stop the work that frees it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_wal::{Access, Disk, DiskFile};
use parking_lot::Mutex;

use crate::error::Errno;

const RESERVE: &str = "reserve";
/// What is given up at a time. It covers the host's own metadata too.
const STEP_BYTES: u64 = 128 << 10;
/// btrfs frees what one call has allocated only as a whole, and another program could take all of it.
const MOST_PIECES: u64 = 32;

/// A file of allocated space that is given back to the host when nothing else is left.
pub(crate) struct Reserve {
    disk: Arc<dyn Disk>,
    file: Mutex<Option<Arc<dyn DiskFile>>>,
    held_bytes: AtomicU64,
    wanted_bytes: AtomicU64,
}

impl Reserve {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, file: Mutex::default(), held_bytes: 0.into(), wanted_bytes: 0.into() }
    }

    pub(crate) fn held_bytes(&self) -> u64 {
        self.held_bytes.load(Relaxed)
    }

    /// Free space that belongs to the reserve, and so not to users' writes.
    pub(crate) fn missing_bytes(&self) -> u64 {
        self.wanted_bytes.load(Relaxed).saturating_sub(self.held_bytes())
    }

    fn open<'a>(&self, slot: &'a mut Option<Arc<dyn DiskFile>>) -> io::Result<&'a dyn DiskFile> {
        let file = match slot.take() {
            Some(file) => file,
            None => match self.disk.open(RESERVE, Access::Write) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    let file = self.disk.open(RESERVE, Access::Create)?;
                    self.disk.sync_folder("")?;
                    file
                }
                Err(error) => return Err(error),
                Ok(file) => {
                    let len = self.disk.file_len(RESERVE)?;
                    self.held_bytes.store(len, Relaxed);
                    // A copy of the store may have made the file sparse. On a full disk, whatever
                    // it does hold can still be given up.
                    let _sparse = file.allocate(len);
                    file
                }
            },
        };
        Ok(&**slot.insert(file))
    }

    /// Grows or shrinks the reserve towards `wanted_bytes`, as far as the disk allows.
    pub(crate) fn fill(&self, wanted_bytes: u64) -> io::Result<()> {
        let wanted_bytes = wanted_bytes.next_multiple_of(STEP_BYTES);
        self.wanted_bytes.store(wanted_bytes, Relaxed);
        let mut slot = self.file.lock();
        let file = self.open(&mut slot)?;
        let spare_bytes = self.disk.space()?.free_bytes.saturating_sub(STEP_BYTES);
        let len = wanted_bytes.min(self.held_bytes() + spare_bytes / STEP_BYTES * STEP_BYTES);
        if len > self.held_bytes() {
            let piece_bytes = (len / MOST_PIECES).next_multiple_of(STEP_BYTES);
            let ends = (self.held_bytes()..len).step_by(piece_bytes as usize);
            let grown = ends
                .map(|start| len.min(start + piece_bytes))
                .try_for_each(|end| file.allocate(end));
            grown.or_else(|error| file.set_len(self.held_bytes()).and(Err(error)))?;
            // Or a power cut would hand the room back, for anyone to take before the next mount.
            file.sync()?;
        } else if wanted_bytes < self.held_bytes() / 2 {
            file.set_len(len)?;
        } else {
            return Ok(());
        }
        self.held_bytes.store(len, Relaxed);
        Ok(())
    }

    /// Runs `call` again and again, with more of the reserve freed, while it finds the disk full.
    pub(super) fn spend_on<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let is_full =
            |result: &io::Result<T>| matches!(result, Err(e) if Errno::of_host(e).is_full());
        let (mut result, mut step_bytes) = (call(), STEP_BYTES);
        if !is_full(&result) {
            return result;
        }
        let mut slot = self.file.lock();
        let file = self.open(&mut slot)?;
        while is_full(&result) && self.held_bytes() > 0 {
            let len = self.held_bytes().saturating_sub(step_bytes);
            file.set_len(len)?;
            self.held_bytes.store(len, Relaxed);
            // ext4 and XFS hand freed blocks out again only once their journal has committed.
            file.sync()?;
            (result, step_bytes) = (call(), step_bytes * 2);
        }
        result
    }
}
