//! What is kept of files that left the store against their owner's will.
//!
//! Each incident is a folder in `quarantine/` with hard links to the data files concerned, and a
//! manifest that says which files they made up.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Change, Content, FileId, Reservation, wire_struct};
use keelfs_wal::{Disk, FramedReader, FramedWriter, remove_if_present};

use crate::data::DataFile;
use crate::engine::Engine;
use crate::error::StoreError;
use crate::store::{QUARANTINE, Store, list_if_present};

const MANIFEST: &str = "manifest";

/// One file's version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Item {
    pub(crate) path: Arc<[u8]>,
    pub(crate) why: Arc<[u8]>,
    pub(crate) size: u64,
    /// Its extents, as changes to an empty file.
    pub(crate) changes: Vec<Change>,
    /// What the changes do not cover is unknown, and not a hole.
    pub(crate) is_partial: bool,
}

wire_struct!(Item { path, why, size, changes, is_partial });

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    /// The salts of the blobs' keys, which the catalog forgets with their last blob.
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) items: Vec<Item>,
}

wire_struct!(Manifest { reservations, items });

/// Makes the folder for a new incident, durably, and returns its path.
pub(crate) fn new_incident(store: &Store) -> io::Result<String> {
    let disk = &*store.vital_disk;
    store.ensure_folder(QUARANTINE)?;
    let last = disk.list(QUARANTINE)?.iter().filter_map(|name| name.parse::<u32>().ok()).max();
    let folder = format!("{QUARANTINE}/{:06}", last.map_or(1, |last| u64::from(last) + 1));
    disk.create_folder(&folder)?;
    disk.sync_folder(QUARANTINE)?;
    Ok(folder)
}

/// Links a data file into an incident's folder, unless it is missing or there already.
pub(crate) fn keep_data_file(store: &Store, folder: &str, id: FileId) -> io::Result<()> {
    match store.vital_disk.link(&DataFile::path(id), &format!("{folder}/{}", DataFile::name(id))) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists) => {
            Ok(())
        }
        linked => linked,
    }
}

impl Manifest {
    /// Quarantines the items, if there are any. It is durable when this returns.
    pub(crate) fn keep(&self, store: &Store) -> io::Result<()> {
        if self.items.is_empty() { Ok(()) } else { self.keep_in(store, &new_incident(store)?) }
    }

    /// Writes the manifest into an incident's folder, and syncs that.
    pub(crate) fn keep_in(&self, store: &Store, folder: &str) -> io::Result<()> {
        let disk = &*store.vital_disk;
        let files = self.items.iter().flat_map(|item| &item.changes).filter_map(|change| {
            match change.content {
                Content::Data { blob, .. } => Some(blob.place.file()),
                _ => None,
            }
        });
        for id in files.collect::<BTreeSet<_>>() {
            keep_data_file(store, folder, id)?;
        }
        let mut file =
            FramedWriter::create(disk, &format!("{folder}/{MANIFEST}"), &store.identity, MANIFEST)?;
        file.write_all(&self.to_bytes())?;
        file.finish()?;
        disk.sync_folder(folder)
    }

    /// The manifest of the incident in `folder`. Damage is `InvalidData`.
    pub(crate) fn read(store: &Store, folder: &str) -> io::Result<Self> {
        let (path, mut bytes) = (format!("{folder}/{MANIFEST}"), Vec::new());
        FramedReader::open(&*store.disk, &path, &store.identity, MANIFEST)?
            .read_to_end(&mut bytes)?;
        Ok(Self::from_bytes(&bytes)?)
    }
}

/// What `quarantine/` holds, as paths in the store.
#[derive(Default)]
pub(crate) struct Contents {
    /// Oldest first.
    pub(crate) incidents: Vec<String>,
    /// Those of the incidents, and the copies of torn tails that lie beside them.
    files: Vec<String>,
}

impl Contents {
    pub(crate) fn of(disk: &dyn Disk) -> io::Result<Self> {
        let mut contents = Self::default();
        for name in list_if_present(disk, QUARANTINE)? {
            let path = format!("{QUARANTINE}/{name}");
            // Only a name that keelfs gives is entered, so a stray link leads nowhere.
            if name.parse::<u32>().is_err() {
                contents.files.push(path);
                continue;
            }
            let names = list_if_present(disk, &path)?;
            contents.files.extend(names.iter().map(|name| format!("{path}/{name}")));
            contents.incidents.push(path);
        }
        Ok(contents)
    }

    /// A data file that several incidents link to counts once.
    fn bytes(&self, disk: &dyn Disk) -> io::Result<u64> {
        let mut distinct = BTreeSet::new();
        for path in &self.files {
            let name = path.rsplit('/').next().filter(|name| DataFile::parse(name).is_some());
            match disk.file_len(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                len => _ = distinct.insert((name.unwrap_or(path), len?)),
            }
        }
        Ok(distinct.iter().map(|(_, len)| len).sum())
    }
}

pub(crate) fn measure(disk: &dyn Disk) -> io::Result<u64> {
    Contents::of(disk)?.bytes(disk)
}

/// Deletes all that is in quarantine, and returns its size.
pub(crate) fn empty(disk: &dyn Disk) -> io::Result<u64> {
    let contents = Contents::of(disk)?;
    let bytes = contents.bytes(disk)?;
    contents.files.iter().try_for_each(|path| remove_if_present(disk, path))?;
    contents.incidents.iter().try_for_each(|folder| disk.remove_folder(folder))?;
    if !contents.files.is_empty() {
        disk.sync_folder(QUARANTINE)?;
    }
    Ok(bytes)
}

impl Engine {
    /// The size of all that is in quarantine. This reads the disk.
    pub fn quarantine_bytes(&self) -> Result<u64, StoreError> {
        let store = &self.context.store;
        measure(&*store.disk).map_err(store.failed("measure the quarantine"))
    }

    /// Deletes all that is in quarantine, and returns its size.
    pub fn empty_quarantine(&self) -> Result<u64, StoreError> {
        // Closing is the only time that an open store adds to the quarantine.
        let (store, _closing) = (&self.context.store, self.closing.lock());
        let writable = self.lock().require_writable();
        writable.map_err(|why| StoreError::refused("empty the quarantine", why))?;
        let bytes = empty(&*store.disk).map_err(store.failed("empty the quarantine"))?;
        self.refill_reserve();
        Ok(bytes)
    }
}
