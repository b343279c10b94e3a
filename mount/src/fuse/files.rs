//! The handles that the kernel has, and their reads and writes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use fuser::{
    FileHandle, FopenFlags, INodeNo, LockOwner, ReplyData, ReplyEmpty, ReplyWrite, Request,
};
use keelfs_fs::engine::{
    Allocation, At, Errno, HandleId, InodeId, OpenMode, Opened, Operation, Reply, Result, WriteMode,
};
use parking_lot::Mutex;

use super::closer::Writers;
use super::coherence::Change;
use super::routes::SeatId;
use super::{Fallible, Mount};

/// A file in a snapshot needs no handle in the engine, but its locks need one. Those start here.
const FIRST_SNAPSHOT_HANDLE: u64 = 1 << 63;

pub(super) struct OpenHandle {
    pub(super) inode: InodeId,
    pub(super) node: INodeNo,
    pub(super) seat: SeatId,
    opener: u32,
    pub(super) is_writable: bool,
    pub(super) is_whole: bool,
    /// Whether its open began a rewrite.
    pub(super) is_rewrite: bool,
    /// Whether it writes a whole file from empty, so that its release can make or unmake the name.
    fills: bool,
    /// Whether its reads and writes bypass the page cache.
    pub(super) is_direct: bool,
    pub(super) writers: Writers,
    /// Whether its open truncated a file that had bytes.
    has_emptied: bool,
    /// Whether it has seen a close that may have been its last.
    pub(super) is_closed: bool,
    /// Whether an `O_DIRECT` write has failed. The kernel then truncates the file back to the size
    /// that it knew, by a request that looks like the program's own.
    pub(super) has_failed_directly: bool,
}

#[derive(Default)]
struct Table {
    handles: HashMap<FileHandle, OpenHandle>,
    /// Those that write a whole file from empty.
    rewrites: HashSet<FileHandle>,
    snapshot_opens: u64,
}

#[derive(Default)]
pub(super) struct OpenFiles {
    table: Mutex<Table>,
    /// Whether a reader's close must be seen too, as it drops its process's `fcntl` locks.
    flushes_readers: bool,
}

pub(super) fn through(handle: FileHandle) -> At {
    At::Handle(HandleId(handle.0))
}

fn is_in_snapshot(handle: FileHandle) -> bool {
    handle.0 >= FIRST_SNAPSHOT_HANDLE
}

impl OpenFiles {
    pub(super) fn new(flushes_readers: bool) -> Self {
        Self { flushes_readers, ..Self::default() }
    }

    pub(super) fn add_in_snapshot(&self) -> (FileHandle, FopenFlags) {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        flags.set(FopenFlags::FOPEN_NOFLUSH, !self.flushes_readers);
        let mut table = self.table.lock();
        table.snapshot_opens += 1;
        (FileHandle(FIRST_SNAPSHOT_HANDLE + table.snapshot_opens), flags)
    }

    /// Returns the flags that say which of its closes the kernel is to send.
    pub(super) fn add(&self, handle: FileHandle, open: OpenHandle) -> FopenFlags {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_NOFLUSH, !open.is_writable && !self.flushes_readers);
        let mut table = self.table.lock();
        table.rewrites.extend(open.fills.then_some(handle));
        table.handles.insert(handle, open);
        flags
    }

    pub(super) fn remove(&self, handle: FileHandle) {
        let mut table = self.table.lock();
        if table.handles.remove(&handle).is_some_and(|open| open.fills) {
            table.rewrites.remove(&handle);
        }
    }

    pub(super) fn with_handle<T>(
        &self,
        handle: FileHandle,
        work: impl FnOnce(&mut OpenHandle) -> T,
    ) -> Option<T> {
        self.table.lock().handles.get_mut(&handle).map(work)
    }

    pub(super) fn has_rewrites(&self) -> bool {
        !self.table.lock().rewrites.is_empty()
    }

    pub(super) fn has_closed_rewrites(&self) -> bool {
        let table = self.table.lock();
        table.rewrites.iter().any(|handle| table.handles[handle].is_closed)
    }

    /// The handles that only wait for their release. The connection may also have been aborted
    /// under `command > file`, so a bare truncation is left out.
    pub(super) fn closed(&self) -> Vec<FileHandle> {
        let table = self.table.lock();
        let closed = table
            .handles
            .iter()
            .filter(|(_, open)| open.is_closed && !(open.has_emptied && open.writers.is_blank()));
        closed.map(|(handle, _)| *handle).collect()
    }
}

impl OpenHandle {
    pub(super) fn new(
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
    pub(super) fn threads(&self) -> Vec<u32> {
        std::iter::once(self.opener).chain(self.writers.threads()).collect()
    }
}

impl Mount {
    /// What a request on an open file reads.
    pub(super) fn source(&self, node: INodeNo, handle: FileHandle) -> Result<At> {
        if is_in_snapshot(handle) { self.nodes.at(node, libc::EISDIR) } else { Ok(through(handle)) }
    }

    pub(super) fn read(
        &self,
        source: Result<At>,
        offset: u64,
        len: u32,
        sets_atime: bool,
        reply: ReplyData,
    ) {
        let started = Instant::now();
        let send = |read: Result<&[u8]>| {
            self.engine.counters().time(Operation::Read, read.is_ok(), started.elapsed());
            match read {
                Ok(bytes) => reply.data(bytes),
                // A cache drops a damaged file at once, and the kernel then tries the page again.
                Err(Errno::STALE) => reply.fail(Errno::IO),
                Err(errno) => reply.fail(errno),
            }
        };
        match source {
            Ok(at) => self.engine.read_with(at, (offset, len as usize), sets_atime, send),
            Err(errno) => send(Err(errno)),
        }
    }

    /// `is_o_direct` is the program's own flag.
    pub(super) fn write(
        self: &Arc<Self>,
        request: &Request,
        (handle, owner): (FileHandle, Option<LockOwner>),
        (offset, bytes): (u64, &[u8]),
        (mode, is_o_direct): (WriteMode, bool),
        reply: ReplyWrite,
    ) {
        let Some((inode, node, is_direct, is_whole)) =
            self.files.with_handle(handle, |it| (it.inode, it.node, it.is_direct, it.is_whole))
        else {
            return reply.fail(Errno(libc::EBADF));
        };
        if mode.from_mapping {
            self.routes.with(inode, |file| file.enter(node).was_mapped = true);
        } else {
            self.note_change(request.pid(), handle, owner);
        }
        let is_cached = !is_direct && !is_o_direct;
        let is_awaited = is_whole && is_cached && !mode.from_mapping;
        if is_awaited {
            self.routes.peek(inode, |file| file.enter(node).note_cached_write());
        }
        // The kernel follows an `O_SYNC` write with an FSYNC, but not on a direct handle.
        let (len, mode) = (bytes.len() as u32, WriteMode { sync: mode.sync && is_direct, ..mode });
        let send = move |mount: &Arc<Self>, reply: ReplyWrite, range: Range<u64>| {
            let mut change = Change::new(node, Some(handle), range);
            if mode.from_mapping {
                // Dropping pages can be what wrote this one back, so it must not wait for that.
                mount.tell_other_nodes(inode, Some(change), || ());
                return reply.written(len);
            }
            (change.is_direct, change.is_misplaced) = (is_direct, change.range.start != offset);
            change.locked_page = is_cached.then(|| (offset + u64::from(len)).saturating_sub(1));
            mount.tell_other_nodes(inode, Some(change), move || reply.written(len));
        };
        let (mount, done) = (self.clone(), self.later(Operation::Write, reply, send));
        self.engine.write(HandleId(handle.0), offset, bytes, mode, move |written| {
            if is_awaited {
                mount.routes.peek(inode, |file| file.enter(node).may_lock_a_page = false);
            }
            let errno = match written {
                Ok(range) => return done(Ok(range)),
                // The program made this change long ago, so it is lost and not refused.
                Err(Errno::READ_ONLY) if mode.from_mapping => Errno::IO,
                Err(errno) => errno,
            };
            if is_o_direct {
                mount.files.with_handle(handle, |open| open.has_failed_directly = true);
            }
            let (range, fail) = (offset..offset + u64::from(len), move || done(Err(errno)));
            if !is_cached {
                fail();
            } else if is_awaited {
                mount.drop_refused_pages(node, range, fail);
                mount.tell_other_nodes(inode, None, || ());
            } else {
                // A page cannot be dropped until its writeback is answered. Other writes may hold one
                // too, and waiting would slow each write to a full disk.
                fail();
                mount.drop_refused_pages(node, range, || ());
            }
        });
    }

    /// As [`Mount::later`], for a request through `handle` that changes the range which `changed`
    /// gives, if any. It is answered once the file's other nodes know.
    pub(super) fn later_on_all_nodes<T, R: Fallible, S>(
        self: &Arc<Self>,
        operation: Operation,
        (handle, reply): (FileHandle, R),
        changed: fn(&T) -> Option<Range<u64>>,
        send: S,
    ) -> impl Reply<T> + use<T, R, S>
    where
        T: Send + 'static,
        S: FnOnce(R, T) + Send + 'static,
    {
        let file = self.files.with_handle(handle, |open| (open.inode, open.node));
        self.later(operation, reply, move |mount, reply, value: T| match file {
            Some((inode, node)) => {
                let change = changed(&value).map(|range| Change::new(node, Some(handle), range));
                mount.tell_other_nodes(inode, change, move || send(reply, value));
            }
            None => send(reply, value),
        })
    }

    pub(super) fn copy_range(
        self: &Arc<Self>,
        request: &Request,
        (source, from_offset): (Result<At>, u64),
        (handle, offset): (FileHandle, u64),
        len: u64,
        reply: ReplyWrite,
    ) {
        let source = match source {
            Ok(source) => source,
            Err(errno) => return reply.fail(errno),
        };
        self.note_change(request.pid(), handle, None);
        let send =
            |reply: ReplyWrite, range: Range<u64>| reply.written((range.end - range.start) as u32);
        let done = self.later_on_all_nodes(
            Operation::Write,
            (handle, reply),
            |range| Some(Range::clone(range)),
            send,
        );
        self.engine.copy_range((source, from_offset), (HandleId(handle.0), offset), len, done);
    }

    pub(super) fn allocate(
        self: &Arc<Self>,
        request: &Request,
        handle: FileHandle,
        (offset, len): (u64, u64),
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Allocate { keep_size },
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero { keep_size },
            libc::FALLOC_FL_PUNCH_HOLE if keep_size => Allocation::PunchHole,
            _ => return reply.fail(Errno(libc::EOPNOTSUPP)),
        };
        let done = self.later_on_all_nodes(
            Operation::Write,
            (handle, reply),
            |range| Some(Range::clone(range)),
            |reply, _| reply.ok(),
        );
        let (mount, thread) = (self.clone(), request.pid());
        self.engine.allocate(HandleId(handle.0), offset, len, how, move |result: Result<_>| {
            match result {
                Ok(_) => mount.note_change(thread, handle, None),
                // Many programs write anyway, so this costs a rewrite only if nothing follows.
                Err(_) => drop(mount.files.with_handle(handle, |open| {
                    open.writers.is_doomed |= open.is_rewrite && open.writers.is_blank();
                })),
            }
            done(result);
        });
    }

    pub(super) fn sync(self: &Arc<Self>, handle: FileHandle, reply: ReplyEmpty) {
        if is_in_snapshot(handle) {
            return reply.ok();
        }
        let done = self.later_on_all_nodes(
            Operation::Sync,
            (handle, reply),
            |()| None,
            |reply, ()| reply.ok(),
        );
        self.engine.sync_file(HandleId(handle.0), done);
    }
}
