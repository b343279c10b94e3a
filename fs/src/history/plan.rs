//! The fewest changes of names that make a part of the live tree as it was.

use std::collections::BTreeSet;

use keelfs_catalog::{Attributes, Cookie, InodeId, Kind, Name, View};

use super::ledger::{Kept, Ledger, Version};
use super::past::{Past, deleted_together};
use super::{Actor, HORIZON, Reason};
use crate::access::{Asker, READ, SEARCH};
use crate::error::Why;
use crate::maps::Set;
use crate::text::date;

const DENIED: &str = "permission denied for a part of what would come back";

/// An inode to copy.
pub(crate) struct Node {
    /// The place of its folder in the step's list. The first has none.
    pub(crate) above: Option<usize>,
    pub(crate) name: Name,
    pub(crate) source: InodeId,
    /// The same for all names of one file.
    pub(crate) origin: InodeId,
}

/// One name in a live folder, and the tree that it is to stand for, each folder before what it holds.
pub(crate) struct Step {
    pub(crate) folder: InodeId,
    pub(crate) name: Name,
    pub(crate) found: Option<InodeId>,
    /// With none, the name goes.
    pub(crate) nodes: Vec<Node>,
}

#[derive(Default)]
pub(crate) struct Plan {
    pub(crate) steps: Vec<Step>,
    /// Whose change it takes back, if it is one change.
    pub(crate) actor: Option<Actor>,
    /// Deleted names that something else has by now, and keeps.
    pub(crate) taken: u64,
    /// Files that have been changed in place since the moment, which history does not follow.
    pub(crate) changed_in_place: u64,
}

/// What becomes of a live name that the past has otherwise, or lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Present {
    GivesWay,
    Stays,
}

struct Planner<'a> {
    live: &'a View,
    past: Past<'a>,
    asker: &'a Asker,
    plan: Plan,
    /// No folder is gone through twice, whatever history says.
    entered: Set<InodeId>,
}

impl Plan {
    /// Makes `path` as it is in `past`.
    pub(crate) fn back_to(
        live: &View,
        past: Past<'_>,
        path: &[&[u8]],
        asker: &Asker,
    ) -> Result<Self, Why> {
        let mut planner = Planner::new(live, past, asker);
        let mut chain = vec![Version::of(InodeId::ROOT)];
        for name in path {
            let folder = chain[chain.len() - 1];
            asker.require(SEARCH, past.view(), folder.at()).map_err(|_| DENIED)?;
            let found = past.names_in(folder).into_iter().find(|(it, _)| ***it == **name);
            chain.push(found.ok_or("it did not exist then")?.1);
        }
        planner.place(path, &chain, Present::GivesWay).map(|()| planner.plan)
    }

    /// Takes back the last change that has ended something at `path`, or deleted below it.
    pub(crate) fn of_last_change(
        ledger: &Ledger<'_>,
        path: &[&[u8]],
        asker: &Asker,
    ) -> Result<Self, Why> {
        let (live, mut within) = (ledger.view, ledger.within(path));
        // Below a folder, neither a program's temporary file nor what the asker could not have deleted is meant.
        let is_meant = |kept: &Kept| {
            let is_theirs =
                kept.copy.is_none_or(|copy| asker.may_pass_sticky(live, kept.entry.folder, copy));
            !kept.entry.was_own && is_theirs
        };
        within.retain(|(kept, depth)| *depth == 0 || *depth != Ledger::ADRIFT && is_meant(kept));
        let volume = asker.descend(live, path)?.0.volume();
        let mut tried = Vec::new();
        for (kept, depth) in
            within.iter().rev().filter(|(it, _)| it.entry.folder.volume() == volume)
        {
            let (reason, actor) = (kept.entry.reason, kept.entry.actor);
            let mut planner = Planner::new(live, Past::Ended(ledger), asker);
            let is_by_command = matches!(actor, Actor::Command { .. }) && reason != Reason::Swept;
            if *depth == 0 && (is_by_command || reason != Reason::Arrived) {
                planner.take_back_at(ledger, kept, path)?;
            } else if *depth > 0
                && (is_by_command || reason == Reason::Deleted)
                && !tried.contains(&actor)
            {
                tried.push(actor);
                let own = within.iter().filter(|(it, depth)| {
                    *depth > 0 && it.entry.actor == actor && it.entry.folder.volume() == volume
                });
                planner.take_back_below(ledger, actor, own.map(|(it, _)| *it))?;
            }
            if !planner.plan.steps.is_empty() {
                return Ok(Self { actor: Some(actor), ..planner.plan });
            }
        }
        let since = date(HORIZON.get_in(live).unwrap_or_default().time);
        Err(format!("history has nothing of it that differs, and reaches back to {since}; in a folder, name the file if it was rewritten or a program's own, or give --to").into())
    }
}

impl<'a> Planner<'a> {
    fn new(live: &'a View, past: Past<'a>, asker: &'a Asker) -> Self {
        Self { live, past, asker, plan: Plan::default(), entered: Set::default() }
    }

    fn take_back_at(
        &mut self,
        ledger: &'a Ledger<'a>,
        kept: &'a Kept,
        path: &[&[u8]],
    ) -> Result<(), Why> {
        let Some(version) = ledger.before(kept) else {
            let has_arrived =
                kept.entry.reason == Reason::Arrived && self.is_folder_there(kept.entry.folder);
            return if has_arrived {
                self.fit(kept.entry.folder, &kept.entry.name, None, Present::GivesWay)
            } else {
                Ok(())
            };
        };
        let above = ledger.above(kept.entry.folder).map(|(version, _)| version);
        let mut chain =
            Vec::from_iter([version].into_iter().chain(above).chain([Version::of(InodeId::ROOT)]));
        chain.reverse();
        let is_emptied = kept.entry.reason == Reason::Deleted && self.is_folder(version);
        match kept.entry.was_open_to(self.asker, 0) && chain.len() == path.len() + 1 {
            true => self.place(
                path,
                &chain,
                if is_emptied { Present::Stays } else { Present::GivesWay },
            ),
            false => Err(DENIED.into()),
        }
    }

    /// `own` is what `actor` has done below a path.
    fn take_back_below(
        &mut self,
        ledger: &'a Ledger<'a>,
        actor: Actor,
        own: impl Iterator<Item = &'a Kept>,
    ) -> Result<(), Why> {
        let own = Vec::from_iter(own.filter(|it| {
            it.entry.reason != Reason::Swept && self.is_folder_there(it.entry.folder)
        }));
        if let Actor::Command { .. } = actor {
            return own.iter().try_for_each(|it| {
                self.fit(it.entry.folder, &it.entry.name, ledger.before(it), Present::GivesWay)
            });
        }
        for folder in BTreeSet::from_iter(own.iter().map(|it| it.entry.folder)) {
            let mut names = deleted_together(ledger, folder, actor).into_iter();
            names.try_for_each(|(name, version)| {
                self.fit(folder, name, Some(version), Present::Stays)
            })?;
        }
        Ok(())
    }

    fn is_folder_there(&self, id: InodeId) -> bool {
        self.live.inode(id).is_some_and(|it| it.kind == Kind::Folder && it.links > 0)
    }

    fn is_folder(&self, version: Version<'_>) -> bool {
        self.past.view().inode(version.at()).is_some_and(|it| it.kind == Kind::Folder)
    }

    /// `chain` has the top folder, and then what each name of `path` stood for. Missing folders come back too.
    fn place(
        &mut self,
        path: &[&[u8]],
        chain: &[Version<'a>],
        present: Present,
    ) -> Result<(), Why> {
        let (at, missing) = self.asker.descend(self.live, path)?;
        let wanted = chain[path.len()];
        if missing.is_empty() && self.is_folder_there(at) && self.is_folder(wanted) {
            return self.merge(at, wanted, present);
        }
        let (folder, missing) = match missing {
            [] => {
                (self.asker.descend(self.live, &path[..path.len() - 1])?.0, &path[path.len() - 1..])
            }
            _ if self.is_folder_there(at) => (at, missing),
            _ => return Err("a file is in the way of its folder".into()),
        };
        let names = missing.iter().map(|name| Name::new(name)).collect::<Result<Vec<_>, _>>()?;
        if let [name] = &names[..] {
            return self.fit(folder, name, Some(wanted), present);
        }
        let mut nodes = Vec::new();
        for (name, version) in names.iter().zip(&chain[chain.len() - names.len()..]) {
            nodes.push(self.node(nodes.len().checked_sub(1), name, *version)?);
        }
        self.add_below(&mut nodes, wanted)?;
        self.add_step(folder, &names[0], nodes)
    }

    fn fit(
        &mut self,
        folder: InodeId,
        name: &Name,
        wanted: Option<Version<'a>>,
        present: Present,
    ) -> Result<(), Why> {
        let both = self.fit_one(folder, name, wanted, present)?;
        both.map_or(Ok(()), |(found, wanted)| self.merge(found, wanted, present))
    }

    /// Returns two folders that have the name, which are yet to be merged.
    fn fit_one(
        &mut self,
        folder: InodeId,
        name: &Name,
        wanted: Option<Version<'a>>,
        present: Present,
    ) -> Result<Option<(InodeId, Version<'a>)>, Why> {
        let found = self.live.lookup(folder, name);
        let is_bucket = found.into_iter().chain(wanted.map(|it| it.origin)).any(InodeId::is_root);
        if let (Past::At(_, point), Some(version)) =
            (self.past, wanted.filter(|it| !self.is_folder(*it)))
        {
            let Attributes { mtime, ctime, .. } =
                self.past.view().inode(version.at()).map(|it| it.attributes()).unwrap_or_default();
            self.plan.changed_in_place += u64::from(!point.has_reached(mtime.min(ctime)));
        }
        match (found, wanted) {
            _ if is_bucket
                || found.and_then(|id| self.live.inode(id)).is_some_and(|it| it.is_scratch()) => {}
            (None, None) => {}
            (Some(found), Some(wanted))
                if self.is_folder_there(found) && self.is_folder(wanted) =>
            {
                return Ok(Some((found, wanted)));
            }
            (Some(found), Some(wanted)) if self.is_same(found, wanted) => {}
            (Some(_), _) if present == Present::Stays => self.plan.taken += 1,
            (_, None) => self.add_step(folder, name, Vec::new())?,
            (_, Some(wanted)) => {
                let mut nodes = vec![self.node(None, name, wanted)?];
                self.add_below(&mut nodes, wanted)?;
                self.add_step(folder, name, nodes)?;
            }
        }
        Ok(None)
    }

    fn merge(&mut self, found: InodeId, wanted: Version<'a>, present: Present) -> Result<(), Why> {
        let mut pairs = vec![(found, wanted)];
        while let Some((found, wanted)) = pairs.pop() {
            self.asker.require(READ | SEARCH, self.live, found)?;
            self.require_copy(wanted)?;
            let (live, names) = (self.live, self.past.names_in(wanted));
            let extra = live.list(found, Cookie(0)).map(|(_, name, _)| name);
            for name in
                extra.filter(|name| present == Present::GivesWay && !names.contains_key(name))
            {
                self.fit_one(found, name, None, present)?;
            }
            for (name, version) in names {
                pairs.extend(self.fit_one(found, name, Some(version), present)?);
            }
        }
        Ok(())
    }

    fn is_same(&self, found: InodeId, wanted: Version<'_>) -> bool {
        let sides = [(self.live, found), (self.past.view(), wanted.at())];
        let [Some((a, ours)), Some((b, theirs))] =
            sides.map(|(view, id)| view.inode(id).zip(view.tree(id)))
        else {
            return false;
        };
        let facts = |it: &keelfs_catalog::Inode| {
            (
                it.kind,
                it.size,
                it.device(),
                it.is_published(),
                Attributes {
                    atime: Default::default(),
                    ctime: Default::default(),
                    ..it.attributes()
                },
            )
        };
        // The collector may have copied a file's bytes, which changes no time.
        let is_untouched = found == wanted.at() && a.attributes().ctime == b.attributes().ctime;
        facts(a) == facts(b)
            && (is_untouched
                || ours.extents(found, 0..u64::MAX).eq(theirs.extents(wanted.at(), 0..u64::MAX))
                    && ours.xattrs(found).eq(theirs.xattrs(wanted.at()))
                    && ours.target(found) == theirs.target(wanted.at()))
    }

    fn require_copy(&self, version: Version<'_>) -> Result<(), Why> {
        let (asker, view) = (self.asker, self.past.view());
        let is_reached = || match version.kept {
            Some(kept) => kept.entry.was_open_to(asker, 0),
            None => asker.require_reach(view, version.origin).is_ok(),
        };
        if !asker.is_guest() || asker.may_copy(view, version.at()) && is_reached() {
            Ok(())
        } else {
            Err(DENIED.into())
        }
    }

    fn node(&self, above: Option<usize>, name: &Name, version: Version<'_>) -> Result<Node, Why> {
        self.require_copy(version)?;
        Ok(Node { above, name: name.clone(), source: version.at(), origin: version.origin })
    }

    /// Adds all that was in the last of `nodes`, which is `top`.
    fn add_below(&mut self, nodes: &mut Vec<Node>, top: Version<'a>) -> Result<(), Why> {
        let mut open = vec![(nodes.len() - 1, top)];
        while let Some((at, version)) = open.pop() {
            if self.is_folder(version) && self.entered.insert(version.origin) {
                for (name, version) in self.past.names_in(version) {
                    open.push((nodes.len(), version));
                    nodes.push(self.node(Some(at), name, version)?);
                }
            }
        }
        Ok(())
    }

    fn add_step(&mut self, folder: InodeId, name: &Name, nodes: Vec<Node>) -> Result<(), Why> {
        self.asker.require_reach(self.live, folder)?;
        self.asker.require_replace(self.live, folder, name)?;
        self.plan.steps.push(Step {
            folder,
            name: name.clone(),
            found: self.live.lookup(folder, name),
            nodes,
        });
        Ok(())
    }
}
