//! Puts discarded drafts into the quarantine.

use std::io;
use std::sync::Arc;

use keelfs_blobs::PinnedBlob;
use keelfs_catalog::Attributes;
use parking_lot::Mutex;

use super::{Collector, Committer, Core};
use crate::error::cause;
use crate::quarantine::{Description, Item};
use crate::state::Discarded;
use crate::text::escape;
use crate::unfinished::tell_of;

pub(crate) struct Quarantiner {
    core: Arc<Core>,
    committer: Arc<Committer>,
    collector: Arc<Collector>,
    /// Held through a batch, so that a second caller does not return before it is done.
    working: Mutex<()>,
}

impl Quarantiner {
    pub(crate) fn new(
        core: Arc<Core>,
        committer: Arc<Committer>,
        collector: Arc<Collector>,
    ) -> Self {
        Self { core, committer, collector, working: Mutex::default() }
    }

    /// All drafts that were discarded before the call are in the quarantine when it returns, unless
    /// it fails.
    pub(crate) fn keep_discarded(&self) -> io::Result<()> {
        let _working = self.working.lock();
        let (drafts, waiting) = self.core.state.hold().discards.take();
        if drafts.is_empty() {
            return Ok(());
        }
        // This writes the blobs that are still queued for a pack.
        drop(self.committer.round());
        let (mut result, mut files) = (Ok(()), Vec::new());
        for draft in &drafts {
            match self.make_durable(draft) {
                Ok(item) => files.push((item, draft.attributes)),
                Err(error) => {
                    log::error!(
                        "cannot keep {} in quarantine: {}",
                        escape(&draft.path),
                        cause(&error)
                    );
                    result = Err(error);
                }
            }
        }
        let result = result.and(self.keep(files));
        // After a failure the copies stay, and the next mount tries again.
        let copies: Vec<_> =
            drafts.into_iter().filter_map(|draft| draft.saved).filter(|_| result.is_ok()).collect();
        let mut state = self.core.state.hold();
        state.drop_copies(copies);
        state.wake_collector();
        state.note_freed_memory();
        waiting.into_iter().for_each(|reply| state.outbox.answer(reply, Ok(())));
        result
    }

    fn make_durable(&self, draft: &Discarded) -> io::Result<Item> {
        let blobs: Vec<_> = draft.pieces.blobs().filter(|it| !it.is_ready()).cloned().collect();
        self.collector.with_room(|| self.core.blob_writer.sync(&blobs))?;
        let changes = draft.pieces.describe(0, PinnedBlob::describe).collect::<Result<_, _>>()?;
        let (path, why) = (draft.path.clone(), draft.cause.describe().as_bytes().into());
        Ok(Item { path, why, size: draft.size, changes, is_partial: false })
    }

    /// Makes one incident of files, durably, of the kind that gives way. Their blobs are durable, and
    /// pinned by the caller. A restore gives each its mode, owner and mtime back.
    pub(crate) fn keep(&self, files: Vec<(Item, Attributes)>) -> io::Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let core = &*self.core;
        let reservations = core.state.read().catalog.reservations().to_vec();
        let files = files.into_iter().map(|(item, attributes)| (item, Some(attributes)));
        let description = Description::new(files, &reservations, core.context.clock.now());
        let kept = core
            .require_own_disk()
            .and_then(|()| core.quarantine.keep_unfinished(&core.folder, &description));
        tell_of(&description.manifest.items, &kept);
        kept.map(drop)
    }
}
