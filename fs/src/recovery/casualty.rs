//! The files that damaged blobs take with them.

use keelfs_blobs::Faults;
use keelfs_catalog::{Attributes, Change, Content, Frozen, InodeId, Name, Record, View, VolumeId};

use super::Dropped;
use crate::paths::SNAPSHOTS_FOLDER;
use crate::quarantine::Item;

/// A file, live or in a snapshot, that uses a damaged blob.
pub(crate) struct Casualty {
    pub(crate) snapshot: Option<Name>,
    pub(crate) inode: InodeId,
    pub(crate) item: Item,
    attributes: Attributes,
    /// A crash would have taken it away in any case.
    is_provisional: bool,
    in_cache: bool,
}

impl Casualty {
    pub(crate) fn list(catalog: &Frozen, faults: &Faults) -> Vec<Self> {
        if faults.is_empty() {
            return Vec::new();
        }
        let mut suspects = std::collections::BTreeSet::new();
        let mut note = |inode, blob| suspects.extend(faults.contains_key(&blob).then_some(inode));
        for (_, volume) in catalog.live.volumes() {
            volume.tree.each_extent(|inode, _, extent| note(inode, extent.blob));
        }
        catalog.each_held_extent(&[], |inode, extent| note(inode, extent.blob));
        // An unfinished file's copy is never served, and goes to the quarantine as it is.
        suspects.retain(|inode| inode.volume() != VolumeId::HIDDEN);
        let snapshots =
            catalog.snapshots.iter().map(|snapshot| (Some(&snapshot.name), &snapshot.view));
        let views = std::iter::once((None, &catalog.live)).chain(snapshots);
        let of_view = |(name, view)| {
            suspects.iter().filter_map(move |id| Self::of(catalog, faults, name, view, *id))
        };
        views.flat_map(of_view).collect()
    }

    fn of(
        catalog: &Frozen,
        faults: &Faults,
        snapshot: Option<&Name>,
        view: &View,
        id: InodeId,
    ) -> Option<Self> {
        let (volume, inode) = (view.volume(id.volume())?, view.inode(id)?);
        let extents = || volume.tree.extents(id, 0..u64::MAX);
        let why = extents().find_map(|(_, extent)| faults.get(&extent.blob))?.to_string();
        let changes = extents().filter_map(|(offset, extent)| {
            let content = Content::Data {
                id: extent.blob,
                blob: catalog.blob(extent.blob)?.0,
                skip: extent.skip,
            };
            Some(Change { offset, len: extent.len, content })
        });
        let mut path = view.path(id, usize::MAX).unwrap_or_default();
        if let Some(name) = snapshot {
            path = [SNAPSHOTS_FOLDER, name, &path].join(&b'/');
        }
        let item = Item {
            path: path.into(),
            why: why.as_bytes().into(),
            size: inode.size,
            changes: changes.collect(),
            is_partial: false,
        };
        Some(Self {
            snapshot: snapshot.cloned(),
            inode: id,
            item,
            attributes: inode.attributes(),
            is_provisional: inode.is_provisional(),
            in_cache: volume.policy.cache,
        })
    }

    pub(crate) fn dropped(&self) -> Option<Dropped> {
        let why = String::from_utf8_lossy(&self.item.why).into_owned();
        (!self.is_provisional).then(|| Dropped { path: self.item.path.to_vec(), why })
    }

    pub(crate) fn tombstone(&self) -> Option<Record> {
        (!self.is_provisional)
            .then(|| Record::Purge { snapshot: self.snapshot.clone(), inode: self.inode })
    }

    /// What to quarantine. A cache's files can be had again, so they are simply dropped.
    pub(crate) fn into_file(self) -> Option<(Item, Option<Attributes>)> {
        (!self.is_provisional && !self.in_cache).then_some((self.item, Some(self.attributes)))
    }
}
