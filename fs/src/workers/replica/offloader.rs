//! Having the data files that were used least recently leave the disk, under `--local-size`.
//!
//! A blob leaves only once a shipment has named its copy, and that object has just been seen. A record
//! says so, and the collector then deletes the file as it does any that is dead.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use keelfs_blobs::FileUse;
use keelfs_catalog::{Blob, BlobId, FileId};
use parking_lot::Mutex;

use super::Shipper;
use crate::state::State;
use crate::tasks::Task;
use crate::workers::{Collector, Core, STRIDE};

/// While writers wait, it looks again this often, whatever else wakes it.
const RECHECK_AFTER: Duration = Duration::from_millis(250);

pub(crate) struct Offloader {
    core: Arc<Core>,
    collector: Arc<Collector>,
    /// Absent in a follower, all of whose data has come from the replica.
    shipper: Option<Arc<Shipper>>,
    turn: Mutex<()>,
}

impl Offloader {
    pub(crate) fn new(
        core: Arc<Core>,
        collector: Arc<Collector>,
        shipper: Option<Arc<Shipper>>,
    ) -> Self {
        Self { core, collector, shipper, turn: Mutex::default() }
    }

    /// `has_drafts_to_save` says whether open files have data that a record is yet to name.
    pub(crate) fn offload(&self, has_drafts_to_save: impl Fn(&State) -> bool) {
        let core = &*self.core;
        // A manual engine has one thread, which may be in the middle of this.
        let Some(_turn) =
            (if core.options().manual { self.turn.try_lock() } else { Some(self.turn.lock()) })
        else {
            return;
        };
        let is_working = self.shipper.as_ref().is_none_or(|it| it.is_working());
        let was_behind = {
            let state = core.state.read();
            state.outgoing.as_ref().is_some_and(|it| it.lag().is_some())
                || has_drafts_to_save(&state)
        };
        let is_reached = is_working && self.free_excess();
        let mut state = core.state.hold();
        state.settle_local_size(is_reached && was_behind);
        if state.local_size.must_wait(state.placement.bytes()) {
            core.tasks.raise_in(Task::Offload, RECHECK_AFTER);
        }
    }

    fn excess_bytes(&self) -> u64 {
        let mut state = self.core.state.hold();
        let caches = state.catalog.live().buckets().filter(|(_, bucket)| bucket.policy.cache);
        let cache_bytes = caches.map(|(id, _)| state.used_bytes(id)).sum();
        state.local_size.set_cache_bytes(cache_bytes);
        if state.require_upkeep().is_ok() {
            state.local_size.excess_bytes(state.placement.bytes())
        } else {
            0
        }
    }

    /// False if the replica does not answer.
    fn free_excess(&self) -> bool {
        let core = &*self.core;
        if self.excess_bytes() == 0 || self.collector.delete_dead_files().is_err() {
            return true;
        }
        let (files, ownership) =
            (self.oldest_files(), self.shipper.as_ref().map(|it| &it.ownership));
        let can_leave = |(id, blob): &(BlobId, Blob)| {
            ownership.is_none_or(|it| it.owner().is_some_and(|owner| owner.has_for_good(*id, blob)))
        };
        let (mut leaving, mut wanted_bytes) = (Vec::new(), self.excess_bytes());
        for (file, mut blobs) in files {
            if wanted_bytes == 0 {
                break;
            }
            let count = blobs.len();
            blobs.retain(can_leave);
            let bytes: u64 =
                blobs.iter().map(|(_, blob)| core.blob_reader.codec().stored_bytes(blob)).sum();
            wanted_bytes =
                wanted_bytes.saturating_sub(if blobs.len() == count { file.bytes } else { bytes });
            leaving.extend(blobs);
        }
        if leaving.is_empty() {
            return true;
        }
        if self.shipper.as_ref().is_some_and(|it| it.confirm_copies(&leaving).is_err()) {
            return false;
        }
        let offloading = ownership.map(|it| it.offloading.lock());
        leaving.retain(can_leave);
        for blobs in leaving.chunks(core.context.geometry.record_items.min(STRIDE)) {
            let mut state = core.state.stride();
            if state.require_upkeep().is_ok() {
                state.log_offloaded(blobs);
            }
        }
        drop(offloading);
        core.context.metrics.offloaded_bytes.inc_by(crate::state::blob_bytes(&leaving));
        core.state.read().unpin_offloaded();
        let _failed = self.collector.delete_dead_files();
        true
    }

    /// The files that no one adds to and that no shipment waits for, with their blobs, the least recently
    /// used first.
    fn oldest_files(&self) -> Vec<(FileUse, Vec<(BlobId, Blob)>)> {
        let (mut files, mut next) = (BTreeMap::new(), FileId(0));
        loop {
            let state = self.core.state.stride();
            let some: Vec<FileUse> = state.placement.files(next).take(STRIDE).collect();
            let Some(last) = some.last() else { break };
            next = FileId(last.id.0 + 1);
            let free = some.iter().filter(|it| !it.is_growing && !state.is_held_for_replica(it.id));
            files.extend(free.map(|file| (file.id, (*file, Vec::new()))));
        }
        let catalog = self.core.state.read().catalog.freeze();
        for (id, blob) in catalog.local_blobs().take(if files.is_empty() { 0 } else { usize::MAX })
        {
            files.entry(blob.place.file()).and_modify(|(_, blobs)| blobs.push((id, blob)));
        }
        let mut files = Vec::from_iter(files.into_values());
        files.sort_by_key(|(file, _)| file.last_use);
        files
    }
}
