//! The workload's commands: snapshots, rollback, clones, buckets, sync and shutdown.

use std::sync::Arc;

use keelfs_fs::engine::{At, BucketSettings, Errno, InodeId, StoreError};

use super::boot::World;
use super::drafts::{Key, Standing};
use super::model::{CACHE_BUCKET, KEEP_BUCKET};
use super::names::MAX_PATHS;
use super::setup::KIB;
use super::tree::{Node, SNAPSHOTS, Tree, below, join, split};

pub(super) const MAX_SNAPSHOTS: usize = 3;

impl World {
    pub fn run_any_command(&mut self) -> Option<()> {
        if self.rng.bool() { self.run_a_command() } else { self.replace_or_undo() }
    }

    pub fn replace_or_undo(&mut self) -> Option<()> {
        match self.rng.u8(..100) {
            0..25 => self.begin_or_end_run(),
            25..38 => self.clone_and_replace(),
            38..46 => self.remove_tree(),
            46..60 => self.undo_to_snapshot(),
            60..65 => self.purge(),
            _ => self.undo_last_change(),
        }
    }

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
    pub fn follow<T>(
        &mut self,
        what: String,
        result: Result<T, StoreError>,
        apply: impl FnOnce(&mut Self) -> Option<()>,
    ) -> Option<()> {
        let (ticket, reply) = self.ticket(what);
        if result.is_ok() || self.is_read_only() {
            let applied = apply(self);
            assert!(applied.is_some() || result.is_err(), "it succeeded and did nothing");
            self.promise(ticket, true);
        }
        reply(result.map(drop).map_err(|error| match error.to_string() {
            why if why.contains("size limit") || why.contains("Quota") => Errno(libc::EDQUOT),
            why if why.contains("No space") => Errno::NO_SPACE,
            why => {
                assert!(self.has_met_fault(), "{why}");
                Errno::IO
            }
        }));
        let is_copy =
            ["clone", "undo", "run"].iter().any(|it| self.tickets[ticket].what.starts_with(it));
        self.tickets[ticket].is_limited =
            is_copy && (self.setup.is_cache() || !self.engine.buckets().is_empty());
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
        self.drafts.by_key.iter().any(|(key, draft)| {
            is_affected(key.0) && self.model.has_name(key.0) && !draft.due.is_empty()
        })
    }

    fn roll_back(&mut self) -> Option<()> {
        let names = self.model.snapshot_names();
        let name = self.pick(names.clone()).filter(|_| names.len() <= MAX_SNAPSHOTS)?;
        let opens = self.drafts.opens.clone().into_iter();
        for open in opens.filter(|open| open.mode.write).collect::<Vec<_>>() {
            let open = *self.drafts.open_mut(open.handle);
            self.release(open);
            self.catch_up();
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
            let read = world
                .drafts
                .opens
                .iter()
                .filter(|it| it.key.1.is_none() && it.standing != Standing::Gone);
            let read = read.filter(|open| !world.is_in_cache(open.key.0));
            let read: Vec<_> =
                read.map(|open| (*open, world.current(open.key.0).clone())).collect();
            // A file that lost its name was not published, though the name may come back now.
            let stale: Vec<_> =
                world.drafts.by_key.keys().filter(|it| !world.is_in_cache(it.0)).copied().collect();
            for key in stale {
                if !world.drafts.opens.iter().any(|open| open.key == key && key.1.is_some()) {
                    world.drafts.by_key.remove(&key);
                }
            }
            world.model.roll_back(&name);
            // Whether a change of attributes alone keeps a version is the engine's to say.
            for (open, before) in read {
                let is_kept =
                    world.engine.stat(At::Handle(open.handle)).is_ok_and(|it| it.edition.is_none());
                if is_kept
                    || !world.model.has_name(open.key.0)
                    || world.current(open.key.0).bytes != before.bytes
                {
                    world.drafts.keep_for_readers(open.key.0, &before);
                }
            }
            // A file that comes back may have been forgotten to have had an fsync.
            world.fsynced.clear();
            world.drop_news_of_sweeps();
            // A reader keeps the version that it has to itself, but the inode may be gone.
            for open in &mut world.drafts.opens {
                if world.engine.stat(At::Handle(open.handle)).is_err() {
                    open.standing = Standing::Gone;
                }
            }
            Some(())
        })
    }

    /// A path that can be cloned into `folder`, and all that is published, live or in a snapshot.
    pub fn clone_source(&mut self, folder: InodeId) -> Option<(Arc<str>, Tree)> {
        let mut all = self.model.live();
        all.extend(self.model.snapshots.clone());
        let (from, source) = self.pick(all.clone())?;
        let in_cache = self.is_in_cache(source.inode) || self.is_in_cache(folder);
        // The top of a snapshot is left out, since its buckets would not be copied with it.
        let is_possible = source.inode != InodeId::ROOT
            && (!in_cache || source.inode.volume() == folder.volume());
        is_possible.then_some((from, all))
    }

    fn clone_tree(&mut self) -> Option<()> {
        // A large clone comes after these, and the model must know what it is a copy of.
        while self.engine.has_long_changes() {
            self.engine.step(keelfs_fs::engine::Task::LongChange);
            self.catch_up();
        }
        let to = self.free_path()?;
        let (from, all) = self.clone_source(self.model.inode(split(&to).0))?;
        let copied = all.iter().filter_map(|(path, node)| Some((below(path, &from)?, node)));
        let copied: Vec<(&str, &Node)> = copied.collect();
        (self.model.names.len() + copied.len() <= MAX_PATHS + 4).then_some(())?;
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
            // An undo brings a deleted bucket back as a plain folder.
            return (top.is_root() && self.rng.u8(..3) == 0)
                .then(|| self.delete_bucket(name, top))?;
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
            for ask in drafts.asks.iter_mut().filter(|ask| is_inside(&ask.key)) {
                (ask.is_lost, ask.wants) = (true, None);
            }
            drafts.by_key.retain(|key, _| !is_inside(key));
            let inside = drafts.opens.iter_mut().filter(|open| is_inside(&open.key));
            inside.for_each(|open| open.standing = Standing::Gone);
            Some(())
        })
    }

    /// `keelfs sync`. It runs any task while it waits, so it cannot interrupt one.
    pub fn sync(&mut self) -> Option<()> {
        let (ticket, reply) = self.ticket("sync".into());
        for key in self.named_shared_drafts() {
            self.ask_to_publish(key, Some(ticket), false);
        }
        self.promise(ticket, true);
        reply(self.engine.sync());
        Some(())
    }

    fn named_shared_drafts(&self) -> Vec<Key> {
        let keys = self.drafts.by_key.keys().copied();
        keys.filter(|key| key.1.is_none() && self.model.has_name(key.0)).collect()
    }

    /// Closes the store with its files open. Those that are half written must not be published.
    pub fn shut_down(&mut self) -> Option<()> {
        let (ticket, reply) = self.ticket("shutdown".into());
        for key in self.named_shared_drafts() {
            if self.drafts.by_key[&key].emptied.is_none() {
                self.ask_to_publish(key, Some(ticket), false);
            }
        }
        for draft in self.drafts.by_key.values_mut() {
            draft.may_be_discarded = draft.began.is_some() || draft.emptied.is_some();
        }
        self.promise(ticket, true);
        reply(self.engine.close().map_err(|error| {
            assert!(self.setup.is_troubled(), "{error}");
            Errno::NO_SPACE
        }));
        self.catch_up();
        Some(())
    }
}
