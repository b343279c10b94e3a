//! Drafts that end without being published. Outside a cache, what they hold goes to the quarantine.

use std::sync::Arc;

use keelfs_catalog::{Attributes, InodeId};
use log::Level;

use crate::drafts::{Contents, Draft, DraftId, HandleId, Role};
use crate::engine::Engine;
use crate::error::{Errno, Reply};
use crate::event::{Event, Step};
use crate::state::{Cause, Discarded, State};
use crate::tasks::Task;
use crate::text::escape;

impl State {
    /// Throws a draft's changes away. The caller then has the file [advance](State::advance).
    pub(super) fn discard(&mut self, id: InodeId, draft: DraftId, cause: Cause) {
        let Ok((role, times)) = self.files.draft_mut(id, draft).map(|it| (it.role(), it.times()))
        else {
            return;
        };
        let rewrite_mtime = times.filter(|_| role == Role::Rewrite).map(|times| times.mtime);
        self.trace(id, Step::Discarded { rewrite_mtime });
        self.set_aside(id, draft, cause);
        for waiter in self.files.enter(id).discard(draft, cause.errno()) {
            self.outbox.answer(waiter.reply, Err(cause.errno()));
        }
        // Others may hold a new whole file open, but it must not be found empty meanwhile.
        if self.keeps_whole_files(id) && self.inode(id).is_ok_and(|inode| !inode.is_published()) {
            self.files.enter(id).hide_if_unwritten();
        }
        if role == Role::Shared {
            self.outbox.announce(Event::Reverted { inode: id });
        }
        self.recharge(id);
        self.wake_collector();
        self.note_freed_memory();
    }

    /// Discards a draft whose data could not be stored. Its writes were acknowledged, so the next
    /// sync must fail, whatever handle it comes through.
    pub(super) fn lose(&mut self, id: InodeId, draft: DraftId, errno: Errno) {
        match self.files.draft_mut(id, draft).map(|draft| draft.role()) {
            Ok(Role::Shared) => self.discards.note_loss(id, errno),
            Ok(Role::Rewrite) => {}
            // Its readers get the error, if they come to those bytes.
            Ok(Role::Kept) | Err(_) => return,
        }
        self.discard(id, draft, Cause::Lost(errno));
    }

    /// Sends what a draft holds to the quarantine, if it is worth keeping. The draft is about to end.
    pub(super) fn set_aside(&mut self, id: InodeId, draft: DraftId, cause: Cause) {
        let saved = self.files.draft_mut(id, draft).ok().and_then(|draft| draft.saved());
        let Some((path, attributes, mut contents)) = self.worth_keeping(id, draft, cause) else {
            return self.drop_copies(saved);
        };
        // A data file of its own, since a hard link to a pack would keep all of that.
        while contents.buffered_bytes() > 0 {
            let mut spill = contents.begin_spill(self.context.geometry.blob_bytes);
            let blob = self
                .placement
                .place_in_stream(&mut spill.stream, std::mem::take(&mut spill.slices));
            contents.end_spill(spill, &blob);
        }
        let (size, pieces) = (contents.size(), contents.into_blobs());
        self.discards.add(Discarded { path, cause, attributes, size, pieces, saved });
        self.outbox.raise(Task::Quarantine);
    }

    fn worth_keeping(
        &mut self,
        id: InodeId,
        draft: DraftId,
        cause: Cause,
    ) -> Option<(Arc<[u8]>, Attributes, Contents)> {
        let (file, view) = (self.files.get(id)?, self.catalog.live());
        // The close of a file that was removed unseen leaves its draft clean, and no one has the file.
        let is_unseen = cause == Cause::Removed && file.removed_from().is_some();
        let is_news =
            |draft: &&Draft| !draft.is_clean() || is_unseen && draft.role() == Role::Rewrite;
        let draft = file.draft(draft).filter(is_news).filter(|it| it.contents().size() > 0)?;
        if self.is_cache(id.volume()) || self.has_failed() {
            return None;
        }
        let path = view.path(id, usize::MAX).map(Arc::from).or(file.removed_from().cloned())?;
        let published = view.tree(id).map(|tree| (tree, id));
        let stack = match cause {
            // What has been saved takes no more room.
            Cause::Lost(_) | Cause::Refused(Errno::NO_SPACE) => draft.saved_stack(published),
            _ => Some(draft.contents().stack(published)),
        };
        let Some(contents) = stack.and_then(|stack| self.copy_of(&stack).ok()) else {
            let (path, why) = (escape(&path), cause.describe());
            self.outbox
                .tell(Level::Warn, format!("discarded what was written to {path}, as {why}"));
            return None;
        };
        let mut attributes = self.inode(id).ok()?.attributes();
        attributes.mtime = draft.times().map_or(attributes.mtime, |times| times.mtime);
        Some((path, attributes, contents))
    }
}

impl Engine {
    /// Discards what a killed writer left half written, and answers once that is in the quarantine.
    pub fn abandon(&self, handle: HandleId, reply: impl Reply<()>) {
        let mut state = self.lock();
        let before = state.discards.count();
        state.abandon(handle, Cause::Killed);
        match state.discards.count() > before {
            true => state.discards.wait(reply),
            false => state.outbox.answer(reply, Ok(())),
        }
    }
}
