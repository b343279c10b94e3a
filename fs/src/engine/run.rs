//! Putting a clone in the place of a name: at once, or after a command has worked in it.

use keelfs_catalog::{InodeId, Kind, Name, View};
use parking_lot::MutexGuard;

use super::scratch::{Scratch, require_unchanged};
use super::{Creator, Engine, NewKind};
use crate::access::Asker;
use crate::error::{StoreError, Why};
use crate::maps::Set;
use crate::state::{Growth, Slot, State};
use crate::text::escape;

/// A hidden clone of a folder. It is cleared away when this is dropped.
pub struct Run {
    scratch: Scratch,
    /// The clone's, in the folder that holds the original.
    name: Name,
    target: Target,
}

impl Run {
    pub fn name(&self) -> &Name {
        &self.name
    }
}

/// How a run has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Replaced,
    /// The result has this name instead, beside the folder.
    SetAside {
        name: Name,
        why: String,
    },
}

/// A name that is to be replaced, as it was when that was found to be allowed.
struct Target {
    slot: Slot,
    found: Option<InodeId>,
    /// It has only the name's volume, since a run may keep it for days.
    view: View,
    asker: Asker,
}

impl Target {
    fn tops(&self) -> Set<InodeId> {
        self.found.into_iter().collect()
    }

    /// The store may have changed much meanwhile, so most of that is checked here, with no lock held.
    fn catch_up(&mut self, engine: &Engine) -> Result<(), Why> {
        let (now, (folder, name)) = (engine.state.read().catalog.live().clone(), &self.slot);
        require_unchanged(&self.view, &now, &self.tops())?;
        self.asker
            .require_reach(&now, *folder)
            .and_then(|()| self.asker.require_replace(&now, *folder, name))?;
        self.view = now;
        Ok(())
    }

    fn require_same_name(&self, state: &State) -> Result<(), Why> {
        let is_same = state.catalog.live().lookup(self.slot.0, &self.slot.1) == self.found;
        if is_same { Ok(()) } else { Err("it has been made, replaced or removed meanwhile".into()) }
    }

    fn require_as_found(&self, state: &State) -> Result<(), Why> {
        self.require_same_name(state).and_then(|()| state.require_quiet(&self.view, &self.tops()))
    }
}

impl Engine {
    fn find_target(&self, path: &[u8], asker: &Asker) -> Result<Target, Why> {
        let state = self.state.read();
        let (slot, view) = (state.find_slot(path, asker)?, state.catalog.live().clone());
        drop(state);
        let found = view.lookup(slot.0, &slot.1);
        if found.is_some_and(|id| id.is_root() || view.inode(id).is_some_and(|it| it.is_scratch()))
        {
            return Err("it is a bucket or the clone of a run; name something in it".into());
        }
        asker.require_replace(&view, slot.0, &slot.1).map(|()| Target {
            view: view.only(slot.0),
            slot,
            found,
            asker: asker.clone(),
        })
    }

    /// As [`Engine::find_target`], once it has no writer.
    fn find_quiet_target(&self, path: &[u8], asker: &Asker) -> Result<Target, Why> {
        let tops = self.find_target(path, asker)?.tops();
        self.await_releases(|state| state.writer_within(&tops).is_some());
        self.state.read().require_no_writer(&tops)?;
        self.find_target(path, asker)
    }

    /// The one durable step. `choose` gives the name that the tree is to take.
    fn put_in_place(
        &self,
        (turn, doing): (&MutexGuard<'_, ()>, &str),
        scratch: &Scratch,
        choose: impl FnOnce(&State) -> Result<Slot, Why>,
    ) -> Result<(), StoreError> {
        let prefix = self.scratch_name();
        let retired = self.part_of_command(
            turn,
            doing.into(),
            |_| Growth::of_command(0),
            |state| {
                let (slot, from) = (choose(state)?, state.slot_of(scratch)?);
                let retired = state.replace(slot, Some(from), state.command_actor(), &prefix)?;
                state.runs.remove(&scratch.top);
                Ok(retired)
            },
        )?;
        retired.into_iter().for_each(|top| self.sweep(top));
        Ok(())
    }

    /// As [`Engine::clone_tree`], for anyone. If it `replaces`, the copy takes the place of what `target` is.
    pub fn clone_for(
        &self,
        asker: &Asker,
        (source, target): (&[u8], &[u8]),
        replaces: bool,
    ) -> Result<(), StoreError> {
        if !replaces && !asker.is_guest() {
            return self.clone_tree(source, target);
        }
        let (turn, doing) =
            (self.commands.lock(), format!("clone {} to {}", escape(source), escape(target)));
        let target = match self.find_target(target, asker) {
            Ok(Target { found: Some(_), .. }) if !replaces => {
                Err(keelfs_catalog::Refusal::Exists.into())
            }
            Ok(Target { found: Some(_), .. }) => self.find_quiet_target(target, asker),
            other => other,
        };
        let mut target = target.map_err(|why| why.to(&doing))?;
        let scratch = self.clone_as_scratch((&turn, &doing), source, target.slot.0, asker)?;
        target.catch_up(self).map_err(|why| why.to(&doing))?;
        self.put_in_place((&turn, &doing), &scratch, |state| {
            target.require_as_found(state).map(|()| target.slot.clone())
        })
    }

    /// Makes a hidden clone of a folder beside it, or an empty folder if there is none.
    pub fn begin_run(
        &self,
        asker: &Asker,
        path: &[u8],
        creator: Creator,
    ) -> Result<Run, StoreError> {
        let (turn, doing) = (self.commands.lock(), format!("run in {}", escape(path)));
        let target = self.find_quiet_target(path, asker).map_err(|why| why.to(&doing))?;
        let (command, folder) = ((&turn, &*doing), target.slot.0);
        let scratch = match target.found.and_then(|id| target.view.inode(id)).map(|it| it.kind) {
            Some(Kind::Folder) => self.clone_as_scratch(command, path, folder, asker)?,
            Some(_) => return Err(StoreError::refused(doing, "it is not a folder")),
            None => self.new_scratch(command, folder, |state, (_, name)| {
                Ok(state.create(folder, Some(name), NewKind::Node(Kind::Folder, 0), creator)?)
            })?,
        };
        let mut state = self.lock();
        let slot = state.slot_of(&scratch).inspect(|_| _ = state.runs.insert(scratch.top));
        drop(state);
        Ok(Run { name: slot.map_err(|why| why.to(&doing))?.1, scratch, target })
    }

    /// Has the clone take the folder's place, unless that has changed or either has a writer.
    pub fn finish_run(&self, Run { scratch, mut target, .. }: Run) -> Result<Outcome, StoreError> {
        let (turn, doing) = (self.commands.lock(), format!("replace {}", escape(&target.slot.1)));
        let both = Set::from_iter(target.found.into_iter().chain([scratch.top]));
        self.await_releases(|state| state.writer_within(&both).is_some());
        let unchanged = target.catch_up(self);
        let mut outcome = Outcome::Replaced;
        self.put_in_place((&turn, &doing), &scratch, |state| {
            if !state.runs.contains(&scratch.top) {
                return Err("a rollback has undone the command's work".into());
            }
            let allowed = target
                .require_same_name(state)
                .and(unchanged)
                .and_then(|()| target.require_as_found(state))
                .and_then(|()| state.require_no_writer(&both));
            let (Err(Why(why)), (folder, own)) = (allowed, &target.slot) else {
                return Ok(target.slot.clone());
            };
            let names = (1..).filter_map(|number| {
                Name::new(
                    &[&own[..own.len().min(200)], format!(".result-{number}").as_bytes()].concat(),
                )
                .ok()
            });
            let name = names
                .into_iter()
                .find(|it| state.catalog.live().lookup(*folder, it).is_none())
                .expect("the names have no end");
            outcome = Outcome::SetAside { name: name.clone(), why };
            Ok((*folder, name))
        })?;
        Ok(outcome)
    }
}
