//! The plain model: names, whole files as vectors of bytes, and every state that they have been in.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keelfs_fs::engine::{InodeId, Kind};

use super::endings::{Actor, Ending};
use super::tree::{Node, SNAPSHOTS, Tree, Version, below, is_in_scratch, join};

/// The names of the two buckets, which say what their policies are.
pub(super) const CACHE_BUCKET: &str = "cache";
pub(super) const KEEP_BUCKET: &str = "keep";

/// A state that a crash may leave.
#[derive(Clone, Default)]
pub(super) struct Moment {
    pub tree: Tree,
    /// Oldest first. Those at the start may have given way.
    pub endings: Vec<Ending>,
}

impl Moment {
    /// Whether `found` is this state, but for the files that `is_lost` excuses.
    pub fn admits(&self, found: &Tree, is_lost: &impl Fn(&str, &Node) -> bool) -> bool {
        let agrees = |(path, node): (&Arc<str>, &Node)| match found.get(path) {
            None => is_lost(path, node),
            Some(found) => found == node,
        };
        found.keys().all(|path| self.tree.contains_key(path)) && self.tree.iter().all(agrees)
    }
}

#[derive(Default)]
pub(super) struct Model {
    /// The live names, of unpublished files too.
    pub names: BTreeMap<Arc<str>, InodeId>,
    /// Every inode of this boot, named or not, with its published version.
    pub nodes: BTreeMap<InodeId, Node>,
    pub unpublished: BTreeSet<InodeId>,
    pub snapshots: Tree,
    pub history: Vec<Moment>,
    pub keeps_history: bool,
    pub modes_when_emptied: BTreeMap<InodeId, BTreeSet<u16>>,
    /// Oldest first.
    pub endings: Vec<Ending>,
    /// The last numbers that endings have been given.
    pub changes: u64,
    pub ending_ids: u64,
}

impl Model {
    pub fn of(Moment { tree, mut endings }: Moment, keeps_history: bool) -> Self {
        endings.iter_mut().filter(|it| !it.has_version()).for_each(|it| it.actor = Actor::Unknown);
        let (changes, ending_ids) = endings.last().map_or((0, 0), |it| (it.change, it.id));
        let mut model = Self { keeps_history, endings, changes, ending_ids, ..Self::default() };
        for (path, node) in tree {
            if path.starts_with(SNAPSHOTS) {
                model.snapshots.insert(path, node);
            } else {
                model.add(path, node);
            }
        }
        model.record();
        model
    }

    pub fn add(&mut self, path: Arc<str>, node: Node) {
        self.names.insert(path, node.inode);
        self.nodes.insert(node.inode, node);
    }

    pub fn node(&mut self, inode: InodeId) -> &mut Node {
        self.nodes.get_mut(&inode).expect("the model knows every inode")
    }

    pub fn inode(&self, path: &str) -> InodeId {
        if path.is_empty() { InodeId::ROOT } else { self.names[path] }
    }

    pub fn has_name(&self, inode: InodeId) -> bool {
        self.names.values().any(|named| *named == inode)
    }

    pub fn paths(&self, kind: Kind) -> impl Iterator<Item = (Arc<str>, InodeId)> {
        let named = self.names.iter().filter(move |(_, inode)| self.nodes[inode].kind == kind);
        named.map(|(path, inode)| (path.clone(), *inode))
    }

    pub fn path_of_folder(&self, folder: InodeId) -> Option<&str> {
        let named = self.names.iter().find(|(_, inode)| **inode == folder);
        if folder == InodeId::ROOT { Some("") } else { named.map(|(path, _)| &**path) }
    }

    pub fn snapshot_names(&self) -> Vec<Arc<str>> {
        let names = self.snapshots.keys().map(|path| &path[SNAPSHOTS.len() + 1..]);
        names.filter(|name| !name.contains('/')).map(Into::into).collect()
    }

    /// The live names that a crash would keep.
    pub fn live(&self) -> Tree {
        let published = self
            .names
            .iter()
            .filter(|(path, inode)| !self.unpublished.contains(inode) && !is_in_scratch(path));
        published.map(|(path, inode)| (path.clone(), self.nodes[inode].clone())).collect()
    }

    /// The index of the present state.
    pub fn now(&self) -> usize {
        self.history.len() - 1
    }

    /// Ends a change that is atomic.
    pub fn record(&mut self) {
        let mut tree = self.live();
        tree.extend(self.snapshots.clone());
        self.update_places();
        if self.history.last().is_none_or(|last| last.tree != tree || last.endings != self.endings)
        {
            self.history.push(Moment { tree, endings: self.endings.clone() });
        }
    }

    /// Takes out a name and all below it, and returns them as paths from there.
    pub fn cut(&mut self, top: &str) -> Vec<(String, InodeId)> {
        let names = self.names.iter();
        let taken = names.filter_map(|(path, inode)| Some((below(path, top)?.into(), *inode)));
        let taken = taken.collect();
        self.names.retain(|path, _| below(path, top).is_none());
        taken
    }

    pub fn rename(&mut self, from: &str, to: &str, exchange: bool) {
        let (moved, replaced) = (self.cut(from), self.cut(to));
        for (top, names) in [(to, moved), (from, if exchange { replaced } else { Vec::new() })] {
            let names = names.into_iter();
            self.names.extend(names.map(|(rest, inode)| (format!("{top}{rest}").into(), inode)));
        }
    }

    pub fn take_snapshot(&mut self, name: &str) {
        let (top, version) = (join(SNAPSHOTS, name), Version::default());
        for (path, node) in self.live() {
            if below(&path, CACHE_BUCKET).is_none() {
                self.snapshots.insert(join(&top, &path), node);
            }
        }
        let (inode, kind) = (InodeId::ROOT, Kind::Folder);
        self.snapshots.insert(top, Node { inode, kind, mode: 0o755, xattr: None, version });
    }

    pub fn roll_back(&mut self, name: &str) {
        let top = join(SNAPSHOTS, name);
        self.names.retain(|path, _| below(path, CACHE_BUCKET).is_some());
        for (path, node) in self.snapshots.clone() {
            if let Some(path) = below(&path, &top).and_then(|rest| rest.strip_prefix('/')) {
                self.add(path.into(), node);
            }
        }
    }
}
