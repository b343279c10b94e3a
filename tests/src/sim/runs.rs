//! The workload's runs and `clone --replace`, and what they share with an undo.
//!
//! The model has a run's clone under its real name, so that every operation can work in it.

use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use keelfs_fs::engine::{
    Asker, At, Event, InodeId, Kind, Outcome, Reason, Run, StoreError, Task, Time,
};

use super::boot::{News, World};
use super::drafts::Open;
use super::endings::Actor;
use super::files::CREATOR;
use super::model::Model;
use super::names::MAX_PATHS;
use super::tree::{Node, Tree, below, is_in_scratch, join, split};

pub(super) struct Running {
    /// Dropping it changes the store, which must not follow a panic.
    run: ManuallyDrop<Run>,
    top: InodeId,
    /// The name that it is to take, and what was published there at its start.
    name: Arc<str>,
    original: Tree,
    /// The same with all that can change an inode, until that differs even for a moment.
    untouched: Option<Tree>,
}

/// The copy of each version that one command has made.
pub(super) type Copies = BTreeMap<(InodeId, Time), InodeId>;

/// What `tree` has at `from` and below, with `to` in place of that.
fn moved(tree: &Tree, from: &str, to: &str) -> Tree {
    let inside = tree.iter().filter_map(|(path, node)| Some((below(path, from)?, node)));
    inside.map(|(rest, node)| (format!("{to}{rest}").into(), node.clone())).collect()
}

impl Model {
    fn is_within(&self, inode: InodeId, tops: &[&str]) -> bool {
        let mut paths = self.names.iter().filter(|(_, named)| **named == inode);
        paths.any(|(path, _)| tops.iter().any(|top| top.is_empty() || below(path, top).is_some()))
    }

    /// Every name of the inodes at `top` and below, published or not.
    fn names_of_all_within(&self, top: &str) -> Tree {
        let names = self.names.iter().filter(|(_, inode)| self.is_within(**inode, &[top]));
        names.map(|(path, inode)| (path.clone(), self.nodes[inode].clone())).collect()
    }
}

impl Running {
    /// The paths of the clone and of its target, unless the clone has been removed.
    fn paths(&self, model: &Model) -> Option<(Arc<str>, Arc<str>)> {
        let clone = model.path_of_folder(self.top)?;
        Some((clone.into(), join(split(clone).0, &self.name)))
    }
}

impl World {
    /// As a rule the writers within `tops` close first. What a command would wait for happens now,
    /// since the model must know the state that it starts from.
    pub fn clear_the_way(&mut self, tops: &[&str]) {
        let is_in_the_way = |it: &&Open| it.mode.write && self.model.is_within(it.key.0, tops);
        let writers = Vec::from_iter(self.drafts.opens.iter().filter(is_in_the_way).copied());
        for open in if self.rng.u8(..4) > 0 { writers } else { Vec::new() } {
            let open = *self.drafts.open_mut(open.handle);
            self.release(open);
            self.catch_up();
        }
        while self.engine.has_long_changes() {
            self.engine.step(Task::LongChange);
            self.catch_up();
        }
    }

    fn has_run(&self, tops: &[&str]) -> bool {
        self.running.as_ref().is_some_and(|it| self.model.is_within(it.top, tops))
    }

    /// A run counts as one.
    fn has_writer(&self, tops: &[&str]) -> bool {
        self.has_run(tops)
            || self
                .drafts
                .opens
                .iter()
                .any(|it| it.writes() && self.model.is_within(it.key.0, tops))
    }

    fn may_have_writer(&self, tops: &[&str]) -> bool {
        let open = self.drafts.opens.iter().filter(|it| it.mode.write).map(|it| it.key.0);
        let unpublished = self.drafts.by_key.iter().filter(|(_, it)| it.is_dirty);
        open.chain(unpublished.map(|(key, _)| key.0)).any(|inode| self.model.is_within(inode, tops))
    }

    /// A writer within `sure` must stop a command, and one within `possible` may. None if one has.
    pub fn follow_writers<T>(
        &mut self,
        result: &Result<T, StoreError>,
        (sure, possible): (&[&str], &[&str]),
    ) -> Option<()> {
        assert!(result.is_err() || !self.has_writer(sure), "{sure:?} went from under a writer");
        let why = result.as_ref().err().map(StoreError::to_string).unwrap_or_default();
        if why.contains("open for writing") || why.contains("a run is under way") {
            assert!(self.may_have_writer(possible) || self.has_run(possible), "{why}");
            self.tally.add("commands refused for a writer", 1);
            return None;
        }
        Some(())
    }

    /// The last name that the command has replaced. It may have, and failed with the log.
    pub fn take_replaced(&mut self) -> Option<String> {
        let mut inbox = self.inbox.lock().unwrap();
        let names = inbox.drain(..).collect::<Vec<_>>().into_iter().filter_map(|news| match news {
            News::Event(Event::Replaced { name, .. }) => {
                Some(String::from_utf8_lossy(&name).into())
            }
            other => {
                inbox.push(other);
                None
            }
        });
        names.filter(|name: &String| !is_in_scratch(name)).last()
    }

    /// The engine announces the names of a tree that it sweeps away, which the model has cut at once.
    pub fn drop_news_of_sweeps(&mut self) {
        self.inbox.lock().unwrap().retain(|news| {
            let News::Event(Event::Removed { folder, name }) = news else { return true };
            let (folder, name) =
                (self.model.path_of_folder(*folder), String::from_utf8_lossy(name));
            folder.is_some_and(|folder| self.model.names.contains_key(&join(folder, &name)))
        });
    }

    /// Adds copies of the nodes of `tree`. The engine chooses their inodes, one for all of a file's names.
    fn add_copies(&mut self, tree: &Tree, copies: &mut Copies) {
        for (path, node) in tree {
            let (folder, name) = split(path);
            let inode = self.find(self.model.inode(folder), name);
            let inode = inode.unwrap_or_else(|| panic!("{path} was not made"));
            let is_new = !self.model.nodes.contains_key(&inode);
            let known = copies.insert((node.inode, node.version.mtime), inode);
            let known = known.filter(|_| node.kind != Kind::Folder);
            assert!(known.map_or(is_new, |known| known == inode), "{path} has the wrong inode");
            self.model.add(path.clone(), Node { inode, ..node.clone() });
        }
    }

    /// Has `path` stand for copies of `tree`.
    pub fn replace(&mut self, path: &str, tree: &Tree, copies: &mut Copies) {
        let was_free = !self.model.names.contains_key(path);
        self.model.displace(path);
        self.add_copies(tree, copies);
        if was_free {
            self.model.end(path, Reason::Arrived, Actor::Command);
        }
    }

    pub fn clone_and_replace(&mut self) -> Option<()> {
        let to = if self.rng.u8(..4) == 0 { self.any_path() } else { self.named()?.0 };
        self.clear_the_way(&[&to]);
        let folder = split(&to).0;
        let folder =
            self.model.names.get(folder).copied().or(folder.is_empty().then_some(InodeId::ROOT))?;
        let (from, all) = self.clone_source(folder)?;
        let tree = moved(&all, &from, &to);
        (self.model.names.len() + tree.len() <= MAX_PATHS + 4).then_some(())?;
        let result = self.engine.clone_for(&Asker::Owner, (from.as_bytes(), to.as_bytes()), true);
        self.follow_writers(&result, (&[&to], &[&to]))?;
        self.follow(format!("clone-replace {from} {to}"), result, |world| {
            world.take_replaced()?;
            world.model.begin_change();
            world.replace(&to, &tree, &mut Copies::new());
            Some(())
        });
        self.drop_news_of_sweeps();
        Some(())
    }

    pub fn begin_or_end_run(&mut self) -> Option<()> {
        match self.running {
            None => self.begin_run(),
            Some(_) if self.rng.u8(..4) == 0 => self.drop_run(),
            Some(_) => self.finish_run(),
        }
    }

    fn begin_run(&mut self) -> Option<()> {
        let folders = self.model.paths(Kind::Folder).filter(|(_, inode)| !inode.is_root());
        let mut paths = Vec::from_iter(folders.map(|(path, _)| path));
        paths.extend(self.free_path());
        let path = self.pick(paths)?;
        self.clear_the_way(&[&path]);
        let (folder, name) = split(&path);
        let original = moved(&self.model.live(), &path, "");
        let is_there = folder.is_empty() || self.model.names.contains_key(folder);
        (is_there && self.model.names.len() + original.len() <= MAX_PATHS + 4).then_some(())?;
        let result = self.engine.begin_run(&Asker::Owner, path.as_bytes(), CREATOR);
        self.follow_writers(&result, (&[&path], &[&path]))?;
        let mut run = None;
        let result = result.map(|it| run = Some(ManuallyDrop::new(it)));
        self.follow(format!("run {path}"), result, |world| {
            let run = run?;
            let own = String::from_utf8_lossy(run.name());
            let (top, clone) = (world.find(world.model.inode(folder), &own)?, join(folder, &own));
            world.add_copies(&moved(&original, "", &clone), &mut Copies::new());
            if original.is_empty() {
                world.model.add(clone, Node::new(&world.engine.stat(At::Live(top)).ok()?));
            }
            let untouched = Some(world.model.names_of_all_within(&path));
            world.running = Some(Running { run, top, name: name.into(), original, untouched });
            Some(())
        })
    }

    pub fn watch_run(&mut self) {
        if let Some(running) = &mut self.running {
            let now = running.paths(&self.model).map(|(_, it)| self.model.names_of_all_within(&it));
            running.untouched.take_if(|before| now.as_ref() != Some(before));
        }
    }

    /// Its command has failed.
    pub fn drop_run(&mut self) -> Option<()> {
        let running = self.running.take()?;
        log::debug!("drop the run");
        self.tally.add("runs dropped", 1);
        let clone = running.paths(&self.model).filter(|_| !self.is_read_only());
        drop(ManuallyDrop::into_inner(running.run));
        self.model.cut(&clone?.0);
        self.drop_news_of_sweeps();
        Some(())
    }

    fn finish_run(&mut self) -> Option<()> {
        if let Some((clone, target)) = self.running.as_ref()?.paths(&self.model) {
            self.clear_the_way(&[&clone, &target]);
        }
        let running = self.running.take()?;
        let paths = running.paths(&self.model);
        let result = self.engine.finish_run(ManuallyDrop::into_inner(running.run));
        let Some((clone, target)) = paths else {
            assert!(result.is_err(), "a run has finished without its clone");
            self.tally.add("runs that lost their clone", 1);
            return None;
        };
        let both = [&*clone, &*target];
        match &result {
            Ok(Outcome::Replaced) => assert!(
                !self.has_writer(&both)
                    && moved(&self.model.live(), &target, "") == running.original,
                "a run has replaced {target}, which had changed or had a writer"
            ),
            Ok(Outcome::SetAside { why, .. }) => {
                assert!(running.untouched.is_none() || self.may_have_writer(&both), "{why}");
                self.tally.add("runs set aside", 1);
            }
            Err(_) => {}
        }
        self.follow(format!("run-finish {target}"), result, |world| {
            let to = join(split(&clone).0, &world.take_replaced()?);
            let was_free = !world.model.names.contains_key(&to);
            world.tally.add("folders replaced by a run", (!was_free).into());
            world.model.begin_change();
            world.model.displace(&to);
            world.model.rename(&clone, &to, false);
            if was_free {
                world.model.end(&to, Reason::Arrived, Actor::Command);
            }
            Some(())
        });
        self.model.cut(&clone);
        self.drop_news_of_sweeps();
        Some(())
    }
}
