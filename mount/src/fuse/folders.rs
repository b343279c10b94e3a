//! Listing folders. A name's offset is its cookie, which no change to the folder moves.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use fuser::{FileAttr, FileHandle, FileType, INodeNo, ReplyDirectory, ReplyDirectoryPlus, Request};
use keelfs_fs::engine::{At, Cookie, Errno, InodeId, Operation, Result, Taken};
use parking_lot::Mutex;

use super::Mount;
use super::attr::{NOTHING, TTL, file_attr, file_type};
use super::names::GENERATION;
use super::nodes::{Node, plain};

/// The offsets of `.` and `..`. All cookies lie above them.
const DOTS: u64 = 2;

/// Where each listing under way ends. New names come last, so without an end a program that renames
/// each name it reads would read for ever.
#[derive(Default)]
pub(super) struct Listings {
    opened: AtomicU64,
    ends: Mutex<HashMap<FileHandle, Cookie>>,
}

impl Listings {
    pub(super) fn open(&self) -> FileHandle {
        FileHandle(self.opened.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn release(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle);
    }

    /// A listing ends at what was `next` when it was first read or last rewound.
    fn end(&self, handle: FileHandle, offset: u64, next: Cookie) -> Cookie {
        let mut ends = self.ends.lock();
        let end = ends.entry(handle).or_insert(next);
        if offset == 0 {
            *end = next;
        }
        *end
    }
}

/// One line of a listing.
struct Line<'a> {
    ino: INodeNo,
    offset: u64,
    name: &'a OsStr,
    kind: FileType,
    /// Absent where only a lookup can tell the node.
    attr: Option<FileAttr>,
}

impl Line<'_> {
    /// Node 0 would say "no attributes", but fuser makes that the entry's `d_ino` too, and the C
    /// library skips such entries. Given an impossible size, the kernel lists the name, caches
    /// nothing, and forgets the node at once.
    fn without_node(&self) -> FileAttr {
        FileAttr { ino: self.ino, kind: self.kind, size: u64::MAX, ..NOTHING }
    }
}

impl Mount {
    /// A new file that is still empty shows once its release has come.
    pub(super) fn await_new_names(&self, request: &Request) {
        if self.files.has_rewrites() {
            self.arrivals.await_releases_while(request, || self.files.has_closed_rewrites());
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
            }) != Taken::No
        };
        let folder = self.nodes.get(node)?;
        let above = match folder {
            Node::Inode(at) => self.engine.stat(at)?.folder.ok_or(Errno::NOT_FOUND)?,
            Node::Snapshots => InodeId::ROOT,
        };
        let dots = [(node, 1, &b"."[..]), (plain(above), DOTS, b"..")];
        if !dots
            .into_iter()
            .filter(|dot| dot.1 > offset)
            .all(|(ino, at, name)| add_folder(ino, at, name))
        {
            return Ok(());
        }
        let Node::Inode(folder) = folder else {
            let snapshots = self.engine.snapshots().into_iter().filter(|s| DOTS + s.lsn.0 > offset);
            let _is_complete =
                snapshots.into_iter().all(|s| add_folder(node, DOTS + s.lsn.0, &s.name));
            return Ok(());
        };
        if offset == 0 {
            self.engine.note_read(folder);
        }
        self.engine.list(folder, Cookie(offset.max(DOTS)), |cookie, name, stat| {
            if cookie >= end {
                return Taken::No;
            }
            let (ino, name) = (plain(stat.inode), OsStr::from_bytes(name));
            let attr =
                (matches!(folder, At::Live(_)) && !stat.is_whole).then(|| file_attr(ino, stat));
            add(Line { ino, offset: cookie.0, name, kind: file_type(stat.kind), attr })
        })
    }

    pub(super) fn read_folder(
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
        self.answer(Operation::List, reply, listed, |reply, ()| reply.ok());
    }

    pub(super) fn read_folder_plus(
        &self,
        folder: (INodeNo, FileHandle),
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.list(folder, offset, |line| {
            let attr = line.attr.unwrap_or_else(|| line.without_node());
            match reply.add(line.ino, line.offset, line.name, &TTL, &attr, GENERATION) {
                true => Taken::No,
                false if line.kind == FileType::RegularFile => {
                    self.routes.hand_out(InodeId(line.ino.0), line.ino);
                    Taken::AndHeld
                }
                false => Taken::AndHeld,
            }
        });
        self.answer(Operation::List, reply, listed, |reply, ()| reply.ok());
    }
}
