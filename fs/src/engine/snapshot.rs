//! Snapshots and read views: ways to keep a tree without copying its data.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keelfs_catalog::{Name, Record, Refusal, Snapshot, Time, View, VolumeId};
use keelfs_wal::Lsn;

use crate::diff::{Difference, differences};
use crate::engine::Engine;
use crate::error::StoreError;
use crate::error::Why;
use crate::schedule::stamp;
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

    pub(super) fn require_room_for_snapshot(&self) -> Result<(), Why> {
        match self.catalog.snapshots().len() < MAX_SNAPSHOTS {
            true => Ok(()),
            false => Err("a store has at most 4,096 snapshots; delete some".into()),
        }
    }

    /// All or none. They are returned so that their chunks are freed after the lock is released.
    pub(super) fn delete_snapshots(&mut self, names: &[Name]) -> Result<Vec<Arc<Snapshot>>, Why> {
        let absent = |name: &Name| {
            if names.len() > 1 {
                format!("{} does not exist", escape(name))
            } else {
                Refusal::NotFound.to_string()
            }
        };
        let found = BTreeSet::from_iter(names)
            .into_iter()
            .map(|name| self.catalog.snapshot(name).cloned().ok_or_else(|| absent(name)));
        let snapshots = found.collect::<Result<Vec<_>, _>>()?;
        for snapshot in &snapshots {
            self.log(Record::DeleteSnapshot { name: snapshot.name.clone() })?;
            self.room.suspect_all_files();
            self.wake_collector();
        }
        Ok(snapshots)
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
        let describe = |snapshot: &Arc<Snapshot>| {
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
            state.require_room_for_snapshot()?;
            state.take_snapshot(Name::new(name)?)
        })
    }

    /// The same, with the time for its name, which is returned.
    pub fn create_dated_snapshot(&self) -> Result<Name, StoreError> {
        self.part_of_command(
            &self.commands.lock(),
            "create a snapshot".into(),
            State::growth_by_snapshot,
            |state| {
                let stamp = stamp(self.context.clock.peek());
                let mut names = [stamp.clone()]
                    .into_iter()
                    .chain((2..).map(|number| format!("{stamp}-{number}")));
                let name = names
                    .find(|name| state.catalog.snapshot(name.as_bytes()).is_none())
                    .expect("the names have no end");
                let name = Name::new(name.as_bytes())?;
                state
                    .require_room_for_snapshot()
                    .and_then(|()| state.take_snapshot(name.clone()))
                    .map(|()| name)
            },
        )
    }

    pub fn delete_snapshot(&self, name: &[u8]) -> Result<(), StoreError> {
        self.delete_snapshots(&[name])
    }

    /// All of them in one step, or none.
    pub fn delete_snapshots(&self, names: &[&[u8]]) -> Result<(), StoreError> {
        let doing = match names {
            [name] => format!("delete snapshot {}", escape(name)),
            _ => "delete the snapshots".into(),
        };
        let delete = |state: &mut State| {
            state.delete_snapshots(
                &names.iter().map(|it| Name::new(it)).collect::<Result<Vec<_>, _>>()?,
            )
        };
        self.command(doing, delete).map(drop)
    }

    /// For each snapshot, by its LSN, the stored bytes that deleting just that one would free. This goes
    /// through all that they hold.
    pub fn own_bytes_of_snapshots(&self) -> BTreeMap<Lsn, u64> {
        let (catalog, codec) = (self.state.read().catalog.freeze(), self.blob_reader.codec());
        let sizes = catalog
            .blobs_of_one_snapshot()
            .into_iter()
            .map(|blobs| blobs.iter().map(|it| codec.stored_bytes(it)).sum());
        catalog.snapshots.iter().map(|it| Lsn(it.lsn)).zip(sizes).collect()
    }

    /// What has changed from one snapshot to another, or to the published state.
    pub fn diff(&self, from: &[u8], to: Option<&[u8]>) -> Result<Vec<Difference>, StoreError> {
        let state = self.state.read();
        let view_of = |name| {
            let view = state.catalog.snapshot(name).map(|it| it.view.clone());
            view.ok_or_else(|| {
                StoreError::refused(
                    format!("compare with {}", escape(name)),
                    "there is no such snapshot",
                )
            })
        };
        let (before, after) =
            (view_of(from)?, to.map_or_else(|| Ok(state.catalog.live().clone()), view_of)?);
        drop(state);
        Ok(differences(&before, &after))
    }

    pub(crate) fn end_read_view(&self, view: &Arc<View>) {
        let mut state = self.lock();
        state.catalog.end_read_view(view);
        state.note_holder_gone();
    }
}
