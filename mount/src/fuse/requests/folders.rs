//! Listing folders. A name's offset is its cookie, which no change to the folder moves.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{
    FileAttr, FileHandle, FileType, INodeNo, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyOpen, Request,
};
use keelfs_fs::engine::{At, Cookie, Engine, Errno, InodeId, Operation, Result, Taken};

use crate::fuse::common::Common;
use crate::fuse::replies::{Pending, Replies};
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::handles::Handles;
use crate::fuse::tables::listings::Listings;
use crate::fuse::tables::nodes::{NodeTarget, Nodes, SNAPSHOTS, plain};
use crate::fuse::tables::routes::Routes;
use crate::fuse::terms::{NOTHING, TTL, file_attr, file_type, frozen_number, may_hide_bytes};

/// The offsets of `.` and `..`. All cookies lie above them.
const DOTS: u64 = 2;

/// One line of a listing.
struct Line<'a> {
    ino: INodeNo,
    offset: u64,
    name: &'a OsStr,
    kind: FileType,
    /// Absent where only a lookup can tell the node.
    attr: Option<FileAttr>,
    /// Whether `ino` is a live inode's, which the kernel will forget.
    is_live: bool,
}

impl Line<'_> {
    /// Node 0 would say "no attributes", but fuser makes that the entry's `d_ino` too, and the C
    /// library skips such entries. Given an impossible size, the kernel lists the name, caches
    /// nothing, and forgets the node at once.
    fn without_node(&self) -> FileAttr {
        FileAttr { ino: self.ino, kind: self.kind, size: u64::MAX, ..NOTHING }
    }
}

pub struct Folders {
    engine: Engine,
    replies: Replies,
    nodes: Arc<Nodes>,
    routes: Arc<Routes>,
    handles: Arc<Handles>,
    arrivals: Arc<Arrivals>,
    listings: Listings,
}

impl Folders {
    pub fn new(common: &Common) -> Self {
        let Common { engine, replies, nodes, routes, handles, arrivals, .. } = common.clone();
        Self { engine, replies, nodes, routes, handles, arrivals, listings: Listings::default() }
    }

    /// A new file that is still empty shows once its release has come.
    pub fn await_new_names(&self, request: &Request) {
        if self.handles.has_rewrites() {
            self.arrivals.await_releases_while(request, || self.handles.has_closed_rewrites());
        }
    }

    /// Offers the lines after `offset` to `add`, which says what it did with each.
    fn list(
        &self,
        (node, handle): (INodeNo, FileHandle),
        offset: u64,
        mut add: impl FnMut(Line<'_>) -> Taken,
    ) -> Result<()> {
        let end = self.listings.end(handle, offset, self.engine.next_cookie());
        let mut add_folder = |ino, offset, name: &[u8]| {
            add(Line {
                ino,
                offset,
                name: OsStr::from_bytes(name),
                kind: FileType::Directory,
                attr: None,
                is_live: false,
            }) != Taken::No
        };
        let folder = self.nodes.get(node)?;
        let number = |at: At| match at {
            At::Snapshot(lsn, _) => self.engine.stat(at).map(|stat| frozen_number(lsn, &stat)),
            _ => Ok(node),
        };
        let (own, above) = match folder {
            NodeTarget::Inode(at @ At::Snapshot(_, InodeId::ROOT)) => (number(at)?, SNAPSHOTS),
            NodeTarget::Inode(at) => {
                match at.beside(self.engine.stat(at)?.folder.ok_or(Errno::NOT_FOUND)?) {
                    At::Live(above) => (node, plain(above)),
                    above => (number(at)?, number(above)?),
                }
            }
            NodeTarget::Snapshots => (node, INodeNo::ROOT),
        };
        let dots = [(own, 1, &b"."[..]), (above, DOTS, b"..")];
        if !dots
            .into_iter()
            .filter(|dot| dot.1 > offset)
            .all(|(ino, at, name)| add_folder(ino, at, name))
        {
            return Ok(());
        }
        let NodeTarget::Inode(folder) = folder else {
            let snapshots = self.engine.snapshots().into_iter().filter(|s| DOTS + s.lsn.0 > offset);
            let _is_complete = snapshots.into_iter().all(|s| {
                // One that has just been deleted is passed over.
                number(At::Snapshot(s.lsn.0, InodeId::ROOT))
                    .ok()
                    .is_none_or(|top| add_folder(top, DOTS + s.lsn.0, &s.name))
            });
            return Ok(());
        };
        if offset == 0 {
            self.engine.note_read(folder);
        }
        self.engine.list(folder, Cookie(offset.max(DOTS)), |cookie, name, stat| {
            if cookie >= end {
                return Taken::No;
            }
            let (ino, is_live) = match folder {
                At::Snapshot(lsn, _) => (frozen_number(lsn, stat), false),
                _ => (plain(stat.inode), true),
            };
            let attr = (is_live && !stat.is_whole)
                .then(|| file_attr(ino, stat))
                .filter(|it| !may_hide_bytes(it));
            let (name, kind) = (OsStr::from_bytes(name), file_type(stat.kind));
            add(Line { ino, offset: cookie.0, name, kind, attr, is_live })
        })
    }

    pub fn read_folder(
        &self,
        folder: (INodeNo, FileHandle),
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.list(folder, offset, |line| {
            match reply.add(line.ino, line.offset, line.kind, line.name) {
                true => Taken::No,
                false => Taken::Yes,
            }
        });
        self.replies.answer(Operation::List, reply, listed, |reply, ()| reply.ok());
    }

    pub fn read_folder_plus(
        &self,
        folder: (INodeNo, FileHandle),
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.list(folder, offset, |line| {
            let attr = line.attr.unwrap_or_else(|| line.without_node());
            match reply.add(
                line.ino,
                line.offset,
                line.name,
                &TTL,
                &attr,
                self.nodes.generation(line.ino),
            ) {
                true => Taken::No,
                false if !line.is_live => Taken::Yes,
                false if line.kind == FileType::RegularFile => {
                    self.routes.hand_out(InodeId(line.ino.0), line.ino);
                    Taken::AndHeld
                }
                false => Taken::AndHeld,
            }
        });
        self.replies.answer(Operation::List, reply, listed, |reply, ()| reply.ok());
    }

    pub fn sync_folder(&self, request: &Request, node: INodeNo, reply: Pending<ReplyEmpty>) {
        self.await_new_names(request);
        match self.nodes.live(node) {
            Ok(folder) => {
                self.engine.sync_folder(folder, self.replies.later_ok(Operation::Sync, reply))
            }
            Err(_) => reply.reply.ok(),
        }
    }

    pub fn open_folder(&self, reply: ReplyOpen) {
        reply.opened(self.listings.open(), fuser::FopenFlags::empty());
    }

    pub fn release_folder(&self, handle: FileHandle) {
        self.listings.release(handle);
    }
}
