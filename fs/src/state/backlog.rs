//! The blobs that wait to be written or synced, and the writers who wait for them to leave memory.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use keelfs_blobs::PinnedBlob;
use keelfs_catalog::InodeId;

use crate::drafts::{DraftId, Sealed};
use crate::error::Reply;

/// With more jobs than this queued, a writer that adds one waits for it.
const MAX_JOBS: usize = 8;

pub(crate) enum Job {
    /// Writes a blob ahead of its draft's publish, unless all its bytes have been overwritten or
    /// discarded by then.
    Write {
        inode: InodeId,
        draft: DraftId,
        blob: Weak<PinnedBlob>,
        reply: Option<Box<dyn Reply<()>>>,
    },
    Sync(SyncJob),
    /// The same for a draft of so many ranges that it is logged in steps.
    SyncLong {
        inode: InodeId,
        draft: DraftId,
        sealed: Sealed,
    },
}

/// The blobs of a sealed draft that are not ready for its record.
pub(crate) struct SyncJob {
    pub(crate) inode: InodeId,
    pub(crate) draft: DraftId,
    pub(crate) blobs: Vec<Arc<PinnedBlob>>,
}

/// A write that is in its draft, and whose answer waits for memory.
pub(crate) struct StalledWrite {
    pub(crate) inode: InodeId,
    pub(crate) draft: DraftId,
    pub(crate) len: u64,
    pub(crate) reply: Box<dyn Reply<()>>,
}

#[derive(Default)]
pub(crate) struct Backlog {
    jobs: VecDeque<Job>,
    running: usize,
    stalled: VecDeque<StalledWrite>,
}

impl Backlog {
    pub(crate) fn add(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    /// Has the write that was added last take `reply`, if the queue is long. Otherwise gives it back.
    pub(crate) fn hold_back(&mut self, reply: Box<dyn Reply<()>>) -> Option<Box<dyn Reply<()>>> {
        let is_long = self.jobs.len() > MAX_JOBS;
        match self.jobs.back_mut() {
            Some(Job::Write { reply: waiting @ None, .. }) if is_long => waiting.replace(reply),
            _ => Some(reply),
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.jobs.len()
    }

    /// The oldest job. It counts until [`Backlog::end_job`].
    pub(crate) fn begin_job(&mut self) -> Option<Job> {
        self.jobs.pop_front().inspect(|_| self.running += 1)
    }

    pub(crate) fn end_job(&mut self) {
        self.running -= 1;
    }

    pub(super) fn has_jobs(&self) -> bool {
        self.running > 0 || !self.jobs.is_empty()
    }

    pub(crate) fn stall(&mut self, write: StalledWrite) {
        self.stalled.push_back(write);
    }

    pub(crate) fn is_stalled(&self) -> bool {
        !self.stalled.is_empty()
    }

    /// The write that has waited longest.
    pub(crate) fn next_stalled(&mut self) -> Option<StalledWrite> {
        self.stalled.pop_front()
    }

    pub(crate) fn take_stalled(&mut self) -> impl Iterator<Item = StalledWrite> + use<> {
        std::mem::take(&mut self.stalled).into_iter()
    }
}

#[test]
fn a_writer_waits_only_behind_a_long_queue_and_a_job_counts_until_it_ends() {
    let (mut backlog, inode, draft) = (Backlog::default(), InodeId(2), DraftId::next());
    let mut is_held_back = || {
        backlog.add(Job::Write { inode, draft, blob: Weak::new(), reply: None });
        backlog.hold_back(Box::new(drop)).is_none()
    };
    assert_eq!((0..).find(|_| is_held_back()), Some(MAX_JOBS));

    let jobs = Vec::from_iter(std::iter::from_fn(|| backlog.begin_job()));
    assert!(matches!(
        jobs[..],
        [Job::Write { reply: None, .. }, .., Job::Write { reply: Some(_), .. }]
    ));
    for _ in jobs {
        assert!(backlog.has_jobs());
        backlog.end_job();
    }
    assert!(!backlog.has_jobs());
}
