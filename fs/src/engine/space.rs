//! How much room there is, and making more: for writers that wait, and when the user asks.

use std::time::Duration;

use keelfs_catalog::{FileId, InodeId};
use keelfs_wal::BLOCK_BYTES;

use super::Engine;
use crate::error::{Errno, Result, StoreError};
use crate::progress::Progress;
use crate::state::WaitingChange;
use crate::tasks::Task;
use crate::workers::{Pacer, Wanted};

/// What `statfs` reports.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

impl Engine {
    /// The size and the free room of the volume that holds `inode`.
    pub fn capacity(&self, inode: InodeId) -> Result<Capacity> {
        let total_bytes = self.folder.disk.space().map_err(|_| Errno::IO)?.total_bytes;
        let host_bytes = self.free_bytes_signed();
        let (state, volume) = (self.state.read(), inode.volume());
        let blobs = state.catalog.blobs();
        // What the collector can free counts as free, since a write that needs it waits for it.
        let pinned = state.placement.suspects(FileId(0)).filter(|file| {
            file.is_pinned && (file.is_growing || !state.is_held_for_replica(file.id))
        });
        let unpublished =
            pinned.map(|file| file.bytes.saturating_sub(blobs.usage(file.id).stored_bytes));
        let needed_bytes = blobs.local().needed_bytes() + unpublished.sum::<u64>();
        let dead_bytes = state.placement.bytes().saturating_sub(needed_bytes)
            + state.leaving_bytes(volume)
            + self.quarantine.freeable_bytes(|id| state.placement.has(id));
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

    pub(super) fn collect(&self) {
        let waiting = self.lock().room.take_waiting();
        if waiting.is_empty() { self.collector.collect() } else { self.make_room(waiting) }
    }

    /// Evicts and collects for writers that are waiting, and has them try again.
    fn make_room(&self, waiting: Vec<WaitingChange>) {
        let mut demands: Vec<_> = waiting.iter().map(|change| change.demand).collect();
        demands.sort_by_key(|demand| (demand.volume, u64::MAX - demand.growth_bytes));
        demands.dedup_by_key(|demand| demand.volume);
        demands.retain(|demand| self.lock().is_cache(demand.volume));
        let mut has_freed = false;
        for demand in &demands {
            let wanted = Wanted { room_bytes: demand.growth_bytes, ..Wanted::default() };
            has_freed |= self.evictor.evict(demand.volume, wanted);
        }
        let lacks_disk = || {
            let free_bytes = self.free_bytes_signed();
            waiting.iter().any(|change| self.lock().lacks_disk(&change.demand, free_bytes))
        };
        if lacks_disk() {
            // Bytes that wait for a pack count twice: in memory, and as that pack's room.
            self.commit_round();
        }
        if lacks_disk() {
            has_freed |= self.collector.collect_now();
            for demand in demands.iter().filter(|_| !has_freed).collect::<Vec<_>>() {
                let least_bytes =
                    demand.growth_bytes.max(self.lock().load_bytes(demand.volume) / 64);
                let wanted = Wanted {
                    least_bytes: least_bytes.max(BLOCK_BYTES as u64),
                    ..Wanted::default()
                };
                has_freed |= self.evictor.evict(demand.volume, wanted);
            }
        }
        has_freed = has_freed || lacks_disk() && self.checkpointer.shrink();
        let is_settling = !has_freed && self.is_settling();
        // Unfinished files go last, after garbage and what caches can fetch again.
        has_freed = has_freed || !is_settling && lacks_disk() && self.give_way();
        if is_settling && !self.options().manual {
            std::thread::sleep(Duration::from_millis(5));
        }
        let free_bytes = self.free_bytes_signed();
        for WaitingChange { demand, retry } in waiting {
            // Room that has come by itself may go to another writer first, and then more can come.
            let state = self.lock();
            let fits = !state.lacks_disk(&demand, free_bytes)
                && !state.exceeds_limit(demand.volume, demand.growth_bytes);
            drop(state);
            retry(has_freed || is_settling || fits);
        }
        self.tasks.raise(Task::Collect);
    }

    /// Whether room may be about to come by itself.
    fn is_settling(&self) -> bool {
        let has_just_deleted = self.collector.has_just_deleted();
        let state = self.lock();
        has_just_deleted
            || state.has_leaving_files()
            || state.is_writing_out()
            || state.placement.packs().has_queue()
    }

    /// Collects all that can be collected now and writes a checkpoint. Returns the bytes freed.
    pub fn vacuum(&self, progress: &Progress) -> Result<u64, StoreError> {
        let before_bytes = {
            let mut state = self.lock();
            state.require_writable().map_err(|why| StoreError::refused("vacuum", why))?;
            state.placement.packs_mut().retire_open();
            state.room.suspect_all_files();
            state.placement.filled_bytes()
        };
        self.run_queued_jobs();
        self.commit_round();
        let vacuumed = self
            .collector
            .vacuum(before_bytes, progress)
            .and_then(|()| self.checkpointer.write(Pacer::urgent(self, Some(progress))));
        let after_bytes = self.lock().placement.filled_bytes();
        match vacuumed {
            Err(_) if progress.is_cancelled() => {
                Err(StoreError::Cancelled { store: self.folder.label.clone() })
            }
            Err(error) => Err(self.folder.failed("vacuum")(error)),
            Ok(()) => Ok(before_bytes.saturating_sub(after_bytes)),
        }
    }
}
