//! The model's open files: what each handle should read, and which versions may be published. It
//! is the rule of docs/whole-files.md, with a vector of bytes for each draft.

use std::collections::{BTreeMap, BTreeSet};

use keelfs_fs::engine::{HandleId, InodeId, OpenMode, Time};

use super::tree::Version;

/// An inode's shared draft, or the rewrite or the kept version of one handle.
pub(super) type Key = (InodeId, Option<HandleId>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Sound,
    /// It has written to a draft that was a rewrite, which makes the file an ordinary one.
    Sharing,
    /// A later truncation took all that it wrote, so it closes with success and writes no more.
    Overtaken,
    /// Its draft was discarded.
    Failed,
    /// Its file went with a bucket or a rollback.
    Gone,
}

#[derive(Clone, Copy)]
pub(super) struct Open {
    pub handle: HandleId,
    /// What it reads.
    pub key: Key,
    pub mode: OpenMode,
    pub standing: Standing,
    pub has_seen_close: bool,
}

impl Open {
    pub fn writes(&self) -> bool {
        self.mode.write && matches!(self.standing, Standing::Sound | Standing::Sharing)
    }

    /// What its close or fsync publishes.
    pub fn target(&self) -> Key {
        if self.writes() { self.key } else { (self.key.0, None) }
    }
}

#[derive(Default)]
pub(super) struct Draft {
    pub version: Version,
    pub is_dirty: bool,
    /// When it began, if it is a rewrite.
    pub began: Option<Time>,
    /// When it was last written to, if it ever was.
    pub written: Option<Time>,
    /// When it was emptied, if that has not been published.
    pub emptied: Option<Time>,
    /// The same for each time, since a publish that was sealed earlier has only the earlier ones.
    pub emptyings: Vec<Time>,
    /// Whether that was by a rewrite which has been shared since, so that it is no one writer's.
    pub is_joint: bool,
    /// The versions that the engine has leave to publish, oldest first. A publish that has to wait
    /// takes the draft as it is by then, so later edits are added until it is seen.
    pub due: Vec<Version>,
    pub may_be_discarded: bool,
    pub must_be_discarded: bool,
}

impl Draft {
    pub fn over(version: Version, is_new: bool) -> Self {
        let emptied = is_new.then_some(version.mtime);
        Self {
            version,
            is_dirty: is_new,
            emptied,
            emptyings: Vec::from_iter(emptied),
            ..Self::default()
        }
    }

    pub fn rewrite(mtime: Time) -> Self {
        Self { began: Some(mtime), ..Self::over(Version { mtime, ..Version::default() }, true) }
    }

    /// Gives leave to publish the draft as it is now.
    pub fn offer(&mut self) {
        if self.is_dirty && self.due.last().is_none_or(|last| last.mtime != self.version.mtime) {
            self.due.push(self.version.clone());
        }
    }
}

/// A publish that was asked for.
pub(super) struct Ask {
    pub key: Key,
    /// The call that waits for it. Without one it lasts until it is met.
    pub ticket: Option<usize>,
    /// A version of this mtime or a later one must be published.
    pub wants: Option<Time>,
    /// The state in which that was so.
    pub met_in: Option<usize>,
    pub even_if_nameless: bool,
    /// Its draft was discarded, so the call may fail.
    pub is_lost: bool,
}

#[derive(Default)]
pub(super) struct Drafts {
    pub opens: Vec<Open>,
    pub by_key: BTreeMap<Key, Draft>,
    /// The oldest first.
    pub asks: Vec<Ask>,
    /// When the rewrite began that each file, as it is now, came from.
    pub origins: BTreeMap<InodeId, Time>,
    /// When any rewrite of each file that was published began, or was last written to.
    pub reaches: BTreeMap<InodeId, Time>,
    /// Files that a rewrite is creating.
    pub hidden: BTreeSet<InodeId>,
}

impl Drafts {
    pub fn of(&self, inode: InodeId) -> impl Iterator<Item = (Key, &Draft)> {
        let drafts = self.by_key.iter().filter(move |(key, _)| key.0 == inode);
        drafts.map(|(key, draft)| (*key, draft))
    }

    /// Each with the time that it began.
    pub fn rewrites(&self, inode: InodeId) -> Vec<(Key, Time)> {
        self.of(inode).filter_map(|(key, draft)| Some((key, draft.began?))).collect()
    }

    pub fn open_mut(&mut self, handle: HandleId) -> &mut Open {
        self.opens.iter_mut().find(|open| open.handle == handle).expect("it is open")
    }

    pub fn is_open(&self, inode: InodeId) -> bool {
        self.opens.iter().any(|open| open.key.0 == inode)
    }

    pub fn is_ordinary(&self, inode: InodeId) -> bool {
        self.opens.iter().any(|open| open.key.0 == inode && open.standing == Standing::Sharing)
    }

    pub fn writers(&self, key: Key) -> usize {
        self.opens.iter().filter(|open| open.key == key && open.writes()).count()
    }

    pub fn is_asked(&self, key: Key) -> bool {
        self.asks.iter().any(|ask| ask.key == key)
    }

    /// Whether a rewrite has written nothing, and one that began or wrote later has been published.
    pub fn is_outdone(&self, key: Key) -> bool {
        let blank = self.by_key.get(&key).filter(|draft| draft.written.is_none());
        blank.and_then(|it| it.began).is_some_and(|began| self.reaches.get(&key.0) > Some(&began))
    }

    /// A draft that only appenders have open is published by the clock, whatever changed it.
    pub fn leave_to_appenders(&mut self, inode: InodeId) {
        let writers = self.opens.iter().filter(|open| open.key == (inode, None) && open.writes());
        if writers.map(|open| open.mode.append).min() == Some(true) {
            self.by_key.entry((inode, None)).and_modify(Draft::offer);
        }
    }

    /// Notes that what was asked of `key`, up to the version of `mtime`, is so in `state`.
    pub fn meet(&mut self, key: Key, mtime: Option<Time>, state: usize) {
        for ask in self.asks.iter_mut().filter(|ask| ask.key == key && ask.met_in.is_none()) {
            if ask.wants.is_some_and(|wants| mtime.is_none_or(|mtime| wants <= mtime)) {
                ask.met_in = Some(state);
            }
        }
        self.asks.retain(|ask| ask.ticket.is_some() || ask.met_in.is_none());
    }

    /// Has the file's readers keep `version`.
    pub fn keep_for_readers(&mut self, inode: InodeId, version: &Version) {
        for open in self.opens.iter_mut().filter(|it| it.key == (inode, None) && !it.mode.write) {
            open.key.1 = Some(open.handle);
            self.by_key.insert(open.key, Draft::over(version.clone(), false));
        }
    }

    /// Ends a draft unpublished. A rewrite's writer reads an empty file from then on.
    pub fn stop(&mut self, key: Key, standing: Standing) {
        let writers = self.opens.iter_mut().filter(|open| open.key == key && open.writes());
        writers.for_each(|open| open.standing = standing);
        self.by_key.remove(&key);
        if key.1.is_some() {
            self.by_key.insert(key, Draft::default());
        }
    }

    /// Forgets the drafts that nothing can read or publish any more.
    pub fn retire(&mut self, has_name: impl Fn(InodeId) -> bool) {
        let Self { opens, by_key, asks, .. } = self;
        by_key.retain(|key, draft| {
            let is_reachable = opens.iter().any(|open| open.key.0 == key.0);
            opens.iter().any(|open| open.key == *key && (open.writes() || key.1.is_some()))
                || key.1.is_none() && draft.is_dirty && is_reachable
                || !draft.due.is_empty() && (has_name(key.0) || is_reachable)
        });
        asks.retain(|ask| ask.ticket.is_some() || by_key.contains_key(&ask.key));
        for ask in asks.iter_mut().filter(|ask| !ask.even_if_nameless && !has_name(ask.key.0)) {
            ask.wants = None;
        }
    }
}
