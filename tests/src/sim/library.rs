//! The workload of a boot that uses the library's interface: transactions that overlap.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keelfs_fs::engine::{At, Errno, InodeId, Kind, Reason};
use keelfs_fs::{Error, ErrorKind, Store, Transaction};

use super::boot::World;
use super::endings::Actor;
use super::setup::draw_bytes;
use super::tree::{Node, Tree, below, split};

/// A folder that comes with its first key and goes with its last.
const FOLDER: &str = "x";
const KEYS: [&str; 6] = ["a", "b", "c", "d", "x/a", "x/b"];
const MAX_OPEN: usize = 3;

struct Begun<'a> {
    transaction: Transaction<'a>,
    base: Tree,
    changes: BTreeMap<&'static str, Option<Arc<[u8]>>>,
    /// The keys that others have committed since it began.
    taken: BTreeSet<&'static str>,
}

pub(super) struct Library<'a> {
    store: &'a Store,
    begun: Vec<Begun<'a>>,
}

fn errno_of(error: &Error) -> Errno {
    if error.kind() == ErrorKind::NoSpace { Errno::NO_SPACE } else { Errno::IO }
}

impl<'a> Library<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, begun: Vec::new() }
    }

    pub fn operate(&mut self, world: &mut World) {
        if self.begun.is_empty() || self.begun.len() < MAX_OPEN && world.rng.u8(..8) == 0 {
            let (transaction, base) = (self.store.transaction(), world.model.live());
            let (changes, taken) = Default::default();
            return self.begun.push(Begun { transaction, base, changes, taken });
        }
        // An earlier boot may have left something other than a file in a key's way.
        let is_or_lacks = |path: &str, kind| {
            world.model.names.get(path).is_none_or(|inode| world.model.nodes[inode].kind == kind)
        };
        let keys = KEYS
            .into_iter()
            .filter(|key| is_or_lacks(key, Kind::File) && is_or_lacks(split(key).0, Kind::Folder));
        let (key, at) = (world.pick(keys.collect::<Vec<_>>()), world.rng.usize(..self.begun.len()));
        match (world.rng.u8(..100), key) {
            (0..45, Some(key)) => self.begun[at].put(world, key),
            (45..57, Some(key)) => {
                self.begun[at].transaction.delete(key).expect("the key is valid");
                self.begun[at].changes.insert(key, None);
            }
            (57..75, Some(key)) => self.begun[at].get(world, key),
            (75..78, _) => drop(self.begun.swap_remove(at)),
            _ => {
                let written = self.begun.swap_remove(at).commit(world);
                self.begun.iter_mut().for_each(|other| other.taken.extend(&written));
            }
        }
    }
}

impl Begun<'_> {
    fn put(&mut self, world: &mut World, key: &'static str) {
        let size = world.rng.usize(..3);
        let len = world.rng.usize(..[300, 5000, 20_000][size]);
        let bytes = draw_bytes(&mut world.rng, len);
        let (ticket, reply) = world.ticket(format!("put {key}, {} bytes", bytes.len()));
        world.tickets[ticket].is_limited = world.setup.is_cache();
        let put = self.transaction.put(key, &bytes).map_err(|error| errno_of(&error));
        reply(put.map(|()| self.changes.insert(key, Some(bytes.into()))));
    }

    fn get(&self, world: &mut World, key: &str) {
        // A cache may have evicted a folder of that name since the transaction began.
        let file = self.base.get(key).filter(|node| node.kind == Kind::File);
        let in_base = || file.map(|node| node.version.bytes.clone());
        let expected = self.changes.get(key).cloned().unwrap_or_else(in_base);
        match self.transaction.get(key) {
            Ok(found) => assert!(found.as_deref() == expected.as_deref(), "{key} reads wrong"),
            Err(error) => world.excuse(&format!("get {key}: {error}"), errno_of(&error)),
        }
    }

    /// Returns the keys that it wrote.
    fn commit(self, world: &mut World) -> Vec<&'static str> {
        let keys: Vec<_> = self.changes.keys().copied().collect();
        let committed = self.transaction.commit();
        if keys.iter().any(|key| self.taken.contains(key)) {
            assert_eq!(committed.map_err(|error| error.kind()), Err(ErrorKind::Conflict));
            world.tally.add("conflicts", 1);
            return Vec::new();
        }
        let (ticket, reply) = world.ticket(format!("commit {keys:?}"));
        // Only a failed log fails a commit, and then it may be on the disk all the same.
        assert!(committed.is_ok() || world.is_read_only(), "{committed:?}");
        let has_deleted = |(key, bytes): (&&str, &Option<_>)| {
            bytes.is_none() && split(key).0 == FOLDER && world.model.names.contains_key(*key)
        };
        let may_prune = self.changes.iter().any(has_deleted);
        world.model.begin_change();
        for (key, bytes) in self.changes {
            let reason = if bytes.is_some() { Reason::Replaced } else { Reason::Deleted };
            world.model.end(key, reason, Actor::Unknown);
            world.model.cut(key);
            if let Some(bytes) = bytes {
                world.follow_put(key, bytes);
                world.model.end(key, Reason::Arrived, Actor::Process);
            }
        }
        if may_prune && world.model.names.keys().filter_map(|p| below(p, FOLDER)).count() == 1 {
            world.model.end(FOLDER, Reason::Deleted, Actor::Unknown);
            world.model.cut(FOLDER);
        }
        let waits = world.setup.options.durability != keelfs_fs::engine::Durability::Async;
        world.promise(ticket, waits && !keys.is_empty());
        reply(committed.map_err(|error| errno_of(&error)));
        keys
    }
}

impl World {
    /// The engine chooses the inodes and the time of a put. The bytes are the model's.
    fn follow_put(&mut self, key: &str, bytes: Arc<[u8]>) {
        let (mut folder, (above, name)) = (InodeId::ROOT, split(key));
        for (path, name) in [(above, above), (key, name)].into_iter().filter(|(p, _)| !p.is_empty())
        {
            if !self.model.names.contains_key(path) {
                let inode = self.find(folder, name).expect("the commit made it");
                let mut node = Node::new(&self.engine.stat(At::Live(inode)).expect("it exists"));
                node.version.bytes = if path == key { bytes.clone() } else { Arc::default() };
                self.latest = self.latest.max(node.version.mtime);
                self.model.add(path.into(), node);
            }
            folder = self.model.inode(path);
        }
    }
}
