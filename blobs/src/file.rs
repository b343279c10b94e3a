//! Data files: their names, and the pins that keep them from being deleted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use keelfs_catalog::{FileId, Place};
use parking_lot::Mutex;

use crate::Slice;
use crate::writer::Unsynced;

/// The folder of the data files, in the store's.
pub const DATA_FOLDER: &str = "data";

pub fn data_file_name(id: FileId) -> String {
    format!("{:010x}", id.0)
}

pub fn data_file_path(id: FileId) -> String {
    format!("{DATA_FOLDER}/{}", data_file_name(id))
}

/// The id of the data file called `name`, if it is one.
pub fn parse_data_file_name(name: &str) -> Option<FileId> {
    let id = FileId(u64::from_str_radix(name, 16).ok()?);
    ((FileId(1)..Place::FILE_END).contains(&id) && data_file_name(id) == name).then_some(id)
}

/// A data file that exists or is about to.
pub(crate) struct DataFile {
    pub(crate) id: FileId,
    /// Its size once all that has a place in it is written.
    bytes: AtomicU64,
    pins: AtomicUsize,
    /// When it was last read or made, by the count of the [`Placement`](crate::Placement).
    last_use: AtomicU64,
    /// Whether it has a [`Stream`].
    is_growing: AtomicBool,
    /// A pack's blobs that are encoded and not yet written, by offset.
    pub(crate) queued: Mutex<BTreeMap<u64, Slice>>,
    pub(crate) unsynced: Unsynced,
}

impl DataFile {
    pub(crate) fn new(id: FileId, bytes: u64) -> Arc<Self> {
        let (pins, last_use, is_growing, queued, unsynced) = Default::default();
        Arc::new(Self { id, bytes: bytes.into(), pins, last_use, is_growing, queued, unsynced })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Returns where the new bytes start.
    pub(crate) fn grow(&self, bytes: u64) -> u64 {
        self.bytes.fetch_add(bytes, Relaxed)
    }

    pub(crate) fn note_use(&self, now: u64) {
        self.last_use.store(now, Relaxed);
    }

    pub(crate) fn last_use(&self) -> u64 {
        self.last_use.load(Relaxed)
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.pins.load(Acquire) > 0
    }

    pub(crate) fn is_growing(&self) -> bool {
        self.is_growing.load(Relaxed)
    }
}

/// Keeps a data file from being [`Condemned`](crate::Condemned). A pin comes only from the
/// [`Placement`](crate::Placement) or from another pin, so a file that has none stays so while the
/// placement is borrowed.
pub struct Pin(Arc<DataFile>);

impl Pin {
    pub(crate) fn new(file: &Arc<DataFile>) -> Self {
        file.pins.fetch_add(1, Relaxed);
        Self(file.clone())
    }

    pub(crate) fn file(&self) -> &DataFile {
        &self.0
    }

    /// That does not pin it.
    pub(crate) fn share_file(&self) -> Arc<DataFile> {
        self.0.clone()
    }
}

impl Clone for Pin {
    fn clone(&self) -> Self {
        Self::new(&self.0)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, Release);
    }
}

/// The right to add blobs to a data file. It pins the file.
pub struct Stream(Pin);

impl Stream {
    pub(crate) fn new(file: &Arc<DataFile>) -> Self {
        file.is_growing.store(true, Relaxed);
        Self(Pin::new(file))
    }

    pub(crate) fn pin(&self) -> Pin {
        self.0.clone()
    }

    pub(crate) fn file(&self) -> &DataFile {
        self.0.file()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.file().is_growing.store(false, Relaxed);
    }
}
