//! The changes that take many holds of the lock. They go one at a time, in the order that they came.

use std::collections::VecDeque;
use std::sync::Arc;

use keelfs_blobs::Synced;
use keelfs_catalog::{Frozen, InodeId, Name, Record, Refusal};
use keelfs_wal::{Lsn, Position};

use crate::drafts::{DraftId, Layer, Sealed};
use crate::error::{Errno, Reply};

pub(crate) enum LongChange {
    Clone(LongClone),
    Commit(LongCommit),
}

pub(crate) struct LongClone {
    /// Absent once it has been logged.
    pub(crate) begin: Option<Record>,
    pub(crate) folder: InodeId,
    pub(crate) name: Name,
    pub(crate) is_scratch: bool,
    /// Why it is being undone.
    pub(crate) failure: Option<CloneFailure>,
    /// Is given the catalog's refusal, if there was one.
    pub(crate) reply: Option<Box<dyn Reply<Option<Refusal>>>>,
}

#[derive(Clone, Copy)]
pub(crate) enum CloneFailure {
    Refused(Refusal),
    Failed(Errno),
}

/// A sealed draft whose blobs are synced.
pub(crate) struct LongCommit {
    pub(crate) inode: InodeId,
    pub(crate) draft: DraftId,
    /// Kept so that its layers are freed with this, after the lock is released.
    pub(crate) sealed: Sealed,
    pub(crate) to_log: Arc<Layer>,
    /// What [`Sealed::settled`] gave.
    pub(crate) settled: Arc<Layer>,
    /// The inode that it is staged for, and the offset to go on from. Absent before the first step.
    pub(crate) staged: Option<(InodeId, u64)>,
    pub(crate) _synced: Synced,
}

/// The catalog as of one record, and a place in the log at or before the next.
#[derive(Clone)]
pub(crate) struct Moment {
    pub(crate) catalog: Frozen,
    pub(crate) lsn: Lsn,
    pub(crate) position: Position,
    pub(crate) bulk_rows: u64,
}

#[derive(Default)]
pub(crate) struct LongChanges {
    queue: VecDeque<LongChange>,
    /// The moment before the first of them began, which a checkpoint takes in place of the present.
    before: Option<Moment>,
}

impl LongChanges {
    pub(crate) fn add(&mut self, change: LongChange) {
        self.queue.push_back(change);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn before(&self) -> Option<&Moment> {
        self.before.as_ref()
    }

    /// Takes out the first, for one step. `now` is asked before its first.
    pub(super) fn begin_step(&mut self, now: impl FnOnce() -> Moment) -> Option<LongChange> {
        self.queue.pop_front().inspect(|_| _ = self.before.get_or_insert_with(now))
    }

    pub(crate) fn go_on_with(&mut self, change: LongChange) {
        self.queue.push_front(change);
    }

    /// Returns the moment, for the caller to free after the lock is released.
    pub(crate) fn end(&mut self) -> Option<Moment> {
        self.before.take()
    }
}

#[test]
fn a_change_keeps_its_turn_and_its_moment_until_it_ends() {
    use keelfs_catalog::Catalog;

    let position = Position { segment: 1, offset: 0, next_lsn: Lsn(1), chain: 0 };
    let catalog = Catalog::new([0; 16], 0, Default::default(), Default::default()).freeze();
    let now = Moment { catalog, lsn: Lsn(5), position, bulk_rows: 0 };
    let mut changes = LongChanges::default();
    for folder in [1, 2].map(InodeId) {
        let (name, (begin, failure, reply)) = (Name::new(b"copy").unwrap(), Default::default());
        changes.add(LongChange::Clone(LongClone {
            begin,
            folder,
            name,
            is_scratch: false,
            failure,
            reply,
        }));
    }
    let is_first = |change: &_| matches!(change, LongChange::Clone(it) if it.folder == InodeId(1));
    assert!(changes.before().is_none());
    let first = changes.begin_step(|| now.clone()).unwrap();
    changes.go_on_with(first);
    assert_eq!(changes.before().map(|it| it.lsn), Some(Lsn(5)));
    assert!(is_first(&changes.begin_step(|| now.clone()).unwrap()) && changes.end().is_some());
    assert!(changes.before().is_none() && !is_first(&changes.begin_step(|| now).unwrap()));
}
