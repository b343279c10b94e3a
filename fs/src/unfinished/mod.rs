//! Unfinished files: bytes that are durable and not published, so that a crash costs a file which
//! stays open only its last seconds.
//!
//! While a draft is open, its bytes so far are a *copy*: a file in the hidden volume's folder
//! `unfinished`, which is never served. The draft's publish purges the copy. A copy that outlives
//! its mount is one of the [`Leftovers`], which the next mount moves to the quarantine.

mod leftovers;
#[cfg(test)]
pub(crate) mod rig;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;

use keelfs_catalog::{
    Attributes, Change, Content, InodeId, Kind, MAX_VALUE_BYTES, Name, NewInode, Record, Time,
    View, VolumeId, wire::Wire, wire_struct,
};

pub(crate) use self::leftovers::Leftovers;
use crate::engine::Engine;
use crate::error::{Errno, Result, cause, require};
use crate::quarantine::{Description, Incident, Item, QuarantineId};
use crate::state::State;
use crate::store::Feature;
use crate::text::escape;

/// The folder of the copies, in the hidden volume's top. Each is named by its own inode number.
const FOLDER: &[u8] = b"unfinished";
/// The attribute of a copy that holds its [`Origin`].
const ORIGIN: &[u8] = b"origin";
/// A longer path loses its start, so that its origin fits into an attribute.
const MAX_PATH_BYTES: usize = MAX_VALUE_BYTES / 2;

/// The file that a copy is a draft of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// Its path at recovery is the copy's. If it has none by then, the copy is dropped.
    pub(crate) inode: InodeId,
    /// The copy holds only what differs from the inode's published version.
    pub(crate) lies_over_published: bool,
    /// The path to use if the inode has no name.
    pub(crate) removed_from: Option<Arc<[u8]>>,
}

wire_struct!(Origin { inode, lies_over_published, removed_from });

impl Origin {
    fn of(view: &View, copy: InodeId) -> Option<Self> {
        Self::from_bytes(view.tree(copy)?.xattr(copy, &Name::new(ORIGIN).ok()?)?).ok()
    }

    fn bounded(&self) -> Self {
        let end_of = |path: &Arc<[u8]>| path[path.len().saturating_sub(MAX_PATH_BYTES)..].into();
        Self { removed_from: self.removed_from.as_ref().map(end_of), ..*self }
    }
}

fn folder_of_copies(view: &View) -> Option<InodeId> {
    view.lookup(VolumeId::HIDDEN.root(), FOLDER)
}

impl State {
    /// Logs a draft's `changes` since the last call, whose blobs are durable, and returns its copy.
    /// That is made if `copy` is absent. [`Engine::prepare_for_unfinished`] must have succeeded.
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
        require(self.context.store.marks.allow(Feature::UnfinishedFiles), libc::EIO)?;
        require(copy.is_none_or(|copy| self.is_copy(copy)), libc::ESTALE)?;
        let copy = copy.map_or_else(|| self.create_copy(), Ok)?;
        let logged = self
            .describe_copy(copy, of.bounded())
            .and_then(|()| self.commit_to_copy(copy, size, mtime, changes, of.lies_over_published));
        logged.map(|()| copy).inspect_err(|_| self.drop_unfinished(copy))
    }

    /// Purges a copy, if it is there.
    pub(crate) fn drop_unfinished(&mut self, copy: InodeId) {
        if self.is_copy(copy) && self.log(Record::Purge { snapshot: None, inode: copy }).is_ok() {
            self.wake_collector();
        }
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

    fn create_hidden(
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
        // A gap in such a copy stands for the published bytes, so a hole must leave none.
        for change in changes.iter_mut().filter(|_| lies_over_published) {
            if change.content == Content::Hole {
                change.content = Content::Zeros;
            }
        }
        let ctime = self.context.clock.now();
        let parts = changes.chunks(self.context.geometry.record_items).map(<[Change]>::to_vec);
        let mut parts = parts.chain(changes.is_empty().then(Vec::new));
        Ok(parts.try_for_each(|changes| {
            self.log(Record::Commit { inode, size, mtime, ctime, changes })
        })?)
    }
}

impl Engine {
    /// Marks the store as one that may hold copies. The state's lock must not be held. Only the
    /// first call touches the disk.
    pub(crate) fn prepare_for_unfinished(&self) -> io::Result<()> {
        self.require_own_disk()?;
        self.context.store.add_feature(Feature::UnfinishedFiles)
    }

    /// Makes one incident of files, durably, as of the kind that gives way. Their blobs are durable,
    /// and pinned by the caller. A restore gives each its mode, owner and mtime back.
    ///
    /// The state's lock must not be held. Each file gets a line in the log, whatever the outcome.
    pub(crate) fn quarantine_unfinished(&self, files: Vec<(Item, Attributes)>) -> io::Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let context = &self.context;
        let reservations = self.lock().catalog.reservations().to_vec();
        let files = files.into_iter().map(|(item, attributes)| (item, Some(attributes)));
        let description = Description::new(files, &reservations, context.clock.now());
        let kept = self
            .require_own_disk()
            .and_then(|()| context.quarantine.keep_unfinished(&context.store, &description));
        tell_of(&description.manifest.items, &kept);
        kept.map(drop)
    }

    /// Unlike users' changes, these go on while the store is closing.
    fn require_own_disk(&self) -> io::Result<()> {
        match self.options().read_only {
            true => Err(Errno::READ_ONLY.into()),
            false => self.context.store.latch.check(),
        }
    }
}

fn tell_of(items: &[Item], kept: &io::Result<Incident>) {
    for (index, Item { path, why, .. }) in items.iter().enumerate() {
        let (path, why) = (escape(path), escape(why));
        match kept {
            Ok(incident) => {
                let id = QuarantineId::of(*incident, index);
                log::warn!("{path} is kept in quarantine as {id}: {why}")
            }
            Err(error) => {
                log::error!("cannot keep {path} in quarantine ({}): {why}", cause(error))
            }
        }
    }
}
