//! The kernel's node ids.
//!
//! A live inode's node id is its inode id, which needs no table. An *alias* stands for an inode in
//! a snapshot, or is a further node of a live file, with a page cache of its own.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use fuser::{Generation, INodeNo};
use keelfs_fs::engine::{At, Errno, InodeId, Result, WindowId};
use parking_lot::Mutex;

/// Inode ids lie below this, and aliases above it.
pub const SNAPSHOTS: INodeNo = INodeNo(1 << 62);

/// What a node stands for.
#[derive(Clone, Copy)]
pub enum NodeTarget {
    Inode(At),
    /// The folder that lists the snapshots.
    Snapshots,
}

struct Alias {
    at: At,
    lookups: u64,
}

#[derive(Default)]
struct Aliases {
    by_node: HashMap<INodeNo, Alias>,
    /// One node for each inode of a snapshot, so that hard links there are seen for what they are.
    in_snapshots: HashMap<At, INodeNo>,
    /// Those that are not 0. Inode ids are never used again, so only a rollback adds one.
    generations: HashMap<INodeNo, u64>,
}

impl Aliases {
    fn count_lookup(&mut self, node: INodeNo, at: At) {
        self.by_node.entry(node).or_insert(Alias { at, lookups: 0 }).lookups += 1;
    }
}

#[derive(Default)]
pub struct Nodes(Mutex<Aliases>);

pub fn plain(inode: InodeId) -> INodeNo {
    INodeNo(inode.0)
}

/// A node id that has never been used.
pub fn fresh_alias() -> INodeNo {
    static LAST: AtomicU64 = AtomicU64::new(SNAPSHOTS.0);
    INodeNo(LAST.fetch_add(1, Relaxed) + 1)
}

/// The engine's window for the handles on a node.
pub fn own_window(node: INodeNo) -> WindowId {
    if node.0 < SNAPSHOTS.0 { WindowId::default() } else { WindowId(node.0) }
}

impl Nodes {
    pub fn get(&self, node: INodeNo) -> Result<NodeTarget> {
        match node.0.cmp(&SNAPSHOTS.0) {
            std::cmp::Ordering::Less => Ok(NodeTarget::Inode(At::Live(InodeId(node.0)))),
            std::cmp::Ordering::Equal => Ok(NodeTarget::Snapshots),
            _ => self
                .0
                .lock()
                .by_node
                .get(&node)
                .map(|alias| NodeTarget::Inode(alias.at))
                .ok_or(Errno::STALE),
        }
    }

    /// For a request that the folder of snapshots has nothing to say to, which gets `otherwise`.
    pub fn at(&self, node: INodeNo, otherwise: i32) -> Result<At> {
        match self.get(node)? {
            NodeTarget::Inode(at) => Ok(at),
            NodeTarget::Snapshots => Err(Errno(otherwise)),
        }
    }

    /// For a request that changes something.
    pub fn live(&self, node: INodeNo) -> Result<InodeId> {
        match self.get(node)? {
            NodeTarget::Inode(At::Live(inode)) => Ok(inode),
            _ => Err(Errno::READ_ONLY),
        }
    }

    /// Notes that `node` is being handed to the kernel for a live file.
    pub fn hand_out(&self, node: INodeNo, inode: InodeId) {
        if node != plain(inode) {
            self.0.lock().count_lookup(node, At::Live(inode));
        }
    }

    /// The node of an inode in a snapshot, which is being handed to the kernel.
    pub fn hand_out_frozen(&self, at: At) -> INodeNo {
        let mut aliases = self.0.lock();
        let node = aliases.in_snapshots.get(&at).copied().unwrap_or_else(fresh_alias);
        aliases.in_snapshots.insert(at, node);
        aliases.count_lookup(node, at);
        node
    }

    /// Notes that the kernel has forgotten lookups, and returns the live inode that they held.
    pub fn forget(&self, node: INodeNo, lookups: u64) -> Option<InodeId> {
        let inode = self.live(node).ok();
        if node.0 > SNAPSHOTS.0 {
            let mut aliases = self.0.lock();
            let alias = aliases.by_node.get_mut(&node)?;
            alias.lookups = alias.lookups.saturating_sub(lookups);
            if alias.lookups == 0 {
                let at = alias.at;
                aliases.by_node.remove(&node);
                aliases.in_snapshots.remove(&at);
            }
        }
        inode
    }

    /// Has the kernel take a folder for a new one at its next lookup.
    pub fn renew(&self, folder: InodeId) {
        *self.0.lock().generations.entry(plain(folder)).or_default() += 1;
    }

    pub fn generation(&self, node: INodeNo) -> Generation {
        Generation(self.0.lock().generations.get(&node).copied().unwrap_or(0))
    }

    /// The further nodes of live files.
    pub fn live_aliases(&self) -> Vec<(INodeNo, InodeId)> {
        let live = |(node, alias): (&INodeNo, &Alias)| match alias.at {
            At::Live(inode) => Some((*node, inode)),
            _ => None,
        };
        self.0.lock().by_node.iter().filter_map(live).collect()
    }
}
