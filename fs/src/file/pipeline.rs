//! From buffers to blobs. Drafts stream to disk as they grow, and under one memory budget: a writer
//! that is ahead of the disk gets its answer later, and holds no thread meanwhile.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use keelfs_catalog::InodeId;

use super::pieces::Piece;
use super::{Draft, DraftKey, Publish};
use crate::data::{Held, Slice};
use crate::engine::Engine;
use crate::error::{Errno, Reply};
use crate::state::{Map, State};
use crate::tasks::Task;

/// With this many jobs queued, a writer that adds one waits for it.
const MAX_BACKLOG: usize = 8;
/// A draft with this many buffers is spilled however small they are.
const MAX_BUFFERS: usize = 1 << 16;

pub(super) enum Job {
    /// Writes a blob ahead of its draft's publish.
    Write { key: DraftKey, life: u64, blob: Arc<Held>, reply: Option<Box<dyn Reply<()>>> },
    /// Writes and syncs the streamed blobs of a sealed draft, and then publishes it.
    Publish { key: DraftKey, life: u64, blobs: Vec<Arc<Held>>, publish: Publish },
}

#[derive(Default)]
pub(crate) struct Pipeline {
    pub(super) jobs: VecDeque<Job>,
    running: usize,
    /// Why files lost their drafts, until a caller has been told or the file is published anew.
    pub(super) unreported: Map<InodeId, Errno>,
    /// Writes that are in their drafts, and whose answers wait for memory. Each with its length.
    pub(crate) waiting_for_memory: VecDeque<(u64, Box<dyn Reply<()>>)>,
}

impl Pipeline {
    pub(crate) fn is_stalled(&self) -> bool {
        !self.waiting_for_memory.is_empty()
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.running > 0 || !self.jobs.is_empty()
    }
}

impl Draft {
    /// Takes the first `max_bytes` of the buffers, as the slices of one blob and the ranges of the
    /// file that they fill.
    fn take_buffers(&mut self, max_bytes: u64) -> (Vec<Slice>, Vec<Range<u64>>) {
        let (mut slices, mut runs, mut left) = (Vec::new(), Vec::<Range<u64>>::new(), max_bytes);
        while left > 0
            && let Some((range, Piece::Buffer(slice))) = self.buffers.pop_first(left)
        {
            left -= range.end - range.start;
            slices.push(slice);
            match runs.last_mut().filter(|run| run.end == range.start) {
                Some(run) => run.end = range.end,
                None => runs.push(range),
            }
        }
        self.buffered_bytes -= max_bytes - left;
        (slices, runs)
    }

    fn put_blob(&mut self, blob: &Arc<Held>, runs: Vec<Range<u64>>) {
        let mut skip = 0;
        for run in runs {
            let len = (run.end - run.start) as u32;
            self.changes.insert(run, Piece::Blob(blob.clone(), skip));
            skip += len;
        }
    }
}

impl State {
    /// Turns buffers into one blob in the draft's own file, and queues its write.
    fn stream(&mut self, key: DraftKey, draft: &mut Draft) {
        let (slices, runs) = draft.take_buffers(self.context.geometry.blob_bytes);
        let blob = self.stream_blob(&mut draft.stream, slices);
        draft.put_blob(&blob, runs);
        self.pipeline.jobs.push_back(Job::Write { key, life: draft.life, blob, reply: None });
    }

    /// Turns all of a draft's buffers into blobs. False if that has to wait for a pack.
    pub(super) fn spill(&mut self, key: DraftKey) -> bool {
        let Some(mut draft) = self.drafts.remove(&key) else { return true };
        let is_large = draft.buffered_bytes > self.context.geometry.small_bytes;
        // The end of a large object joins the rest of it, but a later small change goes to a pack.
        let is_tail = draft.stream.is_some() && draft.from_empty;
        if is_large || is_tail {
            while draft.buffered_bytes > 0 {
                self.stream(key, &mut draft);
                self.raise(Task::Stream);
            }
        } else if draft.buffered_bytes > 0 && self.ready_pack(draft.buffered_bytes) {
            let (slices, runs) = draft.take_buffers(draft.buffered_bytes);
            draft.put_blob(&self.pack_blob(&slices), runs);
        }
        let is_spilled = draft.buffered_bytes == 0;
        self.drafts.insert(key, draft);
        is_spilled
    }

    /// Follows a write of `len` bytes: streams the blobs that are full, and answers when there is
    /// room for more.
    pub(super) fn stream_and_answer(&mut self, key: DraftKey, len: u64, reply: Box<dyn Reply<()>>) {
        let blob_bytes = self.context.geometry.blob_bytes;
        let (is_full, is_crumbs) = self.drafts.get(&key).map_or((false, false), |draft| {
            (draft.buffered_bytes >= blob_bytes, draft.buffers.count() >= MAX_BUFFERS)
        });
        if is_full && let Some(mut draft) = self.drafts.remove(&key) {
            while draft.buffered_bytes >= blob_bytes {
                self.stream(key, &mut draft);
            }
            self.drafts.insert(key, draft);
            self.raise(Task::Stream);
            if self.pipeline.jobs.len() > MAX_BACKLOG
                && let Some(Job::Write { reply: waiting, .. }) = self.pipeline.jobs.back_mut()
            {
                *waiting = Some(reply);
                return;
            }
        } else if is_crumbs {
            self.spill(key);
        }
        if self.context.memory.used_bytes() <= self.soft_budget() && !self.pipeline.is_stalled() {
            return self.answer(reply, Ok(()));
        }
        self.context.metrics.memory_waits.inc();
        self.pipeline.waiting_for_memory.push_back((len, reply));
        self.relieve_memory();
    }

    /// Leaves room for the writes that are on their way in, for the buffers on their way to the
    /// disk, and for the allocator's waste.
    fn soft_budget(&self) -> u64 {
        self.context.options.memory_bytes / 8 * 5
    }

    /// Lets waiting writers go on as far as memory allows, and spills to free more.
    pub(crate) fn relieve_memory(&mut self) {
        if !self.pipeline.is_stalled() {
            return;
        }
        let mut room = self.soft_budget().checked_sub(self.context.memory.used_bytes());
        let mut is_anyone_moving = false;
        while let Some(bytes) = room
            && let Some((len, reply)) = self.pipeline.waiting_for_memory.pop_front()
        {
            (room, is_anyone_moving) = (bytes.checked_sub(len), true);
            self.answer(reply, Ok(()));
        }
        if !self.pipeline.is_stalled() || self.pipeline.is_busy() {
            return;
        }
        if !self.packs.has_queue() && self.spill_largest() {
            return;
        }
        // A round of the committer frees what is queued for packs, and then comes back here.
        if self.packs.has_queue() || is_anyone_moving {
            self.raise(Task::Commit);
        } else if !self.pipeline.is_busy() {
            // What is in use is out of reach, so waiting would free nothing.
            let result = self.packs.refusal.map_or(Ok(()), Err);
            for (_, reply) in std::mem::take(&mut self.pipeline.waiting_for_memory) {
                self.answer(reply, result);
            }
        }
    }

    /// Spills a quarter of the budget, the largest buffers first. True if it has to wait for a
    /// pack before any memory will come free.
    fn spill_largest(&mut self) -> bool {
        let buffered = self.drafts.iter().map(|(key, draft)| (draft.buffered_bytes, *key));
        let mut largest: Vec<_> = buffered.filter(|(bytes, _)| *bytes > 0).collect();
        largest.sort_unstable();
        let mut wanted_bytes = self.context.options.memory_bytes / 4;
        while wanted_bytes > 0
            && let Some((bytes, key)) = largest.pop()
        {
            wanted_bytes = wanted_bytes.saturating_sub(bytes);
            if self.spill(key) {
                continue;
            }
            match self.packs.refusal {
                Some(errno) => self.lose_now(key, errno),
                None => return !self.packs.has_queue(),
            }
        }
        false
    }

    /// Discards a draft whose data could not be written, unless it has started over since.
    pub(super) fn lose(&mut self, key: DraftKey, life: u64, errno: Errno) {
        if self.drafts.get(&key).is_some_and(|draft| draft.life == life) {
            self.lose_now(key, errno);
        }
    }

    /// The writes were acknowledged, so the next sync must fail, whatever handle it comes through.
    fn lose_now(&mut self, key: DraftKey, errno: Errno) {
        if key.owner.is_none() {
            self.pipeline.unreported.insert(key.inode, errno);
        }
        self.discard(key, errno);
    }
}

impl Engine {
    /// Runs the jobs that are queued now. Each pins a data file, even if its bytes are dead.
    pub(crate) fn run_queued_jobs(&self) {
        let queued = self.lock().pipeline.jobs.len();
        (0..queued).for_each(|_| self.run_job());
    }

    /// Runs the oldest job, if there is one.
    pub(crate) fn run_job(&self) {
        let mut state = self.lock();
        let Some(job) = state.pipeline.jobs.pop_front() else { return };
        state.pipeline.running += 1;
        if !state.pipeline.jobs.is_empty() {
            state.raise(Task::Stream);
        }
        drop(state);
        let mut state = match job {
            Job::Write { key, life, blob, reply } => {
                // Only this job knows of a blob whose bytes have all been overwritten or discarded.
                let result = if Arc::strong_count(&blob) > 1 { blob.write(self) } else { Ok(()) };
                drop(blob);
                let mut state = self.lock();
                if let Err(errno) = result {
                    state.lose(key, life, errno);
                }
                if let Some(reply) = reply {
                    state.answer(reply, result);
                }
                state
            }
            Job::Publish { key, life, blobs, publish } => {
                self.sync_and_publish(key, life, blobs, publish)
            }
        };
        state.pipeline.running -= 1;
        state.relieve_memory();
    }
}
