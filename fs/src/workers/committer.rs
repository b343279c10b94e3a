//! Group commit: the packs first, then the log, then the answers.

use std::io;
use std::sync::Arc;

use keelfs_blobs::PackWrite;
use keelfs_wal::{AlignedBuf, Log, Lsn, Segments, Witnessed};
use parking_lot::{Mutex, MutexGuard};

use super::Core;
use crate::error::{Errno, Result};
use crate::state::Hold;
use crate::tasks::Task;

pub(crate) struct Committer {
    core: Arc<Core>,
    /// Held while a round writes its packs, and the buffer that it does it with.
    packs: Mutex<AlignedBuf>,
    /// Absent when the store is read-only or closed.
    log: Mutex<Option<Log>>,
    segments: Option<Arc<Segments>>,
}

impl Committer {
    pub(crate) fn new(core: Arc<Core>, log: Option<Log>) -> Self {
        let segments = log.as_ref().map(Log::segments);
        Self { core, packs: Mutex::default(), log: log.into(), segments }
    }

    /// Makes every record that is waiting now durable, or turns the store read-only. The hold that it
    /// returns has the answers in its outbox.
    pub(crate) fn round(&self) -> Hold<'_> {
        let (core, latch) = (&*self.core, &self.core.context.latch);
        let mut blocks = self.packs.lock();
        // On a quick disk, rounds cost a crowd more in processor time than in waiting. So this one
        // lets the last end, and gathers whoever comes meanwhile.
        if core.folder.traffic.is_quick() && core.state.read().journal.was_shared() {
            drop(self.log.lock());
        }
        let (packs, records) = core.state.take_round();

        // A seeded run must not depend on the time that anything takes.
        let is_urgent = !packs.is_empty() && !core.options().manual;
        let bytes = packs.iter().map(PackWrite::bytes).sum();
        let right_of_way = is_urgent.then(|| core.folder.traffic.begin_round(bytes));

        // Object first. Files that an object has to itself were synced before its record was made.
        for pack in packs {
            let written =
                latch.check().and_then(|()| core.blob_writer.write_pack(&pack, &mut blocks));
            if let Err(error) = written {
                latch.trip(format!("cannot write a pack: {error}"));
            }
        }

        // The next round can start on its packs, but cannot pass this one to the log.
        let mut log = self.log.lock();
        drop(blocks);
        if !records.is_empty() {
            self.write_log(&mut log, |log| log.append(&records));
            core.context.metrics.batch_records.observe(records.count() as f64);
        }
        drop(right_of_way);
        self.answer_waiters(log)
    }

    fn write_log(&self, log: &mut Option<Log>, write: impl FnOnce(&mut Log) -> io::Result<()>) {
        let latch = &self.core.context.latch;
        if let Some(log) = log
            && let Err(error) = latch.check().and_then(|()| write(log))
        {
            latch.trip(format!("cannot write the log: {error}"));
        }
    }

    fn answer_waiters(&self, log: MutexGuard<'_, Option<Log>>) -> Hold<'_> {
        let mut state = self.core.state.hold();
        if let Some(log) = log.as_ref().filter(|log| !log.has_failed()) {
            state.journal.note_written(log.position(), log.witnessed());
        }
        drop(log);
        self.core.state.wake_feeds();
        while let Some((shipment, reply)) = state.journal.take_served() {
            state.answer_when_shipped(shipment, reply);
        }
        state.note_freed_memory();
        if self.segments.as_ref().is_some_and(|segments| segments.wants_spare()) {
            state.outbox.raise(Task::Prepare);
        }
        if state.is_checkpoint_due(self.core.is_disk_short()) {
            state.outbox.raise(Task::Checkpoint);
        }
        state
    }

    /// Returns once the log is durable through `lsn`. The caller does the writing.
    pub(crate) fn make_durable(&self, lsn: Lsn) -> Result<()> {
        let is_durable = self.core.state.read().journal.durable() >= lsn;
        if is_durable || self.round().journal.durable() >= lsn { Ok(()) } else { Err(Errno::IO) }
    }

    /// Returns once a later batch vouches for `lsn`. From then on, damage to that record is known
    /// for what it is, and cannot pass for a torn tail and bring back what the record freed.
    pub(crate) fn make_witnessed(&self, lsn: Lsn) -> Result<Witnessed> {
        self.make_durable(lsn)?;
        let mut log = self.log.lock();
        self.write_log(&mut log, |log| match log.witnessed().through() < lsn {
            true => log.witness(),
            false => Ok(()),
        });
        let witnessed = self.answer_waiters(log).journal.witnessed();
        if witnessed.through() >= lsn { Ok(witnessed) } else { Err(Errno::IO) }
    }

    /// Makes the log's next segment if it is time, so that no round has to wait for it.
    pub(crate) fn prepare_segment(&self) {
        if let Some(segments) = self.segments.as_ref().filter(|segments| segments.wants_spare())
            && let Err(error) = segments.prepare_spare()
        {
            // The log tries again itself when it needs the segment, and that failure is final.
            log::warn!("cannot make the next log segment: {error}");
        }
    }

    pub(super) fn remove_segments_before(&self, oldest: u64) -> io::Result<()> {
        self.segments.as_ref().map_or(Ok(()), |segments| segments.remove_before(oldest))
    }

    /// Writes no more, and tells the feeds so.
    pub(crate) fn close(&self) {
        *self.log.lock() = None;
        self.core.state.hold().journal.note_ended();
        self.core.state.wake_feeds();
    }
}
