//! The copies that a crash has left, as whole files.

use std::io;
use std::ops::Range;

use keelfs_catalog::{Attributes, Catalog, Change, Content, Cookie, InodeId, Record, Time};

use super::{Origin, folder_of_copies, tell_of};
use crate::folder::StoreFolder;
use crate::quarantine::{Description, Incident, Item, Quarantine};

const WHY: &[u8] = b"it was still being written at a crash";

pub(crate) struct Leftovers {
    copies: Vec<InodeId>,
    /// Those of the copies that have a path.
    pub(crate) description: Description,
}

impl Leftovers {
    /// `catalog` is as the log left it: a copy may need a file that recovery is about to purge.
    pub(crate) fn find(catalog: &Catalog, now: Time) -> Self {
        let view = catalog.live();
        let entries = folder_of_copies(view).into_iter().flat_map(|it| view.list(it, Cookie(0)));
        let copies: Vec<InodeId> = entries.map(|(.., copy)| copy).collect();
        let files = copies.iter().filter_map(|copy| as_file(catalog, *copy));
        let description = Description::new(files, catalog.reservations(), now);
        Self { copies, description }
    }

    pub(crate) fn items(&self) -> &[Item] {
        &self.description.manifest.items
    }

    /// Quarantines them, durably, and tells the log. There must be some.
    pub(crate) fn keep(
        &self,
        store: &StoreFolder,
        quarantine: &Quarantine,
    ) -> io::Result<Incident> {
        // The last recovery may have got this far, and no further.
        let kept = match quarantine.newest_if_same(store, &self.description.manifest) {
            Some(incident) => store.disk.sync_folder(crate::folder::QUARANTINE).map(|()| incident),
            None => quarantine.keep_unfinished(store, &self.description),
        };
        tell_of(self.items(), &kept);
        kept
    }

    pub(crate) fn tombstones(&self) -> impl Iterator<Item = Record> {
        self.copies.iter().map(|&inode| Record::Purge { snapshot: None, inode })
    }
}

fn as_file(catalog: &Catalog, copy: InodeId) -> Option<(Item, Option<Attributes>)> {
    let view = catalog.live();
    let (origin, own) = (Origin::of(view, copy)?, view.inode(copy)?);
    let path = view.path(origin.inode, usize::MAX).map(Into::into).or(origin.removed_from)?;
    let original = view.inode(origin.inode);

    let mut changes = Vec::new();
    let mut known_until = 0;
    let published = |gap: Range<u64>| {
        let is_wanted = origin.lies_over_published && !gap.is_empty();
        is_wanted.then(|| extents(catalog, origin.inode, gap)).into_iter().flatten()
    };
    for change in extents(catalog, copy, 0..own.size) {
        changes.extend(published(known_until..change.offset).chain([change]));
        known_until = change.offset + change.len;
    }
    changes.extend(published(known_until..own.size));

    let is_partial = origin.lies_over_published && original.is_none();
    let item = Item { path, why: WHY.into(), size: own.size, changes, is_partial };
    let mtime = own.attributes().mtime;
    Some((item, Some(Attributes { mtime, ..original.unwrap_or(own).attributes() })))
}

/// A range of a live file, as changes to an empty one.
pub(crate) fn extents(
    catalog: &Catalog,
    id: InodeId,
    range: Range<u64>,
) -> impl Iterator<Item = Change> {
    let extents = catalog.live().tree(id).map(|tree| tree.extents(id, range));
    extents.into_iter().flatten().map(|(offset, extent)| {
        let content = match catalog.blobs().get(extent.blob) {
            Some(blob) => Content::Data { id: extent.blob, blob, skip: extent.skip },
            None => Content::Zeros,
        };
        Change { offset, len: extent.len, content }
    })
}
