//! Taking names away, and dropping the inodes that have none left.

use keelfs_catalog::{Cookie, Flags, InodeId, Kind, Name, Record};

use crate::engine::Engine;
use crate::error::{Reply, Result, require};
use crate::history::Reason;
use crate::options::Durability;
use crate::paths::SNAPSHOTS_FOLDER;
use crate::state::State;
use crate::state::Wait;

impl State {
    /// When a change to `inode`, or to the names in it, is answered.
    pub(super) fn wait_in(&self, inode: InodeId) -> Wait {
        let flags = self.inode(inode).map(|inode| inode.attributes().flags).unwrap_or_default();
        match flags.has(Flags::SYNC | Flags::SYNC_FOLDER) {
            true => self.wait_until_safe(inode),
            false if self.context.options.durability == Durability::Sync => Wait::Durable,
            false => Wait::Ordered,
        }
    }

    /// When the unlink or rename of `inode` is answered. A program that fsyncs a file and then
    /// removes it may be committing a transaction, as SQLite does.
    pub(super) fn wait_for_name_of(&self, inode: InodeId, folder: InodeId) -> Wait {
        let is_commit =
            self.context.options.durability != Durability::Async && self.inodes.was_fsynced(inode);
        if is_commit { self.wait_until_safe(inode) } else { self.wait_in(folder) }
    }

    /// The inode of a name that may be taken from `folder`.
    pub(super) fn removable(&self, folder: InodeId, name: &[u8]) -> Result<InodeId> {
        require(folder != InodeId::ROOT || name != SNAPSHOTS_FOLDER, libc::EBUSY)?;
        self.require_not_displaced(folder)?;
        let id = self.find(folder, name)?;
        require(!self.inode(id)?.is_scratch(), libc::EBUSY)?;
        for fixed in [folder, id] {
            let flags = self.inode(fixed)?.attributes().flags;
            require(!flags.is_fixed(), libc::EPERM)?;
        }
        Ok(id)
    }

    /// Drops an inode that has neither a name nor a user. A file whose last user has gone without
    /// publishing it was discarded, and loses its name too.
    pub(crate) fn drop_if_unused(&mut self, id: InodeId) {
        let Some(inode) = self.inode(id).ok().filter(|inode| inode.is_provisional()) else {
            return;
        };
        if self.dropped.contains(&id) {
            return self.drop_as_the_owner_has(id);
        }
        if self.files.is_in_use(id) || self.require_writable().is_err() {
            return;
        }
        if inode.links > 0 {
            self.remove_file(id, Record::Purge { snapshot: None, inode: id });
        } else if !self.inodes.is_looked_up(id) {
            self.remove_file(id, Record::Drop { inode: id });
        }
    }

    /// A file that is about to lose its name keeps its path for the quarantine, if it is hidden.
    pub(super) fn note_removed_unseen(&mut self, id: InodeId) {
        if let Ok(file) = self.files.get_mut(id)
            && file.is_hidden()
            && let Some(path) = self.catalog.live().path(id, usize::MAX)
        {
            file.note_removed_unseen(path.into());
        }
    }

    /// Empties a folder that looks empty, as all its files are still being created.
    pub(super) fn clear_hidden(&mut self, folder: InodeId) -> Result<()> {
        let is_hidden = |id| self.inode(id).is_ok_and(|inode| self.is_hidden(id, &inode));
        let names = self.catalog.live().list(folder, Cookie(0));
        let hidden = names.map(|(_, name, id)| is_hidden(id).then(|| (name.clone(), id)));
        for (name, id) in hidden.collect::<Option<Vec<_>>>().unwrap_or_default() {
            self.note_removed_unseen(id);
            self.unlink(folder, &name, false)?;
        }
        Ok(())
    }

    pub(crate) fn unlink(&mut self, folder: InodeId, name: &[u8], is_folder: bool) -> Result<Wait> {
        let id = self.removable(folder, name)?;
        let mismatch = if is_folder { libc::ENOTDIR } else { libc::EISDIR };
        require((self.inode(id)?.kind == Kind::Folder) == is_folder, mismatch)?;
        if is_folder {
            self.clear_hidden(id)?;
        }
        let (name, time) = (Name::new(name)?, self.context.clock.now());
        let ending = (Reason::Deleted, (folder, name.clone()), id);
        self.log_ending(Record::Unlink { folder, name, time }, [Some(ending)])?;
        let wait = self.wait_for_name_of(id, folder);
        self.drop_if_unused(id);
        Ok(wait)
    }
}

impl Engine {
    pub fn unlink(&self, folder: InodeId, name: &[u8], reply: impl Reply<()>) {
        self.remove(0, (folder, name), false, reply);
    }

    pub fn remove_folder(&self, folder: InodeId, name: &[u8], reply: impl Reply<()>) {
        self.remove(0, (folder, name), true, reply);
    }

    /// Either of those. History notes the `process`, so that an undo can take back all that one has deleted.
    pub fn remove(
        &self,
        process: u32,
        (folder, name): (InodeId, &[u8]),
        is_folder: bool,
        reply: impl Reply<()>,
    ) {
        self.change(reply, |state| {
            state.history.process = process;
            let wait = state.unlink(folder, name, is_folder);
            state.history.process = 0;
            Ok(((), wait?))
        });
    }
}
