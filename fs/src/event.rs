//! What happens in a store that no caller asked for, or that caches above it must hear of.

use std::sync::Arc;

use keelfs_catalog::{Cookie, InodeId, Name, Time, View};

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
    /// A command made or deleted this name, or changed what it stands for.
    Replaced { folder: InodeId, name: Name },
    /// Any name or inode outside the cache buckets may have changed.
    RolledBack { top_names: TopNames },
    /// A read found bytes that are not what was written.
    Damaged { path: Vec<u8>, why: String },
    /// A write or a sync failed, and the store takes no more changes.
    ReadOnly { why: String },
    /// The store has had nothing to do for a moment.
    Idle,
    /// Only under `Options::manual`, so that a model can follow what happens within one call.
    Traced { inode: InodeId, step: Step },
}

/// The names that the top folder had before a rollback, or has after it.
#[derive(Clone)]
pub struct TopNames(pub(crate) Arc<[View]>);

impl TopNames {
    pub fn iter(&self) -> impl Iterator<Item = &Name> {
        self.0.iter().flat_map(|view| view.list(InodeId::ROOT, Cookie(0))).map(|(_, name, _)| name)
    }
}

impl std::fmt::Debug for TopNames {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.iter()).finish()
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
