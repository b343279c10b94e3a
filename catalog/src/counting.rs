//! Counting the references of many extents, a few at a time.
//!
//! No record logs a count, since load derives them all. A count that is too high only keeps a blob a
//! little longer. So references can be added before the record that makes them, and dropped after the
//! one that ends them, and the record itself takes no time.

use std::sync::Arc;

use crate::table::Table;
use crate::{Catalog, Extent, InodeId, Snapshot, Tree, View};

/// Extents that are visited in several goes. Dropping it frees them, which can take a while.
#[derive(Default)]
pub struct Walk {
    tree: Tree,
    listed: Vec<Extent>,
    /// Where to go on in the tree. Absent once that table is done.
    next_inode: Option<InodeId>,
    next_extent: Option<(InodeId, u64)>,
}

impl Walk {
    pub(crate) fn of_tree(tree: Tree) -> Self {
        let (next_inode, next_extent) = (Some(InodeId(0)), Some((InodeId(0), 0)));
        Self { tree, listed: Vec::new(), next_inode, next_extent }
    }

    pub(crate) fn of_rows(extents: Table<(InodeId, u64), Extent>) -> Self {
        Self::of_tree(Tree { extents, ..Tree::default() })
    }

    /// Visits only `listed`. `litter` is merely freed along with it.
    pub(crate) fn of_list(listed: Vec<Extent>, litter: Tree) -> Self {
        Self { tree: litter, listed, ..Self::default() }
    }

    fn is_done(&self) -> bool {
        self.listed.is_empty() && self.next_inode.is_none() && self.next_extent.is_none()
    }

    /// The extents of up to `rows` more rows.
    fn take(&mut self, rows: usize) -> Vec<Extent> {
        if let Some(from) = self.next_inode {
            let mut rest = self.tree.inodes.iter_from(&from);
            let extents = rest.by_ref().take(rows).filter_map(|(_, it)| it.sole_extent()).collect();
            self.next_inode = rest.next().map(|(id, _)| *id);
            extents
        } else if let Some(from) = self.next_extent {
            let mut rest = self.tree.extents.iter_from(&from);
            let extents = rest.by_ref().take(rows).map(|(_, extent)| *extent).collect();
            self.next_extent = rest.next().map(|(key, _)| *key);
            extents
        } else {
            self.listed.split_off(self.listed.len().saturating_sub(rows))
        }
    }
}

/// Extents that have left the live tree, and whose references are still counted.
pub(crate) struct Dying {
    pub(crate) walk: Walk,
    pub(crate) in_cache: bool,
}

/// A snapshot whose references are being counted ahead of a rollback to it.
pub struct RollbackCount {
    snapshot: Arc<Snapshot>,
    left: Vec<Walk>,
}

impl RollbackCount {
    pub fn of(snapshot: Arc<Snapshot>) -> Self {
        let left = walks_of(&snapshot.view).collect();
        Self { snapshot, left }
    }
}

fn walks_of(view: &View) -> impl Iterator<Item = Walk> {
    view.volumes().map(|(_, volume)| Walk::of_tree(volume.tree.clone()))
}

impl Catalog {
    pub fn has_dying(&self) -> bool {
        !self.dying.is_empty()
    }

    /// Drops the references of up to `rows` dying rows. Returns what it has finished with, for the
    /// caller to free outside its lock.
    pub fn release_dying(&mut self, rows: usize) -> Option<Walk> {
        let Dying { walk, in_cache } = self.dying.last_mut()?;
        self.blobs.release(&walk.take(rows), *in_cache);
        walk.is_done().then(|| self.dying.pop().expect("it is there").walk)
    }

    /// Counts up to `rows` more of a snapshot that stays meanwhile. Once this returns true, a Rollback
    /// to it takes no time, and [`Catalog::end_rollback`] must follow, whether one came or not.
    pub fn count_for_rollback(&mut self, count: &mut RollbackCount, rows: usize) -> bool {
        let Some(walk) = count.left.last_mut() else {
            self.counted_ahead = Some(count.snapshot.clone());
            return true;
        };
        walk.take(rows).into_iter().for_each(|extent| self.blobs.reference_again(extent));
        count.left.pop_if(|walk| walk.is_done());
        false
    }

    pub fn end_rollback(&mut self) {
        for walk in self.counted_ahead.take().iter().flat_map(|unused| walks_of(&unused.view)) {
            self.dying.push(Dying { walk, in_cache: false });
        }
    }

    /// Makes `view`, which is `snapshot` with today's caches and hidden volume, the live one.
    pub(crate) fn roll_back(&mut self, snapshot: &Arc<Snapshot>, view: View) {
        let before = std::mem::replace(&mut self.live, view);
        let trees = || self.live.volumes().map(|(_, volume)| &volume.tree);
        self.bulk_rows += trees().map(|it| it.inode_count() + it.extent_count()).sum::<u64>();
        if self.counted_ahead.take_if(|counted| Arc::ptr_eq(counted, snapshot)).is_none() {
            return self.recount();
        }
        for (id, volume) in before.volumes {
            if !volume.policy.cache && id != crate::VolumeId::HIDDEN {
                self.dying.push(Dying { walk: Walk::of_tree(volume.tree), in_cache: false });
            }
        }
    }

    /// Counts all references afresh.
    pub(crate) fn recount(&mut self) {
        self.dying.clear();
        self.counted_ahead = None;
        self.blobs.recount(|count| {
            for volume in self.live.volumes.values() {
                volume.tree.each_extent(|_, _, extent| count(extent));
            }
        });
    }
}
