//! The workload's commands: snapshots, rollback, clones, buckets, sync and shutdown.

use std::sync::Arc;

use keelfs_fs::engine::{At, BucketSettings, Errno, InodeId, StoreError};

use super::drafts::Key;
use super::life::World;
use super::model::{CACHE_BUCKET, KEEP_BUCKET};
use super::names::MAX_PATHS;
use super::setup::KIB;
use super::tree::{Node, SNAPSHOTS, below, join, split};

const MAX_SNAPSHOTS: usize = 3;

impl World {
    pub fn run_a_command(&mut self) -> Option<()> {
        match self.rng.u8(..100) {
            0..20 => self.clone_tree(),
            _ if self.setup.is_cache() => None,
            20..42 => self.take_snapshot(),
            42..58 => self.delete_snapshot(),
            58..74 => self.roll_back(),
            _ => self.create_or_delete_bucket(),
        }
    }

    /// Applies a command that has returned to the model. One that failed along with the log may
    /// be on the disk all the same, so the model gets it too, unacknowledged.
    fn follow<T>(
        &mut self,
        what: String,
        result: Result<T, StoreError>,
        apply: impl FnOnce(&mut Self) -> Option<()>,
    ) -> Option<()> {
        let (ticket, reply) = self.ticket(what);
        if result.is_ok() || self.is_read_only() {
            let applied = apply(self);
            assert!(applied.is_some() || result.is_err(), "it succeeded and did nothing");
            self.promise(ticket, true, Vec::new());
        }
        reply(result.map(drop).map_err(|error| match error.to_string() {
            why if why.contains("size limit") || why.contains("No space") => Errno::NO_SPACE,
            why => {
                assert!(self.has_met_fault(), "{why}");
                Errno::IO
            }
        }));
        self.tickets[ticket].is_limited = self.tickets[ticket].what.starts_with("clone");
        Some(())
    }

    fn take_snapshot(&mut self) -> Option<()> {
        let (names, name) = (self.model.snapshot_names(), format!("s{}", self.rng.u8(..3)));
        (names.len() < MAX_SNAPSHOTS && !names.contains(&name.as_str().into())).then_some(())?;
        let result = self.engine.create_snapshot(name.as_bytes());
        self.follow(format!("snapshot {name}"), result, |world| {
            world.model.take_snapshot(&name);
            Some(())
        })
    }

    fn delete_snapshot(&mut self) -> Option<()> {
        let name = self.pick(self.model.snapshot_names())?;
        let result = self.engine.delete_snapshot(name.as_bytes());
        self.follow(format!("snapshot-delete {name}"), result, |world| {
            let top = join(SNAPSHOTS, &name);
            world.model.snapshots.retain(|path, _| below(path, &top).is_none());
            Some(())
        })
    }

    /// Whether `is_affected` holds for a draft that the engine may still be publishing.
    fn may_be_publishing(&self, is_affected: impl Fn(InodeId) -> bool) -> bool {
        self.drafts.by_key.iter().any(|(key, draft)| is_affected(key.0) && !draft.due.is_empty())
    }

    fn roll_back(&mut self) -> Option<()> {
        let names = self.model.snapshot_names();
        let name = self.pick(names.clone()).filter(|_| names.len() <= MAX_SNAPSHOTS)?;
        let opens = self.drafts.opens.clone().into_iter();
        for open in opens.filter(|open| open.mode.write).collect::<Vec<_>>() {
            if self.drafts.opens.iter().any(|other| other.handle == open.handle) {
                self.release(open);
                self.catch_up();
            }
        }
        let result = self.engine.rollback(name.as_bytes());
        if result.as_ref().is_err_and(|error| error.to_string().contains("open for writing")) {
            return None;
        }
        let in_the_way = self.may_be_publishing(|inode| !self.is_in_cache(inode));
        assert!(!in_the_way || self.setup.is_troubled(), "a rollback went under a publish");
        self.follow(format!("rollback {name}"), result, |world| {
            let kept = world.engine.snapshots().pop()?.name;
            let kept = String::from_utf8_lossy(&kept);
            (!names.contains(&(*kept).into())).then_some(())?;
            world.model.take_snapshot(&kept);
            // A file that lost its name was not published, though the name may come back now.
            for promise in world.tickets.iter_mut().filter_map(|ticket| ticket.promise.as_mut()) {
                promise.publishes.retain(|(key, _)| world.model.has_name(key.0));
            }
            world.model.roll_back(&name);
            // A file that comes back may have been forgotten to have had an fsync.
            world.fsynced.clear();
            for open in world.drafts.opens.iter_mut().filter(|open| open.key.1.is_none()) {
                open.is_broken |= !open.mode.write && !world.model.has_name(open.key.0);
            }
            // A reader keeps the version that it has to itself, but the inode may be gone.
            for open in world.drafts.opens.iter_mut().filter(|open| open.key.1.is_some()) {
                open.is_broken |= world.engine.stat(At::Handle(open.handle)).is_err();
            }
            Some(())
        })
    }

    fn clone_tree(&mut self) -> Option<()> {
        let (mut all, to) = (self.model.live(), self.free_path()?);
        all.extend(self.model.snapshots.clone());
        let (from, source) = self.pick(all.clone())?;
        let folder = self.model.inode(split(&to).0);
        let in_cache = self.is_in_cache(source.inode) || self.is_in_cache(folder);
        // The top of a snapshot is left out, since its buckets would not be copied with it.
        let is_possible = source.inode != InodeId::ROOT
            && (!in_cache || source.inode.volume() == folder.volume());
        let copied = all.iter().filter_map(|(path, node)| Some((below(path, &from)?, node)));
        let copied: Vec<(&str, &Node)> = copied.collect();
        (is_possible && self.model.names.len() + copied.len() <= MAX_PATHS + 4).then_some(())?;
        let result = self.engine.clone_tree(from.as_bytes(), to.as_bytes());
        self.follow(format!("clone {from} {to}"), result, |world| {
            for (rest, node) in copied {
                let path: Arc<str> = format!("{to}{rest}").into();
                let (folder, name) = split(&path);
                let inode = world.find(world.model.inode(folder), name)?;
                world.model.add(path.clone(), Node { inode, ..node.clone() });
            }
            Some(())
        })
    }

    fn create_or_delete_bucket(&mut self) -> Option<()> {
        let name = if self.rng.u8(..3) > 0 { CACHE_BUCKET } else { KEEP_BUCKET };
        if let Some(top) = self.model.names.get(name).copied() {
            return (self.rng.u8(..3) == 0).then(|| self.delete_bucket(name, top))?;
        }
        let (cache, limit) = (Some(name == CACHE_BUCKET), self.rng.u64(16..64) * KIB);
        let ttl_seconds = Some((name == CACHE_BUCKET && self.rng.bool()).then_some(150));
        let settings = BucketSettings {
            cache,
            limit_bytes: Some(Some(limit)),
            ttl_seconds,
            ..BucketSettings::default()
        };
        let result = self.engine.create_bucket(name.as_bytes(), settings);
        self.follow(format!("bucket {name}"), result, |world| {
            let top = world.engine.stat(At::Live(world.find(InodeId::ROOT, name)?)).ok()?;
            world.model.add(name.into(), Node::new(&top));
            Some(())
        })
    }

    fn delete_bucket(&mut self, name: &str, top: InodeId) -> Option<()> {
        let result = self.engine.delete_bucket(name.as_bytes(), true);
        self.follow(format!("bucket-delete {name}"), result, |world| {
            let is_inside = |key: &Key| key.0.volume() == top.volume();
            world.model.cut(name);
            let drafts = &mut world.drafts;
            drafts.discarded.extend(drafts.by_key.keys().filter(|k| is_inside(k)).map(|k| k.0));
            drafts.by_key.retain(|key, _| !is_inside(key));
            drafts.opens.iter_mut().for_each(|open| open.is_broken |= is_inside(&open.key));
            Some(())
        })
    }

    /// `keelfs sync`. It runs any task while it waits, so it cannot interrupt one.
    pub fn sync(&mut self) -> Option<()> {
        let shared = self.drafts.by_key.keys().filter(|key| key.1.is_none());
        let keys: Vec<Key> = shared.copied().collect();
        // New files that are empty would be published with the rest, in one step.
        let is_empty_and_new = |key: &Key| {
            self.model.unpublished.contains(&key.0) && !self.drafts.by_key[key].is_dirty
        };
        // So would a private draft that is empty, if its handle has seen a close.
        let mut private = self.drafts.by_key.iter().filter(|(key, _)| key.1.is_some());
        let is_bare = private.any(|(_, draft)| draft.is_dirty && draft.version.bytes.is_empty());
        (!keys.iter().any(is_empty_and_new) && !is_bare).then_some(())?;
        let publishes =
            keys.into_iter().filter_map(|key| self.ask_to_publish(key, false)).collect();
        let (ticket, reply) = self.ticket("sync".into());
        self.promise(ticket, true, publishes);
        reply(self.engine.sync());
        Some(())
    }

    /// Closes the store with its files open. Those that are half written must not be published.
    pub fn shut_down(&mut self) -> Option<()> {
        let keys: Vec<Key> = self.drafts.by_key.keys().copied().collect();
        let writing = keys.iter().filter(|key| self.drafts.writers(**key) > 0);
        let inodes: Vec<InodeId> = writing.map(|key| key.0).collect();
        let is_plain = inodes.windows(2).all(|pair| pair[0] != pair[1])
            && !keys.iter().any(|key| self.drafts.has_rival(*key));
        is_plain.then_some(())?;
        let mut publishes = Vec::new();
        for key in keys {
            let draft = &self.drafts.by_key[&key];
            if draft.is_dirty && !draft.is_half_written {
                publishes.extend(self.ask_to_publish(key, false));
            }
        }
        let (ticket, reply) = self.ticket("shutdown".into());
        self.promise(ticket, true, publishes);
        reply(self.engine.close().map_err(|error| {
            assert!(self.setup.is_troubled(), "{error}");
            Errno::NO_SPACE
        }));
        self.catch_up();
        Some(())
    }
}
