//! Finding and describing inodes.

use std::sync::Arc;

use keelfs_catalog::{Attributes, Cookie, Flags, Inode, InodeId, Kind, MAX_NAME_BYTES, Time};

use crate::drafts::{Edition, OpenFile, Role};
use crate::engine::At;
use crate::engine::Engine;
use crate::error::{Errno, Result, require};
use crate::state::State;

/// An inode as a program sees it: with its draft, if it has one.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub inode: InodeId,
    pub kind: Kind,
    pub attributes: Attributes,
    pub btime: Time,
    pub links: u32,
    pub size: u64,
    /// The bytes that are not holes.
    pub covered_bytes: u64,
    pub device: u32,
    /// The folder that holds its first name.
    pub folder: Option<InodeId>,
    /// Whether it is a live file that can have several versions open at once.
    pub is_whole: bool,
    /// False if it has several only because a rollback or a setting has left readers on an old one.
    pub takes_rewrites: bool,
    /// Absent where a rewrite or a kept version is seen, and not the file as it is now.
    pub edition: Option<Edition>,
    /// Whether someone is writing a whole new version that others do not see yet.
    pub is_being_rewritten: bool,
    pub is_published: bool,
    /// Whether it is being created whole, and so does not exist yet for anyone but its writers.
    pub is_hidden: bool,
}

/// What becomes of a name that a listing offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    No,
    Yes,
    /// The live inode of that id is held, as by a lookup.
    AndHeld,
}

impl At {
    /// No snapshot has this LSN.
    pub const HISTORY: u64 = 0;

    /// Another inode in the same view.
    pub fn beside(self, inode: InodeId) -> Self {
        match self {
            Self::Snapshot(lsn, _) => Self::Snapshot(lsn, inode),
            _ => Self::Live(inode),
        }
    }
}

impl State {
    pub(crate) fn is_hidden(&self, id: InodeId, inode: &Inode) -> bool {
        !inode.is_published()
            && self.files.get(id).map_or_else(|| self.keeps_whole_files(id), OpenFile::is_hidden)
    }

    pub(crate) fn stat(&self, at: At) -> Result<Stat> {
        let (view, id, draft) = self.locate(at)?;
        let inode = view.inode(id).ok_or(Errno::STALE)?;
        let mut stat = Stat {
            inode: id,
            kind: inode.kind,
            attributes: inode.attributes(),
            btime: inode.btime,
            links: view.links(id, inode),
            size: inode.size,
            covered_bytes: inode.covered_bytes(),
            device: inode.device(),
            folder: if id.is_root() { Some(InodeId::ROOT) } else { inode.folder() },
            is_whole: false,
            takes_rewrites: false,
            edition: Some(Edition::default()),
            is_being_rewritten: false,
            is_published: inode.is_published(),
            is_hidden: false,
        };
        if let At::Snapshot(At::HISTORY, _) = at {
            // A program may have been replaced for the very reason that it was unsafe to run so.
            (stat.attributes.mode, stat.folder) = (stat.attributes.mode & 0o777, None);
        }
        if inode.kind != Kind::File || matches!(at, At::Snapshot(..)) {
            return Ok(stat);
        }
        let (edition, file) = (self.files.edition(id), self.files.get(id));
        stat.is_being_rewritten = file.is_some_and(|file| file.rewrites().next().is_some());
        stat.is_hidden = self.is_hidden(id, inode);
        // Rewrites and editions outlast the setting, when a bucket's is turned off.
        stat.takes_rewrites = self.keeps_whole_files(id) || stat.is_being_rewritten;
        stat.is_whole = stat.takes_rewrites || edition != Edition::default();
        stat.edition = draft.is_none_or(|draft| draft.role() == Role::Shared).then_some(edition);
        if let Some(draft) = draft {
            (stat.size, stat.covered_bytes) =
                (draft.contents().size(), draft.contents().covered_bytes());
            if let Some(times) = draft.times() {
                stat.attributes.mtime = times.mtime;
                stat.attributes.ctime = times.ctime.max(stat.attributes.ctime);
            }
        }
        Ok(stat)
    }

    /// Describes an inode that is being handed out, which holds it until [`Engine::forget`].
    pub(crate) fn hand_out(&mut self, at: At) -> Result<Stat> {
        let stat = self.stat(at)?;
        require(!self.catalog.is_unnamed_copy(stat.inode), libc::ESTALE)?;
        if !matches!(at, At::Snapshot(..)) {
            self.note_lookup(stat.inode);
        }
        Ok(stat)
    }

    fn note_lookup(&mut self, id: InodeId) {
        self.inodes.note_lookup(id);
        self.files.enter_edition(id);
    }

    pub(crate) fn find(&self, folder: InodeId, name: &[u8]) -> Result<InodeId> {
        require(name.len() <= MAX_NAME_BYTES, libc::ENAMETOOLONG)?;
        self.catalog.live().lookup(folder, name).ok_or(Errno::NOT_FOUND)
    }
}

impl Engine {
    pub fn stat(&self, at: At) -> Result<Stat> {
        self.lock().stat(at)
    }

    /// Finds a name, hidden or not. A live inode is then held until [`Engine::forget`].
    pub fn lookup(&self, folder: At, name: &[u8]) -> Result<Stat> {
        require(name.len() <= MAX_NAME_BYTES, libc::ENAMETOOLONG)?;
        let mut state = self.lock();
        let (view, id, _) = state.locate(folder)?;
        let found = view.lookup(id, name).ok_or(Errno::NOT_FOUND)?;
        let is_run = matches!(folder, At::Live(_)) && state.runs.contains(&found);
        require(is_run || view.inode(found).is_some_and(|it| !it.is_scratch()), libc::ENOENT)?;
        state.hand_out(folder.beside(found))
    }

    /// Describes an inode and holds it, as a lookup does.
    pub fn hold(&self, at: At) -> Result<Stat> {
        self.lock().hand_out(at)
    }

    /// Gives back lookups. The last one lets a nameless inode go.
    pub fn forget(&self, lookups: impl IntoIterator<Item = (InodeId, u64)>) {
        let mut state = self.lock();
        for (inode, count) in lookups {
            state.inodes.forget(inode, count);
            state.tidy(inode);
        }
    }

    pub fn looked_up_inodes(&self) -> Vec<InodeId> {
        self.lock().inodes.looked_up().collect()
    }

    /// Runs no one's code, so the caller may hold a lock.
    pub fn is_looked_up(&self, inode: InodeId) -> bool {
        self.state.read().inodes.is_looked_up(inode)
    }

    /// Whether a live folder has a file that can show or hide with no change to its names.
    pub fn may_hide_names(&self, folder: InodeId) -> bool {
        let state = self.lock();
        let Some(tree) = state.catalog.live().tree(folder) else { return false };
        let is_whole = state.keeps_whole_files(folder);
        tree.provisional().any(|id| {
            (is_whole || state.files.get(id).is_some_and(OpenFile::is_hidden))
                && tree.names(id).any(|(above, _)| above == folder)
        })
    }

    /// Offers a folder's names to `take`, from the newest that is older than `before`, until it
    /// declines one. `take` runs under the state's lock.
    pub fn list(
        &self,
        folder: At,
        before: Option<Cookie>,
        mut take: impl FnMut(Cookie, &[u8], &Stat) -> Taken,
    ) -> Result<()> {
        let mut state = self.lock();
        let (view, id, _) = state.locate(folder)?;
        let mut taken = Vec::new();
        for (cookie, name, inode) in view.list_backwards(id, before.unwrap_or(Cookie(u64::MAX))) {
            let stat = state.stat(folder.beside(inode))?;
            if stat.is_hidden || stat.attributes.flags.has(Flags::SCRATCH) {
                continue;
            }
            match take(cookie, name, &stat) {
                Taken::No => break,
                Taken::Yes => {}
                Taken::AndHeld => taken.push(inode),
            }
        }
        taken.into_iter().for_each(|inode| state.note_lookup(inode));
        Ok(())
    }

    pub fn read_link(&self, at: At) -> Result<Arc<[u8]>> {
        let state = self.lock();
        let (view, id, _) = state.locate(at)?;
        view.inode(id).ok_or(Errno::STALE)?;
        view.tree(id).and_then(|tree| tree.target(id)).cloned().ok_or(Errno::INVALID)
    }
}
