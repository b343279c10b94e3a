//! The workload's undos, and the `rm -rf` that calls for one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keelfs_fs::engine::{Asker, InodeId, Kind, Name, Progress, Reason, When};

use super::boot::World;
use super::commands::MAX_SNAPSHOTS;
use super::endings::{Actor, Ending};
use super::model::{CACHE_BUCKET, Model};
use super::names::MAX_PATHS;
use super::tree::{Node, SNAPSHOTS, Tree, below, is_in_scratch, join, split};

/// A name, and the tree that it is to stand for, by whole paths. With an empty tree it goes.
struct Step {
    path: Arc<str>,
    tree: Tree,
    /// It reads the same as it does now. The engine may know better, as it compares blobs.
    is_alike: bool,
}

/// What an undo should do, worked out from the model alone.
struct Plan<'a> {
    model: &'a Model,
    steps: Vec<Step>,
}

fn names_in<'a>(paths: impl Iterator<Item = &'a Arc<str>>, folder: &str) -> Vec<Arc<str>> {
    paths.filter(|path| !path.is_empty() && split(path).0 == folder).cloned().collect()
}

impl Plan<'_> {
    fn live(&self, path: &str) -> Option<&Node> {
        self.model.names.get(path).map(|inode| &self.model.nodes[inode])
    }

    fn is_folder(&self, path: &str) -> bool {
        path.is_empty() || self.live(path).is_some_and(|it| it.kind == Kind::Folder)
    }

    /// Makes `path` as it is in `past`. Unless it `displaces`, it only fills names that are free.
    fn fit(&mut self, path: &Arc<str>, past: &Tree, displaces: bool) {
        let (found, wanted) = (self.live(path), past.get(path));
        let is_bucket = found.into_iter().chain(wanted).any(|it| it.inode.is_root());
        if is_bucket || is_in_scratch(path) || found.or(wanted).is_none() {
        } else if self.is_folder(path) && wanted.is_some_and(|it| it.kind == Kind::Folder) {
            self.merge(path, past, displaces);
        } else if found.is_none() || displaces {
            let is_alike = found.zip(wanted).is_some_and(|(found, wanted)| {
                *found == Node { inode: found.inode, ..wanted.clone() }
            });
            let tree = past.clone().into_iter().filter(|(it, _)| below(it, path).is_some());
            self.steps.push(Step { path: path.clone(), tree: tree.collect(), is_alike });
        }
    }

    fn merge(&mut self, folder: &str, past: &Tree, displaces: bool) {
        for path in
            BTreeSet::from_iter(names_in(past.keys().chain(self.model.names.keys()), folder))
        {
            self.fit(&path, past, displaces);
        }
    }

    /// As `fit`, and missing folders above `path` come back too. None if a file is in their way.
    fn place(&mut self, path: &str, past: &Tree, displaces: bool) -> Option<()> {
        let mut top = path;
        while !self.is_folder(split(top).0) {
            top = split(top).0;
            self.live(top).is_none().then_some(())?;
        }
        if self.is_folder(path) && past.get(path).is_none_or(|it| it.kind == Kind::Folder) {
            self.merge(path, past, displaces);
        } else if top == path {
            self.fit(&path.into(), past, displaces);
        } else {
            let is_wanted =
                |it: &str| below(it, top).and(below(it, path).or(below(path, it))).is_some();
            let tree = past.clone().into_iter().filter(|(it, _)| is_wanted(it)).collect();
            self.steps.push(Step { path: top.into(), tree, is_alike: false });
        }
        Some(())
    }

    /// Adds an ended version as `path`. A folder has what went with it, or else what was deleted
    /// in it last.
    fn add_ended(&self, past: &mut Tree, path: Arc<str>, ending: &Ending) -> Option<()> {
        let reason = if ending.reason == Reason::Deleted { Reason::Deleted } else { Reason::Swept };
        let all = self.model.endings.iter();
        let inside = all.filter(|it| it.place().folder == ending.node.inode && it.reason == reason);
        let last = inside.clone().next_back().filter(|_| reason == Reason::Deleted);
        for it in inside.filter(|it| it.change == last.unwrap_or(ending).change) {
            (it.actor != Actor::Unknown && path.len() < 200).then_some(())?;
            self.add_ended(past, join(&path, &it.place().name), it)?;
        }
        past.insert(path, ending.node.clone());
        Some(())
    }

    fn take_back_at(&mut self, path: &str, ending: &Ending) -> Option<()> {
        let (mut past, mut folder, mut above) = (Tree::new(), ending.place().folder, split(path).0);
        self.add_ended(&mut past, path.into(), ending)?;
        while self.model.path_of_folder(folder).is_none() {
            let ended = self.model.last_version_of(folder)?;
            past.insert(above.into(), ended.node.clone());
            (folder, above) = (ended.place().folder, split(above).0);
        }
        self.place(
            path,
            &past,
            (ending.reason, ending.node.kind) != (Reason::Deleted, Kind::Folder),
        )
    }

    /// Takes back what one change has done in a folder that is still there.
    fn take_back_in_folder(&mut self, ending: &Ending) -> Option<()> {
        if self.model.path_of_folder(ending.place().folder).is_some() {
            let (mut past, path) = (Tree::new(), ending.place().path.clone()?);
            match ending.has_version() {
                true => self.add_ended(&mut past, path.clone(), ending)?,
                // With no older version in sight, it may have given way unseen.
                false => {
                    let first = self.model.endings.iter().find(|it| it.has_version())?;
                    (first.change < ending.change && ending.actor == Actor::Command).then_some(())?
                }
            }
            self.fit(&path, &past, ending.actor == Actor::Command);
        }
        Some(())
    }

    /// Takes back the last change that has ended something at `path`, or deleted below it, and
    /// returns what kind that was. None if the model cannot tell, or nothing differs.
    fn take_back_last(&mut self, path: &str) -> Option<&'static str> {
        let model = self.model;
        let volume = |path: &str| model.names.get(path.split('/').next()?).map(|it| it.volume());
        let volume = volume(path).unwrap_or(InodeId::ROOT.volume());
        let within = model.endings.iter().filter(|it| it.place().folder.volume() == volume);
        let within = Vec::from_iter(within.filter(|it| it.below(path).is_some()));
        for change in within.chunk_by(|a, b| a.change == b.change).rev() {
            let is_link = |it: &Ending| (it.reason, it.actor) == (Reason::Arrived, Actor::Process);
            let is_removal = |it: &Ending| match it.reason {
                Reason::Deleted | Reason::Arrived => true,
                reason => (reason, it.actor) == (Reason::Replaced, Actor::Command),
            };
            let mut change = change.iter().filter(|it| !is_link(it));
            let at_path = change.clone().find(|it| it.below(path) == Some(""));
            let Some(last) = at_path.or(change.clone().rfind(|it| is_removal(it))) else {
                continue;
            };
            (last.actor != Actor::Unknown).then_some(())?;
            match at_path {
                Some(ending) if ending.has_version() => self.take_back_at(path, ending)?,
                _ => change.try_for_each(|it| {
                    if is_removal(it) { self.take_back_in_folder(it) } else { Some(()) }
                })?,
            }
            if !self.steps.is_empty() {
                return self.steps.iter().any(|it| !it.is_alike).then_some(match last.actor {
                    Actor::Command => "undo-of-a-command",
                    _ if self.steps.iter().any(|it| it.tree.len() > 1) => "undo-of-a-tree",
                    _ if last.reason == Reason::Deleted => "undo-of-a-deletion",
                    _ => "undo-of-a-version",
                });
            }
        }
        None
    }
}

impl World {
    /// One process deletes a folder with all in it.
    pub fn remove_tree(&mut self) -> Option<()> {
        let folders = self.model.paths(Kind::Folder).filter(|(_, inode)| !inode.is_root());
        let (top, _) = self.pick(folders.collect::<Vec<_>>())?;
        let paths = self.model.names.keys().filter(|path| below(path, &top).is_some());
        let paths = Vec::from_iter(paths.rev().cloned());
        self.model.begin_change();
        paths.iter().try_for_each(|path| self.remove(path))
    }

    pub fn undo_last_change(&mut self) -> Option<()> {
        let path = self.path_in_history()?;
        self.clear_the_way(&[&path]);
        let mut plan = Plan { model: &self.model, steps: Vec::new() };
        let kind = plan.take_back_last(&path)?;
        self.undo(kind, &path, None, plan.steps)
    }

    pub fn undo_to_snapshot(&mut self) -> Option<()> {
        let name = self.pick(self.model.snapshot_names())?;
        let top = join(SNAPSHOTS, &name);
        let past = self.model.snapshots.iter().filter_map(|(path, node)| {
            Some((Arc::from(below(path, &top)?.trim_start_matches('/')), node.clone()))
        });
        let past = Tree::from_iter(past);
        let path = self.pick(past.keys().cloned())?;
        self.clear_the_way(&[&path]);
        let mut plan = Plan { model: &self.model, steps: Vec::new() };
        plan.place(&path, &past, true).filter(|()| below(&path, CACHE_BUCKET).is_none())?;
        let when = When { snapshot: Name::new(name.as_bytes()).ok(), moment: None };
        self.undo("undo-to-a-snapshot", &path, Some(&when), plan.steps)
    }

    fn undo(&mut self, kind: &str, path: &str, to: Option<&When>, steps: Vec<Step>) -> Option<()> {
        let (snapshots, has_history) = (self.model.snapshot_names(), self.model.keeps_history);
        let paths = self.model.names.len() + steps.iter().map(|it| it.tree.len()).sum::<usize>();
        (paths <= 2 * MAX_PATHS && snapshots.len() <= MAX_SNAPSHOTS + usize::from(has_history))
            .then_some(())?;
        let result = self.engine.undo(&Asker::Owner, path.as_bytes(), to, &Progress::default());
        let tops = |all: bool| {
            Vec::from_iter(steps.iter().filter(|it| all || !it.is_alike).map(|it| &*it.path))
        };
        self.follow_writers(&result, (&tops(false), &tops(true)))?;
        let is_done = result.is_ok();
        self.follow(format!("{kind} /{path}"), result, |world| {
            world.take_replaced().map(drop).or(is_done.then_some(()))?;
            let has_changed = |step: &Step| {
                let (folder, name) = split(&step.path);
                world.find(world.model.inode(folder), name) != Some(world.model.inode(&step.path))
            };
            let steps = Vec::from_iter(steps.iter().filter(|it| !it.is_alike || has_changed(it)));
            // A snapshot keeps what it displaces, if there is no history or that may be too small.
            let displaces = steps.iter().any(|it| world.model.names.contains_key(&it.path));
            let is_small =
                world.engine.options().history_bytes.flatten().is_some_and(|it| it < 1 << 20);
            let kept = world.engine.snapshots().into_iter().nth(snapshots.len());
            assert!(
                kept.is_some() == (displaces && !has_history)
                    || displaces && has_history && is_small,
                "an undo has the snapshot wrong"
            );
            kept.inspect(|it| world.model.take_snapshot(&String::from_utf8_lossy(&it.name)));
            world.model.begin_change();
            let mut copies = BTreeMap::new();
            for Step { path, tree, .. } in steps {
                world.replace(path, tree, &mut copies);
            }
            Some(())
        });
        self.drop_news_of_sweeps();
        Some(())
    }
}
