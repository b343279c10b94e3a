//! The drafts that are still open when the store closes.

use std::sync::Arc;

use keelfs_catalog::Change;

use super::{Draft, DraftKey};
use crate::data::Held;
use crate::engine::Engine;
use crate::error::{Errno, Result};
use crate::state::State;

impl State {
    /// The drafts that are half written, and those to publish. The first are kept from retiring.
    pub(crate) fn drafts_at_shutdown(&mut self) -> (Vec<DraftKey>, Vec<DraftKey>) {
        let (mut half_written, mut due) = (Vec::new(), Vec::new());
        let has_name = |key: &DraftKey| self.inode(key.inode).is_ok_and(|inode| inode.links > 0);
        for (key, draft) in
            self.drafts.iter().filter(|(key, draft)| draft.is_active() && has_name(key))
        {
            // A second publish may be queued for what a close has just added.
            let is_closed =
                draft.writers.is_empty() || !draft.queued.is_empty() || draft.is_waiting_for_pack();
            let is_rewritten = draft.from_empty && draft.appending_since.is_none();
            if is_closed || !is_rewritten {
                due.push(*key);
            } else if draft.size > 0 && !self.is_cache(key.inode.volume()) {
                half_written.push(*key);
            }
        }
        for key in &half_written {
            self.drafts.entry(*key).and_modify(|draft| draft.pins += 1);
        }
        (half_written, due)
    }
}

impl Draft {
    fn is_waiting_for_pack(&self) -> bool {
        self.is_publishing && self.sealed.is_none()
    }
}

impl Engine {
    /// Writes out a draft that began from empty, without publishing it. Returns its extents, and
    /// the pins on their blobs. Packed blobs are durable after the committer's next round.
    pub(crate) fn store_unpublished(&self, key: DraftKey) -> Result<(Vec<Change>, Vec<Arc<Held>>)> {
        let layer = loop {
            let spilled = self.wait_for(|reply| {
                let mut state = self.lock();
                match (state.spill(key), state.packs.refusal) {
                    (false, None) => state.packs.waiting.push(Box::new(|engine| {
                        reply(engine.lock().packs.refusal.map_or(Ok(None), Err));
                    })),
                    (false, Some(errno)) => state.answer(reply, Err(errno)),
                    (true, _) => {
                        let layer = state.draft(key).map(|draft| Some(draft.changes.clone()));
                        state.answer(reply, layer);
                    }
                }
            })?;
            self.context.store.latch.check().map_err(|_| Errno::IO)?;
            if let Some(layer) = spilled {
                break layer;
            }
        };
        let blobs: Vec<_> = layer.blobs().cloned().collect();
        super::publish::Synced::by_writing(&blobs, self)?;
        let mut changes = Vec::new();
        self.lock().describe(&layer, &mut changes)?;
        Ok((changes, blobs))
    }
}
