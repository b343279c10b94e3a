//! A file's handles, and which draft each of them writes.

use super::{Access, HandleId, OpenFile, Standing, Window, WindowId, Writer};
use crate::drafts::{DraftId, Role, Target};
use crate::error::{Errno, Result};

impl<W> OpenFile<W> {
    pub(in crate::drafts) fn add_handle(
        &mut self,
        handle: HandleId,
        window: WindowId,
        access: Access,
    ) {
        if self.window(window).is_none() {
            self.has_had_several_windows |= !self.windows.is_empty() || !self.drafts.is_empty();
            self.windows.push(Window { id: window, shows: None, readers: 0 });
        }
        if access == Access::Read {
            self.windows.iter_mut().filter(|it| it.id == window).for_each(|it| it.readers += 1);
        } else {
            let (appends, standing) = (access == Access::Append, Standing::InPlace);
            self.writers.push(Writer {
                handle,
                window,
                appends,
                has_seen_close: false,
                standing,
                has_lost_its_window: false,
            });
        }
    }

    /// Returns the draft that it was the last writer of, if it was.
    pub(in crate::drafts) fn remove_handle(
        &mut self,
        handle: HandleId,
        window: WindowId,
    ) -> Option<Target> {
        let target = self.writer(handle).and_then(|writer| self.target_of(writer));
        match self.writers.iter().position(|writer| writer.handle == handle) {
            Some(at) => _ = self.writers.remove(at),
            None => self.windows.iter_mut().find(|it| it.id == window)?.readers -= 1,
        }
        let has_writer = self.writers.iter().any(|writer| writer.window == window);
        self.windows.retain(|it| it.id != window || it.readers > 0 || has_writer);
        target.filter(|target| self.writers_of(*target).next().is_none())
    }

    pub(super) fn writer(&self, handle: HandleId) -> Option<&Writer> {
        self.writers.iter().find(|writer| writer.handle == handle)
    }

    pub(super) fn writer_mut(&mut self, handle: HandleId) -> Option<&mut Writer> {
        self.writers.iter_mut().find(|writer| writer.handle == handle)
    }

    pub(super) fn target_of(&self, writer: &Writer) -> Option<Target> {
        match writer.standing {
            Standing::InPlace | Standing::Sharing => Some(Target::Shared),
            Standing::Rewriting => self.window(writer.window)?.shows.map(Target::Rewrite),
            Standing::Overtaken | Standing::Failed { .. } => None,
        }
    }

    pub(super) fn writers_of(&self, target: Target) -> impl Iterator<Item = &Writer> {
        self.writers.iter().filter(move |writer| self.target_of(writer) == Some(target))
    }

    pub(crate) fn has_writers(&self, target: Target) -> bool {
        self.writers_of(target).next().is_some()
    }

    /// The last rewrite whose writers have gone, and which still waits for its turn.
    pub(crate) fn released_rewrite(&self) -> Option<Target> {
        let mut asked = self.turns.pending().map(|(target, _)| target);
        asked.rfind(|target| *target != Target::Shared && !self.has_writers(*target))
    }

    pub(crate) fn is_writer(&self, handle: HandleId) -> bool {
        self.writer(handle).is_some()
    }

    pub(crate) fn is_rewriting(&self, handle: HandleId) -> bool {
        self.writer(handle).is_some_and(|writer| writer.standing == Standing::Rewriting)
    }

    pub(crate) fn is_last_writer(&self, handle: HandleId) -> bool {
        let target = self.writer(handle).and_then(|writer| self.target_of(writer));
        target.is_some_and(|target| self.writers_of(target).count() == 1)
    }

    pub(crate) fn note_close(&mut self, handle: HandleId) {
        self.writer_mut(handle).into_iter().for_each(|writer| writer.has_seen_close = true);
    }

    /// Whether it is a writer for which no `close` has come.
    pub(crate) fn awaits_close(&self, handle: HandleId) -> bool {
        self.writer(handle).is_some_and(|writer| !writer.has_seen_close)
    }

    pub(crate) fn shared_has_seen_close(&self) -> bool {
        self.writers_of(Target::Shared).any(|writer| writer.has_seen_close)
    }

    /// What a change through `handle` goes into.
    pub(crate) fn target_of_change(&mut self, handle: HandleId) -> Result<Target> {
        let writer = self.writer_mut(handle).ok_or(Errno(libc::EBADF))?;
        if writer.standing == Standing::Overtaken {
            writer.standing = Standing::Failed { errno: Errno::STALE, was_rewriting: true };
        }
        self.target_of_close(handle)
    }

    /// What a close or an fsync of `handle` publishes.
    pub(crate) fn target_of_close(&self, handle: HandleId) -> Result<Target> {
        match self.writer(handle) {
            Some(Writer { standing: Standing::Failed { errno, .. }, .. }) => Err(*errno),
            writer => Ok(writer.and_then(|it| self.target_of(it)).unwrap_or(Target::Shared)),
        }
    }

    /// Forgives a handle that is emptying the file, since nothing that was discarded is missed in a
    /// file that starts from empty again. True if it must be given a new rewrite.
    pub(crate) fn start_over(&mut self, handle: HandleId) -> bool {
        let writer = self.writer_mut(handle).filter(|it| !it.has_lost_its_window);
        let stopped = writer.filter(|it| !it.is_in_place() && it.standing != Standing::Rewriting);
        stopped.is_some_and(|writer| {
            let was_rewriting = writer.stays_apart();
            writer.standing = Standing::InPlace;
            was_rewriting
        })
    }

    /// The draft that is lost with `handle`'s writer: one that is half written, no log, and no one else's.
    pub(crate) fn at_stake(&self, handle: HandleId) -> Option<DraftId> {
        let target = self.target_of(self.writer(handle).filter(|writer| !writer.appends)?)?;
        let is_alone = self.writers_of(target).count() == 1 && !self.is_ordinary();
        let draft = self.draft_for(target).filter(|draft| draft.is_half_written())?;
        (draft.role() == Role::Rewrite || is_alone && !draft.is_joint()).then(|| draft.id())
    }
}
