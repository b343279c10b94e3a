//! The handles that the kernel has.

use foldhash::{HashMap, HashSet};
use fuser::{FileHandle, FopenFlags, INodeNo};
use keelfs_fs::engine::{At, HandleId, InodeId, OpenMode, Opened};
use parking_lot::Mutex;

use crate::fuse::tables::routes::SeatId;
use crate::fuse::tables::writers::Writers;

/// A file in a snapshot needs no handle in the engine, but its locks need one. Those start here.
const FIRST_SNAPSHOT_HANDLE: u64 = 1 << 63;

pub struct OpenHandle {
    pub inode: InodeId,
    pub node: INodeNo,
    pub seat: SeatId,
    opener: u32,
    pub is_writable: bool,
    pub is_whole: bool,
    /// Whether its open began a rewrite.
    pub is_rewrite: bool,
    /// Whether it writes a whole file from empty, so that its release can make or unmake the name.
    fills: bool,
    /// Whether its reads and writes bypass the page cache.
    pub is_direct: bool,
    pub writers: Writers,
    /// Whether its open truncated a file that had bytes.
    has_emptied: bool,
    /// Whether it has seen a close that may have been its last.
    pub is_closed: bool,
    /// Whether an `O_DIRECT` write has failed. The kernel then truncates the file back to the size
    /// that it knew, by a request that looks like the program's own.
    pub has_failed_directly: bool,
}

#[derive(Default)]
struct Table {
    handles: HashMap<FileHandle, OpenHandle>,
    /// Those that write a whole file from empty.
    rewrites: HashSet<FileHandle>,
    snapshot_opens: u64,
}

#[derive(Default)]
pub struct Handles {
    table: Mutex<Table>,
    /// Whether a reader's close must be seen too, as it drops its process's `fcntl` locks.
    flushes_readers: bool,
}

pub fn through(handle: FileHandle) -> At {
    At::Handle(HandleId(handle.0))
}

pub fn is_in_snapshot(handle: FileHandle) -> bool {
    handle.0 >= FIRST_SNAPSHOT_HANDLE
}

impl Handles {
    pub fn new(flushes_readers: bool) -> Self {
        Self { flushes_readers, ..Self::default() }
    }

    pub fn add_in_snapshot(&self) -> (FileHandle, FopenFlags) {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        flags.set(FopenFlags::FOPEN_NOFLUSH, !self.flushes_readers);
        let mut table = self.table.lock();
        table.snapshot_opens += 1;
        (FileHandle(FIRST_SNAPSHOT_HANDLE + table.snapshot_opens), flags)
    }

    /// Returns the flags that say which of its closes the kernel is to send.
    pub fn add(&self, handle: FileHandle, open: OpenHandle) -> FopenFlags {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_NOFLUSH, !open.is_writable && !self.flushes_readers);
        let mut table = self.table.lock();
        table.rewrites.extend(open.fills.then_some(handle));
        table.handles.insert(handle, open);
        flags
    }

    pub fn remove(&self, handle: FileHandle) {
        let mut table = self.table.lock();
        if table.handles.remove(&handle).is_some_and(|open| open.fills) {
            table.rewrites.remove(&handle);
        }
    }

    pub fn with_handle<T>(
        &self,
        handle: FileHandle,
        work: impl FnOnce(&mut OpenHandle) -> T,
    ) -> Option<T> {
        self.table.lock().handles.get_mut(&handle).map(work)
    }

    pub fn has_rewrites(&self) -> bool {
        !self.table.lock().rewrites.is_empty()
    }

    pub fn has_closed_rewrites(&self) -> bool {
        let table = self.table.lock();
        table.rewrites.iter().any(|handle| table.handles[handle].is_closed)
    }

    /// The handles that only wait for their release. The connection may also have been aborted
    /// under `command > file`, so a bare truncation is left out.
    pub fn closed(&self) -> Vec<FileHandle> {
        let table = self.table.lock();
        let closed = table
            .handles
            .iter()
            .filter(|(_, open)| open.is_closed && !(open.has_emptied && open.writers.is_blank()));
        closed.map(|(handle, _)| *handle).collect()
    }
}

impl OpenHandle {
    pub fn new(
        opener: u32,
        (inode, node, seat): (InodeId, INodeNo, SeatId),
        mode: OpenMode,
        opened: Opened,
        (is_whole, is_direct): (bool, bool),
    ) -> Self {
        Self {
            inode,
            node,
            seat,
            opener,
            is_writable: mode.write,
            is_whole,
            is_rewrite: opened.is_rewrite,
            fills: opened.is_rewrite || is_whole && mode.write && opened.was_empty,
            is_direct,
            writers: Writers::default(),
            has_emptied: mode.truncate && !opened.was_empty,
            is_closed: false,
            has_failed_directly: false,
        }
    }

    /// Those that opened it or have written through it.
    pub fn threads(&self) -> Vec<u32> {
        std::iter::once(self.opener).chain(self.writers.threads()).collect()
    }
}
