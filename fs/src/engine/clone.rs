//! Copying a file or a tree without its data. A small one takes one record, and a large one many steps.

use std::sync::Arc;

use keelfs_catalog::{Flags, InodeId, Name, Record, Refusal, Snapshot, Tree};
use parking_lot::MutexGuard;

use super::Engine;
use super::command::NO_ROOM;
use crate::access::{Asker, SEARCH};
use crate::error::Why;
use crate::error::{Errno, Result, StoreError, cause};
use crate::event::Event;
use crate::folder::Feature;
use crate::paths::{SNAPSHOTS_FOLDER, components};
use crate::state::{CloneFailure, Growth, LongChange, LongClone, Slot, State, Wait};
use crate::tasks::Task;
use crate::text::escape;

const OVER_LIMIT: &str = "the copy would pass the size limit";

/// What is to be copied, and where to.
struct Order {
    snapshot: Option<Name>,
    source: InodeId,
    /// The source's, as it is now.
    tree: Tree,
    folder: InodeId,
    name: Name,
    is_scratch: bool,
}

/// Where a copy goes: to a path that is vacant, or into a scratch tree.
#[derive(Clone, Copy)]
pub(super) enum Goal<'a> {
    Path(&'a [u8]),
    Scratch(&'a Slot),
}

impl Order {
    fn has_more_rows_than(&self, rows: usize) -> bool {
        let extents = |id| self.tree.extents(id, 0..u64::MAX).skip(1).map(drop);
        let mut all = self.tree.walk(self.source).flat_map(|(id, _)| extents(id).chain([()]));
        all.nth(rows).is_some()
    }

    fn growth(&self) -> Growth {
        Growth::of_copy(self.folder, &self.tree, self.source)
    }
}

impl State {
    /// What a path stands for, and the snapshot that it leads into, if any.
    pub(super) fn find_source(
        &self,
        path: &[u8],
        asker: &Asker,
    ) -> Result<(Option<&Arc<Snapshot>>, InodeId), Why> {
        let names = components(path);
        let (snapshot, names) = match &names[..] {
            [SNAPSHOTS_FOLDER] => return Err("name one snapshot, or a path in it".into()),
            [SNAPSHOTS_FOLDER, name, rest @ ..] => {
                asker.require(SEARCH, self.catalog.live(), InodeId::ROOT)?;
                (Some(self.catalog.snapshot(name).ok_or("there is no such snapshot")?), rest)
            }
            all => (None, all),
        };
        let view = snapshot.map_or(self.catalog.live(), |snapshot| &snapshot.view);
        match asker.descend(view, names)? {
            (source, []) if self.is_reachable(view, names) => Ok((snapshot, source)),
            _ => Err("the source does not exist".into()),
        }
    }

    /// The folder and the name of a path that is to be made or replaced.
    pub(super) fn find_slot(&self, path: &[u8], asker: &Asker) -> Result<Slot, Why> {
        let (mut names, live) = (components(path), self.catalog.live());
        if names.first() == Some(&SNAPSHOTS_FOLDER) {
            return Err("snapshots are read-only".into());
        }
        let name = names.pop().ok_or("it is the top folder; name something in it")?;
        match asker.descend(live, &names)? {
            (folder, []) if self.is_reachable(live, &names) => {
                Ok((folder, self.new_name(folder, name)?))
            }
            _ => Err("the target's folder does not exist".into()),
        }
    }

    fn find_order(&self, source: &[u8], goal: Goal<'_>, asker: &Asker) -> Result<Order, Why> {
        let (snapshot, source) = self.find_source(source, asker)?;
        let view = snapshot.map_or(self.catalog.live(), |snapshot| &snapshot.view);
        let tree = view.tree(source).ok_or(Refusal::NotFound)?.clone();
        let (folder, name) = match goal {
            Goal::Path(path) if components(path).is_empty() => return Err(Refusal::Exists.into()),
            Goal::Path(path) => self.find_slot(path, asker)?,
            Goal::Scratch(slot) => slot.clone(),
        };
        self.catalog.live().require_vacant(folder, &name)?;
        let (snapshot, is_scratch) =
            (snapshot.map(|snapshot| snapshot.name.clone()), matches!(goal, Goal::Scratch(_)));
        Ok(Order { snapshot, source, tree, folder, name, is_scratch })
    }

    fn clone_at_once(&mut self, order: Order) -> Result<(), Why> {
        if self.exceeds_size(&order.growth()) {
            return Err(OVER_LIMIT.into());
        }
        let (Order { snapshot, source, folder, name, is_scratch, .. }, time) =
            (order, self.context.clock.now());
        self.log_clone(
            Record::Clone { snapshot, source, folder, name: name.clone(), time },
            is_scratch,
        )?;
        self.outbox.announce(Event::Replaced { folder, name });
        Ok(())
    }

    /// Logs a record of a clone. The one that names the copy also settles whether that is a scratch tree.
    fn log_clone(&mut self, record: Record, is_scratch: bool) -> Result<(), Refusal> {
        let (Record::Clone { folder, name, .. } | Record::FinishClone { folder, name, .. }) =
            record.clone()
        else {
            return self.log(record);
        };
        if is_scratch {
            self.log_noted(record, None)?
        } else {
            self.log(record)?
        }
        let copy = self.catalog.live().lookup(folder, &name).expect("it was just named");
        if is_scratch || self.inode(copy).is_ok_and(|it| it.is_scratch()) {
            self.mark_scratch(copy, if is_scratch { Flags::SCRATCH } else { Flags::default() })
                .expect("it is there");
        }
        Ok(())
    }

    /// Returns whether it has ended.
    pub(super) fn step_clone(
        &mut self,
        clone: &mut LongClone,
        rows: usize,
        has_room: bool,
    ) -> bool {
        let (folder, name, rows) = (clone.folder, clone.name.clone(), rows as u32);
        let allowed =
            self.require_writable().and(if has_room { Ok(()) } else { Err(Errno::NO_SPACE) });
        clone.failure = clone.failure.or(allowed.err().map(CloneFailure::Failed));
        let record = match clone.begin.take() {
            _ if clone.failure.is_some() => Record::Abandon { rows },
            Some(begin) => begin,
            None if !self.catalog.is_clone_complete() => Record::ContinueClone { rows },
            None => Record::FinishClone { folder, name, time: self.context.clock.now() },
        };
        clone.failure = clone
            .failure
            .or(self.log_clone(record, clone.is_scratch).err().map(CloneFailure::Refused));
        if self.catalog.has_steps() {
            return false;
        }
        // Blobs that the source has lost meanwhile were kept for the clone.
        self.note_holder_gone();
        let reply = clone.reply.take().expect("it ends once");
        match clone.failure {
            Some(CloneFailure::Refused(refusal)) => self.outbox.answer(reply, Ok(Some(refusal))),
            Some(CloneFailure::Failed(errno)) => self.outbox.answer(reply, Err(errno)),
            None => self.finish(Wait::Durable, None, reply),
        }
        true
    }
}

impl Engine {
    /// Copies a published file or tree, sharing its data. Both paths start at the top folder, and
    /// `source` may lie in a snapshot. The copy is of one moment, and appears in one step.
    pub fn clone_tree(&self, source: &[u8], target: &[u8]) -> Result<(), StoreError> {
        let doing = format!("clone {} to {}", escape(source), escape(target));
        self.clone_to(&self.commands.lock(), &doing, source, Goal::Path(target), &Asker::Owner)
    }

    pub(super) fn clone_to(
        &self,
        turn: &MutexGuard<'_, ()>,
        doing: &str,
        source: &[u8],
        goal: Goal<'_>,
        asker: &Asker,
    ) -> Result<(), StoreError> {
        // A large one is weighed with the lock released.
        let growth = |state: &State| {
            let order = state.find_order(source, goal, asker).ok();
            let small =
                order.filter(|it| !it.has_more_rows_than(state.context.geometry.record_items));
            Growth::of_command(small.map_or(0, |it| it.growth().catalog_bytes))
        };
        let large = self.part_of_command(turn, doing.into(), growth, |state| {
            let order = state.find_order(source, goal, asker)?;
            match order.has_more_rows_than(state.context.geometry.record_items) {
                true => Ok(Some(order)),
                false => state.clone_at_once(order).map(|()| None),
            }
        })?;
        let cloned = large.map_or(Ok(()), |order| self.clone_in_steps(order));
        cloned.map_err(|why| why.to(doing))
    }

    fn clone_in_steps(&self, order: Order) -> Result<(), Why> {
        let (volume, growth) = (order.folder.volume(), order.growth());
        if self.state.read().exceeds_size(&growth) {
            return Err(OVER_LIMIT.into());
        }
        match self.lock_with_room(|_| Growth::of_command(growth.catalog_bytes)) {
            Err(Errno::NO_SPACE) => return Err(NO_ROOM.into()),
            other => drop(other?),
        }
        let Order { snapshot, source, tree, folder, name, is_scratch } = order;
        drop(tree);
        self.folder.add_feature(Feature::ChangesInSteps).map_err(|error| cause(&error))?;
        let begin =
            Some(Record::BeginClone { snapshot, source, volume, time: self.context.clock.now() });
        let refusal = self.wait_for_tasks(&[Task::LongChange, Task::Commit], |reply| {
            let mut state = self.lock();
            if let Err(errno) = state.require_writable() {
                return state.outbox.answer(reply, Err(errno));
            }
            let clone = LongClone {
                begin,
                folder,
                name: name.clone(),
                is_scratch,
                failure: None,
                reply: Some(reply),
            };
            state.long_changes.add(LongChange::Clone(clone));
            state.outbox.raise(Task::LongChange);
        });
        // On this thread, so that caches above have heard of it when the command returns.
        self.lock().outbox.announce(Event::Replaced { folder, name });
        refusal?.map_or(Ok(()), |refusal| Err(refusal.into()))
    }
}
