//! Commits puts and deletes as one group of records.
//!
//! A record cannot be taken back, so every check comes before the first one is logged.

use std::collections::BTreeMap;
use std::time::Instant;

use keelfs_catalog::{Cookie, InodeId, Kind, Name, Record, View};

use super::conflicts::CommitNumber;
use super::error::{Error, ErrorKind, Result};
use super::key;
use super::pending_put::{PendingPut, creator};
use super::store::Store;
use crate::engine::NewKind;
use crate::error::Errno;
use crate::history::{Actor, Reason};
use crate::metrics::Operation;
use crate::options::Durability;
use crate::state::{State, Wait};
use crate::text::escape;

/// What becomes of each key: a new version, or none.
#[derive(Default)]
pub(super) struct WriteSet<'a>(pub(super) BTreeMap<Vec<u8>, Option<PendingPut<'a>>>);

fn is_fixed(view: &View, id: InodeId) -> bool {
    let flags = view.inode(id).map(|inode| inode.attributes().flags);
    flags.is_some_and(|flags| flags.is_fixed())
}

fn kind(view: &View, id: InodeId) -> Option<Kind> {
    view.inode(id).map(|inode| inode.kind)
}

impl WriteSet<'_> {
    /// Returns how many objects it deleted. A set that `began` as a transaction can conflict.
    pub(super) fn commit(self, store: &Store, began: Option<CommitNumber>) -> Result<usize> {
        let (engine, started) = (&store.engine, Instant::now());
        let mut outcome = Ok(0);
        let durable = engine.wait_for(|reply| {
            engine.change(reply, |state| {
                let mut conflicts = store.conflicts.lock();
                let is_taken =
                    |key: &&Vec<u8>| began.is_some_and(|at| conflicts.is_written_since(at, key));
                let checked = match self.0.keys().find(is_taken) {
                    None => self.check(state.catalog.live()),
                    Some(key) => {
                        let why = "another commit wrote it after this transaction began";
                        Err(Error::on_key(ErrorKind::Conflict, "commit", key, why))
                    }
                };
                if checked.is_err() {
                    outcome = checked.map(|()| 0);
                    return Ok(((), Wait::Ordered));
                }
                outcome = Ok(self.log(state).inspect_err(|errno| {
                    // Half a group must never reach the log.
                    state.context.latch.trip(format!("a transaction does not apply: {errno}"));
                })?);
                conflicts.record(self.0.keys());
                let waits = engine.options().durability != Durability::Async;
                Ok(((), if waits { Wait::Durable } else { Wait::Ordered }))
            });
        });
        let first = self.0.keys().next().map_or(&[][..], Vec::as_slice);
        let result = durable.map_err(|errno| Error::of_errno("commit", first, errno)).and(outcome);
        engine.counters().time(Operation::Close, result.is_ok(), started.elapsed());
        result
    }

    fn deletes(&self, view: &View, key: &[u8]) -> bool {
        matches!(self.0.get(key), Some(None)) && key::find(view, key).is_some()
    }

    fn check(&self, view: &View) -> Result<()> {
        for (key, pending) in &self.0 {
            let blocked = |why: String| Err(Error::on_key(ErrorKind::Blocked, "commit", key, why));
            let (object, (folder, len)) = (key::find(view, key), key::nearest_folder(view, key));
            if pending.is_none() && object.is_none() {
                continue;
            }
            if is_fixed(view, folder) || object.is_some_and(|(id, _)| is_fixed(view, id)) {
                return blocked("it or its folder is immutable or append-only".into());
            }
            if pending.is_some()
                && let Some(obstacle) = self.obstacle(view, key, len)
            {
                return blocked(format!("\"{}\" is in its way", escape(&obstacle)));
            }
        }
        Ok(())
    }

    /// What keeps `key` from being an object. The folders in its first `len` bytes exist.
    fn obstacle(&self, view: &View, key: &[u8], len: usize) -> Option<Vec<u8>> {
        let slashes =
            || key.iter().enumerate().filter(|(_, byte)| **byte == b'/').map(|(at, _)| at);
        let mut above = slashes().map(|at| &key[..at]);
        if let Some(put) = above.find(|above| matches!(self.0.get(*above), Some(Some(_)))) {
            return Some(put.to_vec());
        }
        if let Some(missing) = slashes().find(|at| *at >= len).map(|at| &key[..at]) {
            let stays = view.resolve(missing).is_some() && !self.deletes(view, missing);
            return stays.then(|| missing.to_vec());
        }
        let id = view.resolve(key).filter(|_| key::find(view, key).is_none())?;
        // A folder gives way if it holds only folders and what this set deletes.
        let mut unseen = vec![(id, key.to_vec())];
        while let Some((id, path)) = unseen.pop() {
            if kind(view, id) != Some(Kind::Folder) || id.is_root() || is_fixed(view, id) {
                return Some(path);
            }
            for (_, name, inner) in view.list(id, Cookie(0)) {
                let path = [&path, &b"/"[..], name].concat();
                match kind(view, inner) {
                    Some(Kind::Folder) => unseen.push((inner, path)),
                    _ if self.deletes(view, &path) => {}
                    _ => return Some(path),
                }
            }
        }
        None
    }

    fn log(&self, state: &mut State) -> Result<usize, Errno> {
        let mut emptied = Vec::new();
        for (key, _) in self.0.iter().filter(|(_, pending)| pending.is_none()) {
            if key::find(state.catalog.live(), key).is_some() {
                let (folder, _) = key::nearest_folder(state.catalog.live(), key);
                state.unlink(folder, key::split(key).1, false)?;
                emptied.push(folder);
            }
        }
        for (key, pending) in &self.0 {
            pending.as_ref().map_or(Ok(()), |pending| state.give_key(pending.inode, key))?;
        }
        emptied.iter().try_for_each(|folder| state.prune(*folder))?;
        Ok(emptied.len())
    }
}

impl State {
    /// Links a nameless file at `key`, in place of a file or of empty folders.
    fn give_key(&mut self, inode: InodeId, key: &[u8]) -> Result<(), Errno> {
        let (mut folder, len) = key::nearest_folder(self.catalog.live(), key);
        let (missing, name) = key::split(&key[len..]);
        for name in key::names(missing).filter(|name| !name.is_empty()) {
            folder =
                self.create(folder, Some(name), NewKind::Node(Kind::Folder, 0), creator(0o777))?;
        }
        match self.catalog.live().lookup(folder, name) {
            Some(old) if kind(self.catalog.live(), old) == Some(Kind::Folder) => {
                let tree = self.catalog.live().tree(old).ok_or(Errno::STALE)?;
                let inner =
                    tree.walk(old).filter_map(|(_, at)| at.map(|(at, name)| (at, name.clone())));
                for (at, name) in inner.collect::<Vec<_>>().into_iter().rev() {
                    self.unlink(at, &name, true)?;
                }
                self.unlink(folder, name, true)?;
            }
            Some(old) => {
                // To the change feed this is one write, with no moment at which the key is absent.
                let (name, time) = (Name::new(name)?, self.context.clock.now());
                self.log_noted(Record::Unlink { folder, name: name.clone(), time }, None)?;
                self.keep_ending(
                    (Reason::Replaced, (folder, name), old),
                    (self.journal.last().0, Actor::Process { id: 0 }),
                );
                self.drop_if_unused(old);
            }
            None => {}
        }
        self.link(inode, folder, name)
    }

    /// Removes `folder` if it is empty, and each folder above that this leaves empty.
    fn prune(&mut self, mut folder: InodeId) -> Result<(), Errno> {
        loop {
            let view = self.catalog.live();
            let Some((above, name)) = view.name(folder).map(|(at, name)| (at, name.clone())) else {
                return Ok(());
            };
            let stays = folder.is_root() || is_fixed(view, folder) || is_fixed(view, above);
            if stays || view.list(folder, Cookie(0)).next().is_some() {
                return Ok(());
            }
            self.unlink(above, &name, true)?;
            folder = above;
        }
    }
}
