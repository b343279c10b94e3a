//! Group commit: the packs first, then the log, then the answers.

use std::io;
use std::time::Duration;

use keelfs_wal::{Log, Lsn};
use parking_lot::MutexGuard;

use crate::data::PackWrite;
use crate::engine::Engine;
use crate::error::{Errno, Result};
use crate::event::Event;
use crate::options::Durability;
use crate::state::Locked;
use crate::tasks::Task;

impl Engine {
    /// Makes every record that is waiting now durable, or turns the store read-only.
    pub(crate) fn commit_round(&self) {
        let latch = &self.context.store.latch;
        let mut blocks = self.pack_stage.lock();
        let (packs, entries) = {
            let mut state = self.state.lock();
            state.journal.taken = state.journal.last;
            (state.packs.take_queue(), std::mem::take(&mut state.journal.queue))
        };

        // A seeded run must not depend on the time that anything takes.
        let is_urgent = !packs.is_empty() && !self.options().manual;
        let bytes = packs.iter().map(PackWrite::bytes).sum();
        let round = is_urgent.then(|| self.context.store.traffic.begin_round(bytes));

        // Object first. Files that an object has to itself were synced before its record was made.
        for pack in packs {
            if let Err(error) = latch.check().and_then(|()| pack.write_and_sync(&mut blocks)) {
                latch.trip(format!("cannot write a pack: {error}"));
            }
        }

        // The next round may start on its packs, but cannot pass this one to the log.
        let mut log = self.log.lock();
        drop(blocks);
        if !entries.is_empty() {
            self.write_log(&mut log, |log| log.append(&entries));
            self.context.metrics.batch_records.observe(entries.count() as f64);
        }
        drop(round);
        self.answer_waiters(log);
    }

    /// Releases the lock. On a quick disk, waking the committer is a good part of a lone writer's
    /// wait, so its own thread runs the round. Whoever comes meanwhile is left to the committer.
    pub(crate) fn commit_here_if_quicker(&self, mut state: Locked<'_>) {
        let journal = &state.journal;
        let is_alone = journal.waiters.len() == 1 && journal.taken == journal.durable;
        if is_alone && self.context.store.traffic.is_quick() && state.lower(Task::Commit) {
            drop(state);
            self.commit_round();
        }
    }

    fn write_log(&self, log: &mut Option<Log>, write: impl FnOnce(&mut Log) -> io::Result<()>) {
        let latch = &self.context.store.latch;
        if let Some(log) = log
            && let Err(error) = latch.check().and_then(|()| write(log))
        {
            latch.trip(format!("cannot write the log: {error}"));
        }
    }

    fn answer_waiters(&self, log: MutexGuard<'_, Option<Log>>) {
        let mut state = self.lock();
        if let Some(log) = log.as_ref().filter(|log| !log.has_failed()) {
            let journal = &mut state.journal;
            (journal.durable, journal.witnessed) = (log.durable(), log.witnessed());
            journal.position = log.position();
        }
        drop(log);
        self.log_grew.notify_all();
        let durable = state.journal.durable;
        while state.journal.waiters.front().is_some_and(|(lsn, _)| *lsn <= durable)
            && let Some((_, reply)) = state.journal.waiters.pop_front()
        {
            state.answer(reply, Ok(()));
        }
        state.relieve_memory();
        if self.segments.as_ref().is_some_and(|segments| segments.wants_spare()) {
            state.raise(Task::Prepare);
        }
        if state.checkpoint_is_due() {
            state.raise(Task::Checkpoint);
        }
    }

    /// Returns once the log is durable through `lsn`. The caller does the writing.
    pub(crate) fn make_durable(&self, lsn: Lsn) -> Result<()> {
        let is_durable = || self.state.lock().journal.durable >= lsn;
        if !is_durable() {
            self.commit_round();
        }
        if is_durable() { Ok(()) } else { Err(Errno::IO) }
    }

    /// Returns once a later batch vouches for `lsn`. From then on, damage to that record is known
    /// for what it is, and cannot pass for a torn tail and bring back what the record freed.
    pub(crate) fn make_witnessed(&self, lsn: Lsn) -> Result<()> {
        self.make_durable(lsn)?;
        let mut log = self.log.lock();
        self.write_log(&mut log, |log| if log.witnessed() < lsn { log.witness() } else { Ok(()) });
        self.answer_waiters(log);
        if self.state.lock().journal.witnessed >= lsn { Ok(()) } else { Err(Errno::IO) }
    }

    pub(crate) fn schedule_tick(&self) {
        let millis = if self.options().durability == Durability::Async { 400 } else { 50 };
        self.tasks.raise_in(Task::Tick, Duration::from_millis(millis));
    }

    /// Runs at short intervals from any change until all that follows from it is done.
    pub(crate) fn tick(&self) {
        self.serve_timed_drafts();
        let mut state = self.lock();
        let has_drafts = state.has_volatile_drafts();
        if std::mem::take(&mut state.room.wake_collector) || state.catalog.blobs().any_fallen() {
            state.raise(Task::Collect);
        }
        let (has_failed, journal) = (state.has_failed(), &mut state.journal);
        let last = journal.last_change;
        let is_quiet = std::mem::replace(&mut journal.last_at_tick, last) == last;
        let (is_queued, is_witnessed) = (journal.taken < last, journal.witnessed >= last);
        journal.ticking = !has_failed && (has_drafts || !is_witnessed);
        if journal.ticking {
            self.schedule_tick();
        } else {
            state.defer(|engine| engine.context.staging.free_spares());
            state.announce(Event::Idle);
            state.raise(Task::Collect);
        }
        if is_queued {
            state.raise(Task::Commit);
        }
        drop(state);
        if is_quiet && !is_queued && !is_witnessed {
            // A failure has turned the store read-only, and no one waits to hear of it here.
            let _failed = self.make_witnessed(last);
        }
    }

    /// Makes what the next commits will need, so that they do not have to wait for it.
    pub(crate) fn prepare(&self) {
        self.prepare_pack();
        if let Some(segments) = self.segments.as_ref().filter(|segments| segments.wants_spare())
            && let Err(error) = segments.prepare_spare()
        {
            // The log tries again itself when it needs the segment, and that failure is final.
            log::warn!("cannot make the next log segment: {error}");
        }
        self.refill_reserve();
    }
}
