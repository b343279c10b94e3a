//! A file's unpublished changes: bytes, size and mtime together.

use std::ops::Range;

use keelfs_catalog::{Inode, InodeId, MAX_FILE_BYTES, Time, View};

use super::pieces::{Layer, Piece, Stack};
use super::{HandleId, Publish};
use crate::data::Stream;
use crate::error::{Errno, Result};
use crate::event::Event;
use crate::state::State;

/// An inode's handles share one draft. With whole files, a handle can have one to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DraftKey {
    pub(crate) inode: InodeId,
    pub(crate) owner: Option<HandleId>,
}

impl DraftKey {
    pub(crate) fn shared(inode: InodeId) -> Self {
        Self { inode, owner: None }
    }
}

/// Changes whose data is being synced. They stay visible, and later ones go on top.
pub(super) struct Sealed {
    pub(super) changes: Layer,
    pub(super) size: u64,
    pub(super) times: Times,
}

#[derive(Clone, Copy)]
pub(crate) struct Times {
    pub(crate) mtime: Time,
    pub(crate) ctime: Time,
}

pub(crate) struct Draft {
    pub(super) inode: InodeId,
    /// Written bytes that have no blob yet. The layers follow, from the top down.
    pub(super) buffers: Layer,
    pub(super) buffered_bytes: u64,
    pub(super) changes: Layer,
    pub(super) sealed: Option<Sealed>,
    /// What a private draft lies over, in place of the version that is published now.
    pub(super) own_base: Option<Layer>,
    /// The count of the inode's publishes at which `own_base` was the published version.
    pub(super) base_stamp: Option<u64>,
    /// The times of the version that a reader keeps.
    pub(crate) fixed_times: Option<Times>,

    pub(crate) size: u64,
    pub(crate) covered_bytes: u64,
    /// What it adds to its volume's use.
    pub(super) charged_bytes: u64,
    /// Present if there are changes above `sealed`.
    pub(super) times: Option<Times>,
    /// Whether the file is being written from empty.
    pub(crate) from_empty: bool,
    /// Whether it began by truncating a published file, which a failure must leave as it was.
    pub(super) is_replacing: bool,
    /// When it first changed, if all its changes came under `O_APPEND`.
    pub(crate) appending_since: Option<Time>,

    /// The writable handles.
    pub(crate) writers: Vec<HandleId>,
    pub(super) stream: Option<Stream>,
    /// Whether a publish is under way, and those that wait their turn.
    pub(super) is_publishing: bool,
    pub(super) queued: Vec<Publish>,
    /// Keeps it from being retired while the queued publishes take their turns.
    pub(super) pins: u32,
    /// Counts the times it was discarded, so that work for an earlier life can tell.
    pub(super) life: u64,
    pub(super) last_failure: Errno,
}

impl Draft {
    /// A draft that has no changes yet.
    pub(super) fn over(id: InodeId, inode: &Inode) -> Box<Self> {
        Box::new(Self {
            inode: id,
            buffers: Layer::default(),
            buffered_bytes: 0,
            changes: Layer::default(),
            sealed: None,
            own_base: None,
            base_stamp: None,
            fixed_times: None,
            size: inode.size,
            covered_bytes: inode.covered_bytes(),
            charged_bytes: 0,
            times: None,
            from_empty: !inode.is_published(),
            is_replacing: false,
            appending_since: None,
            writers: Vec::new(),
            stream: None,
            is_publishing: false,
            queued: Vec::new(),
            pins: 0,
            life: 0,
            last_failure: Errno::IO,
        })
    }

    pub(super) fn stack<'a>(&'a self, view: &'a View) -> Stack<'a> {
        let sealed = self.sealed.as_ref().map(|sealed| &sealed.changes);
        let layers = [Some(&self.buffers), Some(&self.changes), sealed, self.own_base.as_ref()];
        let tree = view.tree(self.inode).filter(|_| self.own_base.is_none());
        Stack {
            layers: layers.into_iter().flatten().filter(|layer| layer.count() > 0).collect(),
            base: tree.map(|tree| (tree, self.inode)),
            size: self.size,
        }
    }

    pub(crate) fn is_unpublished(&self) -> bool {
        self.times.is_some() || self.sealed.is_some()
    }

    /// False for the version that a reader keeps.
    pub(crate) fn is_active(&self) -> bool {
        !self.writers.is_empty() || self.is_publishing
    }

    /// The times that the next publish will carry, if one is due.
    pub(crate) fn times_mut(&mut self) -> Option<&mut Times> {
        self.times.as_mut().or(self.sealed.as_mut().map(|sealed| &mut sealed.times))
    }

    pub(crate) fn times(&self) -> Option<Times> {
        self.times.or(self.sealed.as_ref().map(|sealed| sealed.times))
    }

    pub(super) fn put(&mut self, view: &View, range: Range<u64>, piece: Piece) {
        let len = range.end - range.start;
        self.covered_bytes -= self.stack(view).covered_bytes(range.clone());
        self.covered_bytes += if piece.is_hole() { 0 } else { len };
        if matches!(piece, Piece::Buffer(_)) {
            self.buffered_bytes = self.buffered_bytes + len - self.buffers.insert(range, piece);
        } else if len > 0 {
            self.buffered_bytes -= self.buffers.remove(range.clone());
            self.changes.insert(range, piece);
        }
    }

    pub(super) fn truncate(&mut self, view: &View, size: u64) {
        if size == 0 {
            let has_version = view.inode(self.inode).is_some_and(|inode| inode.size > 0);
            self.is_replacing |= has_version || self.sealed.is_some();
            self.from_empty = true;
            self.stream = None;
        }
        if size <= self.size {
            self.put(view, size..MAX_FILE_BYTES, Piece::Hole);
        }
        self.size = size;
    }

    pub(super) fn mark_changed(&mut self, now: Time, is_append: bool) {
        let since = if self.times.is_none() { Some(now) } else { self.appending_since };
        self.appending_since = since.filter(|_| is_append);
        self.times = Some(Times { mtime: now, ctime: now });
    }
}

impl State {
    pub(crate) fn draft(&mut self, key: DraftKey) -> Result<&mut Draft> {
        self.drafts.get_mut(&key).map(|draft| &mut **draft).ok_or(Errno::STALE)
    }

    /// The shared draft of an inode, then its private ones from the oldest on.
    pub(crate) fn drafts_of(&self, inode: InodeId) -> impl Iterator<Item = (DraftKey, &Draft)> {
        let drafts = self.drafts.range(DraftKey::shared(inode)..);
        drafts.take_while(move |(key, _)| key.inode == inode).map(|(key, draft)| (*key, &**draft))
    }

    /// Pins what is only named by a piece of a published version.
    pub(super) fn pin(&self, piece: Piece) -> Result<Piece> {
        match piece {
            Piece::Published(id, skip) => Ok(Piece::Blob(self.hold_blob(id)?, skip)),
            other => Ok(other),
        }
    }

    /// Brings the volume's count of unpublished bytes up to date.
    pub(super) fn recharge(&mut self, key: DraftKey) {
        let published = self.inode(key.inode).map_or(0, |inode| inode.covered_bytes());
        let Some(draft) = self.drafts.get_mut(&key) else { return };
        let charge = match (draft.is_unpublished(), key.owner) {
            (false, _) => 0,
            (true, Some(_)) if draft.base_stamp.is_none() => draft.covered_bytes,
            (true, _) => draft.covered_bytes.saturating_sub(published),
        };
        let before = std::mem::replace(&mut draft.charged_bytes, charge);
        self.room.charge(key.inode.volume(), before, charge);
    }

    /// Has a draft published in a while if only appenders have it open, whatever changed it: they
    /// may not close it for months.
    pub(super) fn leave_to_appenders(&mut self, key: DraftKey) {
        let Some(draft) = self.drafts.get_mut(&key).filter(|d| !d.writers.is_empty()) else {
            return;
        };
        let appends = |id: &HandleId| self.handles.get(*id).is_ok_and(|handle| handle.appends);
        if draft.appending_since.is_none() && draft.writers.iter().all(appends) {
            draft.appending_since = draft.times.map(|times| times.ctime);
        }
        if draft.appending_since.is_some() {
            self.start_ticking();
        }
    }

    /// Throws a draft's changes away. Its open handles fail with `errno` from now on, so that no
    /// one takes what they write next for the whole file.
    pub(crate) fn discard(&mut self, key: DraftKey, errno: Errno) {
        let published = self.inode(key.inode).ok().filter(|_| key.owner.is_none());
        let Some(draft) = self.drafts.get_mut(&key) else { return };
        (draft.buffers, draft.changes, draft.sealed) = Default::default();
        (draft.buffered_bytes, draft.times, draft.appending_since, draft.stream) =
            Default::default();
        (draft.size, draft.covered_bytes) =
            published.map_or((0, 0), |i| (i.size, i.covered_bytes()));
        (draft.own_base, draft.base_stamp) = (key.owner.map(|_| Layer::default()), None);
        (draft.from_empty, draft.is_replacing) =
            (published.is_none_or(|i| !i.is_published()), false);
        (draft.life, draft.last_failure) = (draft.life + 1, errno);
        self.handles.fail(&draft.writers, errno);
        for publish in std::mem::take(&mut draft.queued) {
            self.answer(publish.reply, Err(errno));
        }
        self.recharge(key);
        self.announce(Event::Reverted { inode: key.inode });
        self.wake_collector();
        self.defer(|engine| engine.lock().relieve_memory());
        self.retire_if_idle(key);
    }

    /// Forgets a draft that no one writes to or waits for.
    pub(crate) fn retire_if_idle(&mut self, key: DraftKey) {
        let is_owned = key.owner.is_some_and(|handle| self.handles.get(handle).is_ok());
        // A nameless file is never published, so its readers have only the draft to read.
        // Whoever holds it can still open it, or link it if it is a temporary file.
        let is_reachable = self.handles.users(key.inode) > 1 || self.holds.contains(key.inode);
        let has_readers = key.owner.is_none() && is_reachable;
        let is_idle = |draft: &Draft| {
            !draft.is_active() && draft.pins == 0 && !(has_readers && draft.is_unpublished())
        };
        if !is_owned
            && self.drafts.get(&key).is_some_and(|draft| is_idle(draft))
            && let Some(draft) = self.drafts.remove(&key)
        {
            self.room.charge(key.inode.volume(), draft.charged_bytes, 0);
            if draft.stream.is_some() || draft.own_base.is_some() {
                self.wake_collector();
            }
            self.handles.leave(key.inode);
            self.drop_if_unused(key.inode);
        }
    }
}
