//! Closing a store, or stopping it as a crash would.

use std::io;
use std::time::{Duration, Instant};

use super::Engine;
use crate::error::{Reply, Result, StoreError};
use crate::state::Wait;
use crate::workers::Pacer;

/// How long a store that is closing goes on shipping.
const LAST_CALL: Duration = Duration::from_secs(30);

impl Engine {
    /// Finishes all commits, stops the threads and lets go of the store. Open drafts are published,
    /// but for files that are still being written from empty: those go to quarantine. Later calls
    /// wait for the first, and then do nothing.
    pub fn close(&self) -> Result<(), StoreError> {
        let (store, _closing) = (&self.folder, self.closing.lock());
        let published = self.wait_for(|reply| {
            let mut state = self.lock();
            if !state.mode.begin_closing() || self.options().read_only {
                return state.outbox.answer(reply, Ok(()));
            }
            state.journal.want_all_synced();
            state.publish_at_shutdown(reply);
        });
        if self.tasks.is_stopping() {
            return Ok(());
        }
        self.lock().discard_rewrites();
        let kept = self.quarantiner.keep_discarded();
        // This bounds all that is still to be sent or fetched, by any thread.
        let deadline =
            Instant::now() + if self.shipper.is_some() { LAST_CALL } else { Duration::ZERO };
        self.fetcher
            .iter()
            .for_each(|it| it.finder().link.replica.objects().give_up_at(Some(deadline)));
        self.tasks.stop();
        while self.serve_remote_read() {}
        self.lock().fail_waiters();
        let finished = if self.options().read_only { Ok(()) } else { self.finish_log() };
        self.lock().give_up_on_replica(Duration::ZERO);
        self.committer.close();
        // A request may be making room on its own thread.
        self.checkpointer.await_idle();
        self.collector.await_idle();
        drop(self.lock());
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
            return state.outbox.answer(reply, Ok(()));
        }
        state.journal.want_all_synced();
        state.finish(Wait::Durable, (), move |flushed: Result<()>| {
            engine.fail(why);
            reply(flushed);
        });
    }

    fn finish_log(&self) -> io::Result<()> {
        self.run_queued_jobs();
        while self.has_long_changes() {
            self.step_long_change();
        }
        self.shipper.iter().for_each(|it| it.finish());
        let last = self.lock().journal.last();
        self.committer.make_witnessed(last)?;
        self.collector.delete_dead_files()?;
        let bulk_rows = self.lock().catalog.bulk_rows();
        if self.lock().checkpoint.would_speed_mount(last, bulk_rows)
            && let Err(error) = self.checkpointer.write(Pacer::urgent(self, None))
        {
            log::warn!("cannot write a checkpoint, so the next mount replays more: {error}");
        }
        // What was made ahead is of no use to the next mount. If this is lost, it collects it.
        self.commit_round();
        let (packs, next_file) = {
            let placement = &mut self.lock().placement;
            (placement.packs_mut().take_all(), placement.next_file())
        };
        self.blob_writer.trim(packs, next_file)
    }
}
