//! Opens that were sent back with ESTALE, since they came to the wrong node.
//!
//! A lookup does not say what it is for. But the kernel answers ESTALE by looking the name up again,
//! and that lookup is known to be for this open, so it can give the right node and hold a seat on it.
//! The kernel tries only twice, so the second open is never refused.
//!
//! Threads in another pid namespace all have the id 0. A retry of theirs cannot be told from another
//! thread's first try, so it stands for all of them until it expires.

use std::time::{Duration, Instant};

use fuser::INodeNo;
use keelfs_fs::engine::{Edition, HandleId, InodeId, OpenMode};
use parking_lot::Mutex;

use super::routes::{Class, SeatId};

pub const UNSEEN: u32 = 0;
/// An open comes back at once, unless its process has died or the name has gone.
const RETURNS_WITHIN: Duration = Duration::from_secs(5);
/// The kernel looks a name up twice when the first answer is not the node that it had.
const LOOKUPS: u8 = 2;

#[derive(Clone, Copy)]
pub struct Retry {
    pub thread: u32,
    pub inode: InodeId,
    /// Absent if it was a CREATE.
    pub node: Option<INodeNo>,
    pub mode: OpenMode,
    /// Whether the name may stand for another file by now.
    pub may_find_another: bool,
}

/// The node that a retry's lookup gave.
#[derive(Clone, Copy)]
pub struct Landing {
    pub thread: u32,
    pub inode: InodeId,
    pub node: INodeNo,
    pub seat: SeatId,
    /// What the lookup found, and a handle that keeps that version for a reader.
    pub edition: Option<Edition>,
    pub pin: Option<HandleId>,
}

/// How an open has come to its node.
pub enum Arrival {
    First,
    Landed(Landing, OpenMode),
    /// Again on the node that refused it, with no lookup between: by a bind mount or /proc/PID/fd.
    Unnamed,
}

struct Pending {
    retry: Retry,
    has_looked_up: bool,
    /// How many of its lookups have found nothing.
    misses: u8,
    since: Instant,
}

#[derive(Default)]
struct Table {
    retries: Vec<Pending>,
    landings: Vec<(Landing, Instant)>,
}

#[derive(Default)]
pub struct Retries(Mutex<Table>);

/// Whether the two could be the same call, as far as the choice of a node goes.
fn is_alike(a: OpenMode, b: OpenMode) -> bool {
    (Class::of(a), a.truncate) == (Class::of(b), b.truncate)
}

impl Retry {
    fn covers(&self, thread: u32, inode: InodeId) -> bool {
        self.thread == thread && (thread != UNSEEN || self.inode == inode || self.may_find_another)
    }
}

impl Pending {
    /// An open that may create the name looks once more, so only a reader's end can be told.
    fn has_failed(&self) -> bool {
        self.misses >= LOOKUPS && !self.retry.mode.changes() && !self.retry.mode.create
    }
}

impl Table {
    fn unnamed(&self, thread: u32, node: INodeNo) -> Option<OpenMode> {
        let mut its = self
            .retries
            .iter()
            .filter(|it| (it.retry.thread, it.retry.node) == (thread, Some(node)));
        its.rfind(|it| !it.has_looked_up && it.misses == 0).map(|pending| pending.retry.mode)
    }

    fn end(&mut self, thread: u32) -> Option<Retry> {
        let at =
            self.retries.iter().position(|it| it.retry.thread == thread && thread != UNSEEN)?;
        Some(self.retries.remove(at).retry)
    }
}

impl Retries {
    pub fn expect(&self, retry: Retry) {
        let retries = &mut self.0.lock().retries;
        retries.retain(|Pending { retry: old, .. }| {
            old.thread != retry.thread
                || old.thread == UNSEEN
                    && !(old.inode == retry.inode && is_alike(old.mode, retry.mode))
        });
        retries.push(Pending { retry, has_looked_up: false, misses: 0, since: Instant::now() });
    }

    /// Notes a rename, after which an unseen thread's retry may find another file.
    pub fn note_rename(&self) {
        self.0.lock().retries.iter_mut().for_each(|pending| pending.retry.may_find_another = true);
    }

    /// The retry that a lookup of `inode` is for. Of several, one that truncates needs the most.
    pub fn look_up(&self, thread: u32, inode: InodeId) -> Option<Retry> {
        let retries = &mut self.0.lock().retries;
        let its =
            retries.iter_mut().filter(|it| !it.has_failed() && it.retry.covers(thread, inode));
        let its = its.map(|pending| {
            pending.has_looked_up |= pending.retry.inode == inode;
            pending.retry
        });
        its.max_by_key(|retry| (retry.inode == inode, retry.mode.truncate, retry.mode.create))
    }

    /// Notes a lookup that found nothing. Once the open has failed, later lookups are not for it.
    pub fn note_miss(&self, thread: u32) {
        let retries = &mut self.0.lock().retries;
        let its = retries.iter_mut().filter(|it| it.retry.thread == thread && thread != UNSEEN);
        its.for_each(|pending| pending.misses = pending.misses.saturating_add(1));
    }

    /// What an earlier lookup of the same retry gave.
    pub fn landing_of(&self, thread: u32, inode: InodeId) -> Option<Landing> {
        let table = self.0.lock();
        let mut landings = table.landings.iter().map(|(landing, _)| *landing);
        landings.rfind(|it| (it.thread, it.inode) == (thread, inode) && thread != UNSEEN)
    }

    pub fn land(&self, landing: Landing) {
        self.0.lock().landings.push((landing, Instant::now()));
    }

    /// The open that is on its way back to `node` with no lookup, if there is one.
    pub fn unnamed(&self, thread: u32, node: INodeNo) -> Option<OpenMode> {
        self.0.lock().unnamed(thread, node)
    }

    /// Ends a thread's retry, and returns it.
    pub fn end(&self, thread: u32) -> Option<Retry> {
        self.0.lock().end(thread)
    }

    pub fn arrive(&self, thread: u32, node: INodeNo, mode: OpenMode) -> Arrival {
        let mut table = self.0.lock();
        let is_unnamed = table.unnamed(thread, node).is_some_and(|first| is_alike(first, mode));
        let first = table.end(thread).map(|retry| retry.mode);
        let landings = &mut table.landings;
        let landed = landings.iter().rposition(|(it, _)| (it.thread, it.node) == (thread, node));
        match (landed, first) {
            (Some(at), Some(first)) if is_alike(first, mode) => {
                Arrival::Landed(landings.remove(at).0, first)
            }
            (Some(at), None) if thread == UNSEEN => {
                Arrival::Landed(landings.remove(at).0, OpenMode { create: false, ..mode })
            }
            _ if is_unnamed => Arrival::Unnamed,
            _ => Arrival::First,
        }
    }

    /// Takes out the landings that no open will come to: an unseen one on a node that is `forgotten`, those
    /// of a retry that has ended, and those that have expired.
    pub fn take_abandoned(&self, forgotten: Option<INodeNo>) -> Vec<Landing> {
        let Table { retries, landings } = &mut *self.0.lock();
        retries.retain(|pending| pending.since.elapsed() < RETURNS_WITHIN);
        let abandoned = landings.extract_if(.., |(landing, since)| {
            landing.thread == UNSEEN && Some(landing.node) == forgotten
                || since.elapsed() >= RETURNS_WITHIN
                || landing.thread != UNSEEN
                    && retries.iter().all(|it| it.retry.thread != landing.thread)
        });
        abandoned.map(|(landing, _)| landing).collect()
    }
}
