//! What an incident says of the files in it.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{
    Attributes, Blob, BlobId, Change, Content, FileId, Reservation, Time, wire_struct,
};
use keelfs_wal::{Disk, FramedReader, FramedWriter, Identity};

use crate::folder::StoreFolder;

const MANIFEST: &str = "manifest";
const DETAILS: &str = "details";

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

impl Item {
    /// The bytes that are neither holes nor zeros.
    pub(crate) fn stored_bytes(&self) -> u64 {
        let stored = self.changes.iter().filter(|it| matches!(it.content, Content::Data { .. }));
        stored.fold(0, |sum, change| change.len.saturating_add(sum))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    /// The salts of the blobs' keys, which the catalog forgets with their last blob.
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) items: Vec<Item>,
}

wire_struct!(Manifest { reservations, items });

/// What format 1's manifest has no room for. Older incidents lack it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Details {
    pub(crate) time: Time,
    /// Of each item of the manifest, where they are known.
    pub(crate) attributes: Vec<Option<Attributes>>,
}

wire_struct!(Details { time, attributes });

impl Details {
    /// Absent if the incident has none, or none that are sound. No byte of a file depends on them.
    pub(super) fn read(store: &StoreFolder, folder: &str) -> Option<Self> {
        read(store, folder, DETAILS).ok()
    }
}

/// All that describes one incident.
pub(crate) struct Description {
    pub(crate) manifest: Manifest,
    pub(crate) details: Details,
}

impl Description {
    pub(crate) fn new(
        files: impl IntoIterator<Item = (Item, Option<Attributes>)>,
        reservations: &[Reservation],
        time: Time,
    ) -> Self {
        let (items, attributes) = files.into_iter().unzip();
        let manifest = Manifest { reservations: reservations.to_vec(), items };
        Self { manifest, details: Details { time, attributes } }
    }

    /// Writes and syncs its files, but not their names.
    pub(super) fn write(&self, disk: &dyn Disk, of: &Identity, folder: &str) -> io::Result<()> {
        for (name, bytes) in
            [(DETAILS, self.details.to_bytes()), (MANIFEST, self.manifest.to_bytes())]
        {
            let mut file = FramedWriter::create(disk, &format!("{folder}/{name}"), of, name)?;
            file.write_all(&bytes)?;
            file.finish()?;
        }
        Ok(())
    }
}

impl Manifest {
    /// The manifest of the incident in `folder`. Damage is `InvalidData`.
    pub(crate) fn read(store: &StoreFolder, folder: &str) -> io::Result<Self> {
        read(store, folder, MANIFEST)
    }

    pub(super) fn blobs(&self) -> impl Iterator<Item = (BlobId, Blob)> {
        let changes = self.items.iter().flat_map(|item| &item.changes);
        changes.filter_map(|change| match change.content {
            Content::Data { id, blob, .. } => Some((id, blob)),
            _ => None,
        })
    }

    pub(crate) fn data_files(&self) -> BTreeSet<FileId> {
        self.blobs()
            .filter(|(_, blob)| !blob.place.is_cold())
            .map(|(_, blob)| blob.place.file())
            .collect()
    }
}

fn read<T: Wire>(store: &StoreFolder, folder: &str, name: &str) -> io::Result<T> {
    let (path, mut bytes) = (format!("{folder}/{name}"), Vec::new());
    FramedReader::open(&*store.disk, &path, &store.identity, name)?.read_to_end(&mut bytes)?;
    Ok(T::from_bytes(&bytes)?)
}
