//! Whole files: several versions of one file, open at once.
//!
//! The kernel keeps one page cache, one size and one set of locks for each node. So:
//!
//! - All writers share the file's *home* node, and their locks exclude each other. Those that write
//!   a version of their own bypass the page cache.
//! - Readers of a version that is being replaced have a node to themselves, with its own cache.
//! - A file as small as a lock file is always read on its home node, past the cache, so that the
//!   locks of its readers count too.
//!
//! The names of whole files are never cached, so each open follows a lookup that picks its node. An
//! open that has still come to the wrong one gets ESTALE, and the kernel looks the name up again.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use fuser::{FileHandle, FopenFlags, INodeNo};
use keelfs_fs::engine::{At, Errno, HandleId, InodeId, OpenMode, Opened, Result, Stat};
use parking_lot::{Mutex, MutexGuard};

use super::Mount;
use super::attr::TTL;
use super::files::{OpenHandle, through};
use super::nodes::plain;

/// Room for a pid, a host's name and a time.
const LOCK_FILE_BYTES: u64 = 128;
/// An open that was turned away comes back at once, unless its process has died.
const RETURNS_WITHIN: Duration = Duration::from_secs(5);

/// An open that got ESTALE and is on its way back.
struct Bounce {
    thread: u32,
    is_writer: bool,
    at: Instant,
}

impl Bounce {
    fn may_return(&self) -> bool {
        self.at.elapsed() < RETURNS_WITHIN
    }
}

/// The nodes of a file that has more than one version open, or is about to.
pub(super) struct Versions {
    home: INodeNo,
    /// The node for readers while the file is being replaced, and the stamp of its version.
    readers: Option<(INodeNo, u64)>,
    bounces: Vec<Bounce>,
    /// The thread whose lookup is the last that no `stat` or open has followed.
    last_lookup: Option<u32>,
}

impl Versions {
    fn of(inode: InodeId) -> Self {
        Self { home: plain(inode), readers: None, bounces: Vec::new(), last_lookup: None }
    }

    fn awaits_writer(&self) -> bool {
        self.bounces.iter().any(|bounce| bounce.is_writer && bounce.may_return())
    }

    /// Whether this open was turned away once already. The kernel does not try a third time.
    fn take_bounce(&mut self, thread: u32, is_writer: bool) -> bool {
        self.bounces.retain(Bounce::may_return);
        let at = self.bounces.iter().position(|b| (b.thread, b.is_writer) == (thread, is_writer));
        at.map(|at| self.bounces.remove(at)).is_some()
    }

    fn bounce(&mut self, thread: u32, is_writer: bool) -> Errno {
        self.bounces.push(Bounce { thread, is_writer, at: Instant::now() });
        Errno::STALE
    }
}

type Table = HashMap<InodeId, Versions>;

#[derive(Default)]
pub(super) struct WholeFiles(Mutex<Table>);

impl WholeFiles {
    pub(super) fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock()
    }

    /// While a node stands for several versions, no attributes of it may be cached.
    pub(super) fn attr_ttl(&self, inode: InodeId) -> Duration {
        if self.lock().contains_key(&inode) { Duration::ZERO } else { TTL }
    }
}

impl Mount {
    /// Forgets the versions of a file that is down to one, or is not open at all.
    pub(super) fn tidy(&self, table: &mut Table, inode: InodeId) {
        let Some(versions) = table.get(&inode) else { return };
        let is_apart =
            |_, open: &OpenHandle| (open.is_private || open.node != plain(inode)).then_some(());
        // A reader that was turned away must be known when it returns, or it could be again.
        let is_awaiting = versions.bounces.iter().any(Bounce::may_return);
        if !is_awaiting && self.files.of_file(inode, is_apart).is_empty() {
            if versions.home != plain(inode) {
                self.files.mark_stale(plain(inode));
            }
            self.kernel.drop_attributes(plain(inode));
            table.remove(&inode);
        }
    }

    /// The newest of the private handles that `is_candidate` accepts, and that `thread`'s process
    /// opened or has written through.
    fn own_handle(
        &self,
        thread: u32,
        inode: InodeId,
        is_candidate: impl Fn(&OpenHandle) -> bool,
    ) -> Option<FileHandle> {
        let candidates = self.files.of_file(inode, |handle, open| {
            let threads =
                || std::iter::once(open.opener).chain(open.writers.threads()).collect::<Vec<_>>();
            (open.is_private && is_candidate(open)).then(|| (handle, threads()))
        });
        let newest = |is_own: &dyn Fn(u32) -> bool| {
            candidates
                .iter()
                .rfind(|(_, threads)| threads.iter().any(|t| is_own(*t)))
                .map(|(handle, _)| *handle)
        };
        newest(&|other| other == thread).or_else(|| {
            let process = (!candidates.is_empty()).then(|| self.processes.process_of(thread))??;
            newest(&|other| self.processes.process_of(other) == Some(process))
        })
    }

    /// The node and the attributes that a lookup of a whole file gives, and how long the attributes
    /// hold. `stat` is what the lookup found.
    pub(super) fn look_up_whole(
        &self,
        thread: u32,
        mut stat: Stat,
    ) -> Result<(INodeNo, Stat, Duration)> {
        let inode = stat.inode;
        if stat.is_being_replaced || stat.is_hidden {
            self.files.await_releases(Some(inode));
        }
        let mut table = self.whole.lock();
        if table.contains_key(&inode) || stat.is_being_replaced || stat.is_hidden {
            stat = self.engine.stat(At::Live(inode)).map_err(|_| Errno::NOT_FOUND)?;
        }
        if stat.is_hidden {
            // Its writer may still want to rename it, or to change its mode, by its name.
            let handle =
                self.own_handle(thread, inode, |open| open.is_writable).ok_or(Errno::NOT_FOUND)?;
            stat = self.engine.stat(through(handle))?;
        }
        let Some(versions) = table.get_mut(&inode) else { return Ok((plain(inode), stat, TTL)) };
        versions.last_lookup = Some(thread);
        let is_returning =
            versions.bounces.iter().any(|bounce| bounce.thread == thread && bounce.is_writer);
        let is_contested = stat.is_being_replaced || versions.awaits_writer();
        if is_returning || !is_contested || stat.is_hidden || stat.size <= LOCK_FILE_BYTES {
            return Ok((versions.home, stat, Duration::ZERO));
        }
        let current = versions.readers.filter(|(_, stamp)| *stamp == stat.stamp);
        let (node, _) =
            *versions.readers.insert(current.unwrap_or_else(|| (self.nodes.fresh(), stat.stamp)));
        Ok((node, stat, Duration::ZERO))
    }

    /// What a GETATTR is about, and how long its answer holds. `fstat` names no handle, so where a
    /// node has several versions it is told from `stat` by the lookup that comes before that.
    pub(super) fn seen_through(
        &self,
        thread: u32,
        node: INodeNo,
        inode: InodeId,
        handle: Option<FileHandle>,
    ) -> (At, Duration) {
        let mut table = self.whole.lock();
        let Some(versions) = table.get_mut(&inode) else { return (At::Live(inode), TTL) };
        let is_by_name =
            versions.last_lookup.take_if(|last| *last == thread).is_some() && node == versions.home;
        let is_hidden = || self.engine.stat(At::Live(inode)).is_ok_and(|stat| stat.is_hidden);
        let on_node = |open: &OpenHandle| open.node == node;
        let handle = handle.or_else(|| match is_by_name && !is_hidden() {
            true => None,
            false => self.own_handle(thread, inode, on_node).or_else(|| {
                self.files.of_file(inode, |handle, open| on_node(open).then_some(handle)).pop()
            }),
        });
        (handle.map_or(At::Live(inode), through), Duration::ZERO)
    }

    /// What a SETATTR without a handle is about: a writer's new times go with its own version.
    pub(super) fn changed_through(
        &self,
        thread: u32,
        node: INodeNo,
        inode: InodeId,
    ) -> (At, Duration) {
        let mut table = self.whole.lock();
        let Some(versions) = table.get_mut(&inode) else { return (At::Live(inode), TTL) };
        let is_by_name = versions.last_lookup.take_if(|last| *last == thread).is_some();
        let handle = self.own_handle(thread, inode, |open| open.is_writable).or_else(|| {
            let is_meant =
                |open: &OpenHandle| open.node == node && (!is_by_name || node != versions.home);
            self.files.of_file(inode, |handle, open| is_meant(open).then_some(handle)).pop()
        });
        (handle.map_or(At::Live(inode), through), Duration::ZERO)
    }

    /// Has the file's readers keep their version. If they are using the home node's page cache, it
    /// becomes theirs, and the file gets a new home.
    fn make_way_for_writer(&self, versions: &mut Versions, inode: InodeId) -> Result<()> {
        let readers = self.files.of_file(inode, |handle, open| {
            (!open.is_private && !open.is_writable).then_some((handle, !open.is_direct))
        });
        for (handle, _) in &readers {
            self.engine.fix_version(HandleId(handle.0))?;
            self.files.with_handle(*handle, |open| open.is_private = true);
        }
        if readers.iter().any(|(_, is_cached)| *is_cached) {
            versions.readers = Some((versions.home, self.engine.stat(At::Live(inode))?.stamp));
            versions.home = self.nodes.fresh();
        }
        Ok(())
    }

    fn add_whole(
        &self,
        thread: u32,
        at: (INodeNo, InodeId),
        opened: Opened,
        mode: OpenMode,
        is_direct: bool,
    ) -> (FileHandle, FopenFlags) {
        let open =
            OpenHandle { is_whole: true, is_direct, ..OpenHandle::new(thread, at, opened, mode) };
        self.files.add(open, opened, mode)
    }

    /// Records a handle that came with a CREATE, whose answer can name any node.
    pub(super) fn created_whole(
        &self,
        thread: u32,
        inode: InodeId,
        opened: Opened,
        mode: OpenMode,
    ) -> (INodeNo, FileHandle, FopenFlags) {
        let mut table = self.whole.lock();
        let versions = table.entry(inode).or_insert_with(|| Versions::of(inode));
        if opened.is_private && mode.write && self.make_way_for_writer(versions, inode).is_err() {
            log::warn!("a reader of inode {inode} could not keep its version");
        }
        let node = versions.home;
        let (handle, flags) =
            self.add_whole(thread, (node, inode), opened, mode, opened.is_private || !mode.write);
        self.tidy(&mut table, inode);
        (node, handle, flags)
    }

    pub(super) fn open_whole(
        &self,
        thread: u32,
        node: INodeNo,
        inode: InodeId,
        mode: OpenMode,
    ) -> Result<(FileHandle, FopenFlags)> {
        if !mode.truncate {
            self.engine.verify_at_first_open(inode)?;
        }
        if mode.write || mode.truncate {
            self.files.await_releases(Some(inode));
        }
        let mut table = self.whole.lock();
        let versions = table.entry(inode).or_insert_with(|| Versions::of(inode));
        versions.last_lookup = None;
        let opened = match mode.write || mode.truncate {
            true => self.open_to_write(versions, thread, (node, inode), mode),
            false => self.open_to_read(versions, thread, (node, inode), mode),
        };
        let added = opened.map(|(opened, is_direct)| {
            self.add_whole(thread, (node, inode), opened, mode, is_direct)
        });
        self.tidy(&mut table, inode);
        added
    }

    /// Returns the handle, and whether it must bypass the page cache.
    fn open_to_write(
        &self,
        versions: &mut Versions,
        thread: u32,
        (node, inode): (INodeNo, InodeId),
        mode: OpenMode,
    ) -> Result<(Opened, bool)> {
        // This can move the home node, and the open must learn that while it can still be turned away.
        if self.engine.would_replace(inode, mode) {
            self.make_way_for_writer(versions, inode)?;
        }
        // Threads of another pid namespace all look alike, so one cannot be known to have returned.
        let is_astray = node != versions.home;
        let has_returned = (thread != 0 || !is_astray) && versions.take_bounce(thread, true);
        if is_astray && !has_returned {
            return Err(versions.bounce(thread, true));
        }
        let opened = self.engine.open_file(inode, mode)?;
        if opened.is_private {
            // A publish that ended meanwhile can have made this open one that replaces the file.
            let made = self.make_way_for_writer(versions, inode);
            made.inspect_err(|_| self.engine.release(opened.handle))?;
        }
        Ok((opened, opened.is_private || is_astray))
    }

    fn open_to_read(
        &self,
        versions: &mut Versions,
        thread: u32,
        (node, inode): (INodeNo, InodeId),
        mode: OpenMode,
    ) -> Result<(Opened, bool)> {
        let has_returned = versions.take_bounce(thread, false);
        if node != versions.home {
            // The node's pages are of the version that its other readers have.
            let peer = self
                .files
                .of_file(inode, |handle, open| (open.node == node).then_some(handle))
                .pop();
            if peer.is_none() {
                self.files.mark_stale(node);
                self.kernel.drop_attributes(node);
            }
            return Ok((self.engine.open_version(peer.map_or(At::Live(inode), through))?, false));
        }
        let stat = self.engine.stat(At::Live(inode))?;
        let is_small = stat.size <= LOCK_FILE_BYTES;
        if !stat.is_being_replaced && !versions.awaits_writer() {
            let is_in_place =
                !self.files.of_file(inode, |_, open| open.is_writable.then_some(())).is_empty();
            return Ok((self.engine.open_file(inode, mode)?, is_small && !is_in_place));
        }
        if !is_small && !has_returned && thread != 0 {
            return Err(versions.bounce(thread, false));
        }
        Ok((self.engine.open_version(At::Live(inode))?, true))
    }
}
