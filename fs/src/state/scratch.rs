//! Scratch trees: those that a command builds out of sight, and those that it has replaced.
//!
//! One has a random name, and a flag on its top. Only a run's can be looked up. Whatever a crash leaves of
//! one is swept away by the next mount.

use keelfs_catalog::{Attributes, Cookie, Flags, InodeId, Kind, Name, Record};

use super::State;
use crate::diff::is_within;
use crate::error::{Errno, Why};
use crate::event::Event;
use crate::history::{Actor, Reason};
use crate::maps::Set;
use crate::note::{Note, NoteKind};

/// A name in a folder.
pub(crate) type Slot = (InodeId, Name);

/// The command that has replaced a tree. The tree's name ends with it, since the sweep may be a mount's.
fn retirer(name: &Name) -> Option<Actor> {
    let lsn = str::from_utf8(name).ok()?.rsplit('-').next()?.parse().ok()?;
    Some(Actor::Command { lsn })
}

impl State {
    /// Gives an inode just these of the store's own flags.
    pub(crate) fn mark_scratch(&mut self, inode: InodeId, own: Flags) -> Result<(), Errno> {
        let old = self.inode(inode)?.attributes();
        let attributes = Attributes { flags: old.flags.without(Flags::OWN) | own, ..old };
        Ok(self.log_noted(Record::SetAttributes { inode, attributes }, None)?)
    }

    /// A call may have found an inode just before a command replaced it. ESTALE has the kernel go through
    /// the path again, where a change would otherwise be swept away.
    pub(crate) fn require_not_displaced(&self, id: InodeId) -> Result<(), Errno> {
        let live = self.catalog.live();
        let is_retired =
            |folder| live.upwards(folder).any(|above| self.retired.contains_key(&above));
        let is_displaced =
            match live.tree(id).filter(|_| self.inode(id).is_ok_and(|it| it.links > 0)) {
                None => self.inodes.was_displaced(id),
                Some(_) if self.retired.is_empty() || id.is_root() => false,
                Some(tree) => {
                    self.retired.contains_key(&id)
                        || tree.names(id).all(|(folder, _)| is_retired(folder))
                }
            };
        if is_displaced { Err(Errno::STALE) } else { Ok(()) }
    }

    /// The path of a file within `tops` that someone may still change.
    pub(crate) fn writer_within(&self, tops: &Set<InodeId>) -> Option<Vec<u8>> {
        let live = self.catalog.live();
        let (id, _) = self
            .files
            .iter()
            .find(|(id, file)| file.is_being_written() && is_within(live, *id, tops))?;
        Some(live.path(id, 4096).unwrap_or_default())
    }

    /// Stands for the command that this hold of the lock ends.
    pub(crate) fn command_actor(&self) -> Actor {
        Actor::Command { lsn: self.journal.last().0 + 1 }
    }

    /// Has `slot` stand for what `new` does, or for nothing. A folder that had the name becomes a scratch
    /// tree, whose name starts with `prefix`, and is returned to be swept.
    pub(crate) fn replace(
        &mut self,
        slot: Slot,
        new: Option<Slot>,
        actor: Actor,
        prefix: &Name,
    ) -> Result<Option<InodeId>, Why> {
        let (live, time, (folder, name)) =
            (self.catalog.live(), self.context.clock.now(), slot.clone());
        let (path, old) = (live.path_in(folder, &name, 8192), live.lookup(folder, &name));
        let retired = old.filter(|id| live.inode(*id).is_some_and(|it| it.kind == Kind::Folder));
        let begun =
            old.and_then(|id| self.begin_entry((Reason::Replaced, slot.clone(), id), actor));
        let gone = |kind| new.is_none().then(|| Note::new(kind, &*path));
        if let Some(id) = retired {
            let lsn = if let Actor::Command { lsn } = actor { lsn } else { 0 };
            let to = (folder, Name::new(&[prefix, format!("-{id}-{lsn}").as_bytes()].concat())?);
            self.log_noted(
                Record::Rename { from: slot.clone(), to, exchange: false, time },
                gone(NoteKind::Rmdir),
            )?;
            self.mark_scratch(id, Flags::OWN)?;
        } else if old.is_some() {
            self.log_noted(
                Record::Unlink { folder, name: name.clone(), time },
                gone(NoteKind::Unlink),
            )?;
        }
        let mut lsn = self.journal.last().0;
        if let Some(from) = new {
            let id = self.catalog.live().lookup(from.0, &from.1).ok_or(Errno::NOT_FOUND)?;
            self.mark_scratch(id, Flags::default())?;
            let record =
                Record::Rename { from: from.clone(), to: slot.clone(), exchange: false, time };
            self.log_noted(record, Some(Note::new(NoteKind::Clone, path)))?;
            lsn = self.journal.last().0;
            if begun.is_none() {
                self.keep_ending((Reason::Arrived, slot, id), (lsn, actor));
            }
            if from.0.is_root() || self.inodes.is_looked_up(from.0) {
                self.outbox.announce(Event::Replaced { folder: from.0, name: from.1 });
            }
        }
        self.retired.extend(retired.map(|top| (top, self.catalog.live().lookup(folder, &name))));
        old.into_iter().for_each(|id| self.inodes.note_displaced(id));
        begun.into_iter().for_each(|it| self.end_entry(it, lsn));
        old.into_iter().for_each(|id| self.drop_if_unused(id));
        self.outbox.announce(Event::Replaced { folder, name });
        Ok(retired)
    }

    /// Removes up to `most` names of a scratch tree, whatever protects them. True once it is gone.
    pub(crate) fn sweep_some(&mut self, top: InodeId, most: usize) -> Result<bool, Errno> {
        self.require_writable()?;
        let (mut open, mut left) = (vec![top], most);
        let actor = self.catalog.live().name(top).and_then(|(_, name)| retirer(name));
        while left > 0
            && let Some(&at) = open.last()
        {
            let live = self.catalog.live();
            let first_in =
                |id| live.list(id, Cookie(0)).next().map(|(_, name, inode)| (name.clone(), inode));
            let (slot, id) = match first_in(at) {
                Some((_, id)) if first_in(id).is_some() => {
                    open.push(id);
                    continue;
                }
                Some((name, id)) => ((at, name), id),
                None if at != top => {
                    open.pop();
                    continue;
                }
                None => match live
                    .name(top)
                    .filter(|_| live.inode(top).is_some_and(|it| it.is_scratch()))
                {
                    Some((folder, name)) => ((folder, name.clone()), top),
                    None => {
                        self.retired.remove(&top);
                        return Ok(true);
                    }
                },
            };
            let is_shared = self.is_in_successor(&open, (&slot.1, id));
            self.sweep_name(slot, id, (actor.unwrap_or(Actor::Command { lsn: 0 }), is_shared))?;
            left -= 1;
        }
        Ok(false)
    }

    /// Whether the tree that has replaced this one has the same data at the same path. `folders` lead there.
    fn is_in_successor(&self, folders: &[InodeId], (name, id): (&Name, InodeId)) -> bool {
        let (live, top) = (self.catalog.live(), self.retired.get(&folders[0]).copied().flatten());
        let mut names = folders[1..].iter().filter_map(|it| Some(live.name(*it)?.1)).chain([name]);
        let twin =
            top.and_then(|top| names.try_fold(top, |folder, name| live.lookup(folder, name)));
        twin.zip(live.tree(id)).is_some_and(|(twin, tree)| {
            tree.extents(id, 0..u64::MAX).eq(tree.extents(twin, 0..u64::MAX))
        })
    }

    fn sweep_name(
        &mut self,
        (folder, name): Slot,
        id: InodeId,
        (actor, is_shared): (Actor, bool),
    ) -> Result<(), Errno> {
        let (time, inode) = (self.context.clock.now(), self.inode(id)?);
        self.log_noted(Record::Unlink { folder, name: name.clone(), time }, None)?;
        if !inode.is_scratch() {
            let lsn = self.journal.last().0;
            let ending = (Reason::Swept, (folder, name.clone()), id);
            if let Some(mut begun) = self.begin_entry(ending, actor) {
                if is_shared {
                    begun.entry.bytes = 0;
                }
                self.end_entry(begun, lsn);
            }
        }
        if self.inodes.is_looked_up(id) {
            self.inodes.note_displaced(id);
            self.outbox.announce(Event::Removed { folder, name });
            self.outbox.announce(Event::AttributesChanged { inode: id });
        }
        self.drop_if_unused(id);
        Ok(())
    }
}
