//! Which of a file's kernel nodes a lookup gives, and which opens a node can take.
//!
//! A node has one page cache and one size, so all who use it must see the same bytes. Most files only
//! ever have their plain node. A whole file has more while several versions of it are open:
//!
//! - A rewrite has a node to itself.
//! - Readers stay on their node, which keeps its version when a rewrite is published.
//! - A descriptor that only writes follows the file, so it shares no node with readers.
//! - One that reads and writes can be mapped, and mappings agree only on one node. Everyone joins it.
//!
//! Where the kernel keeps `fcntl` locks, it keeps them by node, so all writers of a file share one.
//! This table calls neither the engine nor the kernel, and its lock is the last to be taken.

mod file;
mod filled;
#[cfg(test)]
mod tests;
mod unread;

use foldhash::HashMap;
use fuser::INodeNo;
use keelfs_fs::engine::{Edition, InodeCounts, InodeId};
use parking_lot::Mutex;

pub use self::file::{Class, FileNodes, Node, Seat, SeatId};
pub use self::unread::page_at;
use super::nodes::plain;

#[derive(Default)]
struct Table {
    /// A file that is absent has only its plain node, with the default edition and no handle.
    files: HashMap<InodeId, FileNodes>,
    /// How often the kernel has been given each file's plain node, and has not forgotten it.
    plain_lookups: InodeCounts,
}

#[derive(Default)]
pub struct Routes(Mutex<Table>);

impl Table {
    fn with<T>(&mut self, inode: InodeId, work: impl FnOnce(&mut FileNodes) -> T) -> T {
        let lookups = self.plain_lookups.count(inode);
        let mut file = self.files.remove(&inode).unwrap_or_else(|| FileNodes::new(inode, lookups));
        let result = work(&mut file);
        file.drop_unused_nodes();
        self.plain_lookups.set(inode, file.plain_lookups());
        if !file.is_as_new() {
            self.files.insert(inode, file);
        }
        result
    }
}

impl Routes {
    /// `work` must not call the engine.
    pub fn with<T>(&self, inode: InodeId, work: impl FnOnce(&mut FileNodes) -> T) -> T {
        self.0.lock().with(inode, work)
    }

    /// As [`Routes::with`], but only for a file that has a handle or an unusual node.
    pub fn peek<T>(&self, inode: InodeId, look: impl FnOnce(&mut FileNodes) -> T) -> Option<T> {
        self.0.lock().files.get_mut(&inode).map(look)
    }

    /// As [`Routes::peek`], for one node that the kernel has.
    pub fn on_node<T>(
        &self,
        inode: InodeId,
        node: INodeNo,
        work: impl FnOnce(&mut Node) -> T,
    ) -> Option<T> {
        self.0.lock().files.get_mut(&inode)?.nodes_mut().find(|it| it.id == node).map(work)
    }

    /// Counts a node as given to the kernel, whatever it shows.
    pub fn hand_out(&self, inode: InodeId, node: INodeNo) {
        let mut table = self.0.lock();
        match table.files.contains_key(&inode) || node != plain(inode) {
            true => table.with(inode, |file| file.hand_out(node)),
            false => table.plain_lookups.take(inode),
        }
    }

    /// Hands out the plain node and returns true, in the common case that the file has no other.
    pub fn hand_out_if_untouched(&self, inode: InodeId, edition: Edition) -> bool {
        let mut table = self.0.lock();
        let is_untouched = edition == Edition::default() && !table.files.contains_key(&inode);
        if is_untouched {
            table.plain_lookups.take(inode);
        }
        is_untouched
    }

    /// True if the kernel has now forgotten a node that someone may have been sent to.
    pub fn forget(&self, inode: InodeId, node: INodeNo, lookups: u64) -> bool {
        let mut table = self.0.lock();
        if table.files.contains_key(&inode) {
            return table.with(inode, |file| file.forget(node, lookups));
        }
        table.plain_lookups.give_back(inode, lookups);
        false
    }
}
