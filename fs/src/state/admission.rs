//! Whether there is room for a write. It is decided before the write is taken, so that a full disk
//! shows at `write` and not at `close`.

use keelfs_catalog::{Policy, VolumeId};

use super::{Demand, State, WaitingChange};
use crate::error::Errno;
use crate::tasks::Task;

/// Eviction starts above this share of a cache's size.
const HIGH_PERCENT: u64 = 91;
/// What a file in a cache is charged beyond its bytes, so that empty files are bounded too.
const FILE_BYTES: u64 = 256;

pub(crate) enum Admission {
    Granted,
    /// Once the evictor or the collector has run.
    Later,
    Refused(Errno),
}

impl State {
    pub(crate) fn policy(&self, volume: VolumeId) -> Policy {
        self.catalog.live().volume(volume).map(|volume| volume.policy).unwrap_or_default()
    }

    pub(crate) fn is_cache(&self, volume: VolumeId) -> bool {
        self.policy(volume).cache
    }

    /// A volume's use, with its drafts. It counts unlinked files until they are dropped.
    pub(crate) fn load_bytes(&self, id: VolumeId) -> u64 {
        self.catalog.live().volume(id).map_or(0, |volume| {
            let overhead =
                if volume.policy.cache { FILE_BYTES * volume.tree.file_count() } else { 0 };
            let drafts = self.room.charged_bytes(id);
            volume.tree.covered_bytes().saturating_add(drafts).saturating_add(overhead)
        })
    }

    /// The use of files that are unlinked and not open. They go once the kernel forgets them.
    pub(crate) fn leaving_bytes(&self, id: VolumeId) -> u64 {
        self.catalog.live().volume(id).map_or(0, |volume| {
            let unused = volume.tree.provisional().filter(|id| !self.files.is_in_use(*id));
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
    pub(crate) fn overflow_bytes(&self, percent: u64) -> u64 {
        let limit = self.policy(VolumeId::MAIN).limit_bytes;
        let filled_bytes = self.placement.filled_bytes();
        limit.map_or(0, |limit| filled_bytes.saturating_sub(limit / 100 * percent))
    }

    pub(crate) fn lacks_disk(&self, demand: &Demand, free_bytes: i64) -> bool {
        demand.disk_bytes.is_some_and(|bytes| {
            let limit = self.policy(VolumeId::MAIN).limit_bytes.unwrap_or(u64::MAX);
            let after_bytes = self.placement.bytes() + self.context.memory.used_bytes();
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

    pub(crate) fn wait_for_room(&mut self, change: WaitingChange) {
        self.context.metrics.space_waits.inc();
        self.room.wait(change);
        self.outbox.raise(Task::Collect);
    }

    /// Whether a cache is so full that eviction is to get ahead of its writers.
    pub(crate) fn is_nearly_full(&self, volume: VolumeId) -> bool {
        let limit = self.policy(volume).limit_bytes;
        limit.is_some_and(|limit| self.load_bytes(volume) > limit / 100 * HIGH_PERCENT)
    }

    /// Starts the evictor and the collector before a cache's writers have to wait for them.
    pub(crate) fn make_room_ahead(&mut self, volume: VolumeId) {
        if self.is_nearly_full(volume) {
            self.outbox.raise(Task::Evict);
        }
        if self.overflow_bytes(96) > 0 {
            self.outbox.raise(Task::Collect);
        }
    }
}
