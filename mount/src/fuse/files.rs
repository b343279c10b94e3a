//! Open files: how the kernel is to cache each, and their reads and writes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use fuser::{
    FileHandle, FopenFlags, INodeNo, LockOwner, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite,
    Request,
};
use keelfs_fs::engine::{
    Allocation, At, Errno, HandleId, InodeId, OpenMode, Opened, Operation, Result, WriteMode,
};
use parking_lot::{Condvar, Mutex};

use super::closer::Writers;
use super::{Fallible, Mount};

/// A file in a snapshot needs no handle in the engine, but its locks need one. Those start here.
const FIRST_SNAPSHOT_HANDLE: u64 = 1 << 63;
/// How long after a close its release may be expected.
const RELEASE_WITHIN: Duration = Duration::from_millis(100);

pub(super) struct OpenHandle {
    pub(super) inode: InodeId,
    pub(super) node: INodeNo,
    pub(super) opener: u32,
    pub(super) is_writable: bool,
    pub(super) is_whole: bool,
    pub(super) is_private: bool,
    /// Whether its reads and writes bypass the page cache.
    pub(super) is_direct: bool,
    pub(super) writers: Writers,
    /// Whether its open truncated a file that had bytes.
    pub(super) has_emptied: bool,
    /// When it saw a close that may have been its last.
    pub(super) closed_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct OpenFile {
    pub(super) handles: Vec<FileHandle>,
    /// Whether the kernel may have pages that a direct write would leave stale.
    was_cached: bool,
    /// Whether a mapped page has been written back, which names no writer.
    pub(super) was_mapped: bool,
}

#[derive(Default)]
struct Table {
    handles: HashMap<FileHandle, OpenHandle>,
    files: HashMap<InodeId, OpenFile>,
    /// Nodes whose pages must not be served again.
    stale: HashSet<INodeNo>,
    /// Writable handles of whole files that have a `closed_at`, or had one.
    closed: Vec<FileHandle>,
    snapshot_opens: u64,
}

#[derive(Default)]
pub(super) struct OpenFiles {
    table: Mutex<Table>,
    released: Condvar,
    /// Whether a reader's close must be seen too, as it drops its process's `fcntl` locks.
    flushes_readers: bool,
}

pub(super) fn through(handle: FileHandle) -> At {
    At::Handle(HandleId(handle.0))
}

pub(super) fn open_mode(flags: i32, clear_privileges: bool) -> OpenMode {
    let access = flags & libc::O_ACCMODE;
    OpenMode {
        read: access != libc::O_WRONLY,
        write: access != libc::O_RDONLY,
        append: flags & libc::O_APPEND != 0,
        truncate: flags & libc::O_TRUNC != 0,
        no_atime: flags & libc::O_NOATIME != 0,
        clear_privileges,
    }
}

fn is_in_snapshot(handle: FileHandle) -> bool {
    handle.0 >= FIRST_SNAPSHOT_HANDLE
}

impl OpenFiles {
    pub(super) fn new(flushes_readers: bool) -> Self {
        Self { flushes_readers, ..Self::default() }
    }

    fn add_in_snapshot(&self) -> (FileHandle, FopenFlags) {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        flags.set(FopenFlags::FOPEN_NOFLUSH, !self.flushes_readers);
        let mut table = self.table.lock();
        table.snapshot_opens += 1;
        (FileHandle(FIRST_SNAPSHOT_HANDLE + table.snapshot_opens), flags)
    }

    pub(super) fn with_handle<T>(
        &self,
        handle: FileHandle,
        work: impl FnOnce(&mut OpenHandle) -> T,
    ) -> Option<T> {
        self.table.lock().handles.get_mut(&handle).map(work)
    }

    pub(super) fn with_file<T>(
        &self,
        handle: FileHandle,
        work: impl FnOnce(&mut OpenHandle, &mut OpenFile) -> T,
    ) -> Option<T> {
        let Table { handles, files, .. } = &mut *self.table.lock();
        let open = handles.get_mut(&handle)?;
        let file = files.get_mut(&open.inode)?;
        Some(work(open, file))
    }

    /// What `pick` makes of each of a file's handles, the oldest first.
    pub(super) fn of_file<T>(
        &self,
        inode: InodeId,
        pick: impl Fn(FileHandle, &OpenHandle) -> Option<T>,
    ) -> Vec<T> {
        let table = self.table.lock();
        let handles = table.files.get(&inode).into_iter().flat_map(|file| &file.handles);
        handles.filter_map(|handle| pick(*handle, table.handles.get(handle)?)).collect()
    }

    /// The node through which a file's shared draft is seen, if it is open.
    pub(super) fn shared_node(&self, inode: InodeId) -> Option<INodeNo> {
        self.of_file(inode, |_, open| (!open.is_private).then_some(open.node)).pop()
    }

    pub(super) fn mark_stale(&self, node: INodeNo) {
        self.table.lock().stale.insert(node);
    }

    pub(super) fn is_stale(&self, node: INodeNo) -> bool {
        self.table.lock().stale.contains(&node)
    }

    pub(super) fn forget(&self, node: INodeNo) {
        self.table.lock().stale.remove(&node);
    }

    pub(super) fn note_closed(&self, handle: FileHandle) {
        let Table { handles, closed, .. } = &mut *self.table.lock();
        if let Some(open) = handles.get_mut(&handle) {
            open.closed_at = Some(Instant::now());
            if open.is_whole && open.is_writable && !closed.contains(&handle) {
                closed.push(handle);
            }
        }
    }

    /// `close` does not wait for the release, yet with whole files the release changes what others
    /// see. So this waits, briefly, for those that are due: of one file, or of all new empty ones.
    pub(super) fn await_releases(&self, only: Option<InodeId>) {
        let (mut table, started) = (self.table.lock(), Instant::now());
        loop {
            let closed = table.closed.iter().filter_map(|handle| table.handles.get(handle));
            let wanted = closed
                .filter(|open| only.map_or(open.writers.is_blank(), |inode| open.inode == inode));
            let last = wanted.filter_map(|open| open.closed_at.filter(|at| *at <= started)).max();
            match last.map(|at| at + RELEASE_WITHIN).filter(|due| *due > Instant::now()) {
                Some(due) => _ = self.released.wait_until(&mut table, due),
                None => return,
            }
        }
    }

    /// Records a new handle, and returns how the kernel is to treat it.
    pub(super) fn add(
        &self,
        mut open: OpenHandle,
        opened: Opened,
        mode: OpenMode,
    ) -> (FileHandle, FopenFlags) {
        let Table { handles, files, stale, .. } = &mut *self.table.lock();
        let (handle, file) = (FileHandle(opened.handle.0), files.entry(open.inode).or_default());
        // A file that is only being filled gains nothing from a second copy in the page cache.
        let is_filling = !mode.read && (mode.truncate || opened.was_empty) && !file.was_cached;
        open.is_direct |= is_filling;
        file.was_cached |= !open.is_direct && !open.is_private;
        file.handles.push(handle);

        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, open.is_direct);
        flags.set(FopenFlags::FOPEN_NOFLUSH, !open.is_writable && !self.flushes_readers);
        // The kernel drops no pages for a direct handle, so the mark is left for the next one.
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, open.is_direct || !stale.remove(&open.node));
        handles.insert(handle, open);
        (handle, flags)
    }

    fn remove(&self, handle: FileHandle) -> Option<OpenHandle> {
        let Table { handles, files, closed, .. } = &mut *self.table.lock();
        let open = handles.remove(&handle)?;
        let file = files.get_mut(&open.inode)?;
        if let Some(at) = file.handles.iter().rposition(|other| *other == handle) {
            file.handles.remove(at);
        }
        if file.handles.is_empty() {
            files.remove(&open.inode);
        }
        if open.is_whole && open.is_writable {
            closed.retain(|other| *other != handle);
            self.released.notify_all();
        }
        Some(open)
    }
}

impl OpenHandle {
    pub(super) fn new(
        opener: u32,
        (node, inode): (INodeNo, InodeId),
        opened: Opened,
        mode: OpenMode,
    ) -> Self {
        Self {
            inode,
            node,
            opener,
            is_writable: mode.write,
            is_whole: false,
            is_private: opened.is_private,
            is_direct: false,
            writers: Writers::default(),
            has_emptied: mode.truncate && !opened.was_empty,
            closed_at: None,
        }
    }
}

impl Mount {
    pub(super) fn open(&self, request: &Request, node: INodeNo, mode: OpenMode, reply: ReplyOpen) {
        if mode.clear_privileges {
            self.clear_foreign_setgid(request, node);
        }
        let opened = self.nodes.at(node, libc::EISDIR).and_then(|at| match at {
            At::Live(inode) if self.engine.stat(at)?.is_whole => {
                self.open_whole(request.pid(), node, inode, mode)
            }
            At::Live(inode) => {
                let opened = self.engine.open_file(inode, mode)?;
                Ok(self.files.add(
                    OpenHandle::new(request.pid(), (node, inode), opened, mode),
                    opened,
                    mode,
                ))
            }
            _ if mode.write || mode.truncate => Err(Errno::READ_ONLY),
            _ => self.engine.stat(at).map(|_| self.files.add_in_snapshot()),
        });
        self.answer(Operation::Open, reply, opened, |reply, (handle, flags)| {
            reply.opened(handle, flags)
        });
    }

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

    pub(super) fn write(
        self: &Arc<Self>,
        request: &Request,
        (handle, owner): (FileHandle, Option<LockOwner>),
        (offset, bytes): (u64, &[u8]),
        mode: WriteMode,
        reply: ReplyWrite,
    ) {
        if mode.from_mapping {
            self.files.with_file(handle, |_, file| file.was_mapped = true);
        } else {
            self.note_change(request, handle, owner);
        }
        // The kernel follows an `O_SYNC` write with an FSYNC, but not on a direct handle.
        let sync = mode.sync && self.files.with_handle(handle, |open| open.is_direct) == Some(true);
        let (len, mode) = (bytes.len() as u32, WriteMode { sync, ..mode });
        let send = move |mount: &Arc<Self>, reply: ReplyWrite, _| {
            let stale = mount.files.with_file(handle, |open, file| {
                (open.is_direct && !open.is_private && file.was_cached && !mode.from_mapping)
                    .then_some(open.node)
            });
            match stale.flatten() {
                Some(node) => {
                    mount.kernel.drop_pages(node, offset, len.into(), move || reply.written(len))
                }
                None => reply.written(len),
            }
        };
        let done = self.later(Operation::Write, reply, send);
        self.engine.write(HandleId(handle.0), offset, bytes, mode, move |written| match written {
            // The program made this change long ago, so it is lost and not refused.
            Err(Errno::READ_ONLY) if mode.from_mapping => done(Err(Errno::IO)),
            written => done(written),
        });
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
        self.note_change(request, handle, None);
        let done = self.later(Operation::Write, reply, |_, reply, _| reply.ok());
        self.engine.allocate(HandleId(handle.0), offset, len, how, done);
    }

    pub(super) fn sync(self: &Arc<Self>, handle: FileHandle, reply: ReplyEmpty) {
        match is_in_snapshot(handle) {
            true => reply.ok(),
            false => {
                self.engine.sync_file(HandleId(handle.0), self.later_ok(Operation::Sync, reply))
            }
        }
    }

    pub(super) fn release(&self, handle: FileHandle) {
        let Some((inode, is_whole, is_doomed)) = self
            .files
            .with_handle(handle, |open| (open.inode, open.is_whole, open.writers.is_doomed))
        else {
            return;
        };
        let whole = is_whole.then(|| self.whole.lock());
        if is_doomed {
            self.engine.abandon(HandleId(handle.0));
        }
        self.engine.release(HandleId(handle.0));
        self.files.remove(handle);
        if let Some(mut whole) = whole {
            self.tidy(&mut whole, inode);
        }
    }

    /// The kernel drops the releases that it has not sent when it unmounts. But the connection
    /// may also have been aborted under `command > file`, so a bare truncation is let go.
    pub(super) fn release_closed(&self) {
        let table = self.files.table.lock();
        let closed = table.handles.iter().filter(|(_, open)| {
            open.closed_at.is_some() && !(open.has_emptied && open.writers.is_blank())
        });
        let closed: Vec<FileHandle> = closed.map(|(handle, _)| *handle).collect();
        drop(table);
        closed.into_iter().for_each(|handle| self.release(handle));
    }
}
