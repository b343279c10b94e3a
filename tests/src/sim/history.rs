//! Watches the history of the running engine, moves its clock, and purges.

use std::collections::{BTreeMap, BTreeSet};

use keelfs_fs::engine::{Asker, Kind, Reason, Task, Time};
use keelfs_wal::sim::Fault;

use super::boot::World;
use super::endings::{Actor, Ending, find_version, list_history, missing, pair};
use super::model::CACHE_BUCKET;
use super::tree::{below, is_in_scratch};

/// More than a file has allocated beyond its end.
const MOST_ALLOCATED_BYTES: u64 = 48_000;

/// What the engine has chosen for a version.
#[derive(Debug)]
struct Sighting {
    time: Time,
    bytes: u64,
    name: Option<String>,
}

#[derive(Default)]
pub(super) struct Sightings {
    by_id: BTreeMap<u64, Sighting>,
    /// The engine's count of entries and the model's of states, at the last comparison.
    counts: Option<(u64, usize)>,
    /// The last change of which a version has had to give way.
    pub given_way: u64,
}

impl World {
    pub fn clock(&self) -> Time {
        self.engine.skip_time(0)
    }

    fn history_entries(&self) -> u64 {
        self.engine.status().history.map_or(0, |it| it.entries)
    }

    /// Compares the listings after any change, and follows what has given way.
    pub fn follow_history(&mut self) {
        if !self.model.keeps_history {
            return;
        }
        // A store that has failed may be in the middle of a sweep, so it cannot be asked.
        if self.is_read_only() {
            let has_lacked_room =
                matches!(self.injections.lock().unwrap().first, Some((Fault::NoSpace, ..)));
            if has_lacked_room {
                self.sightings.given_way = self.model.changes;
            }
            return;
        }
        let counts = Some((self.history_entries(), self.model.now()));
        if std::mem::replace(&mut self.sightings.counts, counts) == counts {
            return;
        }
        let files = Vec::from_iter(self.model.paths(Kind::File).map(|(path, _)| path));
        let files =
            files.iter().filter(|it| below(it, CACHE_BUCKET).is_none() && !is_in_scratch(it));
        let found = list_history(&self.engine, &self.model.endings, files);
        let pairs = pair(&self.model.endings, &found).unwrap_or_else(|why| panic!("{why}"));
        let gone = missing(&self.model.endings, &pairs).unwrap_or_else(|why| panic!("{why}"));
        for ending in gone {
            let why = self.why_it_may_go(ending);
            self.tally.add(why.unwrap_or_else(|| panic!("history has lost {ending:?}")), 1);
            self.sightings.given_way = ending.change;
        }
        self.model.endings.retain(|it| !it.has_version() || pairs.contains_key(&it.id));
        for ending in &mut self.model.endings {
            let Some(&(at, place)) = pairs.get(&ending.id) else { continue };
            ending.places = vec![ending.places.swap_remove(place)];
            let (time, name) = (found[at].ended.time, found[at].ended.name.clone());

            let stat =
                name.as_ref().map(|name| find_version(&self.engine, name).expect("it is listed"));
            let (bytes, mode) =
                stat.map_or((0, ending.node.mode), |it| (it.covered_bytes, it.attributes.mode));
            assert!(ending.may_have_mode(mode), "history has {ending:?} with the mode {mode}");
            (ending.node.mode, ending.other_modes) = (mode, BTreeSet::new());
            self.sightings.by_id.insert(ending.id, Sighting { time, bytes, name });
        }
        self.model.record();
    }

    fn bounds(&self) -> (u64, u64) {
        let options = self.engine.options();
        options.history_seconds.flatten().zip(options.history_bytes.flatten()).expect("it is on")
    }

    fn why_it_may_go(&self, ending: &Ending) -> Option<&'static str> {
        let ((seconds, limit_bytes), seen) = (self.bounds(), &self.sightings.by_id);
        let since = self.model.endings.iter().filter(|it| it.change >= ending.change);
        let bytes = since.filter(|it| it.has_version()).map(|it| {
            let most = it.node.version.bytes.len() as u64 + MOST_ALLOCATED_BYTES;
            seen.get(&it.id).map_or(most, |it| it.bytes)
        });
        if seen.get(&ending.id).is_some_and(|it| it.time.plus_seconds(seconds) <= self.clock()) {
            Some("versions past their time")
        } else if bytes.sum::<u64>() > limit_bytes - limit_bytes / 32 {
            Some("versions past the size of history")
        } else {
            (self.setup.trouble.is_full() || self.has_met_fault())
                .then_some("versions that gave way to a write")
        }
    }

    /// For a call that began after `change`, and has found the disk full.
    pub fn assert_history_gave_way(&self, what: &str, change: u64) {
        let kept = self.model.endings.iter().find(|it| it.has_version() && it.change <= change);
        // These build a scratch tree, which history makes no room for: an undo copies from it.
        let spares_history = what.starts_with("undo") || what.starts_with("run ");
        assert!(
            kept.is_none() || spares_history,
            "{what} found the disk full, and history has {kept:?}"
        );
    }

    /// Afterwards history must be within its bounds.
    pub fn pass_time(&mut self) -> Option<()> {
        self.model.keeps_history.then_some(())?;
        let now = self.engine.skip_time(self.rng.u32(..200));
        self.engine.step(Task::Calendar);
        self.catch_up();
        let ((seconds, limit_bytes), seen) = (self.bounds(), &self.sightings.by_id);
        let kept = Vec::from_iter(self.model.endings.iter().filter_map(|it| seen.get(&it.id)));
        let is_late =
            !kept.is_empty() && kept.iter().all(|it| it.time.plus_seconds(seconds) <= now);
        // What a replaced folder shares with its successor does not count.
        let counted = self.model.endings.iter().filter(|it| it.reason != Reason::Swept);
        let is_large =
            counted.filter_map(|it| Some(seen.get(&it.id)?.bytes)).sum::<u64>() > limit_bytes;
        assert!(
            !(is_late || is_large) || self.is_read_only(),
            "at {now:?} history is beyond {seconds} s or {limit_bytes} bytes: {kept:?}"
        );
        Some(())
    }

    /// A path at which a version has ended, or a folder above that.
    pub fn path_in_history(&mut self) -> Option<String> {
        let versions = self.model.endings.iter().filter(|it| it.has_version());
        let paths = Vec::from_iter(versions.filter_map(|it| it.place().path.clone()));
        let recent = [1, 4, usize::MAX][self.rng.usize(..3)];
        let path = self.pick(paths.into_iter().rev().take(recent))?;
        let names = Vec::from_iter(path.split('/'));
        let count = if self.rng.u8(..3) == 0 { self.rng.usize(..names.len()) } else { names.len() };
        Some(names[..count].join("/"))
    }

    pub fn purge(&mut self) -> Option<()> {
        let path = self.path_in_history()?;
        let entries = self.history_entries();
        let result = self.engine.purge_history(&Asker::Owner, path.as_bytes());
        self.follow(format!("purge /{path}"), result, |world| {
            (world.history_entries() < entries).then_some(())?;
            // What no path leads to any more may have been there.
            let is_there = |it: &Ending| it.place().path.is_none() || it.below(&path).is_some();
            let files = |has_version| {
                let there = world.model.endings.iter().filter(|it| is_there(it));
                let files = there.filter(|it| it.node.kind != Kind::Folder);
                let files = files.filter(|it| it.has_version() == has_version);
                BTreeSet::from_iter(files.map(|it| it.node.inode))
            };
            // That a file once had a name there may have given way already.
            let (ended_there, once_there) = (files(true), files(false));
            let is_gone = |it: &Ending| {
                let name = world.sightings.by_id.get(&it.id).and_then(|it| it.name.as_ref());
                name.is_some_and(|name| find_version(&world.engine, name).is_none())
            };
            world.model.endings.retain_mut(|it| {
                let is_purged = is_there(it)
                    || ended_there.contains(&it.node.inode)
                    || once_there.contains(&it.node.inode) && (!it.has_version() || is_gone(it));
                it.actor = if is_purged { Actor::Unknown } else { it.actor };
                !is_purged || !it.has_version()
            });
            Some(())
        })
    }
}
