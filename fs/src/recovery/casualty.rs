//! The files that have damaged bytes.

use std::collections::BTreeMap;

use keelfs_blobs::{BlobReader, Fault, Faults};
use keelfs_catalog::{
    Attributes, BlobId, CHECKED_BYTES, Change, Content, Extent, Frozen, InodeId, Name, Record,
    Time, View, VolumeId,
};

use super::Dropped;
use crate::cache_entry;
use crate::history;
use crate::maps::Set;
use crate::paths::SNAPSHOTS_FOLDER;
use crate::quarantine::Item;

/// Each damaged blob's fault, and which of its blocks are sound all the same.
struct Harm<'a>(BTreeMap<BlobId, (&'a Fault, Vec<bool>)>);

impl<'a> Harm<'a> {
    fn assess(catalog: &Frozen, faults: &'a Faults, reader: &BlobReader) -> std::io::Result<Self> {
        // The host's cache may still have the good bytes, and it is the disk's that count.
        let files = faults.keys().filter_map(|id| Some(catalog.blob(*id)?.0.place.file()));
        std::collections::BTreeSet::from_iter(files)
            .into_iter()
            .for_each(|file| reader.forget(file));
        let mut blobs = BTreeMap::new();
        for (id, fault) in faults {
            let remnant = catalog.blob(*id).filter(|_| !matches!(fault, Fault::Missing));
            let remnant = remnant.map(|(blob, _)| reader.read_remnant(*id, &blob)).transpose()?;
            blobs.insert(*id, (fault, remnant.unwrap_or_default().sound));
        }
        Ok(Self(blobs))
    }

    /// Rot in a block that has since been overwritten harms no one.
    fn to(&self, extent: &Extent) -> Option<&'a Fault> {
        let (fault, sound) = self.0.get(&extent.blob)?;
        let block = |at: u64| (at / u64::from(CHECKED_BYTES)) as usize;
        let used = block(extent.skip.into())..=block(u64::from(extent.skip) + extent.len - 1);
        sound.get(used).is_none_or(|blocks| blocks.contains(&false)).then_some(*fault)
    }
}

/// A file, live, in a snapshot or in history, that uses a damaged block.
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
    /// This reads each damaged blob once more. An error says nothing about the data.
    pub(crate) fn list(
        catalog: &Frozen,
        faults: &Faults,
        reader: &BlobReader,
    ) -> std::io::Result<Vec<Self>> {
        if faults.is_empty() {
            return Ok(Vec::new());
        }
        let harm = &Harm::assess(catalog, faults, reader)?;
        let mut suspects = std::collections::BTreeSet::new();
        let mut note = |inode, extent| suspects.extend(harm.to(&extent).map(|_| inode));
        for (_, volume) in catalog.live.volumes() {
            volume.tree.each_extent(|inode, _, extent| note(inode, extent));
        }
        catalog.each_held_extent(&[], note);
        // An unfinished file's copy is never served, and goes to the quarantine as it is.
        suspects.retain(|inode| {
            inode.volume() != VolumeId::HIDDEN || history::place_of(&catalog.live, *inode).is_some()
        });
        let snapshots =
            catalog.snapshots.iter().map(|snapshot| (Some(&snapshot.name), &snapshot.view));
        let views = std::iter::once((None, &catalog.live)).chain(snapshots);
        let of_view = |(name, view)| {
            suspects.iter().filter_map(move |id| Self::of(catalog, harm, name, view, *id))
        };
        Ok(views.flat_map(of_view).collect())
    }

    fn of(
        catalog: &Frozen,
        harm: &Harm<'_>,
        snapshot: Option<&Name>,
        view: &View,
        id: InodeId,
    ) -> Option<Self> {
        let (volume, inode) = (view.volume(id.volume())?, view.inode(id)?);
        let extents = || volume.tree.extents(id, 0..u64::MAX);
        let why = extents().find_map(|(_, extent)| harm.to(&extent))?.to_string();
        let changes = extents().filter_map(|(offset, extent)| {
            let content = Content::Data {
                id: extent.blob,
                blob: catalog.blob(extent.blob)?.0,
                skip: extent.skip,
            };
            Some(Change { offset, len: extent.len, content })
        });
        let mut path =
            view.path(id, usize::MAX).or_else(|| history::path_of(view, id)).unwrap_or_default();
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

    /// Whether `--on-damage` decides what becomes of it.
    pub(crate) fn is_precious(&self) -> bool {
        !self.is_provisional && !self.in_cache
    }

    /// The records that drop `casualties`, and first their entries in caches. They are one group.
    pub(crate) fn tombstones(casualties: &[Self], live: &View, time: Time) -> Vec<Record> {
        let casualties = casualties.iter().filter(|it| !it.is_provisional);
        let cached: Set<InodeId> =
            casualties.clone().filter(|it| it.in_cache).map(|it| it.inode).collect();
        let mut entries: Vec<_> =
            cached.iter().flat_map(|id| cache_entry::entries_of(live, *id)).collect();
        entries.sort_unstable();
        entries.dedup();
        // These have tombstones of their own.
        let must_stay =
            |id| cached.contains(&id) || live.inode(id).is_some_and(|it| it.is_provisional());
        let mut records = cache_entry::tombstones(live, &entries, time, must_stay);
        records.extend(history::tombstones(live, casualties.clone().map(|it| it.inode), time));
        records.extend(
            casualties.map(|it| Record::Purge { snapshot: it.snapshot.clone(), inode: it.inode }),
        );
        records
    }

    /// The LSN of its snapshot, if it is in one.
    pub(crate) fn snapshot_lsn(&self, catalog: &Frozen) -> Option<u64> {
        let name = self.snapshot.as_ref()?;
        catalog
            .snapshots
            .iter()
            .find(|snapshot| snapshot.name == *name)
            .map(|snapshot| snapshot.lsn)
    }

    /// What to quarantine. A cache's files can be had again, so they are simply dropped.
    pub(crate) fn into_file(self) -> Option<(Item, Option<Attributes>)> {
        self.is_precious().then_some((self.item, Some(self.attributes)))
    }
}
