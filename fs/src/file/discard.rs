//! Drafts that end without being published. Outside a cache, what they hold goes to the quarantine.

use std::io;
use std::sync::Arc;

use keelfs_catalog::{Attributes, InodeId};

use super::publish::{Synced, describe};
use crate::data::Held;
use crate::drafts::{Contents, Draft, DraftId, HandleId, Layer, Role, Saved};
use crate::engine::Engine;
use crate::error::{Errno, Reply};
use crate::event::{Event, Step};
use crate::quarantine::Item;
use crate::state::State;
use crate::tasks::Task;
use crate::text::escape;

/// Why a draft is not published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Killed,
    NeverClosed,
    /// A write was refused.
    Refused(Errno),
    /// Writes that were taken could not be stored.
    Lost(Errno),
    Overtaken,
    Removed,
    Shutdown,
}

impl Cause {
    fn errno(self) -> Errno {
        match self {
            Self::Refused(errno) | Self::Lost(errno) => errno,
            _ => Errno::IO,
        }
    }

    fn describe(self) -> String {
        match self {
            Self::Killed => "its writer was killed".into(),
            Self::NeverClosed => "its writer never closed it".into(),
            Self::Refused(errno) | Self::Lost(errno) => format!("a write failed: {errno}"),
            Self::Overtaken => "others changed the file after a later truncation".into(),
            Self::Removed => "it was removed by someone who could not see it yet".into(),
            Self::Shutdown => "it was still being written at shutdown".into(),
        }
    }
}

/// A discarded draft on its way to the quarantine.
pub(crate) struct Remains {
    path: Arc<[u8]>,
    cause: Cause,
    attributes: Attributes,
    size: u64,
    pieces: Layer,
    /// Stays until the quarantine has the file, so that a crash meanwhile loses nothing of it.
    saved: Option<Saved>,
}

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
            self.answer(waiter.reply, Err(cause.errno()));
        }
        if role == Role::Shared {
            self.announce(Event::Reverted { inode: id });
        }
        self.recharge(id);
        self.wake_collector();
        self.defer(|engine| engine.lock().relieve_memory());
    }

    /// Discards a draft whose data could not be stored. Its writes were acknowledged, so the next
    /// sync must fail, whatever handle it comes through.
    pub(super) fn lose(&mut self, id: InodeId, draft: DraftId, errno: Errno) {
        match self.files.draft_mut(id, draft).map(|draft| draft.role()) {
            Ok(Role::Shared) => _ = self.pipeline.unreported.insert(id, errno),
            Ok(Role::Rewrite) => {}
            // Its readers get the error, if they come to those bytes.
            Ok(Role::Kept) | Err(_) => return,
        }
        self.discard(id, draft, Cause::Lost(errno));
    }

    /// Sends what a draft holds to the quarantine, if it is worth keeping. The draft is about to end.
    pub(super) fn set_aside(&mut self, id: InodeId, draft: DraftId, cause: Cause) {
        let saved = self.files.draft_mut(id, draft).ok().and_then(|draft| draft.saved());
        let Some((path, attributes, mut contents)) = self.remains_of(id, draft, cause) else {
            return self.drop_copies(saved);
        };
        // A data file of its own, since a hard link to a pack would keep all of that.
        while contents.buffered_bytes() > 0 {
            let mut spill = contents.begin_spill(self.context.geometry.blob_bytes);
            let blob = self.stream_blob(&mut spill.stream, std::mem::take(&mut spill.slices));
            contents.end_spill(spill, &blob);
        }
        let (size, pieces) = (contents.size(), contents.into_blobs());
        self.pipeline.remains.push(Remains { path, cause, attributes, size, pieces, saved });
        self.raise(Task::Quarantine);
    }

    fn remains_of(
        &self,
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
            log::warn!("discarded what was written to {}, as {}", escape(&path), cause.describe());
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
        let before = state.pipeline.remains.len();
        state.abandon(handle, Cause::Killed);
        match state.pipeline.remains.len() > before {
            true => state.pipeline.waiting_for_quarantine.push(Box::new(reply)),
            false => state.answer(reply, Ok(())),
        }
    }

    /// Puts the discarded drafts into the quarantine. All that were discarded before the call are
    /// there when it returns, unless it fails.
    pub(crate) fn quarantine_remains(&self) -> io::Result<()> {
        let _one_at_a_time = self.setting_aside.lock();
        let (remains, waiting) = {
            let pipeline = &mut self.lock().pipeline;
            (
                std::mem::take(&mut pipeline.remains),
                std::mem::take(&mut pipeline.waiting_for_quarantine),
            )
        };
        if remains.is_empty() {
            return Ok(());
        }
        // This writes the blobs that are still queued for a pack.
        self.commit_round();
        let (mut result, mut files) = (Ok(()), Vec::new());
        for Remains { path, cause, attributes, size, pieces, .. } in &remains {
            let blobs: Vec<_> = pieces.blobs().filter(|it| it.is_streamed).cloned().collect();
            match Synced::by_writing(&blobs, self).and_then(|_| describe(pieces, Held::describe)) {
                Ok(changes) => {
                    let (path, why) = (path.clone(), cause.describe().as_bytes().into());
                    files.push((
                        Item { path, why, size: *size, changes, is_partial: false },
                        *attributes,
                    ));
                }
                Err(errno) => {
                    log::error!("cannot keep {} in quarantine: {errno}", escape(path));
                    result = Err(errno.into());
                }
            }
        }
        let result = result.and(self.quarantine_unfinished(files));
        let mut state = self.lock();
        // After a failure the copies stay, and the next mount tries again.
        let copies = remains.into_iter().filter_map(|one| one.saved);
        state.drop_copies(copies.filter(|_| result.is_ok()).collect::<Vec<_>>());
        state.wake_collector();
        state.relieve_memory();
        waiting.into_iter().for_each(|reply| state.answer(reply, Ok(())));
        result
    }
}
