//! The step of each background task, and the threads that take them.

use keelfs_catalog::{BlobId, Record, Reservation};

use super::{Engine, Locked};
use crate::error::{Errno, Result};
use crate::event::Event;
use crate::state::{Growth, LongChange};
use crate::tasks::Task;
use crate::workers::{Fetcher, STRIDE};

/// The next range is reserved when half of this is used, long before its record could be needed.
const RESERVED_IDS: u64 = 1 << 32;

impl Engine {
    /// Does one piece of `task`'s work, if it has any.
    pub fn step(&self, task: Task) {
        if !self.has(task) {
            return;
        }
        match task {
            Task::Commit => return self.commit_round(),
            Task::Stream => return self.run_job(),
            Task::Prepare => self.prepare(),
            Task::Tick => self.tick(),
            Task::Checkpoint => self.checkpointer.write_if_due(false),
            Task::Evict => self.evictor.evict_ahead(),
            Task::Collect => self.collect(),
            Task::Quarantine => _ = self.quarantiner.keep_discarded(),
            Task::LongChange => return self.step_long_change(),
            Task::Ship => self.shipper.iter().for_each(|it| it.ship()),
            Task::Tend => self.shipper.iter().for_each(|it| it.tend()),
            Task::RemoteRead if self.serve_remote_read() => self.offload_if_over(),
            Task::Fetch if self.fetcher.as_ref().is_some_and(Fetcher::fetch_next) => {
                self.offload_if_over()
            }
            Task::RemoteRead | Task::Fetch => {}
            Task::Offload => self.offload(),
            Task::Follow => self.follow_replica(),
            Task::Calendar => self.follow_calendar(),
            Task::Deliver => {}
        }
        // A worker may have left mail, or have met a failure that no one has heard of.
        drop(self.lock());
    }

    fn has(&self, task: Task) -> bool {
        match task {
            Task::Ship | Task::Tend => self.shipper.is_some(),
            Task::RemoteRead | Task::Fetch => self.fetcher.is_some(),
            Task::Offload => self.offloader.is_some(),
            Task::Follow => self.following.is_some(),
            Task::Calendar if self.following.is_some() => false,
            _ => !self.options().read_only,
        }
    }

    pub(super) fn start_threads(&self) -> std::io::Result<()> {
        let tasks = Task::ALL.into_iter().filter(|task| self.has(*task) && !self.options().manual);
        for task in tasks.flat_map(|task| vec![task; task.threads()]) {
            let engine = self.clone();
            self.tasks.spawn(task, move || {
                while engine.tasks.wait(task) {
                    let step = std::panic::AssertUnwindSafe(|| engine.step(task));
                    if std::panic::catch_unwind(step).is_err() {
                        engine.fail(format!("the {task:?} task panicked"));
                    }
                }
            })?;
        }
        Ok(())
    }

    pub(super) fn commit_round(&self) {
        drop(self.adopt(self.committer.round()));
    }

    /// Releases the lock. On a quick disk, waking the committer is a good part of a lone writer's
    /// wait, so its own thread runs the round. Whoever comes meanwhile is left to the committer.
    pub(super) fn commit_here_if_quicker(&self, mut state: Locked<'_>) {
        let is_quicker = state.journal.has_lone_waiter() && self.folder.traffic.is_quick();
        if is_quicker && state.outbox.lower(Task::Commit) {
            drop(state);
            self.commit_round();
        }
    }

    /// Whether [`Task::LongChange`] has work.
    pub fn has_long_changes(&self) -> bool {
        !self.state.read().long_changes.is_empty()
    }

    pub(super) fn step_long_change(&self) {
        let rows = self.context.geometry.record_items.min(STRIDE);
        // A clone was admitted as a whole, but others may have taken its room since.
        let is_cloning = self.state.read().catalog.has_unnamed_copies();
        let has_room = !is_cloning || self.lock_with_room(|_| Growth::of_command(1)).is_ok();
        let mut state = self.adopt(self.state.stride());
        let Some(mut change) = state.begin_long_step() else { return };
        let has_ended = match &mut change {
            LongChange::Clone(clone) => state.step_clone(clone, rows, has_room),
            LongChange::Commit(commit) => state.step_commit(commit, rows),
        };
        // Bound to a name, so that it is freed after the lock is released.
        let _ended = match has_ended {
            true => Some((change, state.long_changes.end())),
            false => {
                state.long_changes.go_on_with(change);
                None
            }
        };
        if !state.long_changes.is_empty() {
            state.outbox.raise(Task::LongChange);
        }
        drop(state);
        self.keep_the_queue_short();
    }

    /// Runs at short intervals from any change until all that follows from it is done.
    fn tick(&self) {
        self.serve_timed_drafts();
        let mut state = self.lock();
        let has_lost_blobs = state.catalog.blobs().any_shrunk() || state.catalog.has_dying();
        if state.room.take_garbage_note() || has_lost_blobs || self.options().compresses() {
            state.outbox.raise(Task::Collect);
        }
        if state.journal.has_untaken_change() {
            state.outbox.raise(Task::Commit);
        }
        let is_idle =
            state.has_failed() || !state.has_volatile_drafts() && state.journal.is_witnessed();
        if is_idle {
            state.journal.stop_ticking();
            state.outbox.announce(Event::Idle);
            state.outbox.raise(Task::Collect);
        } else {
            state.journal.start_ticking();
            state.outbox.raise(Task::Tick);
        }
        let to_witness = state.journal.tick().then(|| state.journal.last_change());
        drop(state);
        if is_idle {
            self.blob_reader.free_buffers();
        }
        // A failure has turned the store read-only, and no one waits to hear of it here.
        let _failed = to_witness.map(|lsn| self.committer.make_witnessed(lsn));
    }

    /// Makes what the next commits will need, so that they do not have to wait for it.
    fn prepare(&self) {
        self.prepare_pack();
        self.committer.prepare_segment();
        self.refill_reserve();
        let ids_left = self.state.read().placement.ids_left();
        if ids_left < RESERVED_IDS / 2
            && !self.options().is_follower()
            && let Err(errno) = self.reserve_blob_ids()
        {
            self.context.latch.trip(format!("cannot reserve blob ids: {errno}"));
        }
    }

    /// Makes the spare pack, if one is wanted.
    fn prepare_pack(&self) {
        let (geometry, free_bytes) = (&self.context.geometry, self.free_bytes());
        let mut state = self.lock();
        if !state.pack_supply.is_wanted() || state.placement.packs().has_spare() {
            return;
        }
        // The disk's last free bytes may be promised to other writers.
        let is_tight = free_bytes < 8 * geometry.pack_bytes;
        if is_tight && !state.pack_supply.is_awaited() && !state.backlog.is_stalled() {
            return;
        }
        let bytes = if is_tight {
            geometry.least_pack_bytes()
        } else {
            state.pack_supply.next_bytes(geometry)
        };
        let stream = state.placement.new_stream();
        state.placement.grow(&stream, bytes);
        drop(state);

        let made = self.collector.with_room(|| self.blob_writer.fill_pack(&stream));
        let made = made.inspect_err(|error| log::warn!("cannot make a pack: {error}"));
        let mut state = self.lock();
        state.pack_supply.note_attempt(bytes, made.as_ref().err().map(Errno::of_host));
        match made {
            Ok(zeroed) => state.placement.packs_mut().add_spare(stream, zeroed),
            Err(_) => state.wake_collector(),
        }
        let waiting = state.pack_supply.take_waiting();
        state.relieve_memory();
        drop(state);
        waiting.into_iter().for_each(|(inode, draft)| self.lock().resume_turn(inode, draft));
        self.lock().pack_supply.forget_refusal();
    }

    /// Logs a new range of blob ids, with a fresh salt. At mount, it must be durable before the
    /// first blob is written.
    pub(super) fn reserve_blob_ids(&self) -> Result<()> {
        let first = self.state.read().catalog.next_blob();
        let end = BlobId(first.0.checked_add(RESERVED_IDS).ok_or(Errno::NO_SPACE)?);
        let mut range = Reservation { first, end, salt: [0; 32] };
        self.folder.disk.random(&mut range.salt);
        self.blob_reader.codec().admit(&range);
        let mut state = self.lock();
        state.log(Record::Reserve { range })?;
        state.placement.add_ids(first..end);
        Ok(())
    }
}
