//! From buffers to blobs. Drafts stream to disk as they grow, and under one memory budget: a writer
//! that is ahead of the disk gets its answer later, and holds no thread meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;

use keelfs_catalog::InodeId;

use super::Remains;
use crate::data::Held;
use crate::drafts::{Contents, DraftId};
use crate::engine::Engine;
use crate::error::{Errno, Reply};
use crate::maps::Map;
use crate::state::State;
use crate::tasks::Task;

/// With this many jobs queued, a writer that adds one waits for it.
const MAX_BACKLOG: usize = 8;
/// A draft with this many buffers is spilled however small they are.
const MAX_BUFFERS: usize = 1 << 16;

pub(super) enum Job {
    /// Writes a blob ahead of its draft's publish.
    Write { inode: InodeId, draft: DraftId, blob: Arc<Held>, reply: Option<Box<dyn Reply<()>>> },
    /// Writes and syncs the streamed blobs of a sealed draft, and then logs it.
    Sync { inode: InodeId, draft: DraftId, blobs: Vec<Arc<Held>> },
}

/// A write that is in its draft, and whose answer waits for memory.
pub(crate) struct StalledWrite {
    id: InodeId,
    draft: DraftId,
    len: u64,
    pub(crate) reply: Box<dyn Reply<()>>,
}

#[derive(Default)]
pub(crate) struct Pipeline {
    pub(super) jobs: VecDeque<Job>,
    running: usize,
    /// Why files lost their drafts, until a caller has been told or the file is published anew.
    pub(super) unreported: Map<InodeId, Errno>,
    pub(crate) waiting_for_memory: VecDeque<StalledWrite>,
    /// Discarded drafts, and who waits for them to be in the quarantine.
    pub(super) remains: Vec<Remains>,
    pub(super) waiting_for_quarantine: Vec<Box<dyn Reply<()>>>,
}

impl Pipeline {
    pub(crate) fn is_stalled(&self) -> bool {
        !self.waiting_for_memory.is_empty()
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.running > 0 || !self.jobs.is_empty() || !self.remains.is_empty()
    }
}

impl State {
    fn contents(&mut self, id: InodeId, draft: DraftId) -> &mut Contents {
        self.files.draft_mut(id, draft).expect("the caller has just found it").contents_mut()
    }

    /// Turns buffers into one blob in the draft's own file, and queues its write.
    fn stream(&mut self, inode: InodeId, draft: DraftId) {
        let blob_bytes = self.context.geometry.blob_bytes;
        let mut spill = self.contents(inode, draft).begin_spill(blob_bytes);
        let blob = self.stream_blob(&mut spill.stream, std::mem::take(&mut spill.slices));
        self.contents(inode, draft).end_spill(spill, &blob);
        self.pipeline.jobs.push_back(Job::Write { inode, draft, blob, reply: None });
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
                self.raise(Task::Stream);
            }
        } else if bytes > 0 && self.ready_pack(bytes) {
            let spill = self.contents(id, draft).begin_spill(bytes);
            let blob = self.pack_blob(&spill.slices);
            self.contents(id, draft).end_spill(spill, &blob);
        }
        self.contents(id, draft).buffered_bytes() == 0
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
        if self.contents(id, draft).buffered_bytes() >= blob_bytes {
            while self.contents(id, draft).buffered_bytes() >= blob_bytes {
                self.stream(id, draft);
            }
            self.raise(Task::Stream);
            if self.pipeline.jobs.len() > MAX_BACKLOG
                && let Some(Job::Write { reply: waiting, .. }) = self.pipeline.jobs.back_mut()
            {
                *waiting = Some(reply);
                return;
            }
        } else if self.contents(id, draft).buffer_count() >= MAX_BUFFERS {
            self.spill(id, draft);
        }
        if self.context.memory.used_bytes() <= self.soft_budget() && !self.pipeline.is_stalled() {
            return self.answer(reply, Ok(()));
        }
        self.context.metrics.memory_waits.inc();
        self.pipeline.waiting_for_memory.push_back(StalledWrite { id, draft, len, reply });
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
            && let Some(StalledWrite { len, reply, .. }) =
                self.pipeline.waiting_for_memory.pop_front()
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
            for StalledWrite { id, draft, reply, .. } in
                std::mem::take(&mut self.pipeline.waiting_for_memory)
            {
                result.err().into_iter().for_each(|errno| self.fail_edit(id, draft, errno));
                self.answer(reply, result);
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
            match self.packs.refusal {
                Some(errno) => {
                    self.lose(id, draft, errno);
                    self.defer(move |engine| engine.lock().advance(id));
                }
                None => return !self.packs.has_queue(),
            }
        }
        false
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
            Job::Write { inode, draft, blob, reply } => {
                // Only this job knows of a blob whose bytes have all been overwritten or discarded.
                let result = if Arc::strong_count(&blob) > 1 { blob.write(self) } else { Ok(()) };
                drop(blob);
                let mut state = self.lock();
                if let Err(errno) = result {
                    state.lose(inode, draft, errno);
                    state.advance(inode);
                }
                if let Some(reply) = reply {
                    state.answer(reply, result);
                }
                state
            }
            Job::Sync { inode, draft, blobs } => self.sync_and_log(inode, draft, blobs),
        };
        state.pipeline.running -= 1;
        state.relieve_memory();
    }
}
