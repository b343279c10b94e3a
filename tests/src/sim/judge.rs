//! Recovers crash images, and decides whether they keep the promises.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use keelfs_fs::engine::{
    Asker, At, Engine, InodeId, Kind, Progress, RestoreTo, StoreError, Taken, Task,
};
use keelfs_wal::sim::SimDisk;
use keelfs_wal::{BLOCK_BYTES, Disk};

use super::Tally;
use super::endings::{Ending, list_history, missing, pair, read_versions};
use super::image::{Image, Machine};
use super::model::Moment;
use super::setup::{DEEPEST_ENTRY, Setup, Trouble};
use super::tree::{Node, SNAPSHOTS, Tree, differences, read_bytes, read_tree};

#[derive(Clone)]
pub(super) struct Crash {
    pub image: Image,
    /// From the last state that was acknowledged to the last that there has been.
    pub states: Range<usize>,
    /// The last state of its boot that the replica was said to have.
    pub safe: Option<usize>,
    /// The last change of which the running engine had let a version give way.
    pub given_way: u64,
    /// After a misdirected write, a refusal or dropped files are right. Wrong bytes never are.
    pub may_be_damaged: bool,
}

pub(super) struct Judge<'a> {
    pub setup: &'a Setup,
    pub rng: &'a mut Rng,
    pub tally: &'a mut Tally,
}

impl Judge<'_> {
    /// Recovers an image. Some are also crashed during that, and some are searched for leaks.
    pub fn try_crash(&mut self, crash: &Crash, history: &[Moment]) {
        let (machine, states) = (crash.image.machine.fork(), &history[crash.states.clone()]);
        let is_crashed_again = self.rng.u8(..64) == 0;
        let Some((engine, shown)) = self.recover(&machine, crash, states, is_crashed_again) else {
            return;
        };
        if machine.objects.is_some() && self.rng.u8(..8) == 0 {
            self.catch_up_and_restore(&engine, &machine, (crash, &shown));
        }
        if self.rng.u8(..64) == 0 && !crash.may_be_damaged {
            self.look_for_leaks(&engine, &machine.disk);
        }
    }

    /// Mounts `machine`, which is a copy of the crash's, and checks that it holds one of `states`.
    /// Only a damaged store may be refused.
    pub fn recover(
        &mut self,
        machine: &Machine,
        crash: &Crash,
        states: &[Moment],
        is_crashed_again: bool,
    ) -> Option<(Engine, Moment)> {
        let (when, images, seed) =
            (&crash.image.when, Arc::new(Mutex::new(Vec::new())), self.rng.u64(..));
        let disk = &machine.disk;
        if is_crashed_again {
            let (images, objects) = (images.clone(), machine.objects.clone());
            disk.set_hook(move |disk, call| {
                let machine = Machine { disk: disk.clone(), objects: objects.clone() };
                images.lock().unwrap().push(Image::before(call, &machine, seed));
            });
        }
        let is_new = !disk.files().contains(&"header".into());
        if let Trouble::Ignored(sync) = self.setup.trouble
            && (!is_new || sync.is_of_creation())
        {
            sync.ignore_on(disk);
        }
        let digest = crash.may_be_damaged.then(|| disk.digest());
        let quarantined = quarantined(disk);
        let opened = machine.open(&self.setup.options);
        disk.clear_hook();
        self.tally.add(Tally::STATES, 1);
        let engine = match opened {
            Ok(engine) => engine,
            Err(StoreError::Damaged { .. } | StoreError::Incomplete { .. }) if digest.is_some() => {
                assert_eq!(
                    digest,
                    Some(disk.digest()),
                    "after {when}, a refusal changed the store"
                );
                self.tally.add("refusals of a damaged store", 1);
                return None;
            }
            Err(error) => panic!("after {when}: {error}"),
        };
        let shown = self.compare(&engine, crash, states);

        let images = std::mem::take(&mut *images.lock().unwrap());
        if is_crashed_again && !crash.may_be_damaged {
            let again = |image: Image| {
                let when = format!("{when}, and in recovery {}", image.when);
                Crash { image: Image { when, ..image }, ..crash.clone() }
            };
            for crash in images.into_iter().map(again) {
                self.tally.add("crashes during recovery", 1);
                self.recover(&crash.image.machine, &crash, states, false);
            }
            // What a mount has shown is durable, and so is what it has put in quarantine.
            let crash = again(Image {
                machine: machine.with_disk(disk.crash(seed)),
                when: "once it serves".into(),
            });
            assert_quarantine_survives(disk, &crash.image.machine.disk, &quarantined);
            self.recover(&crash.image.machine, &crash, std::slice::from_ref(&shown), false);
        }
        Some((engine, shown))
    }

    fn compare(&mut self, engine: &Engine, crash: &Crash, states: &[Moment]) -> Moment {
        let (when, recovery) = (&crash.image.when, engine.recovery());
        self.tally.add("torn tails", recovery.torn_tail.into());
        self.tally.add("unpublished files removed", recovery.unpublished_files);
        self.tally.add("dropped files", recovery.dropped.len() as u64);
        self.tally.add("crash states with cold data", (engine.status().cold_bytes > 0).into());
        let (tree, mut lost) = read_tree(engine);
        lost.extend(recovery.dropped.iter().map(|file| String::from_utf8_lossy(&file.path).into()));
        assert!(
            crash.may_be_damaged || lost.is_empty() && recovery.passed_over.is_empty(),
            "after {when}, {lost:?} are damaged: {recovery:?}"
        );
        let is_match = |state: &Moment| {
            // A file is reported under one of its names, and goes with them all.
            let is_damaged = |node: &Node| {
                let mut nodes = lost.iter().filter_map(|path| state.tree.get(path));
                nodes.any(|lost| lost.inode == node.inode)
            };
            // In a cache its entry goes too, at the depth that this mount or an earlier one was given.
            let names =
                state.tree.iter().filter(|(_, node)| self.setup.is_cache() && is_damaged(node));
            let entries: Vec<_> = names
                .flat_map(|(path, _)| {
                    path.match_indices('/').take(DEEPEST_ENTRY.into()).map(|(at, _)| &path[..at])
                })
                .filter(|entry| !tree.contains_key(*entry))
                .collect();
            let is_lost = |path: &str, node: &Node| {
                is_damaged(node) || entries.iter().any(|entry| Path::new(path).starts_with(entry))
            };
            state.admits(&tree, &is_lost)
        };
        let matching = Vec::from_iter(states.iter().rev().filter(|state| is_match(state)));
        if matching.is_empty() {
            let nearest = states.iter().map(|state| differences(&tree, &state.tree));
            let nearest = nearest.min_by_key(Vec::len).unwrap_or_default().join("\n");
            panic!("after {when}, the store is in none of states {:?}:\n{nearest}", crash.states);
        }
        if !crash.may_be_damaged {
            assert_nothing_is_hidden(engine, &tree, when);
        }
        let endings = match self.setup.keeps_history() {
            true => self.compare_history(engine, crash, &matching),
            false => Vec::new(),
        };
        Moment { tree, endings }
    }

    /// History must be that of one of the `states` that have the engine's tree, but for what has given way.
    fn compare_history(
        &mut self,
        engine: &Engine,
        crash: &Crash,
        states: &[&Moment],
    ) -> Vec<Ending> {
        let when = &crash.image.when;
        let mut found = list_history(engine, states.iter().flat_map(|state| &state.endings), []);
        let unreadable = read_versions(engine, &mut found);
        assert!(
            crash.may_be_damaged || unreadable.is_empty(),
            "after {when}, old versions of {unreadable:?} are damaged"
        );
        self.tally.add("versions read from history", found.len() as u64);
        let mut outcomes = states.iter().map(|Moment { endings, .. }| {
            let pairs = pair(endings, &found)?;
            if !crash.may_be_damaged
                && let Some(gone) =
                    missing(endings, &pairs)?.pop().filter(|it| it.change > crash.given_way)
            {
                return Err(format!("history has lost {gone:?}"));
            }
            Ok(endings
                .iter()
                .filter(|it| !it.has_version() || pairs.contains_key(&it.id))
                .cloned()
                .collect())
        });
        let newest = outcomes.next().expect("some state has the tree");
        newest
            .or_else(|why| outcomes.find_map(Result::ok).ok_or(why))
            .unwrap_or_else(|why| panic!("after {when}, {why}"))
    }

    /// Each unfinished file in the quarantine must be some draft as it once was, in full.
    fn check_unfinished(&mut self, engine: &Engine) {
        let list = engine.list_quarantine().unwrap();
        for file in list.files.iter().filter(|_| self.setup.trouble != Trouble::Misdirect) {
            let to = RestoreTo { path: Some(b"restored"), replace: false };
            let restored = engine.restore(file.id.unwrap(), to, &Progress::default()).unwrap();
            let inode = engine.lookup(At::Live(InodeId::ROOT), b"restored").unwrap().inode;
            let bytes = read_bytes(engine, At::Live(inode)).unwrap();
            let is_known = self.setup.drafted.lock().unwrap().contains(&bytes);
            assert!(
                is_known && restored.damaged.is_empty(),
                "after a mount, no draft was ever like {file:?}"
            );
            engine.unlink(InodeId::ROOT, b"restored", drop);
            engine.forget([(inode, 1)]);
            self.tally.add("unfinished files restored", 1);
        }
    }

    /// Empties the store in two steps, and checks after each that a vacuum gives the room back.
    pub fn look_for_leaks(&mut self, engine: &Engine, disk: &SimDisk) {
        disk.set_capacity(1 << 40);
        self.tally.add("searches for leaks", 1);
        // No one waits for a release, so its publish in steps, or a discard, may still hold bytes.
        Task::ALL.repeat(300).into_iter().for_each(|task| engine.step(task));
        self.check_unfinished(engine);
        for snapshot in engine.snapshots() {
            engine.delete_snapshot(&snapshot.name).unwrap();
        }
        let purge = || {
            if self.setup.keeps_history() {
                engine.purge_history(&Asker::Owner, b"").unwrap();
            }
        };
        purge();
        // What waits to be shipped is no leak.
        let ship = || engine.wait_for(|reply| engine.when_shipped(reply)).unwrap();
        ship();
        let before = read_tree(engine).0;
        engine.vacuum(&Progress::default()).unwrap();
        let after = read_tree(engine).0;
        assert!(after == before, "a vacuum changed {}", differences(&after, &before).join("\n"));
        // Each data file has padding after each write, and blobs have their checksums and tags.
        let needed: usize = after.values().map(|node| node.version.bytes.len()).sum();
        let (files, used) = data_files(disk);
        let allowed = (needed + needed / 8 + 2 * BLOCK_BYTES * files.len()) as u64;
        let spare_pack = self.setup.options.geometry.map_or(0, |geometry| geometry.pack_bytes);
        assert!(used <= allowed + spare_pack, "{needed} bytes take {used} in {files:?}");

        for bucket in engine.buckets() {
            engine.delete_bucket(&bucket.name, true).unwrap();
        }
        empty(engine, InodeId::ROOT);
        purge();
        ship();
        engine.vacuum(&Progress::default()).unwrap();
        engine.close().unwrap();
        let (files, used) = data_files(disk);
        assert_eq!(used, 0, "an empty store has {files:?}");
        let checkpoints = disk.list("checkpoints").unwrap();
        assert!(checkpoints.len() <= 2, "an empty store has {checkpoints:?}");
    }
}

/// A scratch tree is in no listing, but its inodes count.
fn assert_nothing_is_hidden(engine: &Engine, tree: &Tree, when: &str) {
    let live = tree.iter().filter(|(path, _)| !path.starts_with(SNAPSHOTS));
    let inodes = BTreeSet::from_iter(live.map(|(_, node)| node.inode).chain([InodeId::ROOT]));
    for top in inodes.iter().filter(|it| it.is_root()) {
        let listed = inodes.iter().filter(|it| it.volume() == top.volume()).count() as u64;
        assert_eq!(
            engine.capacity(*top).unwrap().inodes,
            listed,
            "after {when}, some inodes are in no listing"
        );
    }
}

fn empty(engine: &Engine, folder: InodeId) {
    let mut entries = Vec::new();
    let listed = engine.list(At::Live(folder), None, |_, name, stat| {
        entries.push((name.to_vec(), *stat));
        Taken::Yes
    });
    listed.unwrap();
    for (name, stat) in entries {
        match stat.kind {
            Kind::Folder => empty(engine, stat.inode),
            _ => engine.unlink(folder, &name, drop),
        }
    }
}

/// The data files that are not empty, and their size together.
fn data_files(disk: &SimDisk) -> (Vec<(String, u64)>, u64) {
    let paths =
        disk.files().into_iter().filter(|p| p.starts_with("data/") && !p.starts_with("data/id"));
    let files = paths.map(|path| (disk.file_len(&path).unwrap(), path));
    let files: Vec<_> = files.filter(|(len, _)| *len > 0).map(|(len, path)| (path, len)).collect();
    let used = files.iter().map(|(_, len)| len).sum();
    (files, used)
}

pub(super) fn quarantined(disk: &SimDisk) -> Vec<String> {
    disk.files().into_iter().filter(|path| path.starts_with("quarantine/")).collect()
}

/// Checks that what `disk` has in quarantine, but for the `older` files, is also in `crashed`.
pub(super) fn assert_quarantine_survives(disk: &SimDisk, crashed: &SimDisk, older: &[String]) {
    for path in quarantined(disk).iter().filter(|path| !older.contains(path)) {
        let (kept, left) = (disk.read_file(path).unwrap(), crashed.read_file(path));
        // Only a manifest says which bytes of a data file matter.
        let is_data = !path.contains("torn-") && !path.ends_with("manifest");
        assert!(
            left.is_ok_and(|left| is_data || left == kept),
            "after a power cut, {path} is lost"
        );
    }
}
