//! Which `close` publishes.
//!
//! The kernel sends FLUSH for every close of every copy of a descriptor: a shell sends one before
//! the first write, and each child of a writer sends one in mid-file. Only the close of a process
//! that changed the file through that handle is the promise's close.

use std::sync::Arc;

use fuser::{FileHandle, LockOwner, Request};
use keelfs_fs::engine::{At, HandleId, InodeId, Operation};

use super::Mount;
use super::locks::CloseReply;
use super::process::Fate;

/// Someone who changed a file, or is closing it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Party {
    pub(super) thread: u32,
    /// Names the table of descriptors, so it tells processes apart in any pid namespace. Direct
    /// writes carry it, and buffered ones do not.
    owner: Option<LockOwner>,
    process: Option<u32>,
}

/// Who has changed a file through one handle, and not closed it since.
#[derive(Default)]
pub(super) struct Writers {
    known: Vec<Party>,
    /// Someone wrote who cannot be told from others, so every close counts.
    has_unknown: bool,
    has_ever_changed: bool,
    /// A holder was killed or found no room before anyone wrote, so a bare truncation is not to be published.
    pub(super) is_doomed: bool,
}

impl Writers {
    pub(super) fn threads(&self) -> impl Iterator<Item = u32> {
        self.known.iter().map(|writer| writer.thread)
    }

    pub(super) fn is_blank(&self) -> bool {
        !self.has_ever_changed
    }

    /// Keeps one entry for a process, however many threads it writes with.
    fn add(&mut self, party: Party) {
        let identity = |party: &Party| (party.owner, party.process);
        match self.known.iter_mut().find(|known| identity(known) == identity(&party)) {
            Some(known) => *known = party,
            None if identity(&party) == (None, None) => self.has_unknown = true,
            None => self.known.push(party),
        }
    }

    fn needs_process_of(&self, closer: Party) -> bool {
        self.known.iter().any(|writer| writer.owner.is_none() && writer.thread != closer.thread)
    }

    /// Whether `closer` may have changed the file. If so, its changes count as closed.
    fn close(&mut self, closer: Party) -> bool {
        let mut may_have = self.has_unknown;
        self.known.retain(|writer| {
            let is_same = match (writer.owner, closer.process) {
                _ if writer.thread != 0 && writer.thread == closer.thread => true,
                (Some(_), _) => writer.owner == closer.owner,
                (None, Some(_)) => writer.process == closer.process,
                (None, None) => {
                    may_have = true;
                    false
                }
            };
            may_have |= is_same;
            !is_same
        });
        may_have
    }
}

impl Mount {
    /// Notes who is changing a file. The process is found now, since the thread may be gone by the
    /// time of the close.
    pub(super) fn note_change(&self, thread: u32, handle: FileHandle, owner: Option<LockOwner>) {
        let is_known = self.files.with_handle(handle, |open| {
            (open.writers.has_ever_changed, open.writers.is_doomed, open.is_closed) =
                (true, false, false);
            open.writers.known.iter().any(|writer| (writer.thread, writer.owner) == (thread, owner))
        });
        if is_known == Some(false) {
            let process = owner.is_none().then(|| self.processes.process_of(thread)).flatten();
            self.files
                .with_handle(handle, |open| open.writers.add(Party { thread, owner, process }));
        }
    }

    pub(super) fn flush(
        self: &Arc<Self>,
        request: &Request,
        handle: FileHandle,
        owner: LockOwner,
        reply: CloseReply,
    ) {
        // A reader's close comes only to drop its locks.
        let writer =
            self.files.with_handle(handle, |it| it.is_writable.then_some((it.inode, it.node)));
        let Some((inode, node)) = writer.flatten() else { return reply.ok() };
        let mut closer = Party { thread: request.pid(), owner: Some(owner), process: None };
        if self.files.with_handle(handle, |open| open.writers.needs_process_of(closer))
            == Some(true)
        {
            closer.process = self.processes.process_of(closer.thread);
        }
        let was_mapped =
            self.routes.peek(inode, |file| file.node(node).is_some_and(|it| it.was_mapped));
        let closing = self.files.with_handle(handle, |open| {
            let is_writer = open.writers.close(closer) || was_mapped == Some(true);
            (is_writer, open.is_whole, open.writers.has_ever_changed)
        });
        let Some((is_writer, is_whole, has_changed)) = closing else { return reply.ok() };
        if !is_whole || !is_writer && has_changed {
            return self.close(handle, is_writer, reply);
        }
        let mount = self.clone();
        self.processes.probe(closer.thread, move |fate| match fate {
            Fate::Killed if is_writer => {
                // What was being changed in place is still there, and is published as usual.
                let engine = mount.engine.clone();
                engine.abandon(HandleId(handle.0), move |_| {
                    // The process must not be seen to end while readers still have its bytes.
                    let after = mount.clone();
                    mount.tell_other_nodes(inode, None, move || after.close(handle, true, reply));
                });
            }
            Fate::Killed if mount.has_open_at_stake(inode, handle) => {
                mount.files.with_handle(handle, |open| {
                    (open.writers.is_doomed, open.is_closed) = (true, true)
                });
                reply.ok();
            }
            Fate::Killed | Fate::Unseen | Fate::Unharmed => {
                // A file that all can see stays, if its descriptor outlives the holder that was killed.
                let is_doomed = mount.files.with_handle(handle, |open| open.writers.is_doomed);
                if is_doomed == Some(true) && !mount.engine.is_rewriting(HandleId(handle.0)) {
                    mount.files.with_handle(handle, |open| open.writers.is_doomed = false);
                }
                mount.close(handle, is_writer, reply);
            }
        });
    }

    /// Whether the open alone, with no write, may have emptied or made the file. If not, a draft is
    /// someone else's work, such as a truncation by path, and a kill must not discard it.
    fn has_open_at_stake(&self, inode: InodeId, handle: FileHandle) -> bool {
        self.engine.is_rewriting(HandleId(handle.0))
            || self.engine.stat(At::Live(inode)).is_ok_and(|stat| !stat.is_published)
    }

    fn close(self: &Arc<Self>, handle: FileHandle, publishes: bool, reply: CloseReply) {
        if !publishes {
            self.engine.note_close(HandleId(handle.0));
            // While a writer has yet to close, this close is not the last.
            self.files.with_handle(handle, |open| open.is_closed |= open.writers.known.is_empty());
            return reply.ok();
        }
        let (mount, done) = (
            self.clone(),
            self.later_on_all_nodes(
                Operation::Close,
                (handle, reply),
                |()| None,
                |reply, ()| reply.ok(),
            ),
        );
        self.engine.close_file(HandleId(handle.0), move |result| {
            mount.files.with_handle(handle, |open| open.is_closed = true);
            done(result);
        });
    }
}
