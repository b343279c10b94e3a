//! Listing folders. A listing has no handle, and goes from the newest name to the oldest. So a name's
//! cookie is all that it needs to go on, and it ends however many names are made meanwhile.
//!
//! The kernel collects the lines of all who list a folder into one copy, and once that is complete,
//! serves it until it sees the folder change. So the copy is dropped
//! - when the engine changes the folder unseen (`Kernel::drop_name_soon`);
//! - when a listing starts after a change, as the kernel would go on with a half-made copy from before;
//! - at the end of a listing that passes over hidden files, which come to light with no request;
//! - at the end of one whose copy fills its last page (`Listings::may_keep`).

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{FileAttr, FileType, INodeNo, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, Request};
use keelfs_fs::engine::{At, Cookie, Engine, Errno, InodeId, Operation, Result, Stat, Taken};

use crate::fuse::common::Common;
use crate::fuse::kernel::Kernel;
use crate::fuse::replies::{Fallible, Pending, Replies};
use crate::fuse::tables::arrivals::Arrivals;
use crate::fuse::tables::handles::Handles;
use crate::fuse::tables::listings::{Given, Listings, Position};
use crate::fuse::tables::nodes::{NodeTarget, Nodes, SNAPSHOTS, plain};
use crate::fuse::tables::routes::Routes;
use crate::fuse::terms::{NOTHING, TTL, file_attr, file_type, frozen_number, may_hide_bytes};

/// The place after `.`. That after `..` lies just above the newest name.
const AFTER_DOT: u64 = 1;
/// All cookies lie above this.
const BOTTOM: u64 = 2;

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
    listings: Arc<Listings>,
    kernel: Kernel,
}

impl Folders {
    pub fn new(common: &Common) -> Self {
        let Common { engine, replies, nodes, routes, handles, arrivals, listings, kernel, .. } =
            common.clone();
        Self { engine, replies, nodes, routes, handles, arrivals, listings, kernel }
    }

    /// A new file that is still empty shows once its release has come.
    pub fn await_new_names(&self, request: &Request) {
        if self.handles.has_rewrites() {
            self.arrivals.await_releases_while(request, || self.handles.has_closed_rewrites());
        }
    }

    /// Offers the lines after `from` to `add`, which says what it did with each.
    fn list(
        &self,
        node: INodeNo,
        mut from: Position,
        mut add: impl FnMut(Line<'_>) -> Taken,
    ) -> Result<()> {
        let mut add_folder = |ino, offset, name: &[u8]| {
            let (name, kind) = (OsStr::from_bytes(name), FileType::Directory);
            add(Line { ino, offset, name, kind, attr: None, is_live: false }) != Taken::No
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
        if from.place == 0 && !add_folder(own, from.offset_at(AFTER_DOT), b".") {
            return Ok(());
        }
        if from.place <= AFTER_DOT {
            from.place = self.newest_place(folder)?.map_or(BOTTOM, |newest| newest + 1);
            if !add_folder(above, from.offset_at(from.place), b"..") {
                return Ok(());
            }
        }
        let NodeTarget::Inode(folder) = folder else {
            let snapshots = self.engine.snapshots().into_iter().rev();
            let _is_complete = snapshots.filter(|s| BOTTOM + s.lsn.0 < from.place).all(|s| {
                // One that has just been deleted is passed over.
                number(At::Snapshot(s.lsn.0, InodeId::ROOT))
                    .ok()
                    .is_none_or(|top| add_folder(top, from.offset_at(BOTTOM + s.lsn.0), &s.name))
            });
            return Ok(());
        };
        self.engine.list(folder, Some(Cookie(from.place)), |cookie, name, stat| {
            let (ino, is_live) = match folder {
                At::Snapshot(lsn, _) => (frozen_number(lsn, stat), false),
                _ => (plain(stat.inode), true),
            };
            let attr = (is_live && !stat.is_whole)
                .then(|| file_attr(ino, stat))
                .filter(|it| !may_hide_bytes(it));
            let (name, kind) = (OsStr::from_bytes(name), file_type(stat.kind));
            add(Line { ino, offset: from.offset_at(cookie.0), name, kind, attr, is_live })
        })
    }

    fn newest_place(&self, folder: NodeTarget) -> Result<Option<u64>> {
        let NodeTarget::Inode(folder) = folder else {
            return Ok(self.engine.snapshots().last().map(|it| BOTTOM + it.lsn.0));
        };
        let mut newest = None;
        self.engine.list(folder, None, |cookie, _, _| {
            newest = Some(cookie.0);
            Taken::No
        })?;
        Ok(newest)
    }

    /// Runs `then` with the position that `offset` stands for, once the kernel holds nothing of the
    /// folder that it could join to this listing wrongly.
    fn prepare(
        self: &Arc<Self>,
        node: INodeNo,
        offset: u64,
        then: impl FnOnce(Position) + Send + 'static,
    ) {
        let (position, this) = (Position::of_offset(offset), self.clone());
        let tagged = || Position { tag: self.listings.fresh_tag(), ..position };
        let folder = match self.nodes.get(node) {
            Ok(NodeTarget::Snapshots) if offset == 0 => return then(tagged()),
            Ok(NodeTarget::Inode(At::Live(folder))) if offset == 0 => folder,
            _ => return then(position),
        };
        self.engine.note_read(At::Live(folder));
        if self.engine.may_hide_names(folder) {
            return then(tagged());
        }
        let Ok(stat) = self.engine.stat(At::Live(folder)) else { return then(position) };
        let ctime = stat.attributes.ctime;
        let start = move || {
            this.listings.note_start(folder, ctime);
            then(position);
        };
        match self.listings.is_outdated(folder, ctime) {
            true => self.kernel.drop_listing_then(node, start),
            false => start(),
        }
    }

    /// Answers with the lines that `add` has put into `reply`.
    fn read<R: Fallible>(
        self: &Arc<Self>,
        (node, offset): (INodeNo, u64),
        mut reply: R,
        add: fn(&Self, &mut R, Line<'_>) -> Taken,
        send: fn(R),
    ) {
        let this = self.clone();
        self.prepare(node, offset, move |from| {
            let mut given = Vec::new();
            let listed = this.list(node, from, |line| {
                let noted = Given { offset: line.offset, name_bytes: line.name.len() };
                let taken = add(&this, &mut reply, line);
                given.extend((taken != Taken::No).then_some(noted));
                taken
            });
            let may_keep = this.note_given(node, from, &given);
            this.replies.answer(Operation::List, reply, listed, |reply, ()| match may_keep {
                true => send(reply),
                false => this.kernel.drop_listing_then(node, move || send(reply)),
            });
        });
    }

    /// Returns whether the kernel may keep what it has of the listing. No lines are its end.
    fn note_given(&self, node: INodeNo, from: Position, lines: &[Given]) -> bool {
        let Some(folder) = self.nodes.live(node).ok().filter(|_| from.tag == 0) else {
            // A folder in a snapshot never changes, so its copy has every offset.
            return !lines.is_empty() || from.tag == 0;
        };
        let offset = from.offset_at(from.place);
        self.listings.note_lines(folder, offset, lines);
        let is_sound = |stat: Stat| self.listings.may_keep(folder, stat.attributes.ctime, offset);
        !lines.is_empty() || self.engine.stat(At::Live(folder)).is_ok_and(is_sound)
    }

    pub fn read_folder(self: &Arc<Self>, node: INodeNo, offset: u64, reply: ReplyDirectory) {
        let add = |_: &Self, reply: &mut ReplyDirectory, line: Line<'_>| match reply.add(
            line.ino,
            line.offset,
            line.kind,
            line.name,
        ) {
            true => Taken::No,
            false => Taken::Yes,
        };
        self.read((node, offset), reply, add, ReplyDirectory::ok);
    }

    pub fn read_folder_plus(
        self: &Arc<Self>,
        node: INodeNo,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.read((node, offset), reply, Self::add_with_node, ReplyDirectoryPlus::ok);
    }

    fn add_with_node(&self, reply: &mut ReplyDirectoryPlus, line: Line<'_>) -> Taken {
        let attr = line.attr.unwrap_or_else(|| line.without_node());
        let generation = self.nodes.generation(line.ino);
        match reply.add(line.ino, line.offset, line.name, &TTL, &attr, generation) {
            true => Taken::No,
            false if !line.is_live => Taken::Yes,
            false if line.kind == FileType::RegularFile => {
                self.routes.hand_out(InodeId(line.ino.0), line.ino);
                Taken::AndHeld
            }
            false => Taken::AndHeld,
        }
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
}
