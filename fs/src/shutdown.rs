//! Closing a store, or stopping it as a crash would.

use std::io;

use keelfs_catalog::FileId;
use keelfs_wal::remove_if_present;

use crate::commit::Wait;
use crate::data::DataFile;
use crate::engine::Engine;
use crate::error::{Reply, Result, StoreError};
use crate::space::Pacer;

impl Engine {
    /// Finishes all commits, stops the threads and lets go of the store. Open drafts are published,
    /// but for files that are still being written from empty: those go to quarantine. Later calls
    /// wait for the first, and then do nothing.
    pub fn close(&self) -> Result<(), StoreError> {
        let (store, _closing) = (&self.context.store, self.closing.lock());
        let published = self.wait_for(|reply| {
            let mut state = self.lock();
            if std::mem::replace(&mut state.closing, true) || self.options().read_only {
                return state.answer(reply, Ok(()));
            }
            state.journal.last_change = state.journal.last;
            state.publish_at_shutdown(reply);
        });
        if self.tasks.is_stopping() {
            return Ok(());
        }
        self.lock().discard_rewrites();
        let kept = self.quarantine_remains();
        self.tasks.stop();
        self.lock().fail_waiters();
        let finished = if self.options().read_only { Ok(()) } else { self.finish_log() };
        *self.log.lock() = None;
        self.end_feeds();
        store.unlock();
        self.listeners.write().clear();
        let closed = store.latch.check().and(published.map_err(Into::into)).and(kept).and(finished);
        closed.map_err(store.failed("close the store cleanly"))
    }

    /// Makes what has been logged durable, and then turns the store read-only as a failed sync does.
    /// Drafts are lost.
    pub fn halt(&self, why: String, reply: impl Reply<()>) {
        let (engine, mut state) = (self.clone(), self.lock());
        if state.has_failed() {
            return state.answer(reply, Ok(()));
        }
        state.journal.last_change = state.journal.last;
        state.finish(Wait::Durable, (), move |flushed: Result<()>| {
            engine.fail(why);
            reply(flushed);
        });
    }

    fn finish_log(&self) -> io::Result<()> {
        let store = &self.context.store;
        self.run_queued_jobs();
        let lsn = self.lock().journal.last;
        self.make_witnessed(lsn)?;
        self.reap_at_close()?;
        if self.lock().checkpoint_would_speed_mount()
            && let Err(error) = self.checkpoint(Pacer::urgent(self, None))
        {
            log::warn!("cannot write a checkpoint, so the next mount replays more: {error}");
        }
        // What was made ahead is of no use to the next mount. If this is lost, it collects it.
        self.commit_round();
        let (packs, next_file) = {
            let mut state = self.lock();
            (state.packs.take_all(), state.data.next_file)
        };
        packs.iter().try_for_each(|(pack, used_bytes)| pack.set_len(*used_bytes))?;
        let unused = (next_file.0..self.context.files.made_until().0).map(FileId);
        unused.into_iter().try_for_each(|id| remove_if_present(&*store.disk, &DataFile::path(id)))
    }
}
