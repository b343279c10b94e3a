//! Opening and releasing files.

use keelfs_catalog::{Flags, Inode, InodeId, Kind};

use crate::drafts::{Access, Draft, Edition, Goal, HandleId, OpenFile, Target, WindowId};
use crate::engine::Engine;
use crate::error::{Result, require};
use crate::event::Event;
use crate::state::State;
use crate::state::Wait;
use crate::state::{Cause, Waiter};

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenMode {
    pub read: bool,
    pub write: bool,
    pub append: bool,
    pub truncate: bool,
    /// The open would have made the file, so it finds one that a rewrite is still creating.
    pub create: bool,
    /// A truncation also clears setuid and setgid.
    pub clear_privileges: bool,
    pub no_atime: bool,
    /// A truncation starts no rewrite.
    pub in_place: bool,
    pub through: Through,
}

/// The window that a new handle is to see the file through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Through {
    pub window: WindowId,
    /// Refuses the open with ESTALE unless the window shows this edition and would go on doing so.
    /// Without it, the handle sees whatever the window shows, and a rewrite takes the window over.
    pub expecting: Option<Edition>,
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: HandleId,
    pub is_rewrite: bool,
    /// As [`Stat::edition`](crate::engine::Stat::edition).
    pub edition: Option<Edition>,
    pub was_empty: bool,
    /// For a writer, which may come with no edition to expect: whether the listeners may not have
    /// heard of a rollback yet, so that what they cache is stale.
    pub follows_rollback: bool,
}

impl OpenMode {
    /// The default, for use in constants.
    pub const NONE: Self = Self {
        read: false,
        write: false,
        append: false,
        truncate: false,
        create: false,
        clear_privileges: false,
        no_atime: false,
        in_place: false,
        through: Through { window: WindowId(0), expecting: None },
    };

    pub fn changes(&self) -> bool {
        self.write || self.truncate
    }

    fn access(&self) -> Access {
        match (self.write, self.append) {
            (false, _) => Access::Read,
            (true, true) => Access::Append,
            (true, false) => Access::Write,
        }
    }
}

impl State {
    fn starts_rewrite(&self, id: InodeId, inode: &Inode, mode: OpenMode) -> bool {
        (mode.truncate && mode.write)
            && !(mode.append || mode.in_place)
            && (inode.is_published() || self.is_hidden(id, inode))
            && self.keeps_whole_files(id)
            && !self.files.get(id).is_some_and(OpenFile::is_ordinary)
    }

    /// The edition that a window shows, if it shows the file as it is now.
    pub(crate) fn edition_in(&self, id: InodeId, window: WindowId) -> Option<Edition> {
        let apart = self.files.get(id).and_then(|file| file.shown_apart(window));
        apart.is_none().then(|| self.files.edition(id))
    }

    pub(crate) fn open(&mut self, id: InodeId, mode: OpenMode) -> Result<Opened> {
        let (inode, Through { window, expecting }) = (self.inode(id)?, mode.through);
        require(inode.kind == Kind::File, libc::EISDIR)?;
        if mode.changes() {
            self.require_writable().and_then(|()| self.require_not_displaced(id))?;
            let flags = inode.attributes().flags;
            let only_appends = mode.append && !mode.truncate;
            require(!flags.has(Flags::IMMUTABLE), libc::EPERM)?;
            require(!flags.has(Flags::APPEND_ONLY) || only_appends, libc::EPERM)?;
        }
        let (is_rewrite, shown) =
            (self.starts_rewrite(id, &inode, mode), self.edition_in(id, window));
        let has_rewrites = self.files.get(id).is_some_and(|file| file.rewrites().next().is_some());
        let moves_readers = is_rewrite || mode.truncate && !mode.write && has_rewrites;
        require(expecting.is_none() || expecting == shown && !moves_readers, libc::ESTALE)?;
        let is_absent = self.is_hidden(id, &inode) && shown.is_some();
        require(!is_absent || mode.changes() || mode.create, libc::ENOENT)?;

        let was_empty = self.stat(super::At::Window(id, window))?.size == 0;
        if mode.truncate && !mode.write {
            // A reader cannot publish, so this is as a truncation by path.
            self.resize(id, None, 0, false, mode.clear_privileges)?;
            if !self.files.enter(id).has_writers(Target::Shared) {
                self.request(id, Target::Shared, Goal::Publish, Waiter::new(Wait::Ordered, drop));
            }
        }
        let handle = self.files.open(id, window, mode.access());
        let emptied = match mode.truncate && mode.write {
            true if is_rewrite => self.begin_rewrite(id, handle, mode.clear_privileges),
            true => self.resize(id, Some(handle), 0, mode.append, mode.clear_privileges).map(drop),
            false => Ok(()),
        };
        if let Err(errno) = emptied {
            self.files.release(handle);
            self.tidy(id);
            return Err(errno);
        }
        self.note_open(id, mode.read && !mode.no_atime && !was_empty, mode.write);
        let (edition, follows_rollback) =
            (self.edition_in(id, window), mode.changes() && self.files.has_common_edition());
        Ok(Opened { handle, is_rewrite, edition, was_empty, follows_rollback })
    }

    pub(super) fn begin_rewrite(
        &mut self,
        id: InodeId,
        handle: HandleId,
        clear_privileges: bool,
    ) -> Result<()> {
        self.clear_privileges(id, clear_privileges)?;
        self.note_readers(id);
        let (inode, now) = (self.inode(id)?, self.context.clock.now());
        let (draft, file) = (Draft::rewrite(&inode, now), self.files.get_mut(id)?);
        let new = draft.id();
        if file.begin_rewrite(handle, draft, false) != new {
            self.resize(id, Some(handle), 0, false, false)?;
        }
        Ok(())
    }

    /// Opens a file that has just been made.
    pub(crate) fn open_new(&mut self, id: InodeId, mode: OpenMode) -> Result<Opened> {
        let (inode, window) = (self.inode(id)?, mode.through.window);
        let is_for_a_cache = mode.truncate && self.is_cache(id.volume());
        let is_rewrite = (mode.write && !mode.append && (!mode.read || is_for_a_cache))
            && inode.links > 0
            && self.keeps_whole_files(id);
        let handle = self.files.open(id, window, mode.access());
        let file = self.files.get_mut(id)?;
        if is_rewrite {
            file.begin_rewrite(handle, Draft::rewrite(&inode, inode.attributes().mtime), true);
        } else if mode.write {
            file.ensure_shared(|| Draft::shared(&inode));
        }
        let edition = self.edition_in(id, window);
        Ok(Opened { handle, is_rewrite, edition, was_empty: true, follows_rollback: false })
    }

    /// Discards what a writer left half written. A file that was being changed in place, or that
    /// others are writing too, keeps its bytes.
    pub(super) fn abandon(&mut self, handle: HandleId, cause: Cause) {
        let Ok((id, _)) = self.files.locate(handle) else { return };
        let at_stake = self.files.get(id).and_then(|file| file.at_stake(handle));
        let is_rewrite =
            |draft| self.files.get(id).is_some_and(|it| it.rewrites().any(|d| d.id() == draft));
        // A nameless file has no whole version to go back to.
        let is_whole = self.keeps_whole_files(id) && self.inode(id).is_ok_and(|it| it.links > 0);
        if let Some(draft) = at_stake.filter(|it| is_rewrite(*it) || is_whole) {
            self.discard(id, draft, cause);
            self.advance(id);
        }
    }

    fn release(&mut self, handle: HandleId) -> Result<Option<Edition>> {
        let (id, window) = self.files.locate(handle)?;
        let shown = self.files.get_mut(id)?.shown_apart(window).map(Draft::id);
        let is_unclosed = self.files.get_mut(id)?.awaits_close(handle);
        let is_last = self.files.get_mut(id)?.is_last_writer(handle);
        if is_unclosed && is_last {
            self.abandon(handle, Cause::NeverClosed);
        }
        if let Some(target) = self.files.release(handle).filter(|_| !self.mode.is_closing()) {
            // This writer asked for the name too, and the rewrite that made it has come to nothing.
            let (inode, file) = (self.inode(id), self.files.get_mut(id)?);
            if let Ok(inode) = inode
                && file.is_hidden()
                && file.rewrites().next().is_none()
                && !is_unclosed
            {
                file.ensure_shared(|| Draft::shared(&inode));
            }
            let report = move |result: Result<()>| {
                if let Err(errno) = result {
                    log::warn!("cannot publish inode {id} after its close: {errno}");
                }
            };
            if file.draft_for(target).is_some_and(|draft| !draft.is_clean()) {
                file.request(target, Goal::Publish, Waiter::new(Wait::Ordered, report));
            }
        }
        let file = self.files.get_mut(id)?;
        file.leave_to_appenders();
        if file.draft_for(Target::Shared).is_some_and(|draft| draft.appending_since().is_some()) {
            self.start_ticking();
        }
        self.take_turns(id);
        let is_current =
            shown.is_none_or(|it| self.files.get(id).is_some_and(|file| file.is_published(it)));
        let edition = is_current.then(|| self.files.edition(id));
        self.tidy(id);
        Ok(edition)
    }

    /// Lets go of what a file no longer needs: drafts, kept versions, and at last the file itself.
    pub(crate) fn tidy(&mut self, id: InodeId) {
        let is_looked_up = self.inodes.is_looked_up(id);
        if let Some(file) = self.files.get(id) {
            let finished: Vec<_> = file.finished_drafts(is_looked_up).map(Draft::id).collect();
            let count = file.drafts().count();
            for draft in finished {
                self.set_aside(
                    id,
                    draft,
                    if self.mode.is_closing() { Cause::Shutdown } else { Cause::Removed },
                );
                self.files.enter(id).finish_draft(draft);
            }
            let file = self.files.enter(id);
            let (has_moved, has_dropped) =
                (file.drop_unread_versions(), file.drafts().count() < count);
            let (before, after) = file.recount_extents();
            self.room.charge_extents(before, after);
            if has_moved {
                self.outbox.announce(Event::Rewritten { inode: id });
            }
            if has_dropped {
                self.recharge(id);
                self.wake_collector();
            }
        }
        self.files.leave_if_unused(id, is_looked_up);
        self.drop_if_unused(id);
    }

    /// Brings the volume's count of unpublished bytes up to date.
    pub(super) fn recharge(&mut self, id: InodeId) {
        let published = self.inode(id).map_or(0, |inode| inode.covered_bytes());
        if let Ok(file) = self.files.get_mut(id) {
            let (before, after) = file.recharge(published);
            self.room.charge(id.volume(), before, after);
            let (before, after) = file.recount_extents();
            self.room.charge_extents(before, after);
        }
    }
}

impl Engine {
    pub fn open_file(&self, inode: InodeId, mode: OpenMode) -> Result<Opened> {
        self.lock().open(inode, mode)
    }

    /// Has a window give up the version that it keeps, and show the file as it is now.
    pub fn follow(&self, inode: InodeId, window: WindowId) {
        let mut state = self.lock();
        if state.files.get_mut(inode).is_ok_and(|file| file.follow(window)) {
            state.tidy(inode);
        }
    }

    /// False too once its rewrite has been shared or discarded.
    pub fn is_rewriting(&self, handle: HandleId) -> bool {
        let files = &self.lock().files;
        let file = files.locate(handle).ok().and_then(|(id, _)| files.get(id));
        file.is_some_and(|file| file.is_rewriting(handle))
    }

    /// Notes a `close` that publishes nothing, since the closer changed nothing.
    pub fn note_close(&self, handle: HandleId) {
        let files = &mut self.lock().files;
        if let Ok(file) = files.locate(handle).and_then(|(id, _)| files.get_mut(id)) {
            file.note_close(handle);
        }
    }

    /// Ends a handle. The last writer of a draft publishes what is left, unless no `close` came for
    /// it: a program that is killed inside `open` has only ever truncated the file.
    ///
    /// Returns the file's edition, if what the handle saw is the file as it is now.
    pub fn release(&self, handle: HandleId) -> Option<Edition> {
        self.lock().release(handle).ok().flatten()
    }

    /// Blocks while a rewrite that its release publishes is queued behind another publish.
    pub fn await_released(&self, inode: InodeId) {
        let released = |state: &State| state.files.get(inode).and_then(OpenFile::released_rewrite);
        if released(&self.lock()).is_none() {
            return;
        }
        // A failure is the writer's, and has been logged.
        _ = self.wait_for(|reply| {
            let mut state = self.lock();
            match released(&state) {
                Some(it) => {
                    state.request(inode, it, Goal::Publish, Waiter::new(Wait::Ordered, reply))
                }
                None => state.outbox.answer(reply, Ok(())),
            }
        });
    }
}
