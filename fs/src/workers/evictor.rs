//! Eviction from caches: the least recently used files first, and those past their time to live.
//!
//! Use is recorded in a file's own times, so it survives a remount and costs no memory. The oldest
//! files are found by a scan of a frozen tree, which yields enough of them to pay for itself.

use std::sync::Arc;
use std::time::Duration;

use keelfs_catalog::{Inode, InodeId, Kind, Record, Time, Tree, VolumeId};
use parking_lot::Mutex;

use super::{Core, STRIDE};
use crate::maps::Map;
use crate::state::State;
use crate::tasks::Task;

/// Eviction stops at this share of a cache's size.
const LOW_PERCENT: u64 = 87;

#[derive(Default)]
struct Scans {
    /// Each cache's least recently used files when it was last scanned, the oldest last.
    oldest: Map<VolumeId, Vec<(Time, InodeId)>>,
    /// When each cache's files are next to be checked against their time to live, and that time.
    next_expiry: Map<VolumeId, (Time, u64)>,
}

pub(crate) struct Evictor {
    core: Arc<Core>,
    scans: Mutex<Scans>,
}

/// Opening a file sets its atime, and writing it or setting its times sets its ctime.
fn last_use(inode: &Inode, now: Time) -> Time {
    let attributes = inode.attributes();
    if attributes.atime <= now { attributes.atime.max(attributes.ctime) } else { attributes.ctime }
}

fn is_evictable(inode: &Inode) -> bool {
    let is_fixed = inode.attributes().flags.is_fixed();
    inode.kind == Kind::File && !inode.is_provisional() && !is_fixed
}

/// Evicts a file if it is not open and `still` holds of it.
fn evict_if(state: &mut State, id: InodeId, still: impl FnOnce(&Inode) -> bool) -> bool {
    let is_evicted = state.inode(id).is_ok_and(|inode| is_evictable(&inode) && still(&inode))
        && !state.files.is_in_use(id)
        && state.is_cache(id.volume())
        && state.require_writable().is_ok()
        && state.remove_file(id, Record::Evict { inode: id });
    if is_evicted {
        state.context.metrics.evictions.inc();
        state.outbox.raise(Task::Collect);
    }
    is_evicted
}

impl Evictor {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self { core, scans: Mutex::default() }
    }

    pub(crate) fn evict_ahead(&self) {
        let state = self.core.state.read();
        let caches = state.catalog.live().volumes().filter(|(_, volume)| volume.policy.cache);
        let caches: Vec<_> = caches.map(|(id, volume)| (id, volume.policy.ttl_seconds)).collect();
        drop(state);
        self.scans.lock().oldest.retain(|id, _| caches.iter().any(|(cache, _)| cache == id));
        for (volume, ttl_seconds) in caches {
            if let Some(ttl_seconds) = ttl_seconds {
                self.expire(volume, ttl_seconds);
            }
            if self.core.state.read().is_nearly_full(volume) {
                self.evict(volume, 0, 0);
            }
        }
    }

    /// Evicts until `wanted_bytes` more would leave the cache at its low mark, and `least_bytes`
    /// in any case. True if it evicted anything.
    pub(crate) fn evict(&self, volume: VolumeId, wanted_bytes: u64, least_bytes: u64) -> bool {
        let mut scans = self.scans.lock();
        let oldest = scans.oldest.entry(volume).or_default();
        let (mut freed_bytes, mut scanned_at) = (0, None);
        loop {
            let mut state = self.core.state.stride();
            let Some(cache) = state.catalog.live().volume(volume) else { break };
            let limit = cache.policy.limit_bytes.unwrap_or(u64::MAX);
            let mark = (limit / 100 * LOW_PERCENT).saturating_sub(wanted_bytes);
            let mark = mark.saturating_add(state.leaving_bytes(volume));
            // A lone file that fits is not evicted merely to get ahead.
            let is_ahead = wanted_bytes + least_bytes == 0 && state.load_bytes(volume) <= limit;
            let mut spare = cache.tree.objects().saturating_sub(is_ahead.into());
            let now = self.core.context.clock.now();
            for _ in 0..STRIDE {
                let load_bytes = state.load_bytes(volume);
                if load_bytes <= mark && freed_bytes >= least_bytes || spare == 0 {
                    return freed_bytes > 0;
                }
                let Some((used, id)) = oldest.pop() else { break };
                if evict_if(&mut state, id, |inode| last_use(inode, now) == used) {
                    freed_bytes += load_bytes - state.load_bytes(volume);
                    spare -= 1;
                }
            }
            if oldest.is_empty() {
                if scanned_at.replace(freed_bytes) == Some(freed_bytes) {
                    break;
                }
                let tree = state.catalog.live().volume(volume).map(|cache| cache.tree.clone());
                let open = state.files.count_in_use();
                drop(state);
                *oldest =
                    tree.map(|tree| least_recently_used(&tree, open, now)).unwrap_or_default();
            }
        }
        freed_bytes > 0
    }

    /// Evicts the files that have not changed for `ttl_seconds`.
    fn expire(&self, volume: VolumeId, ttl_seconds: u64) {
        let (mut scans, now) = (self.scans.lock(), self.core.context.clock.now());
        let planned = scans.next_expiry.get(&volume).filter(|(_, ttl)| *ttl == ttl_seconds);
        let mut due = planned.map_or(now, |(due, _)| *due);
        if due <= now {
            let tree = self
                .core
                .state
                .read()
                .catalog
                .live()
                .volume(volume)
                .map(|cache| cache.tree.clone());
            let end = |inode: &Inode| inode.attributes().ctime.plus_seconds(ttl_seconds);
            let files = tree.iter().flat_map(Tree::inodes).filter(|(_, inode)| is_evictable(inode));
            due = now.plus_seconds(ttl_seconds);
            let mut expired = Vec::new();
            for (id, inode) in files {
                due = due.min(end(inode));
                expired.extend((end(inode) <= now).then_some(id));
            }
            for stride in expired.chunks(STRIDE) {
                let mut state = self.core.state.stride();
                stride
                    .iter()
                    .for_each(|&id| _ = evict_if(&mut state, id, |inode| end(inode) <= now));
            }
            // Scans are spaced out, so that a steady flow of files does not keep one running.
            due = due.max(now.plus_seconds((ttl_seconds / 64).clamp(1, 60)));
            scans.next_expiry.insert(volume, (due, ttl_seconds));
        }
        let delay = std::time::SystemTime::from(due).duration_since(now.into()).unwrap_or_default();
        self.core.tasks.raise_in(Task::Evict, delay.min(Duration::from_secs(3600)));
    }
}

/// An eighth of the files, and enough more to get past those that are `open`.
fn least_recently_used(tree: &Tree, open: usize, now: Time) -> Vec<(Time, InodeId)> {
    let wanted = tree.inode_count() as usize / 8 + open + STRIDE;
    let mut oldest = std::collections::BinaryHeap::with_capacity(wanted + 1);
    for (id, inode) in tree.inodes().filter(|(_, inode)| is_evictable(inode)) {
        let file = (last_use(inode, now), id);
        if oldest.len() < wanted {
            oldest.push(file);
        } else if let Some(mut newest) = oldest.peek_mut().filter(|newest| file < **newest) {
            *newest = file;
        }
    }
    oldest.into_sorted_vec().into_iter().rev().collect()
}
