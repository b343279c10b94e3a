//! What is kept of files that left the store against their owner's will.
//!
//! Each incident is a folder in `quarantine/` with hard links to the data files concerned, and a
//! manifest that says which files they made up.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Change, Content, Reservation, wire_struct};
use keelfs_wal::FramedWriter;

use crate::data::DataFile;
use crate::store::{QUARANTINE, Store};

pub(crate) const MANIFEST: &str = "manifest";

/// One file's version.
#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub(crate) path: Arc<[u8]>,
    pub(crate) why: Arc<[u8]>,
    pub(crate) size: u64,
    /// Its extents, as changes to an empty file.
    pub(crate) changes: Vec<Change>,
}

wire_struct!(Item { path, why, size, changes });

#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    /// The salts of the blobs' keys, which the catalog forgets with their last blob.
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) items: Vec<Item>,
}

wire_struct!(Manifest { reservations, items });

/// Makes the folder for a new incident, durably, and returns its path.
pub(crate) fn new_incident(store: &Store) -> io::Result<String> {
    let disk = &*store.vital_disk;
    // Some ways of copying a store leave out a folder that is empty.
    match disk.create_folder(QUARANTINE) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        made => made.and_then(|()| disk.sync_folder(""))?,
    }
    let last = disk.list(QUARANTINE)?.iter().filter_map(|name| name.parse::<u32>().ok()).max();
    let folder = format!("{QUARANTINE}/{:06}", last.map_or(1, |last| u64::from(last) + 1));
    disk.create_folder(&folder)?;
    disk.sync_folder(QUARANTINE)?;
    Ok(folder)
}

impl Manifest {
    /// Quarantines the items, if there are any. It is durable when this returns.
    pub(crate) fn keep(&self, store: &Store) -> io::Result<()> {
        if self.items.is_empty() {
            return Ok(());
        }
        let (disk, folder) = (&*store.vital_disk, new_incident(store)?);
        let files = self.items.iter().flat_map(|item| &item.changes).filter_map(|change| {
            match change.content {
                Content::Data { blob, .. } => Some(blob.place.file()),
                _ => None,
            }
        });
        for id in files.collect::<BTreeSet<_>>() {
            match disk.link(&DataFile::path(id), &format!("{folder}/{}", DataFile::name(id))) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                linked => linked?,
            }
        }
        let mut file =
            FramedWriter::create(disk, &format!("{folder}/{MANIFEST}"), &store.identity, MANIFEST)?;
        file.write_all(&self.to_bytes())?;
        file.finish()?;
        disk.sync_folder(&folder)
    }
}
