//! Eviction from caches: the least recently used first, what is past its time to live, and clutter.
//!
//! Use is recorded in a file's own times, so it survives a remount and costs no memory. What is to go
//! is found by a scan of a frozen tree, and looked at once more under the lock.

mod clutter;
mod units;

use std::sync::Arc;
use std::time::Duration;

use keelfs_catalog::{Cookie, InodeId, Record, Time, Volume, VolumeId};
use parking_lot::Mutex;

use self::units::{Oldest, Unit};
use super::{Core, STRIDE};
use crate::cache_entry::{Below, entries_of, entry_around, is_folder, members};
use crate::maps::Map;
use crate::state::State;
use crate::tasks::Task;

/// Eviction stops at this share of a cache's size.
const LOW_PERCENT: u64 = 87;

/// What an eviction is for. The default only gets ahead of the writers.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted {
    /// It goes on until this much more would leave the cache at its low mark.
    pub(crate) room_bytes: u64,
    /// It frees this much in any case.
    pub(crate) least_bytes: u64,
    /// And rows of this weight.
    pub(crate) least_catalog_bytes: u64,
    /// What needs the room. It stays, and so does its entry.
    pub(crate) for_inode: Option<InodeId>,
}

/// What is remembered of one cache.
#[derive(Default)]
struct Scan {
    oldest: Oldest,
    /// When it is next to be checked against its time to live, and that time.
    next_expiry: Option<(Time, u64)>,
    /// The least that [`State::metadata_bytes`] has been since clutter was last looked for.
    settled_bytes: u64,
}

pub(crate) struct Evictor {
    core: Arc<Core>,
    scans: Mutex<Map<VolumeId, Scan>>,
}

/// Evicts a unit if nothing in it is open and `still` holds of it. Returns the number of inodes
/// that it has looked at.
fn evict_if(state: &mut State, id: InodeId, still: impl FnOnce(Unit) -> bool) -> usize {
    let (live, now) = (state.catalog.live(), state.context.clock.now());
    let Some(tree) = live.tree(id).filter(|_| state.may_evict(id.volume())) else { return 1 };
    let count = members(tree, id).count();
    if !Unit::of(tree, id, now).is_some_and(still)
        || members(tree, id).any(|it| state.files.is_in_use(it))
    {
        return count;
    }
    if is_folder(tree, id) {
        // It may have been moved since the scan.
        if entry_around(live, id) == Some(id) {
            state.remove_entries(&[id]);
        }
    } else if entries_of(live, id).is_empty() {
        if state.remove_file(id, Record::Evict { inode: id }) {
            state.context.metrics.evictions.inc();
        }
    } else {
        let outside = tree.names(id).filter(|(folder, _)| entry_around(live, *folder).is_none());
        for (folder, name) in
            outside.map(|(folder, name)| (folder, name.clone())).collect::<Vec<_>>()
        {
            state.remove_name(folder, name);
        }
    }
    state.outbox.raise(Task::Collect);
    count
}

fn evict_clutter(state: &mut State, Below { folder, entry, .. }: Below<'_>) {
    let live = state.catalog.live();
    let is_same = live.lookup(folder, &entry.name) == Some(entry.inode);
    let is_fixed = |id| live.inode(id).is_some_and(|inode| inode.attributes().flags.is_fixed());
    if is_same
        && live.list(entry.inode, Cookie(0)).next().is_none()
        && !is_fixed(folder)
        && state.may_evict(folder.volume())
    {
        state.remove_name(folder, entry.name.clone());
    }
}

impl Evictor {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self { core, scans: Mutex::default() }
    }

    fn freeze(&self, volume: VolumeId) -> Option<Volume> {
        self.core.state.read().catalog.live().volume(volume).cloned()
    }

    pub(crate) fn evict_ahead(&self) {
        let state = self.core.state.read();
        let caches = state.catalog.live().volumes().filter(|(_, volume)| volume.policy.cache);
        let caches: Vec<_> = caches.map(|(id, volume)| (id, volume.policy.ttl_seconds)).collect();
        drop(state);
        self.scans.lock().retain(|id, _| caches.iter().any(|(cache, _)| cache == id));
        for (volume, ttl_seconds) in caches {
            let mut scans = self.scans.lock();
            let scan = scans.entry(volume).or_default();
            if let Some(ttl_seconds) = ttl_seconds {
                self.expire(scan, volume, ttl_seconds);
            }
            let state = self.core.state.read();
            let (bytes, share_bytes) =
                (state.metadata_bytes(volume), state.clutter_share_bytes(volume));
            let is_nearly_full = state.is_nearly_full(volume);
            drop(state);
            scan.settled_bytes = scan.settled_bytes.min(bytes);
            if bytes - scan.settled_bytes > share_bytes / 4 {
                self.clear_clutter(scan, volume, None);
            }
            drop(scans);
            if is_nearly_full {
                self.evict(volume, Wanted::default());
            }
        }
    }

    /// True if it evicted anything.
    pub(crate) fn evict(&self, volume: VolumeId, wanted: Wanted) -> bool {
        let mut scans = self.scans.lock();
        let scan = scans.entry(volume).or_default();
        let (mut freed_bytes, mut freed_weight, mut scanned_at) = (0, 0, None);
        let weight =
            |state: &State| state.catalog.live().volume(volume).map_or(0, |it| it.tree.bytes());
        loop {
            let mut state = self.core.state.stride();
            let limit = state.policy(volume).limit_bytes.unwrap_or(u64::MAX);
            let mark = (limit / 100 * LOW_PERCENT).saturating_sub(wanted.room_bytes);
            let mark = mark.saturating_add(state.leaving_bytes(volume));
            // What is being filled, or is alone and fits, is not evicted merely to get ahead.
            let is_ahead = wanted.room_bytes + wanted.least_bytes + wanted.least_catalog_bytes == 0
                && state.load_bytes(volume) <= limit;
            let mut spared =
                Vec::from_iter(scan.oldest.newest.filter(|_| is_ahead).map(|unit| unit.id));
            if let Some(id) = wanted.for_inode {
                let live = state.catalog.live();
                spared.extend(
                    entries_of(live, id).into_iter().chain(entry_around(live, id)).chain([id]),
                );
            }
            let mut rows = 0;
            while rows < STRIDE {
                let (load_bytes, before) = (state.load_bytes(volume), weight(&state));
                if load_bytes <= mark
                    && freed_bytes >= wanted.least_bytes
                    && freed_weight >= wanted.least_catalog_bytes
                {
                    return freed_bytes > 0;
                }
                let Some(unit) = scan.oldest.units.pop() else { break };
                rows +=
                    evict_if(&mut state, unit.id, |now| now == unit && !spared.contains(&unit.id));
                freed_bytes += load_bytes - state.load_bytes(volume);
                freed_weight += before - weight(&state);
            }
            if scan.oldest.units.is_empty() {
                if scanned_at.replace(freed_bytes) == Some(freed_bytes) {
                    return freed_bytes > 0;
                }
                let (more, now) =
                    (state.files.count_in_use() + STRIDE, self.core.context.clock.now());
                drop(state);
                freed_bytes += self.clear_clutter(scan, volume, wanted.for_inode);
                let cache = self.freeze(volume);
                scan.oldest =
                    cache.map(|it| Oldest::scan(&it, volume.root(), more, now)).unwrap_or_default();
            }
        }
    }

    /// Evicts the oldest clutter until the rest is within its share. Returns the bytes freed.
    fn clear_clutter(&self, scan: &mut Scan, volume: VolumeId, spared: Option<InodeId>) -> u64 {
        let state = self.core.state.read();
        let (share_bytes, mut freed_bytes) = (state.clutter_share_bytes(volume), 0);
        scan.settled_bytes = state.metadata_bytes(volume);
        drop(state);
        let Some(cache) = (scan.settled_bytes > share_bytes).then(|| self.freeze(volume)).flatten()
        else {
            return 0;
        };
        let mut found = clutter::find(&cache, volume.root());
        let mut left_bytes: u64 = found.iter().map(|clutter| clutter.bytes).sum();
        found.retain(|clutter| {
            let goes = left_bytes > share_bytes;
            left_bytes -= clutter.bytes;
            goes && Some(clutter.name.entry.inode) != spared
        });
        for stride in found.chunks(STRIDE) {
            let mut state = self.core.state.stride();
            let before_bytes = state.metadata_bytes(volume);
            stride.iter().for_each(|clutter| evict_clutter(&mut state, clutter.name));
            freed_bytes += before_bytes - state.metadata_bytes(volume);
        }
        scan.settled_bytes = scan.settled_bytes.saturating_sub(freed_bytes);
        freed_bytes
    }

    /// Evicts what has not changed for `ttl_seconds`.
    fn expire(&self, scan: &mut Scan, volume: VolumeId, ttl_seconds: u64) {
        let now = self.core.context.clock.now();
        let planned = scan.next_expiry.filter(|(_, ttl)| *ttl == ttl_seconds);
        let mut due = planned.map_or(now, |(due, _)| due);
        if due <= now {
            let (end, mut expired) =
                (|unit: Unit| unit.changed.plus_seconds(ttl_seconds), Vec::new());
            due = now.plus_seconds(ttl_seconds);
            if let Some(cache) = self.freeze(volume) {
                Unit::each(&cache, volume.root(), now, |unit| {
                    due = due.min(end(unit));
                    expired.extend((end(unit) <= now).then_some(unit.id));
                });
            }
            let mut expired = expired.into_iter().peekable();
            while expired.peek().is_some() {
                let (mut state, mut rows) = (self.core.state.stride(), 0);
                while let Some(id) = expired.next_if(|_| rows < STRIDE) {
                    rows += evict_if(&mut state, id, |unit| end(unit) <= now);
                }
            }
            // Scans are spaced out, so that a steady flow of files does not keep one running.
            due = due.max(now.plus_seconds((ttl_seconds / 64).clamp(1, 60)));
            scan.next_expiry = Some((due, ttl_seconds));
        }
        let delay = std::time::SystemTime::from(due).duration_since(now.into()).unwrap_or_default();
        self.core.tasks.raise_in(Task::Evict, delay.min(Duration::from_secs(3600)));
    }
}
