//! Whether there is room for a write. It is decided before the write is taken, so that a full disk
//! shows at `write` and not at `close`.

use keelfs_catalog::{InodeId, Policy, VolumeId};

use crate::engine::Engine;
use crate::error::{Errno, Result, require};
use crate::maps::Map;
use crate::state::State;
use crate::tasks::Task;

/// What a file in a cache is charged beyond its bytes, so that empty files are bounded too.
const FILE_BYTES: u64 = 256;

/// The room that a change needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) volume: VolumeId,
    /// What it adds to the volume's use.
    pub(crate) growth_bytes: u64,
    /// The use of its file after it.
    pub(crate) object_bytes: u64,
    /// The free space that it needs beyond the bytes in memory. Absent if it needs none at all.
    pub(crate) disk_bytes: Option<u64>,
}

pub(crate) enum Admission {
    Granted,
    /// Once the evictor or the collector has run.
    Later,
    Refused(Errno),
}

/// Tries a change again, and is told whether more room may still come.
pub(crate) type Retry = Box<dyn FnOnce(&Engine, bool) + Send>;

pub(crate) struct Waiter {
    pub(super) demand: Demand,
    pub(crate) retry: Retry,
}

#[derive(Default)]
pub(crate) struct Room {
    /// What drafts add to each volume's use.
    charges: Map<VolumeId, u64>,
    pub(crate) waiting: Vec<Waiter>,
    /// Whether something other than a record has left work for the collector.
    pub(crate) wake_collector: bool,
    /// Whether blobs anywhere may have lost the last snapshot or view that held them.
    pub(crate) suspect_all: bool,
}

impl Room {
    pub(crate) fn charge(&mut self, volume: VolumeId, before: u64, after: u64) {
        if before != after {
            let charge = self.charges.entry(volume).or_default();
            *charge = charge.wrapping_sub(before).wrapping_add(after);
        }
    }
}

/// What `statfs` reports.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

impl State {
    pub(crate) fn policy(&self, volume: VolumeId) -> Policy {
        self.catalog.live().volume(volume).map(|volume| volume.policy).unwrap_or_default()
    }

    pub(crate) fn is_cache(&self, volume: VolumeId) -> bool {
        self.policy(volume).cache
    }

    pub(crate) fn wake_collector(&mut self) {
        self.room.wake_collector = true;
        self.start_ticking();
    }

    /// A volume's use, with its drafts. It counts unlinked files until they are dropped.
    pub(crate) fn load_bytes(&self, id: VolumeId) -> u64 {
        self.catalog.live().volume(id).map_or(0, |volume| {
            let overhead =
                if volume.policy.cache { FILE_BYTES * volume.tree.file_count() } else { 0 };
            let drafts = self.room.charges.get(&id).copied().unwrap_or(0);
            volume.tree.covered_bytes().saturating_add(drafts).saturating_add(overhead)
        })
    }

    /// The use of files that are unlinked and not open. They go once the kernel forgets them.
    pub(super) fn leaving_bytes(&self, id: VolumeId) -> u64 {
        self.catalog.live().volume(id).map_or(0, |volume| {
            let unused = volume.tree.loose().filter(|id| !self.files.is_in_use(*id));
            let overhead = if volume.policy.cache { FILE_BYTES } else { 0 };
            let files = unused.filter_map(|id| volume.tree.inode(id));
            files
                .filter(|i| i.kind == keelfs_catalog::Kind::File)
                .map(|i| i.covered_bytes() + overhead)
                .sum()
        })
    }

    /// A volume's use as its users count it.
    pub(crate) fn used_bytes(&self, id: VolumeId) -> u64 {
        self.load_bytes(id).saturating_sub(self.leaving_bytes(id))
    }

    pub(crate) fn exceeds_limit(&self, volume: VolumeId, growth_bytes: u64) -> bool {
        let limit = self.policy(volume).limit_bytes.unwrap_or(u64::MAX);
        growth_bytes > 0
            && self.load_bytes(volume).saturating_add(growth_bytes) > limit
            && self.used_bytes(volume).saturating_add(growth_bytes) > limit
    }

    /// By how much the data files of a store that is a cache pass `percent` of its size.
    pub(super) fn overflow_bytes(&self, percent: u64) -> u64 {
        let limit = self.policy(VolumeId::MAIN).limit_bytes;
        let filled_bytes = self.data.bytes - self.packs.room_bytes();
        limit.map_or(0, |limit| filled_bytes.saturating_sub(limit / 100 * percent))
    }

    pub(super) fn lacks_disk(&self, demand: &Demand, free_bytes: i64) -> bool {
        demand.disk_bytes.is_some_and(|bytes| {
            let limit = self.policy(VolumeId::MAIN).limit_bytes.unwrap_or(u64::MAX);
            let after_bytes = self.data.bytes + self.context.memory.used_bytes();
            free_bytes < bytes.min(i64::MAX as u64) as i64
                || after_bytes
                    > limit.saturating_add(2 * self.context.geometry.pack_bytes + limit / 200)
        })
    }

    pub(crate) fn admit(&mut self, demand: &Demand, free_bytes: i64, may_wait: bool) -> Admission {
        let policy = self.policy(demand.volume);
        if policy.cache {
            if policy.limit_bytes.is_some_and(|limit| demand.object_bytes > limit) {
                return Admission::Refused(Errno::NO_SPACE);
            }
            self.make_room_ahead(demand.volume);
        }
        let is_over = self.exceeds_limit(demand.volume, demand.growth_bytes);
        match is_over || self.lacks_disk(demand, free_bytes) {
            false => Admission::Granted,
            true if is_over && !policy.cache => Admission::Refused(Errno(libc::EDQUOT)),
            true if may_wait => Admission::Later,
            true => Admission::Refused(Errno::NO_SPACE),
        }
    }

    pub(crate) fn wait_for_room(&mut self, demand: Demand, retry: Retry) {
        self.context.metrics.space_waits.inc();
        self.room.waiting.push(Waiter { demand, retry });
        self.raise(Task::Collect);
    }
}

impl Engine {
    /// The host's free space, less what is promised: to bytes in memory, to the reserve, and to
    /// the pack that the next small file needs. Negative if more is promised than there is.
    pub(crate) fn free_bytes_signed(&self) -> i64 {
        let context = &self.context;
        // Read first, so that a buffer which reaches the disk meanwhile is counted twice, not never.
        let promised = context.memory.used_bytes()
            + context.store.reserve.missing_bytes()
            + 2 * context.geometry.least_pack_bytes();
        // A host that cannot tell is taken to have room; the write itself will show if it has none.
        let free = context.store.disk.space().map_or(u64::MAX, |space| space.free_bytes);
        free.min(i64::MAX as u64) as i64 - promised as i64
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.free_bytes_signed().max(0) as u64
    }

    pub(crate) fn refill_reserve(&self) {
        let wanted_bytes = self.state.lock().reserve_bytes();
        if let Err(error) = self.context.store.reserve.fill(wanted_bytes) {
            log::debug!("cannot fill the reserve: {error}");
        }
    }

    /// Refuses a change that makes the catalog larger while the reserve could not hold the next
    /// checkpoint. Only on such a full disk does this wait.
    pub(crate) fn require_room_for_names(&self) -> Result<()> {
        let store = &self.context.store;
        let has_room = || store.reserve.missing_bytes() <= store.header.segment_bytes;
        while !has_room() && self.reclaim_now() {}
        require(has_room(), libc::ENOSPC)
    }

    /// The size and the free room of the volume that holds `inode`.
    pub fn capacity(&self, inode: InodeId) -> Result<Capacity> {
        let total_bytes = self.context.store.disk.space().map_err(|_| Errno::IO)?.total_bytes;
        let host_bytes = self.free_bytes_signed();
        let (state, volume) = (self.lock(), inode.volume());
        let usage = state.catalog.blobs().total();
        // What the collector can free counts as free, since a write that needs it waits for it.
        let is_pinned =
            |id: &_| state.data.files.get(id).filter(|f| std::sync::Arc::strong_count(f) > 1);
        let unpublished = state.data.suspects.iter().filter_map(is_pinned).map(|file| {
            file.len().saturating_sub(state.catalog.blobs().usage(file.id).stored_bytes)
        });
        let needed_bytes = usage.live_bytes + usage.retired_bytes + unpublished.sum::<u64>();
        let dead_bytes = state.data.bytes.saturating_sub(needed_bytes)
            + state.leaving_bytes(volume)
            + self.context.quarantine.freeable_bytes(|id| state.data.files.contains_key(&id));
        let free_bytes = host_bytes.saturating_add_unsigned(dead_bytes).max(0) as u64;
        let inodes = state.catalog.live().tree(inode).map_or(0, |tree| tree.inode_count());
        Ok(match state.policy(volume).limit_bytes {
            None => Capacity { total_bytes, free_bytes: free_bytes.min(total_bytes), inodes },
            Some(limit) => {
                let free_bytes = limit.saturating_sub(state.used_bytes(volume)).min(free_bytes);
                Capacity { total_bytes: limit, free_bytes, inodes }
            }
        })
    }
}
