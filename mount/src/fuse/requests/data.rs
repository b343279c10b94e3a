//! Requests on the bytes of an open file.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use fuser::{
    FileHandle, INodeNo, LockOwner, OpenFlags, ReplyData, ReplyEmpty, ReplyLseek, ReplyWrite,
    Request,
};
use keelfs_fs::engine::{Allocation, At, Engine, Errno, HandleId, Operation, Result, WriteMode};

use crate::fuse::closer::Closer;
use crate::fuse::coherence::{Change, Coherence, ReadOrder};
use crate::fuse::common::Common;
use crate::fuse::kernel::Patience;
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::requests::holes;
use crate::fuse::tables::handles::{Handles, is_in_snapshot, through};
use crate::fuse::tables::nodes::Nodes;
use crate::fuse::tables::routes::Routes;

pub struct Data {
    engine: Engine,
    replies: Replies,
    nodes: Arc<Nodes>,
    routes: Arc<Routes>,
    handles: Arc<Handles>,
    coherence: Arc<Coherence>,
    closer: Arc<Closer>,
}

impl Data {
    pub fn new(common: &Common, coherence: &Arc<Coherence>, closer: &Arc<Closer>) -> Self {
        let Common { engine, replies, nodes, routes, handles, .. } = common.clone();
        Self {
            engine,
            replies,
            nodes,
            routes,
            handles,
            coherence: coherence.clone(),
            closer: closer.clone(),
        }
    }

    /// What a request on an open file reads.
    pub fn source(&self, node: INodeNo, handle: FileHandle) -> Result<At> {
        if is_in_snapshot(handle) { self.nodes.at(node, libc::EISDIR) } else { Ok(through(handle)) }
    }

    /// A read that needs the replica is answered later, by another thread.
    pub fn read(
        &self,
        request: &Request,
        (node, handle): (INodeNo, FileHandle),
        (offset, len): (u64, u32),
        flags: OpenFlags,
        Pending { reply, wait }: Pending<ReplyData>,
    ) {
        let (range, is_o_direct) = (offset..offset + u64::from(len), flags.0 & libc::O_DIRECT != 0);
        let order = self.coherence.order_read(request, (node, handle), range, is_o_direct);
        if let ReadOrder::Refused = order {
            // Only a read past the end that races with a cut passes this on, and it can be tried again.
            return reply.error(fuser::Errno::EINTR);
        }
        let sets_atime = flags.0 & libc::O_NOATIME == 0;
        let end_shown = if let ReadOrder::ShowsTheEnd(inode) = order {
            Some((self.coherence.clone(), inode))
        } else {
            None
        };
        let (started, engine) = (Instant::now(), self.engine.clone());
        let send = move |read: Result<&[u8]>| {
            engine.counters().time(Operation::Read, read.is_ok(), started.elapsed());
            match read {
                Ok(bytes) => reply.data(bytes),
                // A cache drops a damaged file at once, and the kernel then tries the page again.
                Err(Errno::STALE) => reply.fail(Errno::IO),
                Err(errno) => reply.fail(errno),
            }
            end_shown.inspect(|(coherence, inode)| coherence.note_end_shown(*inode, node));
            drop(wait);
        };
        match self.source(node, handle) {
            Ok(at) => self.engine.read_with(at, (offset, len as usize), sets_atime, send),
            Err(errno) => send(Err(errno)),
        }
    }

    /// `is_o_direct` is the program's own flag.
    pub fn write(
        self: &Arc<Self>,
        request: &Request,
        (handle, owner): (FileHandle, Option<LockOwner>),
        (offset, bytes): (u64, &[u8]),
        (mode, is_o_direct): (WriteMode, bool),
        reply: Pending<ReplyWrite>,
    ) {
        let caller = reply.wait.caller();
        let Some((inode, node, is_direct, is_whole)) =
            self.handles.with_handle(handle, |it| (it.inode, it.node, it.is_direct, it.is_whole))
        else {
            return reply.fail(Errno(libc::EBADF));
        };
        if mode.from_mapping {
            self.routes.with(inode, |file| file.enter(node).was_mapped = true);
        } else {
            self.closer.note_change(request.pid(), handle, owner);
        }
        let is_cached = !is_direct && !is_o_direct;
        let is_awaited = is_whole && is_cached && !mode.from_mapping;
        if is_cached && !mode.from_mapping {
            let range = offset..offset + bytes.len() as u64;
            self.coherence.begin_cached_write(request, (inode, node, handle), range, is_whole);
        }
        // The kernel follows an `O_SYNC` write with an FSYNC, but not on a direct handle.
        let (len, mode) = (bytes.len() as u32, WriteMode { sync: mode.sync && is_direct, ..mode });
        let this = self.clone();
        let send = move |reply: ReplyWrite, range: Range<u64>| {
            let mut change = Change::new(node, Some(handle), range);
            if mode.from_mapping {
                // Dropping pages can be what wrote this one back, so it must not wait for that.
                this.coherence.tell_other_nodes(inode, Some(change), || ());
                return reply.written(len);
            }
            (change.is_direct, change.is_misplaced) = (is_direct, change.range.start != offset);
            change.locked_page = is_cached.then(|| (offset + u64::from(len)).saturating_sub(1));
            let unread =
                change.locked_page.filter(|_| is_whole).map(|it| (it, change.is_misplaced));
            let routes = this.routes.clone();
            this.coherence.tell_other_nodes(inode, Some(change), move || {
                if let Some((last_byte, is_misplaced)) = unread {
                    routes.on_node(inode, node, |it| it.unread.note_write(last_byte, is_misplaced));
                }
                reply.written(len);
            });
        };
        let (this, done) = (self.clone(), self.replies.later(Operation::Write, reply, send));
        self.engine.on_behalf_of(caller).write(
            HandleId(handle.0),
            offset,
            bytes,
            mode,
            move |written| {
                if is_awaited {
                    this.routes.peek(inode, |file| file.enter(node).may_lock_a_page = false);
                }
                let errno = match written {
                    Ok(range) => return done(Ok(range)),
                    // The program made this change long ago, so it is lost and not refused.
                    Err(Errno::READ_ONLY) if mode.from_mapping => Errno::IO,
                    Err(errno) => errno,
                };
                if is_o_direct {
                    this.handles.with_handle(handle, |open| open.has_failed_directly = true);
                }
                let (range, fail) = (offset..offset + u64::from(len), move || done(Err(errno)));
                if !is_cached {
                    fail();
                } else if is_awaited {
                    this.coherence.drop_refused_pages(node, range, fail);
                    this.coherence.tell_other_nodes(inode, None, || ());
                } else {
                    // A page cannot be dropped until its writeback is answered. Other writes may hold one
                    // too, and waiting would slow each write to a full disk.
                    fail();
                    this.coherence.drop_refused_pages(node, range, || ());
                }
            },
        );
    }

    pub fn copy_range(
        self: &Arc<Self>,
        request: &Request,
        (source, from_offset): (Result<At>, u64),
        (handle, offset): (FileHandle, u64),
        len: u64,
        reply: Pending<ReplyWrite>,
    ) {
        let caller = reply.wait.caller();
        let source = match source {
            Ok(source) => source,
            Err(errno) => return reply.fail(errno),
        };
        self.closer.note_change(request.pid(), handle, None);
        let send =
            |reply: ReplyWrite, range: Range<u64>| reply.written((range.end - range.start) as u32);
        let done = self.coherence.later_on_all_nodes(
            Operation::Write,
            (handle, reply),
            |range| Some(Range::clone(range)),
            send,
        );
        self.engine.on_behalf_of(caller).copy_range(
            (source, from_offset),
            (HandleId(handle.0), offset),
            len,
            done,
        );
    }

    pub fn allocate(
        self: &Arc<Self>,
        request: &Request,
        handle: FileHandle,
        (offset, len): (u64, u64),
        mode: i32,
        reply: Pending<ReplyEmpty>,
    ) {
        let caller = reply.wait.caller();
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Allocate { keep_size },
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero { keep_size },
            libc::FALLOC_FL_PUNCH_HOLE if keep_size => Allocation::PunchHole,
            _ => return reply.fail(Errno(libc::EOPNOTSUPP)),
        };
        let done = self.coherence.later_on_all_nodes(
            Operation::Write,
            (handle, reply),
            |range| Some(Range::clone(range)),
            |reply, _| reply.ok(),
        );
        let (this, thread) = (self.clone(), request.pid());
        self.engine.on_behalf_of(caller).allocate(
            HandleId(handle.0),
            offset,
            len,
            how,
            move |result: Result<_>| {
                match result {
                    Ok(_) => this.closer.note_change(thread, handle, None),
                    // Many programs write anyway, so this costs a rewrite only if nothing follows.
                    Err(_) => drop(this.handles.with_handle(handle, |open| {
                        open.writers.is_doomed |= open.is_rewrite && open.writers.is_blank();
                    })),
                }
                done(result);
            },
        );
    }

    pub fn sync(self: &Arc<Self>, handle: FileHandle, reply: Pending<ReplyEmpty>) {
        if is_in_snapshot(handle) {
            return reply.reply.ok();
        }
        let done = self.coherence.later_on_all_nodes(
            Operation::Sync,
            (handle, reply),
            |()| None,
            |reply, ()| reply.ok(),
        );
        self.engine.sync_file(HandleId(handle.0), done);
    }

    /// A mapping may have filled what seems a hole, so no hole is reported until it is written back.
    pub fn seek(
        self: &Arc<Self>,
        (node, handle): (INodeNo, FileHandle),
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let (this, source) = (self.clone(), self.source(node, handle));
        let answer = move || {
            let found = source.and_then(|at| holes::seek(&this.engine, at, offset, whence));
            this.replies
                .answer(Operation::Stat, reply, found, |reply, offset| reply.offset(offset as i64));
        };
        let inode = self.handles.with_handle(handle, |open| open.inode);
        match inode.filter(|_| {
            source.is_ok_and(|at| holes::meets_a_hole(&self.engine, at, offset, whence))
        }) {
            Some(inode) => self.coherence.flush_mappings(inode, Patience::Endless, answer),
            None => answer(),
        }
    }
}
