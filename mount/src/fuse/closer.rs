//! Which `close` publishes.
//!
//! The kernel sends FLUSH for every close of every copy of a descriptor: a shell sends one before
//! the first write, and each child of a writer sends one in mid-file. Only the close of a process
//! that changed the file through that handle is the promise's close.

use std::sync::Arc;

use fuser::{FileHandle, LockOwner, Request};
use keelfs_fs::engine::{At, Engine, HandleId, InodeId, Operation};

use crate::fuse::coherence::Coherence;
use crate::fuse::common::Common;
use crate::fuse::locks::CloseReply;
use crate::fuse::processes::{Fate, Processes};
use crate::fuse::replies::Pending;
use crate::fuse::router::Router;
use crate::fuse::tables::handles::Handles;
use crate::fuse::tables::routes::Routes;
use crate::fuse::tables::writers::Party;

pub struct Closer {
    engine: Engine,
    routes: Arc<Routes>,
    handles: Arc<Handles>,
    processes: Arc<Processes>,
    coherence: Arc<Coherence>,
    router: Arc<Router>,
}

impl Closer {
    pub fn new(common: &Common, coherence: &Arc<Coherence>, router: &Arc<Router>) -> Self {
        let Common { engine, routes, handles, processes, .. } = common.clone();
        Self {
            engine,
            routes,
            handles,
            processes,
            coherence: coherence.clone(),
            router: router.clone(),
        }
    }

    /// Notes who is changing a file. The process is found now, since the thread may be gone by the
    /// time of the close.
    pub fn note_change(&self, thread: u32, handle: FileHandle, owner: Option<LockOwner>) {
        let is_known = self.handles.with_handle(handle, |open| {
            open.is_closed = false;
            open.writers.note_change(thread, owner)
        });
        if is_known == Some(false) {
            let process = owner.is_none().then(|| self.processes.process_of(thread)).flatten();
            self.handles
                .with_handle(handle, |open| open.writers.add(Party { thread, owner, process }));
        }
    }

    /// For a request that may publish a rewrite. One that wrote nothing is published at its release,
    /// and if its `close` has returned, that must come first.
    pub fn await_earlier_closes(&self, request: &Request, handle: FileHandle) {
        let rewritten = self.handles.with_handle(handle, |it| it.is_rewrite.then_some(it.inode));
        rewritten
            .flatten()
            .into_iter()
            .for_each(|inode| self.router.await_closed_writers_but(request, inode, Some(handle)));
    }

    pub fn flush(
        self: &Arc<Self>,
        request: &Request,
        handle: FileHandle,
        owner: LockOwner,
        reply: Pending<CloseReply>,
    ) {
        // A reader's close comes only to drop its locks.
        let writer =
            self.handles.with_handle(handle, |it| it.is_writable.then_some((it.inode, it.node)));
        let Some((inode, node)) = writer.flatten() else { return reply.reply.ok() };
        self.await_earlier_closes(request, handle);
        let mut closer = Party { thread: request.pid(), owner: Some(owner), process: None };
        if self.handles.with_handle(handle, |open| open.writers.needs_process_of(closer))
            == Some(true)
        {
            closer.process = self.processes.process_of(closer.thread);
        }
        let was_mapped =
            self.routes.peek(inode, |file| file.node(node).is_some_and(|it| it.was_mapped));
        let closing = self.handles.with_handle(handle, |open| {
            let is_writer = open.writers.close(closer) || was_mapped == Some(true);
            (is_writer, open.is_whole, !open.writers.is_blank())
        });
        let Some((is_writer, is_whole, has_changed)) = closing else { return reply.reply.ok() };
        if !is_whole || !is_writer && has_changed {
            return self.close(handle, is_writer, reply);
        }
        let this = self.clone();
        self.processes.probe(closer.thread, move |fate| match fate {
            Fate::Killed if is_writer => {
                // What was being changed in place is still there, and is published as usual.
                let engine = this.engine.clone();
                engine.abandon(HandleId(handle.0), move |_| {
                    // The process must not be seen to end while readers still have its bytes.
                    let after = this.clone();
                    this.coherence
                        .tell_other_nodes(inode, None, move || after.close(handle, true, reply));
                });
            }
            Fate::Killed if this.has_open_at_stake(inode, handle) => {
                this.handles.with_handle(handle, |open| {
                    (open.writers.is_doomed, open.is_closed) = (true, true)
                });
                reply.reply.ok();
            }
            Fate::Killed | Fate::Unseen | Fate::Unharmed => {
                // A file that all can see stays, if its descriptor outlives the holder that was killed.
                let is_doomed = this.handles.with_handle(handle, |open| open.writers.is_doomed);
                if is_doomed == Some(true) && !this.engine.is_rewriting(HandleId(handle.0)) {
                    this.handles.with_handle(handle, |open| open.writers.is_doomed = false);
                }
                this.close(handle, is_writer, reply);
            }
        });
    }

    /// Whether the open alone, with no write, may have emptied or made the file. If not, a draft is
    /// someone else's work, such as a truncation by path, and a kill must not discard it.
    fn has_open_at_stake(&self, inode: InodeId, handle: FileHandle) -> bool {
        self.engine.is_rewriting(HandleId(handle.0))
            || self.engine.stat(At::Live(inode)).is_ok_and(|stat| !stat.is_published)
    }

    fn close(self: &Arc<Self>, handle: FileHandle, publishes: bool, reply: Pending<CloseReply>) {
        if !publishes {
            self.engine.note_close(HandleId(handle.0));
            // While a writer has yet to close, this close is not the last.
            self.handles
                .with_handle(handle, |open| open.is_closed |= open.writers.have_all_closed());
            return reply.reply.ok();
        }
        let (this, done) = (
            self.clone(),
            self.coherence.later_on_all_nodes(
                Operation::Close,
                (handle, reply),
                |()| None,
                |reply, ()| reply.ok(),
            ),
        );
        self.engine.close_file(HandleId(handle.0), move |result| {
            this.handles.with_handle(handle, |open| open.is_closed = true);
            done(result);
        });
    }
}
