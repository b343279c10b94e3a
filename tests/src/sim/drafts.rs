//! The model's open files: what each handle should read, and which versions may be published.

use std::collections::{BTreeMap, BTreeSet};

use keelfs_fs::engine::{HandleId, InodeId, OpenMode};

use super::tree::Version;

/// An inode's shared draft, or the one that a handle has to itself.
pub(super) type Key = (InodeId, Option<HandleId>);

#[derive(Clone, Copy)]
pub(super) struct Open {
    pub handle: HandleId,
    pub key: Key,
    pub mode: OpenMode,
    /// Its draft was discarded, or its file went with a bucket or a rollback.
    pub is_broken: bool,
}

pub(super) struct Draft {
    pub version: Version,
    pub is_dirty: bool,
    /// Whether the file is being written from empty.
    pub is_half_written: bool,
    /// The versions that the engine has leave to publish, oldest first. A publish that has to wait
    /// takes the draft as it is by then, so later edits are added until it is seen.
    pub due: Vec<Version>,
}

impl Draft {
    pub fn over(version: Version, is_new: bool) -> Self {
        Self { version, is_dirty: false, is_half_written: is_new, due: Vec::new() }
    }

    pub fn change(&mut self, version: Version, is_append: bool) {
        (self.version, self.is_dirty) = (version, true);
        if is_append || !self.due.is_empty() {
            self.offer();
        }
    }

    /// Gives leave to publish the draft as it is now.
    pub fn offer(&mut self) {
        if self.is_dirty && self.due.last().is_none_or(|last| last.mtime != self.version.mtime) {
            self.due.push(self.version.clone());
        }
    }
}

#[derive(Default)]
pub(super) struct Drafts {
    pub opens: Vec<Open>,
    pub by_key: BTreeMap<Key, Draft>,
    /// Inodes that have had a draft discarded.
    pub discarded: BTreeSet<InodeId>,
}

impl Drafts {
    pub fn of(&self, inode: InodeId) -> impl Iterator<Item = (Key, &Draft)> {
        let drafts = self.by_key.iter().filter(move |(key, _)| key.0 == inode);
        drafts.map(|(key, draft)| (*key, draft))
    }

    pub fn is_open(&self, inode: InodeId) -> bool {
        self.opens.iter().any(|open| open.key.0 == inode)
    }

    pub fn writers(&self, key: Key) -> usize {
        self.opens.iter().filter(|open| open.key == key && open.mode.write).count()
    }

    /// A draft that only appenders have open is published by the clock, whatever changed it.
    pub fn leave_to_appenders(&mut self, key: Key) {
        let writers = self.opens.iter().filter(|open| open.key == key && open.mode.write);
        if writers.map(|open| open.mode.append).min() == Some(true) {
            self.by_key.entry(key).and_modify(Draft::offer);
        }
    }

    /// Whether another draft of the same file is on its way to being published. If two were, the
    /// second could replace the first before the model had seen it.
    pub fn has_rival(&self, key: Key) -> bool {
        self.of(key.0).any(|(other, draft)| other != key && !draft.due.is_empty())
    }

    /// Forgets the drafts that nothing can read or publish any more.
    pub fn retire(&mut self, has_name: impl Fn(InodeId) -> bool) {
        let Self { opens, by_key, .. } = self;
        by_key.retain(|key, draft| {
            let mut users = opens.iter().filter(|open| open.key == *key);
            users.any(|open| open.mode.write || key.1.is_some() || draft.is_dirty)
                || !draft.due.is_empty() && has_name(key.0)
        });
    }
}
