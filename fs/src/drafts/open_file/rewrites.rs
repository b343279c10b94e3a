//! How a file's drafts begin, replace one another and end.

use super::{HandleId, OpenFile, Standing, Window, WindowId};
use crate::access::Readers;
use crate::drafts::{Draft, DraftId, Role, Saved, Target};
use crate::error::Errno;

impl<W> OpenFile<W> {
    /// Makes `handle` the writer of `draft`, which its window shows from now on. If the window shows
    /// a rewrite already, the handle joins that instead. Returns the draft that it writes.
    pub(crate) fn begin_rewrite(
        &mut self,
        handle: HandleId,
        draft: Draft,
        creates: bool,
    ) -> DraftId {
        let writer = self.writer_mut(handle).expect("a rewrite has a writer");
        writer.standing = Standing::Rewriting;
        let window = writer.window;
        if let Some(shown) = self.shown_apart(window).filter(|it| it.role() == Role::Rewrite) {
            return shown.id();
        }
        let id = draft.id();
        self.show(window, Some(id));
        (self.newest_rewrite, self.is_hidden) = (Some(id), self.is_hidden || creates);
        self.drafts.push(draft);
        id
    }

    /// To be called just before a draft empties the file.
    pub(crate) fn note_readers(&mut self, readers: Readers) {
        if self.last_readers().is_none() {
            self.last_readers = Some(readers.into());
        }
    }

    /// Present while the file is emptied. A chmod or a rename since then is meant for the new bytes.
    pub(crate) fn last_readers(&self) -> Option<&Readers> {
        let is_emptied =
            self.drafts.iter().any(|it| it.has_emptied_the_file() || it.publishes_from_empty());
        self.last_readers.as_deref().filter(|_| is_emptied)
    }

    pub(super) fn show(&mut self, window: WindowId, draft: Option<DraftId>) {
        self.windows.iter_mut().filter(|it| it.id == window).for_each(|it| it.shows = draft);
    }

    /// The shared draft, which `make` gives if there is none.
    pub(crate) fn ensure_shared(&mut self, make: impl FnOnce() -> Draft) -> DraftId {
        self.is_hidden = false;
        self.shared().map(Draft::id).unwrap_or_else(|| {
            self.drafts.push(make());
            self.drafts[self.drafts.len() - 1].id()
        })
    }

    pub(crate) fn hide_if_unwritten(&mut self) {
        self.is_hidden |= self.shared().is_none();
    }

    /// Notes a change to a draft, which came through `handle` or by path.
    pub(crate) fn note_change(&mut self, id: DraftId, handle: Option<HandleId>) {
        if self.draft(id).is_some_and(|draft| draft.role() == Role::Rewrite) {
            self.written.retain(|(rewrite, _)| *rewrite != id);
            return self.written.push((id, self.newest_rewrite.unwrap_or(id)));
        }
        if self.is_ordinary() {
            self.mark_sharing(handle);
        }
        self.leave_to_appenders();
    }

    pub(super) fn mark_sharing(&mut self, handle: Option<HandleId>) {
        let writer = handle.and_then(|handle| self.writer_mut(handle));
        writer.into_iter().for_each(|writer| writer.standing = Standing::Sharing);
    }

    /// Has the clock publish the shared draft if only appenders have it open, whatever changed it:
    /// they may not close it for months.
    pub(crate) fn leave_to_appenders(&mut self) {
        if self.writers_of(Target::Shared).map(|writer| writer.appends).min() == Some(true) {
            let shared = self.drafts.iter_mut().filter(|draft| draft.role() == Role::Shared);
            shared.for_each(Draft::leave_to_the_clock);
        }
    }

    /// The newest rewrite there was when this one was last written to, if it ever was.
    pub(super) fn last_written(&self, id: DraftId) -> Option<DraftId> {
        self.written.iter().find(|(rewrite, _)| *rewrite == id).map(|(_, newest)| *newest)
    }

    /// The newest rewrite whose truncation came before some of this one.
    pub(super) fn reach_of(&self, id: DraftId) -> Option<DraftId> {
        self.last_written(id).max(Some(id))
    }

    /// Whether a publish would change the file. A bare truncation must not undo what was written
    /// after it: `exec 9>f; echo data >f; exec 9>&-` keeps the data, and so does `cmd >f 2>f`.
    pub(crate) fn has_news(&self, draft: &Draft) -> bool {
        self.has_news_after(draft, self.outdone_through)
    }

    pub(super) fn has_news_after(&self, draft: &Draft, outdone_through: Option<DraftId>) -> bool {
        let is_outdone = draft.role() == Role::Rewrite
            && self.last_written(draft.id()).is_none()
            && outdone_through >= Some(draft.id());
        !draft.is_clean() && !is_outdone
    }

    /// Whether the published version is not the one that `draft` lies over.
    pub(crate) fn replaces_all(&self, draft: &Draft) -> bool {
        match draft.role() {
            Role::Rewrite => self.origin != Some(draft.id()),
            _ => !draft.contents().lies_over_published(),
        }
    }

    /// Whether anyone must keep the file as it is now, when a rewrite takes its place. The window of
    /// the writer that causes this moves on in any case.
    pub(crate) fn has_readers_to_keep(&self, moving: Option<WindowId>) -> bool {
        self.windows.iter().any(|window| Self::must_keep(window, moving))
    }

    pub(super) fn must_keep(window: &Window, moving: Option<WindowId>) -> bool {
        window.shows.is_none() && window.readers > 0 && Some(window.id) != moving
    }

    pub(crate) fn keep_for_readers(&mut self, kept: Draft, moving: Option<WindowId>) {
        let windows = self.windows.iter_mut().filter(|window| Self::must_keep(window, moving));
        windows.for_each(|window| window.shows = Some(kept.id()));
        self.drafts.push(kept);
    }

    /// Moves a window from a kept version to the file as it is now. True if it moved.
    pub(crate) fn follow(&mut self, window: WindowId) -> bool {
        let is_kept = self.shown_apart(window).is_some_and(|draft| draft.role() == Role::Kept);
        if is_kept {
            self.show(window, None);
            let left = self.writers.iter_mut().filter(|it| it.window == window && it.stays_apart());
            left.for_each(|writer| writer.has_lost_its_window = true);
        }
        is_kept
    }

    /// Whether the file as it is now has just the bytes of this rewrite.
    pub(crate) fn is_published(&self, id: DraftId) -> bool {
        self.draft(id)
            .is_some_and(|it| it.role() == Role::Rewrite && it.is_clean() && !self.replaces_all(it))
    }

    /// Drops the shared draft, whose changes a rewrite's truncation has taken. What waits for it
    /// is then served by the next one.
    pub(super) fn drop_shared(&mut self) -> Option<Saved> {
        let at = self.drafts.iter().position(|draft| draft.role() == Role::Shared)?;
        let draft = self.drafts.remove(at);
        self.turns.resume(draft.id());
        draft.saved()
    }

    /// Notes that a draft's Commit is logged. Returns the copies that this has outdated.
    pub(crate) fn note_published(&mut self, id: DraftId) -> Vec<Saved> {
        let draft = self.draft_mut(id).expect("a draft stays while it is published");
        let (mut copies, role) = (Vec::from_iter(draft.note_published()), draft.role());
        (self.is_hidden, self.last_readers) = (false, None);
        if role == Role::Rewrite {
            self.origin = Some(id);
            self.outdone_through = self.outdone_through.max(self.reach_of(id));
            copies.extend(self.drop_shared());
        }
        copies
    }

    pub(super) fn set_standing(&mut self, rewrite: DraftId, standing: Standing) {
        let writers = self.writers_of(Target::Rewrite(rewrite));
        for handle in writers.map(|writer| writer.handle).collect::<Vec<_>>() {
            self.writer_mut(handle).into_iter().for_each(|writer| writer.standing = standing);
        }
    }

    pub(super) fn end_rewrite(&mut self, id: DraftId, standing: Standing) {
        self.set_standing(id, standing);
        self.written.retain(|(rewrite, _)| *rewrite != id);
        let has_readers = self.windows.iter().any(|it| it.shows == Some(id) && it.readers > 0);
        self.draft_mut(id).into_iter().for_each(|draft| draft.end(has_readers));
    }

    /// Throws a draft's changes away, and fails its writers. Returns who was waiting to publish it.
    pub(crate) fn discard(&mut self, id: DraftId, errno: Errno) -> Vec<W> {
        match self.draft(id).map(Draft::role) {
            Some(Role::Rewrite) => {
                self.end_rewrite(id, Standing::Failed { errno, was_rewriting: true });
                self.turns.cancel(Target::Rewrite(id), id)
            }
            Some(Role::Shared) => {
                let writers = self.writers.iter_mut().filter(|writer| writer.is_in_place());
                writers
                    .for_each(|it| it.standing = Standing::Failed { errno, was_rewriting: false });
                self.drafts.retain(|draft| draft.id() != id);
                self.turns.cancel(Target::Shared, id)
            }
            _ => Vec::new(),
        }
    }

    /// The drafts that no one can write or publish any more. A nameless file is never published, so
    /// its shared draft lasts for as long as a handle or a hold can reach it.
    pub(crate) fn finished_drafts(&self, is_looked_up: bool) -> impl Iterator<Item = &Draft> {
        let written = self.writers.iter().filter_map(|writer| self.target_of(writer));
        let in_use: Vec<_> = written.chain(self.turns.pending().map(|(asked, _)| asked)).collect();
        self.drafts.iter().filter(move |draft| {
            let target = match draft.role() {
                Role::Kept => return false,
                Role::Shared if !draft.is_clean() && (is_looked_up || !self.windows.is_empty()) => {
                    return false;
                }
                Role::Shared => Target::Shared,
                Role::Rewrite => Target::Rewrite(draft.id()),
            };
            !in_use.contains(&target)
        })
    }

    /// Ends one of [`OpenFile::finished_drafts`]. If it is the published version, those who were
    /// reading it go on with the file.
    pub(crate) fn finish_draft(&mut self, id: DraftId) {
        let Some(draft) = self.draft(id) else { return };
        if draft.role() == Role::Rewrite && !self.is_published(id) {
            return self.end_rewrite(id, Standing::InPlace);
        }
        self.windows.iter_mut().for_each(|window| _ = window.shows.take_if(|shown| *shown == id));
        self.written.retain(|(rewrite, _)| *rewrite != id);
        self.drafts.retain(|draft| draft.id() != id);
    }

    /// Lets go of the kept versions that have no readers left. True if a window moved on for that.
    pub(crate) fn drop_unread_versions(&mut self) -> bool {
        let is_apart = |id| self.writers.iter().any(|it| it.window == id && it.stays_apart());
        let unread = self.windows.iter().filter(|it| it.shows.is_some() && it.readers == 0);
        let unread: Vec<_> = unread.map(|window| window.id).filter(|id| !is_apart(*id)).collect();
        let has_moved = unread.into_iter().filter(|window| self.follow(*window)).count() > 0;
        let Self { windows, drafts, .. } = self;
        let is_shown = |id| windows.iter().any(|window| window.shows == Some(id));
        drafts.retain(|draft| draft.role() != Role::Kept || is_shown(draft.id()));
        has_moved
    }
}
