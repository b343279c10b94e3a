//! The one way that a catalog changes. Every check comes before the first change, so a refused
//! record leaves no trace.

use std::sync::Arc;

use crate::counting::{Dying, Walk};
use crate::extents::Displaced;
use crate::inode::Link;
use crate::steps::UNDER_WAY;
use crate::{
    Attributes, BlobId, Catalog, Change, Content, Cookie, Inode, InodeId, Kind, MAX_BUCKETS,
    MAX_FILE_BYTES, MAX_LINKS, MAX_TARGET_BYTES, MAX_VALUE_BYTES, Name, NewInode, Policy, Record,
    Snapshot, Time, Tree, View, Volume, VolumeId,
};

/// Why a record does not apply: a user's error when it is new, corruption when it is replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it does not exist")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("it is not a folder")]
    NotAFolder,
    #[error("it is a folder")]
    IsAFolder,
    #[error("the folder is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file has too many names")]
    TooManyLinks,
    #[error("it would cross into or out of a bucket")]
    CrossesVolumes,
    #[error("it is a bucket")]
    IsABucket,
    #[error("the store has as many of these as it can hold")]
    TooMany,
    #[error("{0}")]
    Invalid(&'static str),
}

pub(crate) fn require(holds: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl View {
    pub(crate) fn volume_mut(&mut self, id: VolumeId) -> Result<&mut Volume, Refusal> {
        self.volumes.get_mut(&id).ok_or(Refusal::NotFound)
    }

    pub(crate) fn tree_mut(&mut self, id: InodeId) -> Result<&mut Tree, Refusal> {
        Ok(&mut self.volume_mut(id.volume())?.tree)
    }

    pub(crate) fn existing(&self, id: InodeId) -> Result<Inode, Refusal> {
        self.inode(id).copied().ok_or(Refusal::NotFound)
    }

    /// What `name` stands for in `folder`, if anything. Refuses the name of a bucket.
    fn slot(&self, folder: InodeId, name: &Name) -> Result<Option<(Link, InodeId)>, Refusal> {
        require(name.is_component(), Refusal::Invalid("it is not a valid name"))?;
        let tree = self.tree(folder).ok_or(Refusal::NotFound)?;
        tree.require_folder(folder)?;
        require(folder != InodeId::ROOT || self.bucket(name).is_none(), Refusal::IsABucket)?;
        Ok(tree.find(folder, name))
    }

    pub fn require_vacant(&self, folder: InodeId, name: &Name) -> Result<(), Refusal> {
        match self.slot(folder, name) {
            Ok(Some(_)) | Err(Refusal::IsABucket) => Err(Refusal::Exists),
            other => other.map(drop),
        }
    }

    fn require_childless(&self, id: InodeId) -> Result<(), Refusal> {
        require(self.list(id, Cookie(0)).next().is_none(), Refusal::NotEmpty)
    }
}

impl Catalog {
    pub fn apply(&mut self, record: &Record) -> Result<(), Refusal> {
        require(!self.would_disturb_a_clone(record), UNDER_WAY)?;
        match record {
            Record::Reserve { range } => {
                let is_new = self.next.blob <= range.first && range.first < range.end;
                require(is_new, Refusal::Invalid("the blob ids are reserved already"))?;
                self.next.blob = range.end;
                self.reservations.push(*range);
            }
            Record::Create { inode, at, new } => self.create(*inode, at.as_ref(), new)?,
            Record::Link { inode, folder, name, time } => {
                self.link(*inode, *folder, name, *time)?
            }
            Record::Unlink { folder, name, time } => {
                let (link, id) = self.live.slot(*folder, name)?.ok_or(Refusal::NotFound)?;
                self.live.require_childless(id)?;
                self.live.tree_mut(id)?.detach(link, Some(*time));
            }
            Record::Drop { inode } => {
                let is_nameless = self.live.existing(*inode)?.links == 0;
                require(is_nameless, Refusal::Invalid("the inode has a name"))?;
                self.remove(*inode)?;
            }
            Record::Rename { from, to, exchange, time } => {
                self.rename(from, to, *exchange, *time)?
            }
            Record::SetAttributes { inode, attributes } => {
                self.live.existing(*inode)?;
                self.live.tree_mut(*inode)?.update(*inode, |i| i.set_attributes(*attributes));
            }
            Record::SetXattr { inode, name, value, time } => {
                self.set_xattr(*inode, name, value.as_ref(), *time)?;
            }
            Record::Commit { inode, size, mtime, ctime, changes } => {
                self.rewrite(*inode, changes, *size)?;
                self.mark_published(*inode, *mtime, *ctime)?;
            }
            Record::Repack { inode, changes } => {
                self.rewrite(*inode, changes, self.live.existing(*inode)?.size)?;
            }
            // A blob that only a read view held is not in the table at replay, and is passed over.
            Record::Move { .. } | Record::Recode { .. } => record
                .moves()
                .for_each(|(id, (to, compression))| self.blobs.relocate(id, to, compression)),
            Record::Purge { snapshot, inode } => self.purge(snapshot.as_ref(), *inode)?,
            Record::Evict { inode } => {
                let in_cache = self.live.volume_mut(inode.volume())?.policy.cache;
                require(in_cache, Refusal::Invalid("only a cache evicts"))?;
                self.purge(None, *inode)?;
                let evictions = &mut self.live.volume_mut(inode.volume())?.evictions;
                *evictions = evictions.saturating_add(1);
            }
            Record::Clone { snapshot, source, folder, name, time } => {
                self.clone_tree((snapshot.as_ref(), *source), (*folder, name), *time)?;
            }
            Record::Copy { snapshot, source, folder, name, time } => {
                self.copy_one((snapshot.as_ref(), *source), (*folder, name), *time)?;
            }
            Record::Snapshot { name, lsn, time } => self.take_snapshot(name, *lsn, *time)?,
            Record::DeleteSnapshot { name } => {
                self.snapshots.remove(self.snapshot_index(name)?);
                if self.snapshots.is_empty() {
                    self.blobs.snapshot_mark = BlobId::ZEROS;
                }
            }
            Record::Rollback { name } => {
                let view = self.rolled_back(name)?;
                self.abandon_steps(usize::MAX);
                self.roll_back(&self.snapshots[self.snapshot_index(name)?].clone(), view);
            }
            Record::CreateBucket { volume, name, policy, attributes } => {
                self.create_bucket(*volume, name, *policy, *attributes)?;
            }
            Record::SetPolicy { volume, policy } => {
                require(*volume != VolumeId::HIDDEN, Refusal::NotFound)?;
                let current = &mut self.live.volume_mut(*volume)?.policy;
                let is_safe = current.cache || !policy.cache;
                require(is_safe, Refusal::Invalid("what keeps its files never becomes a cache"))?;
                let stops_caching = std::mem::replace(current, *policy).cache && !policy.cache;
                if stops_caching {
                    // Snapshots can hold its blobs from now on.
                    self.dying.iter_mut().for_each(|dying| dying.in_cache = false);
                }
            }
            Record::DeleteBucket { volume: id, time } => {
                require(id.is_bucket(), Refusal::NotFound)?;
                let volume = self.live.volumes.remove(id).ok_or(Refusal::NotFound)?;
                let (walk, in_cache) = (Walk::of_tree(volume.tree), volume.policy.cache);
                self.dying.push(Dying { walk, in_cache });
                self.touch_top_folder(*time)?;
            }
            Record::SetFeedBytes { bytes } => self.feed_bytes = *bytes,
            Record::CreateHiddenVolume { time } => {
                require(self.live.volume(VolumeId::HIDDEN).is_none(), Refusal::Exists)?;
                let top = Attributes { ctime: *time, ..Attributes::default() };
                self.add_volume(VolumeId::HIDDEN, Name::EMPTY, Policy::default(), top);
            }
            Record::BeginClone { snapshot, source, volume, time } => {
                self.begin_clone_in_steps((snapshot.as_ref(), *source), *volume, *time)?;
            }
            Record::ContinueClone { rows } => self.clone_step(*rows)?,
            Record::FinishClone { folder, name, time } => {
                self.finish_clone((*folder, name), *time)?
            }
            Record::Stage { inode, is_first, size, changes } => {
                self.stage(*inode, *is_first, (changes, *size))?;
            }
            Record::CommitStaged { inode, mtime, ctime } => {
                self.take_staged(*inode)?;
                self.mark_published(*inode, *mtime, *ctime)?;
            }
            Record::Abandon { rows } => self.abandon_steps(*rows as usize),
            Record::Advance { to } => {
                require(to.are_in_range(), Refusal::Invalid("a counter is out of range"))?;
                self.next = self.next.past(*to);
            }
        }
        Ok(())
    }

    /// Whether a record would reach, copy or take away a part of a clone that has no name yet.
    fn would_disturb_a_clone(&self, record: &Record) -> bool {
        let is_copy = |id: &InodeId| self.is_unnamed_copy(*id);
        self.has_unnamed_copies()
            && match record {
                Record::Snapshot { .. }
                | Record::Rollback { .. }
                | Record::DeleteBucket { .. }
                | Record::Clone { .. } => true,
                Record::Drop { inode }
                | Record::Purge { inode, .. }
                | Record::Evict { inode }
                | Record::Commit { inode, .. }
                | Record::Repack { inode, .. }
                | Record::Create { at: Some((inode, _)), .. }
                | Record::Unlink { folder: inode, .. }
                | Record::FinishClone { folder: inode, .. } => is_copy(inode),
                Record::Link { inode, folder, .. } | Record::Copy { source: inode, folder, .. } => {
                    is_copy(inode) || is_copy(folder)
                }
                Record::Rename { from, to, .. } => is_copy(&from.0) || is_copy(&to.0),
                _ => false,
            }
    }

    fn mark_published(&mut self, id: InodeId, mtime: Time, ctime: Time) -> Result<(), Refusal> {
        self.live.tree_mut(id)?.update(id, |inode| {
            inode.mark_published();
            (inode.mtime, inode.ctime) = (mtime, ctime);
        });
        Ok(())
    }

    fn create(
        &mut self,
        id: InodeId,
        at: Option<&(InodeId, Name)>,
        new: &NewInode,
    ) -> Result<(), Refusal> {
        require(self.next.serial < InodeId::SERIAL_END, Refusal::TooMany)?;
        require(id == self.next_inode(id.volume()), Refusal::Invalid("the inode is not the next"))?;
        require(new.target.len() <= MAX_TARGET_BYTES, Refusal::NameTooLong)?;
        require((new.kind == Kind::Symlink) != new.target.is_empty(), Refusal::NotFound)?;
        if let Some((folder, name)) = at {
            require(folder.volume() == id.volume(), Refusal::CrossesVolumes)?;
            self.live.require_vacant(*folder, name)?;
        }
        let tree = self.live.tree_mut(id)?;
        self.next.serial += 1;
        let mut inode = Inode::new(new.kind, new.attributes);
        match new.kind {
            Kind::CharDevice | Kind::BlockDevice => inode.payload = new.device.into(),
            Kind::Symlink => {
                inode.size = new.target.len() as u64;
                tree.values.insert((id, Name::EMPTY), new.target.clone());
            }
            _ => {}
        }
        tree.insert_inode(id, inode);
        if let Some((folder, name)) = at {
            let link = Link { folder: *folder, cookie: self.next.take_cookie() };
            tree.attach(id, link, name.clone(), Some(new.attributes.ctime));
        }
        Ok(())
    }

    fn link(
        &mut self,
        id: InodeId,
        folder: InodeId,
        name: &Name,
        time: Time,
    ) -> Result<(), Refusal> {
        let inode = self.live.existing(id)?;
        self.live.require_vacant(folder, name)?;
        require(folder.volume() == id.volume(), Refusal::CrossesVolumes)?;
        require(inode.kind != Kind::Folder, Refusal::IsAFolder)?;
        require(inode.links < MAX_LINKS, Refusal::TooManyLinks)?;
        let link = Link { folder, cookie: self.next.take_cookie() };
        self.live.tree_mut(id)?.attach(id, link, name.clone(), Some(time));
        Ok(())
    }

    fn rename(
        &mut self,
        (from_folder, from_name): &(InodeId, Name),
        (to_folder, to_name): &(InodeId, Name),
        exchange: bool,
        time: Time,
    ) -> Result<(), Refusal> {
        let (from, id) = self.live.slot(*from_folder, from_name)?.ok_or(Refusal::NotFound)?;
        let target = self.live.slot(*to_folder, to_name)?;
        require(from_folder.volume() == to_folder.volume(), Refusal::CrossesVolumes)?;
        require(!exchange || target.is_some(), Refusal::NotFound)?;
        let tree = self.live.tree(id).ok_or(Refusal::NotFound)?;
        let is_folder = |id| tree.inode(id).is_some_and(|inode| inode.kind == Kind::Folder);
        let loops = |moved, into| is_folder(moved) && tree.is_within(into, moved);
        let into_itself = Refusal::Invalid("a folder cannot move into itself");
        require(!loops(id, *to_folder), into_itself)?;
        match target {
            Some((_, other)) if other == id => return Ok(()),
            Some((_, other)) if exchange => require(!loops(other, *from_folder), into_itself)?,
            Some((_, other)) => {
                require(is_folder(other) || !is_folder(id), Refusal::NotAFolder)?;
                require(is_folder(id) || !is_folder(other), Refusal::IsAFolder)?;
                self.live.require_childless(other)?;
            }
            None => {}
        }
        let (tree, time) = (self.live.tree_mut(id)?, Some(time));
        tree.detach(from, time);
        // A name that is replaced keeps its cookie, so a listing under way shows it exactly once.
        let to = match target {
            Some((to, _)) => {
                tree.detach(to, time);
                to
            }
            None => Link { folder: *to_folder, cookie: self.next.take_cookie() },
        };
        tree.attach(id, to, to_name.clone(), time);
        if let Some((_, other)) = target.filter(|_| exchange) {
            tree.attach(other, from, from_name.clone(), time);
        }
        Ok(())
    }

    fn set_xattr(
        &mut self,
        id: InodeId,
        name: &Name,
        value: Option<&Arc<[u8]>>,
        time: Time,
    ) -> Result<(), Refusal> {
        self.live.existing(id)?;
        let fits = !name.is_empty() && value.is_none_or(|value| value.len() <= MAX_VALUE_BYTES);
        require(fits, Refusal::Invalid("the attribute is out of bounds"))?;
        let tree = self.live.tree_mut(id)?;
        match value {
            Some(value) => tree.values.insert((id, name.clone()), value.clone()),
            None => tree.values.remove(&(id, name.clone())),
        };
        tree.update(id, |inode| inode.ctime = time);
        Ok(())
    }

    fn rewrite(&mut self, id: InodeId, changes: &[Change], size: u64) -> Result<(), Refusal> {
        // New references come first: a blob can leave one range and enter another in one record.
        self.reference_changes(id, changes, size)?;
        if self.is_staged(id) {
            self.abandon_steps(usize::MAX);
        }
        let mut displaced = Displaced::default();
        self.live.tree_mut(id)?.rewrite(id, changes, size, &mut displaced);
        self.release(id.volume(), displaced)
    }

    /// Checks changes to a file, and counts the references that they make.
    pub(crate) fn reference_changes(
        &mut self,
        id: InodeId,
        changes: &[Change],
        size: u64,
    ) -> Result<(), Refusal> {
        let is_file = self.live.existing(id)?.kind == Kind::File;
        require(is_file && size <= MAX_FILE_BYTES, Refusal::Invalid("it is not a file"))?;
        self.check_changes(changes, size)?;
        for change in changes {
            if let Content::Data { id, blob, .. } = change.content {
                self.blobs.reference(id, blob, change.len);
            }
        }
        Ok(())
    }

    fn check_changes(&self, changes: &[Change], size: u64) -> Result<(), Refusal> {
        let mut described = Vec::new();
        for &Change { offset, len, content } in changes {
            let end = offset.saturating_add(len);
            require(len > 0 && end <= MAX_FILE_BYTES, Refusal::Invalid("a range is wrong"))?;
            let Content::Data { id, blob, skip } = content else { continue };
            let is_reserved = id != BlobId::ZEROS && id < self.next.blob;
            let fits = blob.is_valid() && blob.holds(skip, len) && end <= size;
            require(is_reserved && fits, Refusal::Invalid("an extent does not fit its blob"))?;
            described.push((id, blob.len, blob.crc));
            described.extend(self.blobs.get(id).map(|known| (id, known.len, known.crc)));
        }
        described.sort_unstable();
        let agree = described.is_sorted_by(|a, b| a.0 != b.0 || a == b);
        require(agree, Refusal::Invalid("a blob is described in two ways"))
    }

    pub(crate) fn remove(&mut self, id: InodeId) -> Result<(), Refusal> {
        let displaced = self.live.tree_mut(id)?.purge(id);
        self.release(id.volume(), displaced)
    }

    fn release(
        &mut self,
        volume: VolumeId,
        Displaced { few, many }: Displaced,
    ) -> Result<(), Refusal> {
        let in_cache = self.live.volume_mut(volume)?.policy.cache;
        self.blobs.release(&few, in_cache);
        self.dying
            .extend(many.into_iter().map(|rows| Dying { walk: Walk::of_rows(rows), in_cache }));
        Ok(())
    }

    fn purge(&mut self, snapshot: Option<&Name>, id: InodeId) -> Result<(), Refusal> {
        let at = snapshot.map(|name| self.snapshot_index(name)).transpose()?;
        let view = at.map_or(&self.live, |at| &self.snapshots[at].view);
        require(view.existing(id)?.kind != Kind::Folder, Refusal::IsAFolder)?;
        let Some(at) = at else { return self.remove(id) };
        Arc::make_mut(&mut self.snapshots[at]).view.tree_mut(id)?.purge(id);
        Ok(())
    }

    fn snapshot_index(&self, name: &Name) -> Result<usize, Refusal> {
        self.snapshots.iter().position(|snapshot| snapshot.name == *name).ok_or(Refusal::NotFound)
    }

    fn take_snapshot(&mut self, name: &Name, lsn: u64, time: Time) -> Result<(), Refusal> {
        require(name.is_component(), Refusal::Invalid("it is not a valid name"))?;
        require(self.snapshot(name).is_none(), Refusal::Exists)?;
        let is_newest = self.snapshots.last().is_none_or(|last| last.lsn < lsn);
        require(is_newest, Refusal::Invalid("the snapshot is older than the last"))?;
        let mut view = self.live.clone();
        view.volumes.retain(|_, volume| !volume.policy.cache);
        require(
            view.volume(VolumeId::MAIN).is_some(),
            Refusal::Invalid("a cache has no snapshots"),
        )?;
        let view = view.published();
        self.snapshots.push(Arc::new(Snapshot { name: name.clone(), lsn, time, view }));
        self.blobs.snapshot_mark = self.blobs.snapshot_mark.max(self.blobs.highest());
        Ok(())
    }

    /// What a rollback would make live: the snapshot, with today's cache buckets and hidden volume.
    pub fn rolled_back(&self, name: &Name) -> Result<View, Refusal> {
        let mut view = self.snapshots[self.snapshot_index(name)?].view.clone();
        for (id, bucket) in self.live.buckets().filter(|(_, bucket)| bucket.policy.cache) {
            view.require_vacant(InodeId::ROOT, &bucket.name)?;
            view.volumes.insert(id, bucket.clone());
        }
        let hidden = self.live.volume(VolumeId::HIDDEN);
        view.volumes.extend(hidden.map(|hidden| (VolumeId::HIDDEN, hidden.clone())));
        Ok(view)
    }

    fn create_bucket(
        &mut self,
        id: VolumeId,
        name: &Name,
        policy: Policy,
        top: Attributes,
    ) -> Result<(), Refusal> {
        require(id == self.next.volume, Refusal::Invalid("the bucket is not the next"))?;
        require(
            id.0 < VolumeId::END && self.live.buckets().count() < MAX_BUCKETS,
            Refusal::TooMany,
        )?;
        self.live.require_vacant(InodeId::ROOT, name)?;
        self.next.volume.0 += 1;
        self.add_volume(id, name.clone(), policy, top);
        self.touch_top_folder(top.ctime)
    }

    fn touch_top_folder(&mut self, time: Time) -> Result<(), Refusal> {
        let tree = self.live.tree_mut(InodeId::ROOT)?;
        tree.update(InodeId::ROOT, |top| (top.mtime, top.ctime) = (time, time));
        Ok(())
    }
}
