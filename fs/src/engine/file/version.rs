//! Which draft a change goes into, and what readers keep when a rewrite takes the file's place.

use keelfs_catalog::{Attributes, InodeId, MAX_FILE_BYTES};

use super::At;
use crate::drafts::{Contents, Draft, DraftId, HandleId, Stack, Target, Times, WindowId};
use crate::error::{Errno, Result};
use crate::event::{Event, Step};
use crate::state::State;
use crate::state::{Cause, Errand};

impl State {
    /// The draft for a change through `handle`, or by path. A change in place first brings the
    /// open rewrites to an end, and moves its own window to the file as it is now.
    pub(super) fn draft_to_change(
        &mut self,
        id: InodeId,
        handle: Option<HandleId>,
    ) -> Result<DraftId> {
        let inode = self.inode(id)?;
        let window = handle.map(|handle| self.files.locate(handle)).transpose()?.map(|at| at.1);
        let file = self.files.enter(id);
        if let Some(Target::Rewrite(draft)) =
            handle.map(|it| file.target_of_change(it)).transpose()?
        {
            return Ok(draft);
        }
        let mut has_moved = false;
        if let Some(sharing) = file.sharing() {
            let mtime = sharing.newest.and_then(|it| Some(file.draft(it)?.times()?.mtime));
            if sharing.replaces {
                self.keep_for_readers(id, window)?;
            }
            for &older in &sharing.older {
                self.set_aside(id, older, Cause::Overtaken);
            }
            let now = self.context.clock.now();
            let outdated = self.files.enter(id).share(&sharing, handle, now);
            self.drop_copies(outdated);
            let shared = sharing.newest.and_then(|it| self.files.draft_mut(id, it).ok());
            let is_changed = shared.is_some_and(|draft| !draft.is_clean());
            if sharing.newest.is_some() {
                self.files.begin_edition(id);
            }
            self.trace(id, Step::Shared { mtime, is_changed });
            // A publish that was under way may have been handed on.
            self.outbox.add(Errand::Advance(id));
            has_moved = true;
        }
        let file = self.files.enter(id);
        has_moved |= window.is_some_and(|window| file.follow(window));
        let draft = file.ensure_shared(|| Draft::shared(&inode));
        if has_moved {
            file.drop_unread_versions();
            self.outbox.announce(Event::Rewritten { inode: id });
        }
        Ok(draft)
    }

    /// Gives the file's readers a copy of what they see, which shares its blobs. `moving` is a
    /// window that goes on with the file all the same.
    pub(in crate::engine) fn keep_for_readers(
        &mut self,
        id: InodeId,
        moving: Option<WindowId>,
    ) -> Result<()> {
        if let Some(kept) = self.version_for_readers(id, moving)? {
            self.files.enter(id).keep_for_readers(kept, moving);
        }
        Ok(())
    }

    pub(in crate::engine) fn version_for_readers(
        &self,
        id: InodeId,
        moving: Option<WindowId>,
    ) -> Result<Option<Draft>> {
        if !self.files.get(id).ok_or(Errno::STALE)?.has_readers_to_keep(moving) {
            return Ok(None);
        }
        // A piece whose data file is missing cannot be pinned, and goes on giving EIO.
        let (stack, mut pieces) = (self.stack(At::Live(id))?.1, Vec::new());
        stack.each(0..MAX_FILE_BYTES, |range, piece| {
            pieces.extend(
                (!piece.is_hole()).then(|| (range, self.pin(piece.clone()).unwrap_or(piece))),
            );
        });
        let contents = Contents::of_pieces(pieces, stack.size);
        let Attributes { mtime, ctime, .. } = self.stat(At::Live(id))?.attributes;
        Ok(Some(Draft::kept(contents, Times { mtime, ctime })))
    }

    pub(super) fn copy_of(&self, stack: &Stack<'_>) -> Result<Contents> {
        Ok(Contents::of_pieces(self.pinned(stack, 0..MAX_FILE_BYTES)?, stack.size))
    }
}
