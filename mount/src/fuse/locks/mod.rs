//! File locks. The kernel keeps locks by node, and a whole file has several, so the daemon keeps
//! them by file.
//!
//! A wait holds no thread: its reply lies in the table until a lock goes or a signal comes. The
//! table's mutex is taken last, and is never held while a reply is sent.

mod callbacks;
mod ranges;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use fuser::{FileHandle, INodeNo, LockOwner, ReplyEmpty, ReplyLock, Request, RequestId};
use keelfs_fs::engine::{At, Engine, Errno, Result};
use parking_lot::Mutex;

use crate::fuse::coherence::Coherence;
use crate::fuse::common::Common;
use crate::fuse::replies::Fallible;
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::nodes::Nodes;

pub(super) use self::callbacks::lock_callbacks;
use self::ranges::{Mode, Range};
use self::table::{Answers, Claim, Family, LockTable, Owner, Ticket};

/// How many locked ranges a mount keeps.
const MAX_RANGES: usize = 1 << 18;

/// Whether a mount that starts now keeps `fcntl` locks as well as `flock` locks. They cost a request
/// each, so they are left to the kernel where no file can have a second node.
pub fn should_keep_fcntl_locks(engine: &Engine) -> bool {
    engine.options().whole_files
        || engine.status().cache_bytes.is_some()
        || !engine.buckets().is_empty()
}

struct LockReply {
    handle: FileHandle,
    reply: ReplyEmpty,
}

/// A request about a lock, as the kernel sent it.
pub struct LockRequest {
    node: INodeNo,
    handle: FileHandle,
    family: Family,
    owner: Owner,
    range: Range,
    /// `F_RDLCK`, `F_WRLCK` or `F_UNLCK`.
    kind: i32,
    pid: u32,
}

impl LockRequest {
    /// The owner is the handle. The kernel's name for the owner is an address, which the next open
    /// can have before this one's RELEASE has arrived.
    pub fn flock(node: INodeNo, handle: FileHandle, kind: i32, pid: u32) -> Self {
        let (owner, range) = (Owner(handle.0), Range::WHOLE_FILE);
        Self { node, handle, family: Family::Flock, owner, range, kind, pid }
    }

    pub fn fcntl(
        (node, handle): (INodeNo, FileHandle),
        owner: LockOwner,
        (first, last): (u64, u64),
        kind: i32,
        pid: u32,
    ) -> Self {
        let (owner, range) = (Owner(owner.0), Range { first, last });
        Self { node, handle, family: Family::Fcntl, owner, range, kind, pid }
    }
}

/// The reply to a FLUSH. The closer keeps its `fcntl` locks until this is sent, so whoever gets them
/// next reads what the close published.
pub struct CloseReply {
    locks: Arc<Locks>,
    node: INodeNo,
    owner: LockOwner,
    reply: ReplyEmpty,
}

impl CloseReply {
    pub fn new(locks: &Arc<Locks>, node: INodeNo, owner: LockOwner, reply: ReplyEmpty) -> Self {
        Self { locks: locks.clone(), node, owner, reply }
    }

    pub fn ok(self) {
        self.unlock().ok();
    }

    fn unlock(self) -> ReplyEmpty {
        let Self { locks, node, owner, reply } = self;
        if locks.keeps_fcntl_locks
            && let Ok(file) = locks.locked_file(node)
        {
            let answers = locks.table.lock().close(file, Owner(owner.0));
            locks.answer_locks(answers);
        }
        reply
    }
}

impl Fallible for CloseReply {
    fn fail(self, errno: Errno) {
        self.unlock().fail(errno);
    }
}

pub struct Locks {
    nodes: Arc<Nodes>,
    arrivals: Arc<Arrivals>,
    keeps_fcntl_locks: bool,
    coherence: Arc<Coherence>,
    table: Mutex<LockTable<LockReply>>,
}

impl Locks {
    pub fn new(common: &Common, coherence: &Arc<Coherence>) -> Self {
        let Common { nodes, arrivals, keeps_fcntl_locks, .. } = common.clone();
        Self {
            nodes,
            arrivals,
            keeps_fcntl_locks,
            coherence: coherence.clone(),
            table: Mutex::new(LockTable::new(MAX_RANGES)),
        }
    }

    /// Every lock that is granted through a handle is answered here. After a wait this runs on the
    /// thread that freed the lock, which may be inside a call to the engine.
    fn lock_granted(self: &Arc<Self>, handle: FileHandle, reply: ReplyEmpty) {
        self.coherence.follow_for_lock(handle, move || reply.ok());
    }

    /// What the locks of a node belong to. All nodes of a file must give the same.
    fn locked_file(&self, node: INodeNo) -> Result<At> {
        self.nodes.at(node, libc::EISDIR)
    }

    pub fn set_lock(
        self: &Arc<Self>,
        request: &Request,
        asked: LockRequest,
        may_wait: bool,
        reply: ReplyEmpty,
    ) {
        match self.claim(request, &asked) {
            Ok((claim, Some(mode))) => {
                if !may_wait && claim.family == Family::Flock {
                    self.await_closed_reader(request, &claim, mode);
                }
                let ticket = may_wait.then_some(Ticket(request.request_id().0));
                let reply = LockReply { handle: asked.handle, reply };
                let answers = self.table.lock().lock(claim, mode, ticket, reply);
                self.answer_locks(answers);
            }
            Ok((claim, None)) => {
                let unlocked = self.table.lock().unlock(&claim);
                match unlocked.map(|answers| self.answer_locks(answers)) {
                    Ok(()) => reply.ok(),
                    Err(errno) => reply.fail(errno),
                }
            }
            Err(errno) => reply.fail(errno),
        }
    }

    pub fn get_lock(&self, request: &Request, asked: LockRequest, reply: ReplyLock) {
        let found = self.claim(request, &asked).map(|(claim, mode)| match mode {
            Some(mode) => self.table.lock().conflict(&claim, mode),
            // With F_UNLCK, F_OFD_GETLK asks for the caller's own locks.
            None => self.table.lock().own_lock(&claim),
        });
        match found {
            Ok(Some(lock)) => {
                let kind = if lock.mode == Mode::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
                reply.locked(lock.range.first, lock.range.last, kind, lock.pid);
            }
            Ok(None) => reply.locked(0, 0, libc::F_UNLCK, 0),
            Err(errno) => reply.fail(errno),
        }
    }

    /// Ends the request with `EINTR` if it is waiting for a lock, and leaves any other alone.
    pub fn interrupt_lock_wait(&self, request: RequestId) {
        let waiting = self.table.lock().cancel(Ticket(request.0));
        if let Some(LockReply { reply, .. }) = waiting {
            reply.fail(Errno(libc::EINTR));
        }
    }

    /// To be called once the engine has released the handle.
    pub fn release_locks(self: &Arc<Self>, node: INodeNo, handle: FileHandle) {
        if let Ok(file) = self.locked_file(node) {
            let answers = self.table.lock().release(file, handle.0);
            self.answer_locks(answers);
        }
    }

    /// Puts a request in the table's terms, and sees that no lock which bears on it is still in
    /// the table only because its RELEASE is on another thread.
    fn claim(&self, request: &Request, asked: &LockRequest) -> Result<(Claim, Option<Mode>)> {
        let &LockRequest { node, handle, family, owner, range, kind, pid } = asked;
        let mode = match kind {
            _ if range.first > range.last || range.last > Range::WHOLE_FILE.last => {
                return Err(Errno::INVALID);
            }
            libc::F_RDLCK => Some(Mode::Shared),
            libc::F_WRLCK => Some(Mode::Exclusive),
            libc::F_UNLCK => None,
            _ => return Err(Errno::INVALID),
        };
        let file = self.locked_file(node)?;
        let claim = Claim { file, family, owner, handle: handle.0, pid, range };
        let table = self.table.lock();
        // A new open file description can have the name of one whose OFD locks are about to go.
        let is_in_doubt = table.holds_through_other_handles(&claim)
            || mode.is_some_and(|mode| table.conflict(&claim, mode).is_some());
        drop(table);
        if is_in_doubt {
            self.arrivals.await_earlier_releases(request);
        }
        Ok((claim, mode))
    }

    /// The kernel sends no RELEASE for a handle that it is still reading ahead, so a holder that
    /// read a little and closed can seem to keep its `flock`.
    fn await_closed_reader(&self, request: &Request, claim: &Claim, mode: Mode) {
        let blocker = self.table.lock().blocker(claim, mode);
        if let Some(Owner(handle)) = blocker {
            self.arrivals.await_release_after_reads(request, FileHandle(handle));
        }
    }

    fn answer_locks(self: &Arc<Self>, answers: Answers<LockReply>) {
        for (LockReply { handle, reply }, result) in answers {
            match result {
                Ok(()) => self.lock_granted(handle, reply),
                Err(errno) => reply.fail(errno),
            }
        }
    }
}
