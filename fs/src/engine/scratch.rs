//! What undo, run and `clone --replace` share: a scratch tree is built out of sight, takes its place in
//! one group of records, and what it has replaced is swept away.

use std::time::Duration;

use keelfs_catalog::{Attributes, Flags, InodeId, Kind, Name, NewInode, Record, View};
use parking_lot::MutexGuard;

use super::Engine;
use super::clone::Goal;
use crate::access::Asker;
use crate::diff::{any_change_within, is_within};
use crate::error::{StoreError, Why};
use crate::folder::Feature;
use crate::maps::Set;
use crate::state::{Growth, Slot, State};
use crate::text::escape;
use crate::workers::STRIDE;

/// `close` does not wait for the release, so a writer that has just gone may count for this long.
const RELEASE_LOOKS: u32 = 40;
const LOOK_EVERY: Duration = Duration::from_millis(5);

/// It is swept away when this is dropped, unless it has taken a place.
pub(super) struct Scratch {
    engine: Engine,
    pub(super) top: InodeId,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.engine.lock().runs.remove(&self.top);
        self.engine.sweep(self.top);
    }
}

impl State {
    /// False within a scratch tree that no command is running in.
    pub(super) fn is_reachable(&self, view: &View, path: &[&[u8]]) -> bool {
        let is_run = |id| std::ptr::eq(view, self.catalog.live()) && self.runs.contains(&id);
        scratch_along(view, path).all(is_run)
    }

    /// Refuses if anything within `tops` differs from `before`, or is open for writing.
    pub(super) fn require_quiet(&self, before: &View, tops: &Set<InodeId>) -> Result<(), Why> {
        self.require_no_writer(tops)?;
        require_unchanged(before, self.catalog.live(), tops)
    }

    /// A run counts as one.
    pub(super) fn require_no_writer(&self, tops: &Set<InodeId>) -> Result<(), Why> {
        if self
            .runs
            .iter()
            .any(|run| !tops.contains(run) && is_within(self.catalog.live(), *run, tops))
        {
            return Err("a run is under way in it".into());
        }
        self.writer_within(tops)
            .map_or(Ok(()), |path| Err(format!("/{} is open for writing", escape(&path)).into()))
    }

    /// Where a scratch tree is now.
    pub(super) fn slot_of(&self, scratch: &Scratch) -> Result<Slot, Why> {
        let name = self.catalog.live().name(scratch.top);
        Ok(name
            .map(|(folder, name)| (folder, name.clone()))
            .ok_or("its copy has been removed meanwhile")?)
    }
}

/// The scratch trees that a path leads into. A file may have other names, so its inode does not tell.
pub(super) fn scratch_along(view: &View, path: &[&[u8]]) -> impl Iterator<Item = InodeId> {
    let inodes = path.iter().scan(InodeId::ROOT, |at, name| {
        *at = view.lookup(*at, name)?;
        Some(*at)
    });
    inodes.filter(|id| view.inode(*id).is_some_and(|it| it.is_scratch()))
}

pub(super) fn require_unchanged(
    before: &View,
    after: &View,
    tops: &Set<InodeId>,
) -> Result<(), Why> {
    let changed = any_change_within(before, after, tops);
    changed.map_or(Ok(()), |path| Err(format!("/{} has changed meanwhile", escape(&path)).into()))
}

impl Engine {
    /// No one can guess it, so no one has taken it.
    pub(super) fn scratch_name(&self) -> Name {
        let mut random = [0; 8];
        self.folder.disk.random(&mut random);
        Name::new(format!(".keelfs-{:016x}", u64::from_le_bytes(random)).as_bytes())
            .expect("it is short")
    }

    fn prepare_for_scratch(&self, folder: InodeId, doing: &str) -> Result<Slot, StoreError> {
        self.state.read().require_writable().map_err(|errno| Why::from(errno).to(doing))?;
        self.folder.add_feature(Feature::ScratchTrees).map_err(self.folder.failed(doing))?;
        Ok((folder, self.scratch_name()))
    }

    fn scratch_at(&self, (folder, name): &Slot, doing: &str) -> Result<Scratch, StoreError> {
        let top = self.state.read().catalog.live().lookup(*folder, name);
        Ok(Scratch {
            engine: self.clone(),
            top: top.ok_or_else(|| {
                StoreError::refused(doing, "its folder has been removed meanwhile")
            })?,
        })
    }

    /// A new folder in `folder`, which `make` makes.
    pub(super) fn new_scratch(
        &self,
        (turn, doing): (&MutexGuard<'_, ()>, &str),
        folder: InodeId,
        make: impl FnOnce(&mut State, &Slot) -> Result<InodeId, Why>,
    ) -> Result<Scratch, StoreError> {
        let slot = self.prepare_for_scratch(folder, doing)?;
        let top = self.part_of_command(
            turn,
            doing.into(),
            |_| Growth { spares_history: true, ..Growth::of_name(folder, &slot.1) },
            |state| {
                let top = make(state, &slot)?;
                Ok(state.mark_scratch(top, Flags::SCRATCH).map(|()| top)?)
            },
        )?;
        Ok(Scratch { engine: self.clone(), top })
    }

    /// One that only holds what is being built.
    pub(super) fn new_workshop(
        &self,
        command: (&MutexGuard<'_, ()>, &str),
        folder: InodeId,
    ) -> Result<Scratch, StoreError> {
        self.new_scratch(command, folder, |state, slot| {
            let (inode, ctime) =
                (state.catalog.next_inode(folder.volume()), state.context.clock.now());
            let attributes = Attributes { mode: 0o555, ctime, ..Attributes::default() };
            let new =
                NewInode { kind: Kind::Folder, attributes, device: 0, target: Default::default() };
            Ok(state
                .log_noted(Record::Create { inode, at: Some(slot.clone()), new }, None)
                .map(|()| inode)?)
        })
    }

    /// A clone of `source` in `folder`, which is `asker`'s.
    pub(super) fn clone_as_scratch(
        &self,
        (turn, doing): (&MutexGuard<'_, ()>, &str),
        source: &[u8],
        folder: InodeId,
        asker: &Asker,
    ) -> Result<Scratch, StoreError> {
        let (view, top) = {
            let state = self.state.read();
            let (snapshot, top) = state.find_source(source, asker).map_err(|why| why.to(doing))?;
            (snapshot.map_or(state.catalog.live(), |it| &it.view).clone(), top)
        };
        asker.require_copy(&view, top).map_err(|why| why.to(doing))?;
        drop(view);
        let slot = self.prepare_for_scratch(folder, doing)?;
        self.clone_to(turn, doing, source, Goal::Scratch(&slot), asker)?;
        let scratch = self.scratch_at(&slot, doing)?;
        self.hand_over(&scratch, asker).map_err(|why| why.to(doing)).map(|()| scratch)
    }

    /// Makes a guest the owner of a scratch tree. It is checked again, since its source may have changed
    /// after that was, and nothing can change this.
    pub(super) fn hand_over(&self, scratch: &Scratch, asker: &Asker) -> Result<(), Why> {
        let view = self.state.read().catalog.live().clone();
        let Some(tree) = view.tree(scratch.top).filter(|_| asker.is_guest()) else { return Ok(()) };
        asker.require_copy(&view, scratch.top).map_err(|_| "permission denied for a part of it")?;
        let records = tree
            .walk(scratch.top)
            .filter_map(|(id, _)| Some((id, tree.inode(id)?.attributes())))
            .flat_map(|(inode, old)| {
                let attributes = Some(asker.attributes_of_copy(old)).filter(|new| *new != old);
                let privileged = tree.xattrs(inode).filter(|(name, _)| {
                    name.starts_with(b"security.") || name.starts_with(b"trusted.")
                });
                let removals = privileged.map(move |(name, _)| Record::SetXattr {
                    inode,
                    name: name.clone(),
                    value: None,
                    time: old.ctime,
                });
                removals
                    .chain(attributes.map(|attributes| Record::SetAttributes { inode, attributes }))
            });
        let mut records = records.peekable();
        while records.peek().is_some() {
            let mut state = self.adopt(self.state.stride());
            state.require_writable()?;
            records.by_ref().take(STRIDE).try_for_each(|record| state.log_noted(record, None))?;
            drop(state);
            self.keep_the_queue_short();
        }
        Ok(())
    }

    /// For one who logs much: else others' records would have long to wait behind it.
    pub(super) fn keep_the_queue_short(&self) {
        let state = self.state.read();
        let to_write = state.journal.has_full_batch().then(|| state.journal.last());
        drop(state);
        let _shows_at_the_next_change = to_write.map(|lsn| self.committer.make_durable(lsn));
    }

    /// Gives a writer that has just closed its file the time to be gone.
    pub(super) fn await_releases(&self, is_any_left: impl Fn(&State) -> bool) {
        let looks = if self.options().manual { 0 } else { RELEASE_LOOKS };
        (0..looks)
            .take_while(|_| is_any_left(&self.state.read()))
            .for_each(|_| std::thread::sleep(LOOK_EVERY));
    }

    /// Removes a scratch tree. If the store takes no changes any more, the next mount does.
    pub(super) fn sweep(&self, top: InodeId) {
        let is_scratch = |state: &State| state.inode(top).is_ok_and(|it| it.is_scratch());
        let most = self.context.geometry.record_items.min(STRIDE);
        let mut is_done = !is_scratch(&self.state.read());
        while !is_done {
            self.wait_for_the_log_to_shrink();
            is_done = self.adopt(self.state.stride()).sweep_some(top, most).unwrap_or(true);
            self.keep_the_queue_short();
        }
    }

    /// Removes those that a crash has left, or a rollback has brought back. No command is building one.
    pub(super) fn sweep_leftovers(&self) {
        if self.context.marks.features().has(Feature::ScratchTrees) {
            let view = self.state.read().catalog.live().clone();
            let inodes = view.volumes().flat_map(|(_, volume)| volume.tree.inodes());
            let is_left = |(id, inode): &(InodeId, &keelfs_catalog::Inode)| {
                inode.is_scratch() && !self.state.read().runs.contains(id)
            };
            let tops = Vec::from_iter(inodes.filter(is_left).map(|(id, _)| id));
            drop(view);
            tops.into_iter().for_each(|top| self.sweep(top));
        }
    }
}
