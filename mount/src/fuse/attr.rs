//! Attributes, between the engine's terms and the kernel's.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{FileAttr, FileHandle, FileType, INodeNo, ReplyAttr, ReplyStatfs, Request, TimeOrNow};
use keelfs_fs::engine::{
    At, AttributeChange, Errno, InodeId, Kind, MAX_NAME_BYTES, Operation, Result, Stat, Time,
};

use super::coherence::Change;
use super::files::through;
use super::nodes::{Node, plain};
use super::retries::UNSEEN;
use super::{Fallible, Mount};

/// How long the kernel may cache. All changes pass through it or are announced to it.
pub(super) const TTL: Duration = Duration::from_secs(24 * 60 * 60);
pub(super) const BLOCK_BYTES: u64 = 4096;
/// Programs size their buffers by `st_blksize`, and each write is a round trip.
const FILE_IO_BYTES: u32 = 128 << 10;
/// About what an empty file costs on disk.
const INODE_BYTES: u64 = 512;

/// An entry with node 0 tells the kernel that there is no such name.
pub(super) const NOTHING: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub(super) fn kind_of_mode(mode: u32) -> Result<Kind> {
    Ok(match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Kind::File,
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => return Err(Errno::INVALID),
    })
}

/// In an entry, fuser takes `ino` for the kernel's node id too. Only other replies can give an alias
/// its file's own number.
pub(super) fn file_attr(node: INodeNo, stat: &Stat) -> FileAttr {
    let is_folder = stat.kind == Kind::Folder;
    let used_bytes = if is_folder { BLOCK_BYTES } else { stat.covered_bytes };
    FileAttr {
        ino: node,
        size: if is_folder { BLOCK_BYTES } else { stat.size },
        blocks: used_bytes.div_ceil(BLOCK_BYTES) * (BLOCK_BYTES / 512),
        atime: stat.attributes.atime.into(),
        mtime: stat.attributes.mtime.into(),
        ctime: stat.attributes.ctime.into(),
        crtime: stat.btime.into(),
        kind: file_type(stat.kind),
        perm: stat.attributes.mode,
        nlink: stat.links,
        uid: stat.attributes.uid,
        gid: stat.attributes.gid,
        rdev: stat.device,
        blksize: if stat.kind == Kind::File { FILE_IO_BYTES } else { BLOCK_BYTES as u32 },
        flags: 0,
    }
}

pub(super) fn new_time(time: Option<TimeOrNow>) -> Option<Option<Time>> {
    time.map(|time| match time {
        TimeOrNow::SpecificTime(time) => Some(time.into()),
        TimeOrNow::Now => None,
    })
}

impl Mount {
    /// A node's attributes, and for how long they may be cached.
    pub(super) fn attr(
        &self,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
    ) -> Result<(FileAttr, Duration)> {
        match self.nodes.get(node)? {
            Node::Snapshots => Ok((file_attr(node, &self.snapshots_stat()?), Duration::ZERO)),
            Node::Inode(At::Live(inode)) => {
                let thread = request.pid();
                let (at, _) = self.shown_on(thread, node, inode);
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
            Node::Inode(at) => Ok((file_attr(node, &self.engine.stat(at)?), TTL)),
        }
    }

    fn live_attr(
        &self,
        thread: u32,
        node: INodeNo,
        inode: InodeId,
        handle: Option<FileHandle>,
    ) -> Result<(FileAttr, Duration)> {
        let (shown, ttl) = self.shown_on(thread, node, inode);
        // The handle of a folder is not one of the engine's.
        let handle =
            handle.filter(|it| self.files.with_handle(*it, |open| open.node == node) == Some(true));
        Ok((file_attr(plain(inode), &self.engine.stat(handle.map_or(shown, through))?), ttl))
    }

    /// The folder of snapshots is made up. Whoever may enter the top folder may enter it.
    pub(super) fn snapshots_stat(&self) -> Result<Stat> {
        let mut stat = self.engine.stat(At::Live(InodeId::ROOT))?;
        stat.attributes.mode &= 0o555;
        Ok(Stat { links: 1, ..stat })
    }

    pub(super) fn set_attributes(
        self: &Arc<Self>,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        mut change: AttributeChange,
        reply: ReplyAttr,
    ) {
        let inode = match self.nodes.live(node) {
            Ok(inode) => inode,
            Err(errno) => return reply.fail(errno),
        };
        let AttributeChange { mode, uid, gid, size, atime, mtime, .. } = change;
        let is_bare =
            mode.is_none() && uid.or(gid).is_none() && size.is_none() && atime.or(mtime).is_none();
        if is_bare && !self.may_clear_privileges(request, inode) {
            return reply.fail(Errno(libc::EPERM));
        }
        change.clear_privileges |= is_bare;
        if change.clear_privileges {
            self.clear_foreign_setgid(request, node);
        }
        let thread = request.pid();
        let at = match handle {
            Some(handle) if change.size.is_some() => {
                change.keep_failure =
                    self.files.with_handle(handle, |it| it.has_failed_directly) == Some(true);
                // An appender's node is not told how far others have written.
                let is_behind = || {
                    self.routes.peek(inode, |file| {
                        file.node(node).is_some_and(|it| it.edition.is_none() && !it.is_apart())
                    })
                };
                if change.keep_failure && is_behind() == Some(true) {
                    return reply.fail(Errno::IO);
                }
                self.note_change(thread, handle, None);
                through(handle)
            }
            // A writer's new times go with its own version, by whichever node they come.
            _ => match change
                .mtime
                .filter(|_| change.size.is_none())
                .and_then(|_| self.own_rewrite(thread, inode))
            {
                Some(own) => through(own.handle),
                None => self.shown_on(thread, node, inode).0,
            },
        };
        let send = move |mount: &Arc<Self>, reply: ReplyAttr, stat: Stat| {
            let (after, resized) =
                (mount.clone(), change.size.map(|size| size.saturating_sub(1)..u64::MAX));
            mount.tell_other_nodes(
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
        self.engine.set_attributes(at, change, self.later(Operation::SetAttributes, reply, send));
    }

    pub(super) fn statfs(&self, node: INodeNo, reply: ReplyStatfs) {
        let capacity = self.engine.capacity(self.nodes.live(node).unwrap_or(InodeId::ROOT));
        self.answer(Operation::Stat, reply, capacity, |reply, capacity| {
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
}
