//! What a cache evicts in one step: an entry, or a file that lies in none.

use std::collections::BinaryHeap;

use keelfs_catalog::{Inode, InodeId, Kind, Time, Tree, Volume};

use crate::cache_entry::{is_folder, members, names_below};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Unit {
    pub(super) used: Time,
    pub(super) id: InodeId,
    pub(super) changed: Time,
}

/// Opening a file sets its atime, and writing it or setting its times sets its ctime. Listing a
/// folder is no use of it.
fn last_use(inode: &Inode, now: Time) -> Time {
    let attributes = inode.attributes();
    let is_opened = inode.kind == Kind::File && attributes.atime <= now;
    if is_opened { attributes.atime.max(attributes.ctime) } else { attributes.ctime }
}

impl Unit {
    fn of_inode(id: InodeId, inode: &Inode, now: Time) -> Option<Self> {
        let may_go = !inode.is_provisional() && !inode.attributes().flags.is_fixed();
        may_go.then(|| Self { used: last_use(inode, now), id, changed: inode.attributes().ctime })
    }

    /// Absent if it has gone, or if a part of it must stay.
    pub(super) fn of(tree: &Tree, id: InodeId, now: Time) -> Option<Self> {
        let part = |part| Self::of_inode(id, tree.inode(part)?, now);
        if !is_folder(tree, id) {
            return part(id);
        }
        members(tree, id).map(part).try_fold(part(id)?, |all, part| {
            let Self { used, changed, .. } = part?;
            Some(Self { used: all.used.max(used), id, changed: all.changed.max(changed) })
        })
    }

    /// Calls `visit` for each one in the cache.
    pub(super) fn each(cache: &Volume, top: InodeId, now: Time, visit: impl FnMut(Self)) {
        let tree = &cache.tree;
        let Some(depth) = cache.policy.entry_depth.map(|depth| depth.get().into()) else {
            let files = tree.inodes().filter(|(_, inode)| inode.kind == Kind::File);
            return files.filter_map(|(id, inode)| Self::of_inode(id, inode, now)).for_each(visit);
        };
        let units = names_below(tree, top, depth).filter(|name| {
            let kind = tree.inode(name.entry.inode).map(|inode| inode.kind);
            kind == Some(Kind::File) || kind == Some(Kind::Folder) && name.depth == depth
        });
        units.filter_map(|name| Self::of(tree, name.entry.inode, now)).for_each(visit);
    }
}

/// What one scan of a cache has found.
#[derive(Default)]
pub(super) struct Oldest {
    /// The least recently used last.
    pub(super) units: Vec<Unit>,
    pub(super) newest: Option<Unit>,
}

impl Oldest {
    /// Finds enough to pay for the scan: an eighth of the inodes, and `more`.
    pub(super) fn scan(cache: &Volume, top: InodeId, more: usize, now: Time) -> Self {
        let wanted = cache.tree.inode_count() as usize / 8 + more;
        let (mut oldest, mut newest) = (BinaryHeap::new(), None);
        Unit::each(cache, top, now, |unit| {
            newest = newest.max(Some(unit));
            if oldest.len() < wanted {
                oldest.push(unit);
            } else if let Some(mut last) = oldest.peek_mut().filter(|last| unit < **last) {
                *last = unit;
            }
        });
        Self { units: oldest.into_sorted_vec().into_iter().rev().collect(), newest }
    }
}
