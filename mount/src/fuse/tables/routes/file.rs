//! The nodes of one file.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::INodeNo;
use keelfs_fs::engine::{Edition, HandleId, InodeId, OpenMode, WindowId};
use smallvec::SmallVec;

use super::filled::FilledPages;
use super::unread::UnreadPages;
use crate::fuse::tables::nodes::{fresh_alias, own_window, plain};

/// What an open is for, which decides whom it can share a node with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Read,
    Append,
    Write,
    ReadWrite,
}

impl Class {
    pub fn of(mode: OpenMode) -> Self {
        match (mode.write, mode.read, mode.append) {
            (false, ..) => Self::Read,
            (true, true, _) => Self::ReadWrite,
            (true, false, true) => Self::Append,
            (true, false, false) => Self::Write,
        }
    }

    pub fn only_writes(self) -> bool {
        matches!(self, Self::Append | Self::Write)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SeatId(u64);

/// A place on a node: of a handle, or of an open that is on its way to one.
#[derive(Clone, Copy, Debug)]
pub struct Seat {
    pub id: SeatId,
    pub class: Class,
    pub window: WindowId,
    pub handle: Option<HandleId>,
    /// Whether its reads and writes bypass the page cache.
    pub is_direct: bool,
    /// Whether it sees a rewrite, which a lookup must not lead to.
    pub is_apart: bool,
}

impl Seat {
    pub fn new(class: Class, window: WindowId, is_apart: bool) -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self {
            id: SeatId(LAST.fetch_add(1, Relaxed)),
            class,
            window,
            handle: None,
            is_direct: false,
            is_apart,
        }
    }
}

pub struct Node {
    pub id: INodeNo,
    /// The edition that the kernel has the size and pages of. Absent if they are of none.
    pub edition: Option<Edition>,
    /// The oldest first.
    pub seats: SmallVec<[Seat; 1]>,
    /// Whether a handle has used the page cache, which a direct write leaves stale.
    pub was_cached: bool,
    /// Whether a mapped page has been written back, which names no writer.
    pub was_mapped: bool,
    /// Whether the next open must have the kernel drop its pages.
    pub has_stale_pages: bool,
    /// Whether it has had handles on different versions at once, which leaves its size in doubt.
    pub was_shared: bool,
    /// Whether the engine has a write that came through the page cache. The kernel sends one at a time.
    pub may_lock_a_page: bool,
    pub unread: UnreadPages,
    pub filled: FilledPages,
    lookups: u64,
}

impl Node {
    fn new(id: INodeNo, edition: Option<Edition>, lookups: u64) -> Self {
        let (was_cached, was_mapped, has_stale_pages, was_shared) = Default::default();
        Self {
            id,
            edition,
            seats: SmallVec::new(),
            was_cached,
            was_mapped,
            has_stale_pages,
            was_shared,
            may_lock_a_page: false,
            unread: UnreadPages::default(),
            filled: FilledPages::default(),
            lookups,
        }
    }

    pub fn has(&self, class: Class) -> bool {
        self.seats.iter().any(|seat| seat.class == class)
    }

    fn has_writer(&self) -> bool {
        self.seats.iter().any(|seat| seat.class != Class::Read)
    }

    pub fn is_apart(&self) -> bool {
        self.seats.iter().any(|seat| seat.is_apart)
    }

    pub fn handles(&self) -> impl DoubleEndedIterator<Item = &Seat> {
        self.seats.iter().filter(|seat| seat.handle.is_some())
    }

    /// The window of its newest handle, which as a rule is that of all.
    pub fn window(&self) -> WindowId {
        self.handles().next_back().map_or(own_window(self.id), |seat| seat.window)
    }

    /// The window for an open that is to see the file as it is now.
    pub fn window_on_the_file(&self) -> WindowId {
        match self.handles().rfind(|seat| !seat.is_apart) {
            Some(seat) => seat.window,
            None if self.handles().next().is_some() => WindowId(fresh_alias().0),
            None => own_window(self.id),
        }
    }

    fn shows(&self, edition: Edition) -> bool {
        self.edition == Some(edition) && !self.is_apart()
    }

    fn suits(&self, class: Class) -> bool {
        self.has(Class::ReadWrite)
            || match class {
                Class::Read => !self.has_writer(),
                Class::Append | Class::Write => !self.has(Class::Read),
                Class::ReadWrite => true,
            }
    }
}

pub struct FileNodes {
    inode: InodeId,
    nodes: SmallVec<[Node; 1]>,
    /// Whether a node may show another version than it did. It stays so while any node is in use.
    has_moved: bool,
}

impl FileNodes {
    pub fn new(inode: InodeId, plain_lookups: u64) -> Self {
        let known = (plain_lookups > 0)
            .then(|| Node::new(plain(inode), Some(Edition::default()), plain_lookups));
        Self { inode, nodes: SmallVec::from_iter(known), has_moved: false }
    }

    pub fn plain_lookups(&self) -> u64 {
        self.node(plain(self.inode)).map_or(0, |node| node.lookups)
    }

    pub fn drop_unused_nodes(&mut self) {
        self.nodes.retain(|node| node.lookups > 0 || !node.seats.is_empty());
        self.has_moved &= self.nodes.iter().any(|node| !node.seats.is_empty());
    }

    /// Whether [`FileNodes::new`] would give the same.
    pub fn is_as_new(&self) -> bool {
        self.nodes.iter().all(|node| {
            (node.id, node.edition) == (plain(self.inode), Some(Edition::default()))
                && node.seats.is_empty()
                && !node.has_stale_pages
        })
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter()
    }

    pub fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        self.nodes.iter_mut()
    }

    pub fn node(&self, id: INodeNo) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The node, which is added if the kernel does not have it.
    pub fn enter(&mut self, id: INodeNo) -> &mut Node {
        let at = self.nodes.iter().position(|node| node.id == id).unwrap_or_else(|| {
            self.nodes.push(Node::new(id, None, 0));
            self.nodes.len() - 1
        });
        &mut self.nodes[at]
    }

    pub fn note_move(&mut self) {
        self.has_moved = true;
    }

    /// Whether the kernel sees every change to the file by itself.
    pub fn is_simple(&self) -> bool {
        !self.has_moved && self.nodes.len() <= 1
    }

    /// Whether a node's attributes hold until the kernel itself changes them. Those of an alias never
    /// do: its entry has given the kernel the alias for `st_ino`.
    pub fn may_cache_attributes(&self, id: INodeNo) -> bool {
        let is_settled = |node: &Node| node.edition.is_some() || !node.seats.is_empty();
        id == plain(self.inode)
            && self.nodes.iter().all(|node| node.id == id && is_settled(node) && !node.was_shared)
    }

    pub fn hand_out(&mut self, id: INodeNo) {
        self.enter(id).lookups += 1;
    }

    /// True if the kernel has forgotten the node, and a seat on it waits for an open.
    pub fn forget(&mut self, id: INodeNo, lookups: u64) -> bool {
        let node = self.enter(id);
        node.lookups = node.lookups.saturating_sub(lookups);
        node.lookups == 0 && !node.seats.is_empty()
    }

    /// A node that the kernel does not have. The plain one is best, as its attributes can be cached.
    pub fn unused(&mut self, edition: Option<Edition>) -> &mut Node {
        let id = self.node(plain(self.inode)).map_or(plain(self.inode), |_| fresh_alias());
        let node = self.enter(id);
        node.edition = edition;
        node
    }

    /// The node for a lookup that has found `edition`. `class` is that of the open which follows, if
    /// that is known.
    pub fn pick(&mut self, edition: Edition, class: Option<Class>) -> &mut Node {
        let is_plain_free = self.node(plain(self.inode)).is_none();
        let fit = self.nodes.iter().filter(|node| {
            node.shows(edition)
                && class.is_none_or(|class| node.suits(class))
                && !(is_plain_free && node.seats.is_empty())
        });
        let best = fit.max_by_key(|node| {
            let is_plain = node.id == plain(self.inode);
            (node.has(Class::ReadWrite), node.has(Class::Read), !node.seats.is_empty(), is_plain)
        });
        match best.map(|node| node.id) {
            Some(id) => self.enter(id),
            None => self.unused(Some(edition)),
        }
    }

    /// The node that the file's writers are on, where they all share one.
    pub fn writers_node(&self) -> Option<&Node> {
        self.nodes.iter().find(|node| node.has_writer())
    }

    /// Whether another node than `id` is in use, and shows `edition`.
    pub fn is_used_elsewhere(&self, id: INodeNo, edition: Edition) -> bool {
        self.nodes.iter().any(|node| node.id != id && !node.seats.is_empty() && node.shows(edition))
    }

    /// Whether another node than `id` has a descriptor that may be mapped for writing.
    pub fn is_mappable_elsewhere(&self, id: Option<INodeNo>) -> bool {
        let newest = self.nodes.iter().filter_map(|node| node.edition).max();
        let others = self.nodes.iter().filter(|node| Some(node.id) != id);
        others
            .filter(|node| newest.is_some_and(|it| node.shows(it)))
            .any(|it| it.has(Class::ReadWrite))
    }

    /// The edition that an open of `class` expects on a node, unless it belongs on another node.
    pub fn admits(&self, id: INodeNo, class: Class, writers_share: bool) -> Option<Edition> {
        let node = self.node(id).filter(|node| !node.is_apart() && node.suits(class))?;
        let is_astray = match class {
            Class::Read => false,
            _ if writers_share => self.writers_node().is_some_and(|writers| writers.id != id),
            _ => self.is_mappable_elsewhere(Some(id)) && !node.has(Class::ReadWrite),
        };
        node.edition.filter(|_| !is_astray)
    }

    pub fn unseat(&mut self, id: INodeNo, seat: SeatId) -> Option<Seat> {
        let node = self.enter(id);
        let seat = node.seats.remove(node.seats.iter().rposition(|other| other.id == seat)?);
        if node.seats.is_empty() {
            (node.was_cached, node.was_mapped, node.was_shared) = Default::default();
        }
        Some(seat)
    }
}
