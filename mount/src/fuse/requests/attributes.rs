//! Requests that read or set attributes.

use std::sync::Arc;
use std::time::Duration;

use fuser::{
    FileAttr, FileHandle, INodeNo, ReplyAttr, ReplyStatfs, ReplyStatx, Request, StatxAttr,
};
use keelfs_fs::engine::{
    At, AttributeChange, Engine, Errno, InodeId, MAX_NAME_BYTES, Operation, Result, Stat,
};

use crate::fuse::closer::Closer;
use crate::fuse::coherence::{Change, Coherence};
use crate::fuse::common::Common;
use crate::fuse::kernel::Patience;
use crate::fuse::privileges::Privileges;
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::router::Router;
use crate::fuse::tables::handles::{Handles, through};
use crate::fuse::tables::nodes::{NodeTarget, Nodes, plain};
use crate::fuse::tables::retries::{Retries, UNSEEN};
use crate::fuse::tables::routes::Routes;
use crate::fuse::terms::{BLOCK_BYTES, TTL, attr_ttl, file_attr, frozen_number, may_hide_bytes};

/// About what an empty file costs on disk.
const INODE_BYTES: u64 = 512;

pub struct Attributes {
    engine: Engine,
    replies: Replies,
    nodes: Arc<Nodes>,
    routes: Arc<Routes>,
    retries: Arc<Retries>,
    handles: Arc<Handles>,
    coherence: Arc<Coherence>,
    router: Arc<Router>,
    privileges: Arc<Privileges>,
    closer: Arc<Closer>,
}

impl Attributes {
    pub fn new(
        common: &Common,
        coherence: &Arc<Coherence>,
        router: &Arc<Router>,
        privileges: &Arc<Privileges>,
        closer: &Arc<Closer>,
    ) -> Self {
        let Common { engine, replies, nodes, routes, retries, handles, .. } = common.clone();
        Self {
            engine,
            replies,
            nodes,
            routes,
            retries,
            handles,
            coherence: coherence.clone(),
            router: router.clone(),
            privileges: privileges.clone(),
            closer: closer.clone(),
        }
    }

    /// A node's attributes, and for how long they may be cached.
    fn attr(
        &self,
        thread: u32,
        node: INodeNo,
        handle: Option<FileHandle>,
    ) -> Result<(FileAttr, Duration)> {
        match self.nodes.get(node)? {
            NodeTarget::Snapshots => {
                Ok((file_attr(node, &self.router.snapshots_stat()?), Duration::ZERO))
            }
            NodeTarget::Inode(At::Live(inode)) => {
                let (at, _) = self.router.shown_on(thread, node, inode);
                // An open that is coming back with no lookup takes the node over, and this is the
                // only chance to give the kernel the size for it.
                if let At::Window(_, window) = at
                    && thread != UNSEEN
                    && self.retries.unnamed(thread, node).is_some_and(|mode| !mode.truncate)
                {
                    self.engine.follow(inode, window);
                }
                self.live_attr(thread, node, inode, handle)
            }
            NodeTarget::Inode(at @ At::Snapshot(lsn, inode)) => {
                // Each lookup of a snapshot's top gives the kernel the node's id for its number again.
                let (stat, ttl) = (
                    self.engine.stat(at)?,
                    if inode == InodeId::ROOT { Duration::ZERO } else { TTL },
                );
                Ok((file_attr(frozen_number(lsn, &stat), &stat), ttl))
            }
            NodeTarget::Inode(_) => Err(Errno::STALE),
        }
    }

    fn live_attr(
        &self,
        thread: u32,
        node: INodeNo,
        inode: InodeId,
        handle: Option<FileHandle>,
    ) -> Result<(FileAttr, Duration)> {
        let (shown, ttl) = self.router.shown_on(thread, node, inode);
        // The handle of a folder is not one of the engine's.
        let handle = handle
            .filter(|it| self.handles.with_handle(*it, |open| open.node == node) == Some(true));
        let attr = file_attr(plain(inode), &self.engine.stat(handle.map_or(shown, through))?);
        Ok((attr, attr_ttl(&attr, ttl)))
    }

    /// Answers with a node's attributes. A file that seems to have no blocks is first given what its
    /// mappings hold.
    fn answer_with_attr<R: Fallible>(
        self: &Arc<Self>,
        (thread, node, handle): (u32, INodeNo, Option<FileHandle>),
        reply: R,
        send: fn(R, (FileAttr, Duration)),
    ) {
        let attr = self.attr(thread, node, handle);
        let is_blank = attr.as_ref().is_ok_and(|(attr, _)| may_hide_bytes(attr));
        let Some(inode) = is_blank.then(|| self.nodes.live(node).ok()).flatten() else {
            return self.replies.answer(Operation::Stat, reply, attr, send);
        };
        let this = self.clone();
        self.coherence.flush_mappings(inode, Patience::Long, move || {
            this.replies.answer(Operation::Stat, reply, this.attr(thread, node, handle), send);
        });
    }

    pub fn set_attributes(
        self: &Arc<Self>,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        mut change: AttributeChange,
        reply: Pending<ReplyAttr>,
    ) {
        let inode = match self.nodes.live(node) {
            Ok(inode) => inode,
            Err(errno) => return reply.fail(errno),
        };
        let AttributeChange { mode, uid, gid, size, atime, mtime, .. } = change;
        let is_bare =
            mode.is_none() && uid.or(gid).is_none() && size.is_none() && atime.or(mtime).is_none();
        if is_bare && !self.privileges.may_clear_privileges(request, inode) {
            return reply.fail(Errno(libc::EPERM));
        }
        change.clear_privileges |= is_bare;
        if change.clear_privileges {
            self.privileges.clear_foreign_setgid(request, node);
        }
        let thread = request.pid();
        let at = match handle {
            Some(handle) if change.size.is_some() => {
                change.keep_failure =
                    self.handles.with_handle(handle, |it| it.has_failed_directly) == Some(true);
                // An appender's node is not told how far others have written.
                let is_behind = || {
                    self.routes.peek(inode, |file| {
                        file.node(node).is_some_and(|it| it.edition.is_none() && !it.is_apart())
                    })
                };
                if change.keep_failure && is_behind() == Some(true) {
                    return reply.fail(Errno::IO);
                }
                self.closer.note_change(thread, handle, None);
                through(handle)
            }
            // A writer's new times go with its own version, by whichever node they come.
            _ => match change
                .mtime
                .filter(|_| change.size.is_none())
                .and_then(|_| self.router.own_rewrite(thread, inode))
            {
                Some(own) => through(own.handle),
                None => self.router.shown_on(thread, node, inode).0,
            },
        };
        let this = self.clone();
        let send = move |reply: ReplyAttr, stat: Stat| {
            let (after, resized) =
                (this.clone(), change.size.map(|size| size.saturating_sub(1)..u64::MAX));
            this.coherence.tell_other_nodes(
                inode,
                resized.map(|range| Change::new(node, handle, range)),
                move || {
                    let found = after.live_attr(thread, node, inode, handle);
                    let (attr, ttl) =
                        found.unwrap_or((file_attr(plain(inode), &stat), Duration::ZERO));
                    reply.attr(&ttl, &attr);
                },
            );
        };
        self.engine.set_attributes(
            at,
            change,
            self.replies.later(Operation::SetAttributes, reply, send),
        );
    }

    pub fn statfs(&self, node: INodeNo, reply: ReplyStatfs) {
        let capacity = self.engine.capacity(self.nodes.live(node).unwrap_or(InodeId::ROOT));
        self.replies.answer(Operation::Stat, reply, capacity, |reply, capacity| {
            let (blocks, free) =
                (capacity.total_bytes / BLOCK_BYTES, capacity.free_bytes / BLOCK_BYTES);
            let (free_inodes, block) = (capacity.free_bytes / INODE_BYTES, BLOCK_BYTES as u32);
            let inodes = capacity.inodes + free_inodes;
            reply.statfs(
                blocks,
                free,
                free,
                inodes,
                free_inodes,
                block,
                MAX_NAME_BYTES as u32,
                block,
            );
        });
    }

    pub fn get_attributes(
        self: &Arc<Self>,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        self.answer_with_attr((request.pid(), node, handle), reply, |reply, (attr, ttl)| {
            reply.attr(&ttl, &attr)
        });
    }

    pub fn statx(
        self: &Arc<Self>,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyStatx,
    ) {
        self.answer_with_attr((request.pid(), node, handle), reply, |reply, (attr, ttl)| {
            reply.statx(&ttl, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
        });
    }
}
