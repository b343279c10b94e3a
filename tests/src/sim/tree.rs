//! A store's published contents as a plain map, and reading that out of an engine.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use keelfs_fs::engine::{At, Engine, Errno, InodeId, Kind, Stat, Taken, Time};

pub(super) const SNAPSHOTS: &str = ".snapshots";
pub(super) const XATTR: &[u8] = b"user.label";

/// A file's bytes with their mtime, which no other bytes of that file ever have.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Version {
    pub mtime: Time,
    pub bytes: Arc<[u8]>,
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let crc = keelfs_wal::crc32c(&self.bytes);
        write!(f, "{} bytes ({crc:08x}) of {}", self.bytes.len(), self.mtime.seconds())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// The identity guard: a name must have the inode that it was given, as well as the bytes.
    pub inode: InodeId,
    pub kind: Kind,
    pub mode: u16,
    /// The CRC of an extended attribute.
    pub xattr: Option<u32>,
    /// A file's version, or a symbolic link's target.
    pub version: Version,
}

impl Node {
    /// An inode as it is when it has just been made.
    pub(super) fn new(stat: &Stat) -> Self {
        let mtime = if stat.kind == Kind::File { stat.attributes.mtime } else { Time::default() };
        let (version, mode) = (Version { mtime, bytes: Arc::default() }, stat.attributes.mode);
        Self { inode: stat.inode, kind: stat.kind, mode, xattr: None, version }
    }
}

/// By path. A snapshot's paths start with `.snapshots/NAME`.
pub type Tree = BTreeMap<Arc<str>, Node>;

pub(super) fn join(folder: &str, name: &str) -> Arc<str> {
    if folder.is_empty() { name.into() } else { format!("{folder}/{name}").into() }
}

pub(super) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// What follows `top` in `path`, if `path` is `top` or lies below it.
pub(super) fn below<'a>(path: &'a str, top: &str) -> Option<&'a str> {
    path.strip_prefix(top).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Whether a path leads into the clone of a run, or any other scratch tree.
pub(super) fn is_in_scratch(path: &str) -> bool {
    path.contains(".keelfs-")
}

/// Gives `node` the attribute and the bytes that the engine has. None if it cannot be read.
pub(super) fn read_node(engine: &Engine, at: At, mut node: Node) -> Option<Node> {
    node.xattr = engine.xattr(at, XATTR).ok().map(|value| keelfs_wal::crc32c(&value));
    node.version.bytes = match node.kind {
        Kind::File => read_bytes(engine, at).ok()?,
        Kind::Symlink => engine.read_link(at).ok()?,
        _ => Arc::default(),
    };
    Some(node)
}

pub(super) fn read_bytes(engine: &Engine, at: At) -> Result<Arc<[u8]>, Errno> {
    let mut bytes = vec![0xa5; engine.stat(at)?.size as usize + 1];
    let len = engine.read(at, 0, &mut bytes)?;
    Ok(bytes[..len].into())
}

/// Reads everything in a store that has no file open. Those whose read fails are listed apart.
pub fn read_tree(engine: &Engine) -> (Tree, Vec<Arc<str>>) {
    let (mut tree, mut unreadable) = (Tree::new(), Vec::new());
    let mut folders = vec![(Arc::from(""), At::Live(InodeId::ROOT))];
    for snapshot in engine.snapshots() {
        let path = join(SNAPSHOTS, &String::from_utf8_lossy(&snapshot.name));
        let top = At::Snapshot(snapshot.lsn.0, InodeId::ROOT);
        tree.insert(path.clone(), Node::new(&engine.stat(top).expect("a snapshot has a top")));
        folders.push((path, top));
    }
    while let Some((above, folder)) = folders.pop() {
        let mut entries = Vec::new();
        let listed = engine.list(folder, None, |_, name, stat| {
            entries.push((join(&above, &String::from_utf8_lossy(name)), Node::new(stat)));
            Taken::Yes
        });
        listed.expect("a folder can be listed");
        for (path, node) in entries {
            let at = folder.beside(node.inode);
            folders.extend((node.kind == Kind::Folder).then(|| (path.clone(), at)));
            match read_node(engine, at, node) {
                Some(node) => drop(tree.insert(path, node)),
                None => unreadable.push(path),
            }
        }
    }
    (tree, unreadable)
}

/// One line for each path at which two trees differ.
pub(super) fn differences(found: &Tree, expected: &Tree) -> Vec<String> {
    let paths = found.keys().chain(expected.keys().filter(|path| !found.contains_key(*path)));
    let differing = paths.filter(|path| found.get(*path) != expected.get(*path));
    let describe = |path: &Arc<str>| {
        format!("{path}:\n  found {:?}\n  model {:?}", found.get(path), expected.get(path))
    };
    differing.map(describe).collect()
}
