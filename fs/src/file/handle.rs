//! Opening and releasing files.

use keelfs_catalog::{Attributes, Flags, InodeId, Kind, MAX_FILE_BYTES};

use super::draft::Times;
use super::pieces::Layer;
use super::{At, Draft, DraftKey, Publish};
use crate::commit::Wait;
use crate::engine::Engine;
use crate::error::{Errno, Result, require};
use crate::state::{Map, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HandleId(pub u64);

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenMode {
    pub read: bool,
    pub write: bool,
    pub append: bool,
    pub truncate: bool,
    /// A truncation also clears setuid and setgid.
    pub clear_privileges: bool,
    pub no_atime: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: HandleId,
    /// Whether the handle sees a version of its own, and not what the inode's other handles see.
    pub is_private: bool,
    pub was_empty: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Handle {
    /// The draft that it reads through, if there is one under this key.
    pub(crate) key: DraftKey,
    pub(super) is_writable: bool,
    pub(super) appends: bool,
    /// Why its draft was discarded.
    pub(crate) failure: Option<Errno>,
    pub(crate) has_seen_close: bool,
}

/// An inode that has handles or drafts.
#[derive(Default)]
struct InUse {
    users: u32,
    publishes: u64,
}

#[derive(Default)]
pub(crate) struct Handles {
    open: Map<HandleId, Handle>,
    inodes: Map<InodeId, InUse>,
    last_id: u64,
}

impl Handles {
    pub(crate) fn get(&self, id: HandleId) -> Result<Handle> {
        self.open.get(&id).copied().ok_or(Errno(libc::EBADF))
    }

    pub(super) fn get_mut(&mut self, id: HandleId) -> Option<&mut Handle> {
        self.open.get_mut(&id)
    }

    pub(crate) fn is_in_use(&self, inode: InodeId) -> bool {
        self.inodes.contains_key(&inode)
    }

    /// The handles and drafts of an inode.
    pub(super) fn users(&self, inode: InodeId) -> u32 {
        self.inodes.get(&inode).map_or(0, |in_use| in_use.users)
    }

    pub(crate) fn count_in_use(&self) -> usize {
        self.inodes.len()
    }

    pub(super) fn fail(&mut self, ids: &[HandleId], errno: Errno) {
        for id in ids {
            if let Some(handle) = self.open.get_mut(id) {
                handle.failure = Some(errno);
            }
        }
    }

    fn enter(&mut self, inode: InodeId) {
        self.inodes.entry(inode).or_default().users += 1;
    }

    pub(super) fn leave(&mut self, inode: InodeId) {
        let Some(in_use) = self.inodes.get_mut(&inode) else { return };
        in_use.users -= 1;
        if in_use.users == 0 {
            self.inodes.remove(&inode);
        }
    }

    /// How often an inode has been published while it has been in use.
    pub(crate) fn stamp(&self, inode: InodeId) -> u64 {
        self.inodes.get(&inode).map_or(0, |in_use| in_use.publishes)
    }

    pub(super) fn count_publish(&mut self, inode: InodeId) {
        self.inodes.entry(inode).and_modify(|in_use| in_use.publishes += 1);
    }
}

/// What a new handle sees.
#[derive(Clone, Copy, PartialEq)]
enum Sharing {
    Shared,
    /// A version of its own that starts empty.
    Fresh,
    /// A version of its own that starts as what is seen from here.
    Fixed(At),
}

impl State {
    /// Whether someone is writing a version of their own, or it is on its way to being published.
    /// A shared draft must not start meanwhile: the version below it would change.
    pub(crate) fn is_being_replaced(&self, inode: InodeId) -> bool {
        self.drafts_of(inode).any(|(key, draft)| key.owner.is_some() && draft.is_active())
    }

    fn sharing(&self, id: InodeId, mode: OpenMode) -> Result<Sharing> {
        let is_whole =
            self.keeps_whole_files(id) && !self.drafts.contains_key(&DraftKey::shared(id));
        let is_from_empty = mode.truncate || !self.inode(id)?.is_published();
        let is_write_only = mode.write && !mode.read && !mode.append;
        Ok(match is_whole {
            true if is_write_only && is_from_empty => Sharing::Fresh,
            true if self.is_being_replaced(id) => Sharing::Fixed(At::Live(id)),
            _ => Sharing::Shared,
        })
    }

    pub(super) fn shared_draft(&mut self, id: InodeId) -> Result<DraftKey> {
        let (key, inode) = (DraftKey::shared(id), self.inode(id)?);
        if let std::collections::btree_map::Entry::Vacant(slot) = self.drafts.entry(key) {
            slot.insert(Draft::over(id, &inode));
            self.handles.enter(id);
        }
        Ok(key)
    }

    /// Gives a handle a draft of its own: over the version that `source` sees, or else over nothing.
    fn make_private(&mut self, key: DraftKey, source: Option<At>) -> Result<()> {
        let mut draft = Draft::over(key.inode, &self.inode(key.inode)?);
        let mut base = Layer::default();
        (draft.size, draft.covered_bytes) = (0, 0);
        if let Some(source) = source {
            let (stat, (_, stack)) = (self.stat(source)?, self.stack(source)?);
            for (range, piece) in self.pinned(&stack, 0..MAX_FILE_BYTES)? {
                base.insert(range, piece);
            }
            let Attributes { mtime, ctime, .. } = stat.attributes;
            (draft.size, draft.covered_bytes) = (stat.size, stat.covered_bytes);
            draft.fixed_times = Some(Times { mtime, ctime });
            // Only a reader's version ever starts from anything but the published one.
            draft.base_stamp = Some(self.handles.stamp(key.inode));
        }
        draft.own_base = Some(base);
        self.handles.enter(key.inode);
        self.drafts.insert(key, draft);
        Ok(())
    }

    fn add_handle(&mut self, id: InodeId, sharing: Sharing, is_writable: bool) -> Result<Opened> {
        let inode = self.inode(id)?;
        let handle = HandleId(self.handles.last_id + 1);
        let key = DraftKey { inode: id, owner: (sharing != Sharing::Shared).then_some(handle) };
        let was_empty = self.drafts.get(&key).map_or(inode.size, |draft| draft.size) == 0;
        match sharing {
            Sharing::Shared if is_writable => _ = self.shared_draft(id)?,
            Sharing::Shared => {}
            Sharing::Fresh => self.make_private(key, None)?,
            Sharing::Fixed(source) => self.make_private(key, Some(source))?,
        }
        if is_writable {
            let draft = self.draft(key)?;
            draft.writers.push(handle);
            draft.fixed_times = None;
        }
        self.handles.last_id = handle.0;
        let state =
            Handle { key, is_writable, appends: false, failure: None, has_seen_close: false };
        self.handles.open.insert(handle, state);
        self.handles.enter(id);
        Ok(Opened { handle, is_private: key.owner.is_some(), was_empty })
    }

    pub(crate) fn open(&mut self, id: InodeId, mode: OpenMode) -> Result<Opened> {
        let inode = self.inode(id)?;
        require(inode.kind == Kind::File, libc::EISDIR)?;
        let is_writable = mode.write || mode.truncate;
        if is_writable {
            self.require_writable()?;
            let flags = inode.attributes().flags;
            let only_appends = mode.append && !mode.truncate;
            require(!flags.has(Flags::IMMUTABLE), libc::EPERM)?;
            require(!flags.has(Flags::APPEND_ONLY) || only_appends, libc::EPERM)?;
        }
        let opened = self.add_handle(id, self.sharing(id, mode)?, is_writable)?;
        self.handles.open.entry(opened.handle).and_modify(|handle| handle.appends = mode.append);
        if mode.truncate {
            let key = self.handles.get(opened.handle)?.key;
            self.resize(key, 0, mode.append, mode.clear_privileges)?;
        }
        self.note_open(id, mode.read && !mode.no_atime && !opened.was_empty, mode.write);
        Ok(opened)
    }
}

impl Engine {
    /// Opens a file. One that is being created whole does not exist yet, but to another writer.
    pub fn open_file(&self, inode: InodeId, mode: OpenMode) -> Result<Opened> {
        let mut state = self.lock();
        let is_hidden = state.is_hidden(inode, &state.inode(inode)?);
        require(!is_hidden || mode.write, libc::ENOENT)?;
        state.open(inode, mode)
    }

    /// Whether opening with `mode` would start a private version in place of the published one.
    pub fn would_replace(&self, inode: InodeId, mode: OpenMode) -> bool {
        self.lock().sharing(inode, mode) == Ok(Sharing::Fresh)
    }

    /// A handle that keeps reading what `at` sees now, whatever happens to the file.
    pub fn open_version(&self, at: At) -> Result<Opened> {
        let mut state = self.lock();
        let stat = state.stat(at)?;
        require(!stat.is_hidden, libc::ENOENT)?;
        let opened = state.add_handle(stat.inode, Sharing::Fixed(at), false)?;
        state.note_open(stat.inode, true, false);
        Ok(opened)
    }

    /// Has a read-only handle keep what it sees now.
    pub fn fix_version(&self, id: HandleId) -> Result<()> {
        let mut state = self.lock();
        let handle = state.handles.get(id)?;
        if handle.key.owner.is_none() && !handle.is_writable {
            let key = DraftKey { owner: Some(id), ..handle.key };
            state.make_private(key, Some(At::Handle(id)))?;
            state.handles.open.insert(id, Handle { key, ..handle });
        }
        Ok(())
    }

    /// Notes a `close` that publishes nothing, since the closer changed nothing.
    pub fn note_close(&self, handle: HandleId) {
        if let Some(handle) = self.lock().handles.get_mut(handle) {
            handle.has_seen_close = true;
        }
    }

    /// Discards what a killed writer left half written. A file that was being changed in place, or
    /// that others are writing too, keeps its bytes.
    pub fn abandon(&self, handle: HandleId) {
        let mut state = self.lock();
        let Ok(key) = state.handles.get(handle).map(|handle| handle.key) else { return };
        let is_half_written = state.drafts.get(&key).is_some_and(|draft| {
            let is_rewritten = key.owner.is_some() || draft.from_empty;
            is_rewritten && draft.appending_since.is_none() && draft.writers == [handle]
        });
        if is_half_written {
            state.discard(key, Errno::IO);
        }
    }

    /// Ends a handle. The last writable one publishes what is left.
    pub fn release(&self, id: HandleId) {
        let mut state = self.lock();
        let Some(Handle { key, is_writable, .. }) = state.handles.open.remove(&id) else {
            return;
        };
        let is_closing = state.closing;
        if let Ok(draft) = state.draft(key) {
            draft.writers.retain(|writer| *writer != id);
            if is_writable && draft.writers.is_empty() && !is_closing {
                let report = move |result: Result<()>| {
                    if let Err(errno) = result {
                        log::warn!("cannot publish inode {} after its close: {errno}", key.inode);
                    }
                };
                state.publish(key, Publish::new(Wait::Ordered, report));
            }
            state.leave_to_appenders(key);
            state.retire_if_idle(key);
        }
        state.handles.leave(key.inode);
        state.retire_if_idle(DraftKey::shared(key.inode));
        state.drop_if_unused(key.inode);
    }
}
