//! Writing checkpoints, and deleting what they make needless.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_wal::remove_if_present;
use parking_lot::{Mutex, MutexGuard};

use super::{Committer, Core, Pacer};
use crate::folder::Checkpoint;
use crate::state::Moment;

const RETRY_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct Checkpointer {
    core: Arc<Core>,
    committer: Arc<Committer>,
    /// The newest that is known to be good. Held while the next is written.
    newest: Mutex<Checkpoint>,
    /// When one last failed to be written, and the size of the catalog then.
    failed_at: Mutex<Option<(Instant, u64)>>,
}

impl Checkpointer {
    pub(crate) fn new(core: Arc<Core>, committer: Arc<Committer>, newest: Checkpoint) -> Self {
        Self { core, committer, newest: newest.into(), failed_at: Mutex::default() }
    }

    /// One that is awaited is written at full speed, after any that is under way.
    pub(crate) fn write_if_due(&self, is_awaited: bool) {
        let core = &*self.core;
        let Some(mut newest) = self.turn() else { return };
        let is_due = {
            let state = core.state.read();
            state.is_checkpoint_due(core.is_disk_short()) && !state.has_failed()
        };
        let pacer = if is_awaited { Pacer::urgent(core, None) } else { Pacer::gentle(core) };
        let must_wait =
            |(at, _): (Instant, u64)| !core.options().manual && at.elapsed() < RETRY_AFTER;
        if is_due
            && !self.failed_at.lock().is_some_and(must_wait)
            && let Err(error) = self.write_next(&mut newest, pacer)
            && !core.tasks.is_stopping()
        {
            log::warn!("cannot write a checkpoint, so the log grows: {error}");
            *self.failed_at.lock() = Some((Instant::now(), core.state.read().catalog.bytes()));
        }
    }

    /// A manual engine has one thread, which may be in the middle of a checkpoint.
    fn turn(&self) -> Option<MutexGuard<'_, Checkpoint>> {
        let turn = if self.core.options().manual {
            self.newest.try_lock()
        } else {
            Some(self.newest.lock())
        };
        turn.filter(|_| !self.core.is_closed())
    }

    /// Returns once any checkpoint that is under way has ended.
    pub(crate) fn await_idle(&self) {
        drop(self.turn());
    }

    /// For a disk that is full: gives back the room that checkpoints take for what has been deleted
    /// since, or that the log takes as there was none for a checkpoint. True if there was any.
    pub(crate) fn shrink(&self) -> bool {
        let (core, Some(mut newest)) = (&*self.core, self.turn()) else { return false };
        let is_oversized = || {
            let state = core.state.read();
            state.checkpoint.is_oversized(state.catalog.bytes()) && !state.has_failed()
        };
        let catalog_bytes = core.state.read().catalog.bytes();
        let may_fit_now =
            self.failed_at.lock().take_if(|(_, bytes)| catalog_bytes < *bytes / 2).is_some();
        if !may_fit_now && !is_oversized() {
            return false;
        }
        let mut shrunk = self.write_next(&mut newest, Pacer::urgent(core, None));
        if shrunk.is_ok() && (may_fit_now || is_oversized()) {
            shrunk = self.keep_only(&[*newest], true);
            core.refill_reserve();
        }
        shrunk.is_ok() && !is_oversized()
    }

    pub(crate) fn write(&self, pacer: Pacer<'_>) -> io::Result<()> {
        self.write_next(&mut self.newest.lock(), pacer)
    }

    fn write_next(&self, newest: &mut Checkpoint, mut pacer: Pacer<'_>) -> io::Result<()> {
        let (core, folder) = (&*self.core, &self.core.folder);
        let Moment { catalog, lsn, position, bulk_rows } = core.state.read().last_whole_moment();
        let mut next = Checkpoint { lsn, position, bytes: 0 };
        if next.lsn == newest.lsn {
            core.state.hold().checkpoint.note_unchanged(next.position);
            return Ok(());
        }
        if folder.is_followers {
            // It is never recovered, so all there is to do is to trim its log.
            *newest = next;
            core.state.hold().checkpoint.note_written(next, bulk_rows, core.context.clock.now());
            return self.keep_only(&[next], core.is_disk_short());
        }
        let is_tight = core.is_disk_short() || core.free_bytes() < newest.bytes;
        if is_tight {
            self.keep_only(&[*newest], is_tight)?;
        }
        let written = next.write(folder, &catalog, || pacer.pause());
        drop(catalog);
        // A checkpoint ahead of the log would bring back changes whose data never reached the disk.
        if let Err(error) = written.and_then(|()| Ok(self.committer.make_durable(next.lsn)?)) {
            let _leftover = Checkpoint::discard_unfinished(folder);
            return Err(error);
        }
        next.install(folder)?;

        let previous = std::mem::replace(newest, next);
        core.state.hold().checkpoint.note_written(next, bulk_rows, core.context.clock.now());
        core.context.metrics.checkpoints.inc();
        self.keep_only(&[previous, next], is_tight)?;
        core.refill_reserve();
        Ok(())
    }

    /// Deletes all other checkpoints, and the log that is not needed: by these, nor, unless the disk
    /// `is_tight`, by the feed or a lease.
    fn keep_only(&self, checkpoints: &[Checkpoint], is_tight: bool) -> io::Result<()> {
        let folder = &self.core.folder;
        for lsn in Checkpoint::list(folder)? {
            if checkpoints.iter().all(|kept| kept.lsn != lsn) {
                remove_if_present(&*folder.disk, &Checkpoint::path(lsn))?;
            }
        }
        let mut state = self.core.state.hold();
        if checkpoints.len() == 1 {
            state.checkpoint.note_previous_deleted();
        }
        let (end, segment_bytes) = (state.journal.end(), folder.header.segment_bytes);
        if is_tight {
            state.leases.end_all();
        }
        let feed_bytes = if is_tight { 0 } else { state.catalog.feed_bytes() };
        let for_feed = end.segment.saturating_sub(feed_bytes.div_ceil(segment_bytes));
        let for_leases = state.leases.oldest_segment(end, segment_bytes);
        drop(state);
        let needed = checkpoints.iter().map(|kept| kept.position.segment).chain(for_leases);
        self.committer.remove_segments_before(needed.fold(for_feed, u64::min))
    }
}
