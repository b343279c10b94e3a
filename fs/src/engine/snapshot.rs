//! Snapshots, rollback and read views: ways to keep a tree without copying its data.

use std::sync::Arc;
use std::time::Duration;

use keelfs_catalog::{Name, Record, Refusal, RollbackCount, Time, View, VolumeId};
use keelfs_wal::Lsn;

use crate::engine::Engine;
use crate::engine::command::Why;
use crate::error::StoreError;
use crate::event::{Event, TopNames};
use crate::state::State;
use crate::text::escape;
use crate::workers::STRIDE;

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
    fn take_snapshot(&mut self, name: Name) -> Result<(), Why> {
        if self.is_cache(VolumeId::MAIN) {
            return Err("a cache has no snapshots".into());
        }
        let (lsn, time) = (self.journal.last().0 + 1, self.context.clock.now());
        Ok(self.log(Record::Snapshot { name, lsn, time })?)
    }

    /// Returns the name of the snapshot that keeps the present state.
    fn roll_back(&mut self, name: &[u8]) -> Result<Name, Why> {
        let name = Name::new(name)?;
        let target = self.catalog.rolled_back(&name).map_err(|refusal| match refusal {
            Refusal::Exists => Why::from("a cache bucket has one of its names; delete that first"),
            other => other.into(),
        })?;
        if let Some(path) = self.open_for_writing() {
            return Err(format!("{} is open for writing; close it first", escape(&path)).into());
        }
        let top_names = TopNames([self.catalog.live().clone(), target].into());
        let kept = Name::new(format!("before-rollback-{}", self.journal.last().0 + 1).as_bytes())?;
        self.take_snapshot(kept.clone())?;
        self.log(Record::Rollback { name })?;
        self.outbox.announce(Event::RolledBack { top_names });
        Ok(kept)
    }

    /// Has the collector look for the blobs that only a read view or a clone was holding.
    pub(super) fn note_holder_gone(&mut self) {
        if self.catalog.blobs().total().retired_bytes > 0 {
            self.room.suspect_all_files();
            self.wake_collector();
        }
    }

    /// A file that a rollback would take from under its writer.
    fn open_for_writing(&self) -> Option<Vec<u8>> {
        let mut files = self.files.iter().filter(|(id, _)| !self.is_cache(id.volume()));
        let (id, _) = files.find(|(_, file)| file.is_being_written())?;
        Some(self.catalog.live().path(id, 4096).unwrap_or_else(|| b"an unlinked file".into()))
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
        self.command(format!("create snapshot {}", escape(name)), |state| {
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

    /// Makes a snapshot the live state. Returns the name of the snapshot that keeps the present one.
    pub fn rollback(&self, name: &[u8]) -> Result<Name, StoreError> {
        // `close` does not wait for the release, so a writer that has just gone may still count.
        for _ in 0..if self.options().manual { 0 } else { 40 } {
            if self.lock().open_for_writing().is_none() {
                break;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let (turn, doing) =
            (self.commands.lock(), format!("roll back to snapshot {}", escape(name)));
        // The snapshot's references are counted ahead, so that the record takes no time.
        let snapshot = {
            let state = self.state.read();
            state.catalog.snapshot(name).filter(|_| state.require_writable().is_ok()).cloned()
        };
        if let Some(mut count) = snapshot.map(RollbackCount::of) {
            while !self.state.stride().catalog.count_for_rollback(&mut count, STRIDE) {}
        }
        let rolled_back = self.part_of_command(&turn, doing, |state| state.roll_back(name));
        let mut state = self.lock();
        state.catalog.end_rollback();
        state.wake_collector();
        rolled_back
    }

    pub(crate) fn end_read_view(&self, view: &Arc<View>) {
        let mut state = self.lock();
        state.catalog.end_read_view(view);
        state.note_holder_gone();
    }
}
