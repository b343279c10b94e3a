//! What happens in a store that no caller asked for, or that caches above it must hear of.

use std::sync::Arc;

use keelfs_catalog::{Cookie, InodeId, Kind, Name, Time, View};

#[derive(Clone, Debug)]
pub enum Event {
    /// The shared draft was discarded, so the file reads as its last version again.
    Reverted { inode: InodeId },
    /// A rewrite has taken a file's place, or a window has moved on to the file as it is now.
    Rewritten { inode: InodeId },
    /// A file's mode, owner or access time changed, and no one asked for that through its handle or path.
    AttributesChanged { inode: InodeId },
    /// The engine itself took a name away: by eviction, for damage, or with a discarded draft.
    Removed { folder: InodeId, name: Name },
    /// The engine itself removed a folder with all in it, though someone may be inside. A bucket's
    /// top stands for all of its folders.
    FolderRemoved { folder: InodeId },
    /// A command made or deleted this name, or changed what it stands for.
    Replaced { folder: InodeId, name: Name },
    /// Any name or inode outside the cache buckets may have changed.
    RolledBack(Arc<Reversal>),
    /// A read found bytes that are not what was written.
    Damaged { path: Vec<u8>, why: String },
    /// A write or a sync failed, and the store takes no more changes.
    ReadOnly { why: String },
    /// The store has had nothing to do for a moment.
    Idle,
    /// Only under `Options::manual`, so that a model can follow what happens within one call.
    Traced { inode: InodeId, step: Step },
}

/// The two sides of a rollback. Comparing them needs no lock.
pub struct Reversal {
    pub(crate) before: View,
    pub(crate) after: View,
}

impl Reversal {
    /// Whether anything but its access time may differ. Each change sets the ctime.
    pub fn has_changed(&self, id: InodeId) -> bool {
        let version = |view: &View| {
            view.inode(id)
                .map(|inode| (inode.size, inode.attributes().mtime, inode.attributes().ctime))
        };
        version(&self.before) != version(&self.after)
    }

    pub(crate) fn has_changed_file(&self, id: InodeId) -> bool {
        let inode = self.after.inode(id).or_else(|| self.before.inode(id));
        inode.is_some_and(|inode| inode.kind == Kind::File) && self.has_changed(id)
    }

    /// The names that a regular file had, if it has changed.
    pub fn names_of_changed_file(&self, id: InodeId) -> impl Iterator<Item = (InodeId, &Name)> {
        let tree = self.before.tree(id).filter(|_| self.has_changed_file(id));
        tree.into_iter().flat_map(move |tree| tree.names(id))
    }

    /// Whether it is a folder that had been removed while someone was in it.
    pub fn was_removed_folder(&self, id: InodeId) -> bool {
        self.before.inode(id).is_some_and(|inode| inode.kind == Kind::Folder && inode.links == 0)
    }

    /// The names in a folder that stand for another inode than they did, or for one that has changed.
    /// A folder that has merely changed inside is not among them.
    pub fn changed_names(&self, folder: InodeId) -> impl Iterator<Item = &Name> {
        let (before, after) = (&self.before, &self.after);
        let is_folder = |id| after.inode(id).is_some_and(|inode| inode.kind == Kind::Folder);
        let gone = before
            .list(folder, Cookie(0))
            .filter(move |(_, name, _)| after.lookup(folder, name).is_none());
        let new = after.list(folder, Cookie(0)).filter(move |(_, name, id)| {
            before.lookup(folder, name) != Some(*id) || !is_folder(*id) && self.has_changed(*id)
        });
        gone.chain(new).map(|(_, name, _)| name)
    }
}

impl std::fmt::Debug for Reversal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reversal").finish_non_exhaustive()
    }
}

/// What has happened to a file. The clock of a manual engine gives each draft an mtime of its own.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Changed {
        mtime: Time,
    },
    /// A change in place has met rewrites, of which the one with this mtime became the file.
    Shared {
        mtime: Option<Time>,
        is_changed: bool,
    },
    Published {
        mtime: Time,
    },
    /// With no mtime, it was the shared draft.
    Discarded {
        rewrite_mtime: Option<Time>,
    },
    /// By a rename or a link.
    Named,
}
