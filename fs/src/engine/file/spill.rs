//! From buffers to blobs. Drafts stream to disk as they grow, and under one memory budget: a writer
//! that is ahead of the disk gets its answer later, and holds no thread meanwhile.

use std::io;
use std::sync::Arc;

use keelfs_catalog::InodeId;

use crate::drafts::{Contents, DraftId};
use crate::engine::Engine;
use crate::error::{Errno, Reply, Result};
use crate::state::{Errand, Job, StalledWrite, State};
use crate::tasks::Task;

/// A draft with this many buffers is spilled however small they are.
const MAX_BUFFERS: usize = 1 << 16;

impl State {
    fn contents(&mut self, id: InodeId, draft: DraftId) -> &mut Contents {
        self.files.draft_mut(id, draft).expect("the caller has just found it").contents_mut()
    }

    /// Turns buffers into one blob in the draft's own file, and queues its write.
    fn stream(&mut self, inode: InodeId, draft: DraftId) {
        let blob_bytes = self.context.geometry.blob_bytes;
        let mut spill = self.contents(inode, draft).begin_spill(blob_bytes);
        let blob =
            self.placement.place_in_stream(&mut spill.stream, std::mem::take(&mut spill.slices));
        self.contents(inode, draft).end_spill(spill, &blob);
        self.backlog.add(Job::Write { inode, draft, blob: Arc::downgrade(&blob), reply: None });
    }

    /// Turns all of a draft's buffers into blobs. False if that has to wait for a pack.
    pub(super) fn spill(&mut self, id: InodeId, draft: DraftId) -> bool {
        let Ok(found) = self.files.draft_mut(id, draft) else { return true };
        let bytes = found.contents().buffered_bytes();
        // The end of a large object joins the rest of it, but a later small change goes to a pack.
        let is_tail = found.contents().has_stream() && found.is_from_empty();
        if bytes > self.context.geometry.small_bytes || is_tail {
            while self.contents(id, draft).buffered_bytes() > 0 {
                self.stream(id, draft);
                self.outbox.raise(Task::Stream);
            }
        } else if bytes > 0 && self.ready_pack(bytes) {
            let mut spill = self.contents(id, draft).begin_spill(bytes);
            let blob = self.placement.place_in_pack(std::mem::take(&mut spill.slices));
            self.contents(id, draft).end_spill(spill, &blob);
        }
        self.contents(id, draft).buffered_bytes() == 0
    }

    /// Whether a blob of `len` bytes can go into a pack now. If not, one is on its way.
    fn ready_pack(&mut self, len: u64) -> bool {
        let had_spare = self.placement.packs().has_spare();
        let is_ready = self.placement.make_room_in_pack(len as u32);
        let packs = self.placement.packs();
        if had_spare && !packs.has_spare() {
            // The pack that was open can be collected now.
            self.room.note_garbage();
        }
        let wants_spare = !packs.has_spare() && (!is_ready || packs.is_half_full());
        if wants_spare && (self.pack_supply.want() || !is_ready) {
            self.outbox.raise(Task::Prepare);
        }
        is_ready
    }

    /// Follows a write of `len` bytes: streams the blobs that are full, and answers when there is
    /// room for more.
    pub(super) fn stream_and_answer(
        &mut self,
        id: InodeId,
        draft: DraftId,
        len: u64,
        reply: Box<dyn Reply<()>>,
    ) {
        let blob_bytes = self.context.geometry.blob_bytes;
        let streams = self.contents(id, draft).buffered_bytes() >= blob_bytes;
        if streams {
            while self.contents(id, draft).buffered_bytes() >= blob_bytes {
                self.stream(id, draft);
            }
            self.outbox.raise(Task::Stream);
        } else if self.contents(id, draft).buffer_count() >= MAX_BUFFERS {
            self.spill(id, draft);
        }
        let reply = if self.is_cache(id.volume()) { Some(reply) } else { self.slow_down(reply) };
        let Some(reply) =
            reply.and_then(|it| if streams { self.backlog.hold_back(it) } else { Some(it) })
        else {
            return;
        };
        if self.context.memory.used_bytes() <= self.soft_budget() && !self.backlog.is_stalled() {
            return self.outbox.answer(reply, Ok(()));
        }
        self.context.metrics.memory_waits.inc();
        self.backlog.stall(StalledWrite { inode: id, draft, len, reply });
        self.relieve_memory();
    }

    /// Leaves room for the writes that are on their way in, for the buffers on their way to the
    /// disk, and for the allocator's waste.
    fn soft_budget(&self) -> u64 {
        self.context.options.memory_bytes / 8 * 5
    }

    /// Lets waiting writers go on as far as memory allows, and spills to free more.
    pub(in crate::engine) fn relieve_memory(&mut self) {
        if !self.backlog.is_stalled() {
            return;
        }
        let mut room = self.soft_budget().checked_sub(self.context.memory.used_bytes());
        let mut is_anyone_moving = false;
        while let Some(bytes) = room
            && let Some(StalledWrite { len, reply, .. }) = self.backlog.next_stalled()
        {
            (room, is_anyone_moving) = (bytes.checked_sub(len), true);
            self.outbox.answer(reply, Ok(()));
        }
        if !self.backlog.is_stalled() || self.is_writing_out() {
            return;
        }
        if !self.placement.packs().has_queue() && self.spill_largest() {
            return;
        }
        // A round of the committer frees what is queued for packs, and then comes back here.
        if self.placement.packs().has_queue() || is_anyone_moving {
            self.outbox.raise(Task::Commit);
        } else if !self.is_writing_out() {
            // What is in use is out of reach, so waiting would free nothing.
            let result = self.pack_supply.refusal().map_or(Ok(()), Err);
            for StalledWrite { inode: id, draft, reply, .. } in self.backlog.take_stalled() {
                result.err().into_iter().for_each(|errno| self.fail_edit(id, draft, errno));
                self.outbox.answer(reply, result);
            }
        }
    }

    /// Spills a quarter of the budget, the largest buffers first. True if it has to wait for a
    /// pack before any memory will come free.
    fn spill_largest(&mut self) -> bool {
        let buffered =
            self.files.drafts().map(|(id, it)| (it.contents().buffered_bytes(), id, it.id()));
        let mut largest: Vec<_> = buffered.filter(|(bytes, ..)| *bytes > 0).collect();
        largest.sort_unstable();
        let mut wanted_bytes = self.context.options.memory_bytes / 4;
        while wanted_bytes > 0
            && let Some((bytes, id, draft)) = largest.pop()
        {
            wanted_bytes = wanted_bytes.saturating_sub(bytes);
            if self.spill(id, draft) {
                continue;
            }
            match self.pack_supply.refusal() {
                Some(errno) => {
                    self.lose(id, draft, errno);
                    self.outbox.add(Errand::Advance(id));
                }
                None => return !self.placement.packs().has_queue(),
            }
        }
        false
    }
}

impl Engine {
    /// Runs the jobs that are queued now.
    pub(in crate::engine) fn run_queued_jobs(&self) {
        let queued = self.lock().backlog.queued();
        (0..queued).for_each(|_| self.run_job());
    }

    /// Runs the oldest job, if there is one.
    pub(in crate::engine) fn run_job(&self) {
        let mut state = self.lock();
        let Some(job) = state.backlog.begin_job() else { return };
        if state.backlog.queued() > 0 {
            state.outbox.raise(Task::Stream);
        }
        drop(state);
        let mut state = match job {
            Job::Write { inode, draft, blob, reply } => {
                let write = |blob: Arc<_>| self.write_with_room(|| self.blob_writer.write(&blob));
                let result = blob.upgrade().map_or(Ok(()), write);
                let mut state = self.lock();
                if let Err(errno) = result {
                    state.lose(inode, draft, errno);
                    state.advance(inode);
                }
                if let Some(reply) = reply {
                    state.outbox.answer(reply, result);
                }
                state
            }
            Job::Sync(job) => self.sync_and_log(job),
            Job::SyncLong { inode, draft, sealed } => self.sync_and_stage(inode, draft, sealed),
        };
        state.backlog.end_job();
        state.relieve_memory();
    }

    /// Runs a write to data files, making room for it if need be, and gives its error as an errno.
    pub(super) fn write_with_room<T>(&self, write: impl FnMut() -> io::Result<T>) -> Result<T> {
        self.collector.with_room(write).map_err(|error| {
            log::warn!("cannot write a data file: {error}");
            Errno::of_host(&error)
        })
    }
}
