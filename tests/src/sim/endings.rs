//! The model of history: which versions have ended, where, and whether an engine has just those.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keelfs_fs::engine::{Asker, At, Ended, Engine, InodeId, Kind, Reason, Stat};

use super::model::{CACHE_BUCKET, Model};
use super::tree::{Node, below, is_in_scratch, join, read_node, split};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Actor {
    /// It has made this change of the model's, and no other.
    Process,
    Command,
    /// The model cannot tell what an undo would make of it: a rename, a transaction, or an ending
    /// with no version, which no listing shows, and which a purge or a crash may have taken.
    Unknown,
}

/// A name in a folder, and its path now. It has none if neither the tree nor history leads there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub folder: InodeId,
    pub name: Arc<str>,
    pub path: Option<Arc<str>>,
    is_folder_live: bool,
}

/// What became of one name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ending {
    pub id: u64,
    /// They count up. The order of the endings of one change is the engine's to choose.
    pub change: u64,
    pub actor: Actor,
    pub reason: Reason,
    /// A rewritten file may be kept under any one of its names.
    pub places: Vec<Place>,
    pub node: Node,
    /// It may have the mode instead that the file had when a draft emptied it.
    pub other_modes: BTreeSet<u16>,
}

impl Ending {
    pub fn has_version(&self) -> bool {
        !matches!(self.reason, Reason::Moved | Reason::Arrived)
    }

    pub fn may_have_mode(&self, mode: u16) -> bool {
        mode == self.node.mode || self.other_modes.contains(&mode)
    }

    pub fn place(&self) -> &Place {
        &self.places[0]
    }

    /// What follows `top` in its path, if it lies there.
    pub fn below(&self, top: &str) -> Option<&str> {
        let path = self.place().path.as_deref()?;
        if top.is_empty() { Some(path) } else { below(path, top) }
    }

    /// The place at which it is `found`, and whether that is by its whole path.
    fn place_of(&self, Found { ended, node }: &Found) -> Option<(usize, bool)> {
        let (own, path) = (&self.node, String::from_utf8_lossy(&ended.path));
        let is_alike = (ended.reason, ended.kind) == (self.reason, own.kind)
            && (own.kind != Kind::File
                || (ended.mtime, ended.size)
                    == (own.version.mtime, own.version.bytes.len() as u64))
            && node.as_ref().is_none_or(|node| {
                self.may_have_mode(node.mode)
                    && *own == Node { inode: own.inode, mode: own.mode, ..node.clone() }
            });
        let whole = || self.places.iter().position(|it| it.path.as_deref() == Some(&path));
        // The ending of a replaced folder gives way before those of its names.
        let cut = || {
            let may_be_lost = |it: &Place| !it.is_folder_live && *it.name == *split(&path).1;
            self.places.iter().position(|it| path.starts_with("//") && may_be_lost(it))
        };
        is_alike.then(|| whole().map(|at| (at, true)).or_else(|| Some((cut()?, false))))?
    }
}

impl Model {
    /// The endings from here on belong to a new change.
    pub fn begin_change(&mut self) {
        self.changes += 1;
    }

    fn place_in_history(&self, path: &str) -> Option<Place> {
        let is_covered =
            self.keeps_history && below(path, CACHE_BUCKET).is_none() && !is_in_scratch(path);
        let (folder, name) = (self.inode(split(path).0), split(path).1.into());
        is_covered.then_some(Place { folder, name, path: None, is_folder_live: true })
    }

    fn add_ending(&mut self, places: Vec<Place>, inode: InodeId, reason: Reason, actor: Actor) {
        if !places.is_empty() && !self.unpublished.contains(&inode) {
            self.ending_ids += 1;
            let (id, change, node) = (self.ending_ids, self.changes, self.nodes[&inode].clone());
            let other_modes = self.modes_when_emptied.get(&inode).cloned().unwrap_or_default();
            self.endings.push(Ending { id, change, actor, reason, places, node, other_modes });
        }
    }

    /// Notes what becomes of a name, while it is there.
    pub fn end(&mut self, path: &str, reason: Reason, actor: Actor) {
        if let Some(inode) = self.names.get(path).copied() {
            self.add_ending(Vec::from_iter(self.place_in_history(path)), inode, reason, actor);
        }
    }

    pub fn note_emptied(&mut self, inode: InodeId) {
        self.modes_when_emptied.entry(inode).or_default().insert(self.nodes[&inode].mode);
    }

    /// A version that began empty is about to be published.
    pub fn end_by_rewrite(&mut self, inode: InodeId) {
        let names = self.names.iter().filter(|(_, named)| **named == inode);
        let places = names.filter_map(|(path, _)| self.place_in_history(path)).collect();
        if !self.nodes[&inode].version.bytes.is_empty() {
            self.begin_change();
            self.add_ending(places, inode, Reason::Rewritten, Actor::Process);
        }
    }

    /// Takes a name and all below it away for a command.
    pub fn displace(&mut self, top: &str) {
        for path in Vec::from_iter(self.names.keys().cloned()) {
            match below(&path, top) {
                Some("") => self.end(&path, Reason::Replaced, Actor::Command),
                Some(_) => self.end(&path, Reason::Swept, Actor::Command),
                None => {}
            }
        }
        self.cut(top);
    }

    pub fn last_version_of(&self, inode: InodeId) -> Option<&Ending> {
        self.endings.iter().rfind(|it| it.node.inode == inode && it.has_version())
    }

    /// The path that a folder has, or had last. A rollback can make those form a loop.
    fn last_path(&self, folder: InodeId, depth: u8) -> Option<Arc<str>> {
        match self.path_of_folder(folder) {
            Some(path) => (!is_in_scratch(path)).then(|| path.into()),
            None => {
                let place = self.last_version_of(folder)?.place();
                Some(join(&self.last_path(place.folder, depth.checked_sub(1)?)?, &place.name))
            }
        }
    }

    /// An ending follows its folder through renames.
    pub fn update_places(&mut self) {
        let places = self.endings.iter().flat_map(|it| &it.places);
        let folders = BTreeSet::from_iter(places.map(|it| it.folder)).into_iter().map(|folder| {
            let is_live = self.path_of_folder(folder).is_some_and(|path| !is_in_scratch(path));
            (folder, (self.last_path(folder, 64), is_live))
        });
        let folders = BTreeMap::from_iter(folders);
        for place in self.endings.iter_mut().flat_map(|it| &mut it.places) {
            let (path, is_live) = &folders[&place.folder];
            place.path = path.as_ref().map(|path| join(path, &place.name));
            place.is_folder_live = *is_live;
        }
    }
}

/// A version that an engine lists, and what it reads as if it was read.
#[derive(Debug)]
pub(super) struct Found {
    pub ended: Ended,
    pub node: Option<Node>,
}

/// Newest first: all that was deleted, and the other versions at the paths of `endings`, and at `more`.
pub(super) fn list_history<'a>(
    engine: &Engine,
    endings: impl IntoIterator<Item = &'a Ending>,
    more: impl IntoIterator<Item = &'a Arc<str>>,
) -> Vec<Found> {
    let endings = endings.into_iter();
    let others = endings.filter(|it| matches!(it.reason, Reason::Rewritten | Reason::Replaced));
    let paths = others.flat_map(|it| &it.places).filter_map(|it| it.path.as_deref());
    let listed =
        BTreeSet::from_iter(paths.chain(more.into_iter().map(|it| &**it)).chain([""])).into_iter();
    let listed = listed.flat_map(|path| engine.history(&Asker::Owner, path.as_bytes()).unwrap());
    let versions = listed.filter(|it| it.reason != Reason::Moved).map(|it| (it.lsn, it));
    let newest_first = BTreeMap::from_iter(versions).into_values().rev();
    newest_first.map(|ended| Found { ended, node: None }).collect()
}

pub(super) fn find_version(engine: &Engine, name: &str) -> Option<Stat> {
    engine.lookup_version(|| Some(Asker::Owner), name.as_bytes()).ok()
}

/// Reads each version. Returns the paths of those that cannot be read.
pub(super) fn read_versions(engine: &Engine, found: &mut [Found]) -> Vec<String> {
    let mut unreadable = Vec::new();
    for Found { ended, node } in found {
        let Some(name) = &ended.name else { continue };
        let stat = find_version(engine, name).expect("it is listed");
        *node = read_node(engine, At::Snapshot(At::HISTORY, stat.inode), Node::new(&stat));
        unreadable.extend(node.is_none().then(|| String::from_utf8_lossy(&ended.path).into()));
    }
    unreadable
}

/// For the id of each ending that is among `found`: which of those it is, and at which place.
pub(super) type Pairs = BTreeMap<u64, (usize, usize)>;

/// Fails if a version is found that is none of `endings`.
pub(super) fn pair(endings: &[Ending], found: &[Found]) -> Result<Pairs, String> {
    let mut pairs = Pairs::new();
    for (at, one) in found.iter().enumerate() {
        let free = endings.iter().filter(|it| !pairs.contains_key(&it.id));
        let fitting = free.filter_map(|it| Some((it, it.place_of(one)?)));
        let Some((ending, (place, _))) = fitting.max_by_key(|(it, fit)| (it.change, fit.1)) else {
            let path = String::from_utf8_lossy(&one.ended.path);
            return Err(format!("history has {path}, which did not end so: {one:?}"));
        };
        pairs.insert(ending.id, (at, place));
    }
    Ok(pairs)
}

/// The versions that are missing. Fails unless they are the oldest.
pub(super) fn missing<'a>(endings: &'a [Ending], pairs: &Pairs) -> Result<Vec<&'a Ending>, String> {
    let versions = endings.iter().filter(|it| it.has_version());
    let (kept, gone): (Vec<_>, Vec<_>) = versions.partition(|it| pairs.contains_key(&it.id));
    match kept.first().zip(gone.last()) {
        Some((kept, gone)) if kept.change < gone.change => {
            Err(format!("history lacks {gone:?}, and has an older version"))
        }
        _ => Ok(gone),
    }
}
