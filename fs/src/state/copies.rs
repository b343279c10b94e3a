//! Logging the durable copies of drafts that stay open. `unfinished` says what they are.

use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Attributes, Change, InodeId, Kind, Name, NewInode, Record, Time, VolumeId};

use super::State;
use crate::drafts::Saved;
use crate::error::{Result, require};
use crate::folder::Feature;
use crate::unfinished::{FOLDER, ORIGIN, Origin, fit_to_copy, folder_of_copies};

impl State {
    /// Logs a draft's `changes` since the last call, whose blobs are durable, and returns its copy.
    /// That is made if `copy` is absent. The store must have been marked for copies.
    ///
    /// As in a Commit, a smaller `size` cuts nothing by itself: the changes must have that hole.
    /// After an error there is no copy, not even the one that was passed in.
    pub(crate) fn log_unfinished(
        &mut self,
        copy: Option<InodeId>,
        of: &Origin,
        size: u64,
        mtime: Time,
        changes: Vec<Change>,
    ) -> Result<InodeId> {
        let copy = self.find_or_create_copy(copy)?;
        let logged = self
            .describe_copy(copy, of.bounded())
            .and_then(|()| self.commit_to_copy(copy, size, mtime, changes, of.lies_over_published));
        logged.map(|()| copy).inspect_err(|_| self.drop_unfinished(copy))
    }

    /// A new copy stands for no file until it has been logged to.
    pub(crate) fn find_or_create_copy(&mut self, copy: Option<InodeId>) -> Result<InodeId> {
        require(self.context.marks.allow(Feature::UnfinishedFiles), libc::EIO)?;
        require(copy.is_none_or(|copy| self.is_copy(copy)), libc::ESTALE)?;
        copy.map_or_else(|| self.create_copy(), Ok)
    }

    /// As [`State::log_unfinished`], with the changes that are staged for the copy.
    pub(crate) fn log_staged_copy(
        &mut self,
        copy: InodeId,
        of: &Origin,
        mtime: Time,
    ) -> Result<()> {
        self.describe_copy(copy, of.bounded())?;
        Ok(self.log(Record::CommitStaged {
            inode: copy,
            mtime,
            ctime: self.context.clock.now(),
        })?)
    }

    /// Purges a copy, if it is there.
    pub(crate) fn drop_unfinished(&mut self, copy: InodeId) {
        if self.is_copy(copy) && self.log(Record::Purge { snapshot: None, inode: copy }).is_ok() {
            self.wake_collector();
        }
    }

    pub(crate) fn drop_copies(&mut self, copies: impl IntoIterator<Item = Saved>) {
        copies.into_iter().for_each(|saved| self.drop_unfinished(saved.copy));
    }

    fn is_copy(&self, id: InodeId) -> bool {
        let view = self.catalog.live();
        view.inode(id)
            .and_then(|it| it.folder())
            .is_some_and(|it| Some(it) == folder_of_copies(view))
    }

    fn create_copy(&mut self) -> Result<InodeId> {
        let time = self.context.clock.now();
        if self.catalog.live().volume(VolumeId::HIDDEN).is_none() {
            self.log(Record::CreateHiddenVolume { time })?;
        }
        let folder = match folder_of_copies(self.catalog.live()) {
            Some(folder) => folder,
            None => self.create_hidden(VolumeId::HIDDEN.root(), FOLDER, Kind::Folder, time)?,
        };
        let name = self.catalog.next_inode(VolumeId::HIDDEN).to_string();
        self.create_hidden(folder, name.as_bytes(), Kind::File, time)
    }

    pub(super) fn create_hidden(
        &mut self,
        folder: InodeId,
        name: &[u8],
        kind: Kind,
        ctime: Time,
    ) -> Result<InodeId> {
        let inode = self.catalog.next_inode(VolumeId::HIDDEN);
        let attributes = Attributes { mode: 0o600, ctime, ..Attributes::default() };
        let new = NewInode { kind, attributes, device: 0, target: Arc::default() };
        self.log(Record::Create { inode, at: Some((folder, Name::new(name)?)), new })?;
        Ok(inode)
    }

    /// Brings a copy's origin up to date, and its owner and mode, which outlive the origin's inode.
    fn describe_copy(&mut self, copy: InodeId, origin: Origin) -> Result<()> {
        let own = self.inode(copy)?.attributes();
        let Attributes { mode, uid, gid, .. } =
            self.inode(origin.inode).map_or(own, |inode| inode.attributes());
        if (mode, uid, gid) != (own.mode, own.uid, own.gid) {
            let attributes = Attributes { mode, uid, gid, ..own };
            self.log(Record::SetAttributes { inode: copy, attributes })?;
        }
        if Origin::of(self.catalog.live(), copy).as_ref() != Some(&origin) {
            let (name, value) = (Name::new(ORIGIN)?, Some(origin.to_bytes().into()));
            self.log(Record::SetXattr { inode: copy, name, value, time: own.ctime })?;
        }
        Ok(())
    }

    fn commit_to_copy(
        &mut self,
        inode: InodeId,
        size: u64,
        mtime: Time,
        mut changes: Vec<Change>,
        lies_over_published: bool,
    ) -> Result<()> {
        fit_to_copy(&mut changes, lies_over_published);
        let ctime = self.context.clock.now();
        let parts = changes.chunks(self.context.geometry.record_items).map(<[Change]>::to_vec);
        let mut parts = parts.chain(changes.is_empty().then(Vec::new));
        Ok(parts.try_for_each(|changes| {
            self.log(Record::Commit { inode, size, mtime, ctime, changes })
        })?)
    }
}
