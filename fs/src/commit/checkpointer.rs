//! When checkpoints are written, and what they let go of.

use std::io;
use std::time::{Duration, Instant};

use keelfs_catalog::Time;
use keelfs_wal::{Lsn, Position, remove_if_present};

use crate::engine::Engine;
use crate::space::Pacer;
use crate::state::State;
use crate::store::Checkpoint;

const RETRY_AFTER: Duration = Duration::from_secs(5);

/// The checkpoints that are known to be good. The log is kept from the older one on.
pub(crate) struct Checkpoints {
    pub(crate) newest: Checkpoint,
    pub(crate) failed_at: Option<Instant>,
}

/// What the state knows of the newest checkpoint.
#[derive(Clone, Copy)]
pub(crate) struct CheckpointMark {
    pub(crate) lsn: Lsn,
    pub(crate) time: Option<Time>,
    position: Position,
    bytes: u64,
    /// The size of the one before it, if that is known.
    previous_bytes: u64,
    /// Recovery had to pass over a damaged checkpoint, so there is none to fall back on.
    is_last_resort: bool,
}

impl CheckpointMark {
    pub(crate) fn of(checkpoint: &Checkpoint, is_last_resort: bool) -> Self {
        let Checkpoint { lsn, position, bytes } = *checkpoint;
        Self { lsn, time: None, position, bytes, previous_bytes: 0, is_last_resort }
    }
}

impl State {
    fn log_bytes_since_checkpoint(&self) -> u64 {
        let segment_bytes = self.context.store.header.segment_bytes;
        let bytes = |position: Position| position.segment * segment_bytes + position.offset;
        bytes(self.journal.position).saturating_sub(bytes(self.checkpoint.position))
    }

    pub(crate) fn checkpoint_is_due(&self) -> bool {
        let store = &self.context.store;
        let due_bytes = match store.reserve.missing_bytes() {
            0 => self.checkpoint.bytes.max(2 * store.header.segment_bytes),
            _ => store.header.segment_bytes,
        };
        self.checkpoint.is_last_resort || self.log_bytes_since_checkpoint() >= due_bytes
    }

    /// Whether replay would make the next mount much slower than a checkpoint would.
    pub(crate) fn checkpoint_would_speed_mount(&self) -> bool {
        let records = self.journal.last.0 - self.checkpoint.lsn.0;
        records >= 10_000.max(self.checkpoint.bytes / 4096)
    }

    /// Room for the next checkpoint beside the two that are kept, for the log until then, and for
    /// the collector to copy into.
    pub(crate) fn reserve_bytes(&self) -> u64 {
        let trees = self.catalog.live().volumes().map(|(_, volume)| &volume.tree);
        let rows: u64 = trees.map(|tree| 140 * tree.inode_count() + 36 * tree.extent_count()).sum();
        let next_bytes = (rows + 24 * self.catalog.blobs().count()).max(self.checkpoint.bytes);
        let kept_bytes = self.checkpoint.bytes + self.checkpoint.previous_bytes;
        (2 * next_bytes).saturating_sub(kept_bytes).max(next_bytes)
            + 3 * self.context.store.header.segment_bytes
            + self.context.geometry.pack_bytes
    }
}

impl Engine {
    pub(crate) fn checkpoint_if_due(&self) {
        let is_due = {
            let state = self.lock();
            state.checkpoint_is_due() && !state.has_failed()
        };
        let must_wait = |at: Instant| !self.options().manual && at.elapsed() < RETRY_AFTER;
        if is_due
            && !self.checkpoints.lock().failed_at.is_some_and(must_wait)
            && let Err(error) = self.checkpoint(Pacer::gentle(self))
            && !self.tasks.is_stopping()
        {
            log::warn!("cannot write a checkpoint, so the log grows: {error}");
            self.checkpoints.lock().failed_at = Some(Instant::now());
        }
    }

    pub(crate) fn checkpoint(&self, mut pacer: Pacer<'_>) -> io::Result<()> {
        let store = &self.context.store;
        let mut kept = self.checkpoints.lock();
        let (catalog, mut next) = {
            let state = self.state.lock();
            let (lsn, position) = (state.journal.last, state.journal.position);
            (state.catalog.freeze(), Checkpoint { lsn, position, bytes: 0 })
        };
        if next.lsn == kept.newest.lsn {
            self.state.lock().checkpoint.position = next.position;
            return Ok(());
        }
        let is_tight = store.reserve.missing_bytes() > 0 || self.free_bytes() < kept.newest.bytes;
        if is_tight {
            self.keep_only(&[kept.newest], 0)?;
        }
        let written = next.write(store, &catalog, || pacer.pause());
        drop(catalog);
        // A checkpoint ahead of the log would bring back changes whose data never reached the disk.
        if let Err(error) = written.and_then(|()| Ok(self.make_durable(next.lsn)?)) {
            let _leftover = Checkpoint::discard_unfinished(store);
            return Err(error);
        }
        next.install(store)?;

        let previous = std::mem::replace(&mut kept.newest, next);
        let mut state = self.lock();
        let (time, previous_bytes) = (Some(self.context.clock.now()), previous.bytes);
        state.checkpoint =
            CheckpointMark { time, previous_bytes, ..CheckpointMark::of(&next, false) };
        let feed_bytes = if is_tight { 0 } else { state.catalog.feed_bytes() };
        drop(state);
        self.context.metrics.checkpoints.inc();
        self.keep_only(&[previous, next], feed_bytes)?;
        self.refill_reserve();
        Ok(())
    }

    /// Deletes all other checkpoints, and the log that neither these nor the feed need.
    fn keep_only(&self, checkpoints: &[Checkpoint], feed_bytes: u64) -> io::Result<()> {
        let store = &self.context.store;
        for lsn in Checkpoint::list(store)? {
            if checkpoints.iter().all(|kept| kept.lsn != lsn) {
                remove_if_present(&*store.disk, &Checkpoint::path(lsn))?;
            }
        }
        let current = self.state.lock().journal.position.segment;
        let for_feed = current.saturating_sub(feed_bytes.div_ceil(store.header.segment_bytes));
        let oldest = checkpoints.iter().map(|kept| kept.position.segment).fold(for_feed, u64::min);
        self.segments.as_ref().map_or(Ok(()), |segments| segments.remove_before(oldest))
    }
}
