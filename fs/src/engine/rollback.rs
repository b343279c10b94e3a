//! Making a snapshot the live state, under those who are using the store.

use std::sync::Arc;

use keelfs_catalog::{Name, Record, Refusal, RollbackCount, View};

use super::Engine;
use super::snapshot::MAX_SNAPSHOTS;
use crate::error::Why;
use crate::error::{Errno, StoreError};
use crate::event::{Event, Reversal};
use crate::folder::Feature;
use crate::state::{Growth, State};
use crate::text::escape;
use crate::workers::STRIDE;

impl State {
    /// Returns the name of the snapshot that keeps the present state.
    fn roll_back(&mut self, name: &[u8]) -> Result<Name, Why> {
        let name = Name::new(name)?;
        let after = self.catalog.rolled_back(&name).map_err(|refusal| match refusal {
            Refusal::Exists => Why::from("a cache bucket has one of its names; delete that first"),
            other => other.into(),
        })?;
        if let Some(path) = self.open_for_writing() {
            return Err(format!("{} is open for writing; close it first", escape(&path)).into());
        }
        let kept = Name::new(format!("before-rollback-{}", self.journal.last().0 + 1).as_bytes())?;
        self.reverse_to(after, |state| {
            state.take_snapshot(kept.clone())?;
            Ok::<_, Why>(state.log(Record::Rollback { name })?)
        })?;
        self.break_history();
        let caches =
            Vec::from_iter(self.runs.iter().copied().filter(|top| self.is_cache(top.volume())));
        self.runs = caches.into_iter().collect();
        Ok(kept)
    }

    /// Has `change` make `after` the live state. Whoever is reading a file that changes keeps their
    /// version. [`Engine::end_reversal`] must follow.
    pub(super) fn reverse_to<E: From<Errno>>(
        &mut self,
        after: View,
        change: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let reversal = Arc::new(Reversal { before: self.catalog.live().clone(), after });
        let mut versions = Vec::new();
        for (id, _) in self.files.iter().filter(|(id, _)| reversal.has_changed(*id)) {
            // If an earlier rollback has taken it away, its readers have their version already.
            let version = self.inode(id).ok().map(|_| self.version_for_readers(id, None));
            versions.push((id, version.transpose()?.flatten()));
        }
        change(self)?;
        // Even a file that no one has open may be known by its old size, or be about to be opened so.
        let changes = reversal.clone();
        self.files.begin_common_edition(move |id| changes.has_changed_file(id));
        for (id, version) in versions {
            version.into_iter().for_each(|it| self.files.enter(id).keep_for_readers(it, None));
            self.files.enter_edition(id);
            self.outbox.announce(Event::Rewritten { inode: id });
        }
        self.outbox.announce(Event::RolledBack(reversal));
        Ok(())
    }

    /// A file that a rollback would take from under its writer.
    fn open_for_writing(&self) -> Option<Vec<u8>> {
        let mut files = self.files.iter().filter(|(id, _)| !self.is_cache(id.volume()));
        let (id, _) = files.find(|(_, file)| file.is_being_written())?;
        Some(self.catalog.live().path(id, 4096).unwrap_or_else(|| b"an unlinked file".into()))
    }

    /// The live tree will share the snapshot's rows, and may come to need its own copy of each.
    fn growth_by_rollback(&self, name: &[u8]) -> Growth {
        let live_bytes = self.catalog.live().shareable_bytes();
        let target = self.catalog.snapshot(name).map(|snapshot| snapshot.view.shareable_bytes());
        let mut growth = self.growth_by_snapshot();
        growth.catalog_bytes += target.unwrap_or(0).saturating_sub(live_bytes);
        growth
    }
}

impl Engine {
    /// Makes a snapshot the live state. Returns the name of the snapshot that keeps the present one.
    /// Whoever is reading a file that changes keeps the version that they had.
    pub fn rollback(&self, name: &[u8]) -> Result<Name, StoreError> {
        self.await_releases(|state| state.open_for_writing().is_some());
        let (turn, doing) =
            (self.commands.lock(), format!("roll back to snapshot {}", escape(name)));
        let (snapshot, count) = {
            let state = self.state.read();
            let snapshot =
                state.catalog.snapshot(name).filter(|_| state.require_writable().is_ok());
            (snapshot.cloned(), state.catalog.snapshots().len())
        };
        if snapshot.is_some() && count >= MAX_SNAPSHOTS {
            self.folder.add_feature(Feature::ManySnapshots).map_err(self.folder.failed(&*doing))?;
        }
        // The snapshot's references are counted ahead, so that the record takes no time.
        if let Some(mut count) = snapshot.map(RollbackCount::of) {
            while !self.state.stride().catalog.count_for_rollback(&mut count, STRIDE) {}
        }
        let growth = |state: &State| state.growth_by_rollback(name);
        let rolled_back = self.part_of_command(&turn, doing, growth, |state| state.roll_back(name));
        self.end_reversal();
        rolled_back.inspect(|_| self.sweep_leftovers())
    }

    pub(super) fn end_reversal(&self) {
        for known in self.looked_up_inodes().chunks(STRIDE) {
            let State { files, inodes, .. } = &mut *self.state.stride();
            known
                .iter()
                .filter(|id| inodes.is_looked_up(**id))
                .for_each(|id| files.enter_edition(*id));
        }
        let _reversal = self.lock().files.end_common_edition();
        let mut state = self.lock();
        state.catalog.end_rollback();
        state.wake_collector();
    }
}
