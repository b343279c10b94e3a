//! Snapshots and read views: ways to keep a tree without copying its data.

use std::sync::Arc;

use keelfs_catalog::{Name, Record, Time, View, VolumeId};
use keelfs_wal::Lsn;

use crate::engine::Engine;
use crate::engine::command::Why;
use crate::error::StoreError;
use crate::state::{Growth, State};
use crate::text::escape;

/// Only the one that a rollback keeps may be beyond this.
pub(super) const MAX_SNAPSHOTS: usize = 4096;
/// What a volume weighs in one more view, beside its rows.
pub(super) const VOLUME_BYTES: u64 = 1024;

#[derive(Clone, Debug)]
pub struct SnapshotInfo {
    pub name: Name,
    pub lsn: Lsn,
    pub time: Time,
    pub objects: u64,
    /// The size of its files, whether or not it shares them.
    pub bytes: u64,
}

impl State {
    pub(super) fn take_snapshot(&mut self, name: Name) -> Result<(), Why> {
        if self.is_cache(VolumeId::MAIN) {
            return Err("a cache has no snapshots".into());
        }
        let (lsn, time) = (self.journal.last().0 + 1, self.context.clock.now());
        Ok(self.log(Record::Snapshot { name, lsn, time })?)
    }

    /// From the first snapshot on, the live tree may come to need its own copy of each row.
    pub(super) fn growth_by_snapshot(&self) -> Growth {
        let live = self.catalog.live();
        let shared_bytes =
            if self.catalog.snapshots().is_empty() { live.shareable_bytes() } else { 0 };
        Growth::of_command(shared_bytes + VOLUME_BYTES * live.volumes().count() as u64)
    }

    /// Has the collector look for the blobs that only a read view or a clone was holding.
    pub(super) fn note_holder_gone(&mut self) {
        if self.catalog.blobs().total().retired_bytes > 0 {
            self.room.suspect_all_files();
            self.wake_collector();
        }
    }
}

impl Engine {
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        let snapshots = self.lock().catalog.snapshots().to_vec();
        let describe = |snapshot: &Arc<keelfs_catalog::Snapshot>| {
            let trees = || snapshot.view.volumes().map(|(_, volume)| &volume.tree);
            SnapshotInfo {
                name: snapshot.name.clone(),
                lsn: Lsn(snapshot.lsn),
                time: snapshot.time,
                objects: trees().map(|tree| tree.objects()).sum(),
                bytes: trees().map(|tree| tree.covered_bytes()).fold(0, u64::saturating_add),
            }
        };
        snapshots.iter().map(describe).collect()
    }

    pub fn snapshot_lsn(&self, name: &[u8]) -> Option<Lsn> {
        self.lock().catalog.snapshot(name).map(|snapshot| Lsn(snapshot.lsn))
    }

    pub fn create_snapshot(&self, name: &[u8]) -> Result<(), StoreError> {
        let doing = format!("create snapshot {}", escape(name));
        self.part_of_command(&self.commands.lock(), doing, State::growth_by_snapshot, |state| {
            if state.catalog.snapshots().len() >= MAX_SNAPSHOTS {
                return Err("a store has at most 4,096 snapshots; delete some".into());
            }
            state.take_snapshot(Name::new(name)?)
        })
    }

    pub fn delete_snapshot(&self, name: &[u8]) -> Result<(), StoreError> {
        let deleted = self.command(format!("delete snapshot {}", escape(name)), |state| {
            // Kept until the lock is released, since freeing its chunks takes a while.
            let snapshot = state.catalog.snapshot(name).cloned();
            state.log(Record::DeleteSnapshot { name: Name::new(name)? })?;
            state.room.suspect_all_files();
            state.wake_collector();
            Ok(snapshot)
        });
        deleted.map(drop)
    }

    pub(crate) fn end_read_view(&self, view: &Arc<View>) {
        let mut state = self.lock();
        state.catalog.end_read_view(view);
        state.note_holder_gone();
    }
}
