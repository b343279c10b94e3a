//! Whether there is room for a write. It is decided before the write is taken, so that a full disk
//! shows at `write` and not at `close`.

use keelfs_catalog::{Kind, Policy, VolumeId};

use super::{Demand, NAME_CHARGE_BYTES, State, WaitingChange};
use crate::error::Errno;
use crate::tasks::Task;

/// Eviction starts above this share of a cache's size.
const HIGH_PERCENT: u64 = 91;
/// Clutter may take one part in this many of a cache.
const CLUTTER_SHARE: u64 = 8;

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
            let files = if volume.policy.cache { volume.tree.file_count() } else { 0 };
            let others = NAME_CHARGE_BYTES * files + self.metadata_bytes(id);
            let drafts = self.room.charged_bytes(id);
            volume.tree.covered_bytes().saturating_add(drafts).saturating_add(others)
        })
    }

    /// The part of a volume's use that is folders, links and extended attributes.
    pub(crate) fn metadata_bytes(&self, id: VolumeId) -> u64 {
        let tree = self.catalog.live().tree(id.root());
        tree.map_or(0, |tree| NAME_CHARGE_BYTES * tree.other_count() + tree.value_bytes())
    }

    /// How much of a cache may be empty folders and dangling links.
    pub(crate) fn clutter_share_bytes(&self, id: VolumeId) -> u64 {
        self.policy(id)
            .limit_bytes
            .unwrap_or(u64::MAX)
            .min(self.context.options.catalog_memory_bytes)
            / CLUTTER_SHARE
    }

    /// The use of what is unlinked and not open. It goes once the kernel forgets it.
    pub(crate) fn leaving_bytes(&self, id: VolumeId) -> u64 {
        self.catalog.live().volume(id).map_or(0, |volume| {
            let unused = volume.tree.provisional().filter(|id| !self.files.is_in_use(*id));
            let bytes = unused.filter_map(|id| {
                let inode = volume.tree.inode(id)?;
                let is_charged = volume.policy.cache || inode.kind != Kind::File;
                let name_bytes = if is_charged { NAME_CHARGE_BYTES } else { 0 };
                Some(inode.covered_bytes() + name_bytes + volume.tree.value_bytes_of(id))
            });
            bytes.sum()
        })
    }

    /// Whether a file's bytes are about to become garbage. A folder can stay unlinked for as long as
    /// a shell is in it, and frees none.
    pub(crate) fn has_leaving_files(&self) -> bool {
        self.catalog.live().volumes().any(|(_, volume)| {
            let unused = volume.tree.provisional().filter(|id| !self.files.is_in_use(*id));
            let mut files =
                unused.filter_map(|id| volume.tree.inode(id)).filter(|it| it.kind == Kind::File);
            files.any(|file| volume.policy.cache || file.covered_bytes() > 0)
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
        if self.is_nearly_full(volume)
            || self.metadata_bytes(volume) > self.clutter_share_bytes(volume)
        {
            self.outbox.raise(Task::Evict);
        }
        if self.overflow_bytes(96) > 0 {
            self.outbox.raise(Task::Collect);
        }
    }
}
