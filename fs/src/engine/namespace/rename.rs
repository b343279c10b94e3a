//! Giving a file another name. It is published first where that matters, so that a crash never
//! finds a good file replaced by nothing.

use keelfs_catalog::{InodeId, Kind, Name, Record, name_bytes};

use super::{Creator, NewKind, Stat};
use crate::drafts::{Goal, HandleId, Target};
use crate::engine::At;
use crate::engine::Engine;
use crate::error::{Errno, Reply, Result, require};
use crate::event::Step;
use crate::state::Wait;
use crate::state::Waiter;
use crate::state::{Growth, State};

#[derive(Clone, Copy, Debug, Default)]
pub struct RenameMode {
    pub no_replace: bool,
    pub exchange: bool,
    /// Leaves a whiteout, made by this creator, under the old name.
    pub whiteout: Option<Creator>,
    /// A handle of the caller's that is rewriting the file. No one else's rewrite is published.
    pub rewriter: Option<HandleId>,
}

type NameInFolder = (InodeId, Name);

impl State {
    /// The draft to publish before `id` gets a new name.
    fn draft_due(
        &self,
        id: InodeId,
        replaces: bool,
        rewriter: Option<HandleId>,
    ) -> Option<(InodeId, Target)> {
        let is_due = replaces || !self.inode(id).ok()?.is_published();
        let own =
            rewriter.zip(self.files.get(id)).and_then(|(it, file)| file.target_of_close(it).ok());
        (is_due && self.files.is_in_use(id)).then_some((id, own.unwrap_or(Target::Shared)))
    }

    /// The inodes under the two names of a rename that may go ahead.
    fn rename_parties(
        &self,
        from: &NameInFolder,
        to: &NameInFolder,
        mode: RenameMode,
    ) -> Result<(InodeId, Option<InodeId>)> {
        let id = self.removable(from.0, &from.1)?;
        let target = match self.removable(to.0, &to.1) {
            Err(Errno::NOT_FOUND) => self.new_name(to.0, &to.1).map(|_| None)?,
            Err(_) | Ok(_) if mode.no_replace => return Err(Errno(libc::EEXIST)),
            other => Some(other?),
        };
        require(id.is_root() || from.0.volume() == to.0.volume(), libc::EXDEV)?;
        // A scratch tree is swept away with no history and no checks, so nothing moves into one. `mv` copies.
        let live = self.catalog.live();
        let scratch_of = |folder| {
            live.inodes_upwards(folder).find(|(_, inode)| inode.is_scratch()).map(|(id, _)| id)
        };
        let enters = |from, to| {
            from != to && scratch_of(to).is_some_and(|top| scratch_of(from) != Some(top))
        };
        require(!(enters(from.0, to.0) || mode.exchange && enters(to.0, from.0)), libc::EXDEV)?;
        Ok((id, target))
    }

    fn rename(&mut self, from: NameInFolder, to: NameInFolder, mode: RenameMode) -> Result<Wait> {
        let (id, target) = self.rename_parties(&from, &to, mode)?;
        if target == Some(id) {
            return Ok(Wait::Ordered);
        }
        // Only a draft that was discarded leaves a file unpublished here.
        for moved in std::iter::once(id).chain(target.filter(|_| mode.exchange)) {
            require(self.inode(moved)?.is_published(), libc::EIO)?;
        }
        let waits = [(id, from.0), (target.unwrap_or(id), to.0)]
            .map(|(id, at)| self.wait_for_name_of(id, at));
        if let Some(replaced) = target.filter(|_| !mode.exchange) {
            if self.inode(id)?.kind == Kind::Folder {
                self.clear_hidden(replaced)?;
            } else {
                self.note_removed_unseen(replaced);
            }
        }
        let (time, exchange) = (self.context.clock.now(), mode.exchange);
        self.log(Record::Rename { from: from.clone(), to, exchange, time })?;
        self.trace(id, Step::Named);
        if let Some(creator) = mode.whiteout {
            self.create(from.0, Some(&from.1), NewKind::Node(Kind::CharDevice, 0), creator)?;
        }
        target.into_iter().for_each(|replaced| self.drop_if_unused(replaced));
        Ok(waits[0].max(waits[1]))
    }

    pub(crate) fn link(&mut self, id: InodeId, folder: InodeId, name: &[u8]) -> Result<()> {
        let (name, inode) = (self.new_name(folder, name)?, self.inode(id)?);
        let is_fixed = inode.attributes().flags.is_fixed();
        require(!is_fixed && inode.kind != Kind::Folder, libc::EPERM)?;
        require(inode.is_published(), libc::EIO)?;
        Ok(self.log(Record::Link { inode: id, folder, name, time: self.context.clock.now() })?)
    }
}

impl Engine {
    /// Publishes the drafts that `due` names, one by one, and then runs `then`.
    fn after_publishing(
        &self,
        mut due: Vec<(InodeId, Target)>,
        then: impl FnOnce(&Engine, Result<()>) + Send + 'static,
    ) {
        let Some((id, target)) = due.pop() else { return then(self, Ok(())) };
        let engine = self.clone();
        let next = move |published: Result<()>| match published {
            Ok(()) => engine.after_publishing(due, then),
            failed => then(&engine, failed),
        };
        self.lock().request(id, target, Goal::PublishForName, Waiter::new(Wait::Ordered, next));
    }

    pub fn rename(
        &self,
        from: (InodeId, &[u8]),
        to: (InodeId, &[u8]),
        mode: RenameMode,
        reply: impl Reply<()>,
    ) {
        let planned = (|| {
            let (from, to) = ((from.0, Name::new(from.1)?), (to.0, Name::new(to.1)?));
            let state = self.lock();
            state.require_writable()?;
            let (id, target) = state.rename_parties(&from, &to, mode)?;
            let moved = std::iter::once(id).chain(target.filter(|_| mode.exchange));
            let due = moved
                // Two names of one file stay as they are, so nothing is replaced.
                .filter(|_| target != Some(id))
                .filter_map(|id| state.draft_due(id, target.is_some(), mode.rewriter))
                .collect();
            Ok((from, to, due))
        })();
        let (from, to, due) = match planned {
            Ok(planned) => planned,
            Err(errno) => return reply(Err(errno)),
        };
        let growth = match mode.whiteout {
            Some(_) => Growth::of_name(to.0, &to.1),
            None if mode.exchange => Growth::of_rows(to.0, 0),
            None => Growth::of_rows(to.0, name_bytes(&to.1).saturating_sub(name_bytes(&from.1))),
        };
        self.after_publishing(due, move |engine, published| {
            engine.grow(
                |_| growth,
                reply,
                |state| published.and_then(|()| Ok(((), state.rename(from, to, mode)?))),
            );
        });
    }

    /// Adds a name to a file. The inode is held as by a lookup. `rewriter` is as in [`RenameMode`].
    pub fn link(
        &self,
        (id, rewriter): (InodeId, Option<HandleId>),
        folder: InodeId,
        name: &[u8],
        reply: impl Reply<Stat>,
    ) {
        let due = {
            let state = self.lock();
            let inode = state.require_writable().and_then(|()| state.inode(id));
            inode.map(|inode| state.draft_due(id, inode.links == 0, rewriter))
        };
        let (due, name) = match due {
            Ok(due) => (Vec::from_iter(due), name.to_vec()),
            Err(errno) => return reply(Err(errno)),
        };
        self.after_publishing(due, move |engine, published| {
            let growth = |state: &State| match state.inode(id) {
                Ok(inode) if inode.links == 0 => Growth::of_rows(folder, name_bytes(&name)),
                _ => Growth::of_name(folder, &name),
            };
            engine.grow(growth, reply, |state| {
                published?;
                state.link(id, folder, &name)?;
                state.trace(id, Step::Named);
                Ok((state.hand_out(At::Live(id))?, state.wait_in(folder)))
            });
        });
    }
}
