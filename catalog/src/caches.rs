//! Leaving out what caches hold, as a replica does. A cache's top folder and its policy stay.

use crate::table::Table;
use crate::{BlobId, Catalog, Frozen, Inode, InodeId, Record, Tree, VolumeId};

impl Catalog {
    /// Whether a record that is about to be applied changes only what a cache holds, and the counters.
    pub fn is_within_a_cache(&self, record: &Record) -> bool {
        let volume = match record {
            Record::SetAttributes { inode, .. } | Record::SetXattr { inode, .. }
                if inode.is_root() =>
            {
                None
            }
            Record::Create { inode, .. }
            | Record::Link { inode, .. }
            | Record::Unlink { folder: inode, .. }
            | Record::Drop { inode }
            | Record::Rename { from: (inode, _), .. }
            | Record::SetAttributes { inode, .. }
            | Record::SetXattr { inode, .. }
            | Record::Commit { inode, .. }
            | Record::Repack { inode, .. }
            | Record::Purge { snapshot: None, inode }
            | Record::Evict { inode }
            | Record::Clone { folder: inode, .. }
            | Record::Copy { folder: inode, .. }
            | Record::FinishClone { folder: inode, .. }
            | Record::Stage { inode, .. }
            | Record::CommitStaged { inode, .. } => Some(inode.volume()),
            Record::BeginClone { volume, .. } => Some(*volume),
            Record::ContinueClone { .. } => self.cloning().map(|cloning| cloning.volume),
            Record::Purge { snapshot: Some(_), .. }
            | Record::Reserve { .. }
            | Record::Move { .. }
            | Record::Recode { .. }
            | Record::Snapshot { .. }
            | Record::DeleteSnapshot { .. }
            | Record::Rollback { .. }
            | Record::CreateBucket { .. }
            | Record::SetPolicy { .. }
            | Record::DeleteBucket { .. }
            | Record::SetFeedBytes { .. }
            | Record::CreateHiddenVolume { .. }
            | Record::Abandon { .. }
            | Record::Advance { .. } => None,
        };
        volume.is_some_and(|volume| self.is_cache(volume))
    }

    /// Whether a record that is about to be applied has a cache keep its files from then on.
    pub fn ends_a_cache(&self, record: &Record) -> bool {
        matches!(record, Record::SetPolicy { volume, policy } if !policy.cache && self.is_cache(*volume))
    }

    fn is_cache(&self, volume: VolumeId) -> bool {
        self.live.volume(volume).is_some_and(|volume| volume.policy.cache)
    }
}

impl Frozen {
    /// The same with every cache empty, and only the blobs that a file or a snapshot then uses. This
    /// goes through all extents.
    pub fn without_caches(mut self) -> Self {
        let caches = self.live.volumes.iter_mut().filter(|(_, volume)| volume.policy.cache);
        caches.for_each(|(id, volume)| volume.tree = volume.tree.emptied(id.root()));
        let mut used = Vec::<BlobId>::new();
        self.each_held_extent(&[self.live.clone().into()], |_, extent| used.push(extent.blob));
        used.sort_unstable();
        used.dedup();
        let all = std::mem::take(&mut self.blobs);
        let mut blobs = Table::default();
        for (id, row) in used.into_iter().filter_map(|id| Some((id, *all.get(&id)?))) {
            blobs.insert(id, row);
        }
        self.blobs = blobs;
        self
    }
}

impl Tree {
    fn emptied(&self, top: InodeId) -> Self {
        let mut tree = Self { hash_key: self.hash_key, ..Self::default() };
        let mut folder: Inode = *self.inode(top).expect("a volume has a top folder");
        folder.links = 2;
        tree.insert_inode(top, folder);
        for (name, value) in self.values(top) {
            tree.values.insert((top, name.clone()), value.clone());
        }
        tree
    }
}
