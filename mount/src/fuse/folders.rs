//! Listing folders. A name's offset is its cookie, which no change to the folder moves, so an open
//! folder needs no state.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileAttr, FileType, INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use keelfs_fs::engine::{At, Cookie, Errno, InodeId, Operation, Result, Taken};

use super::Mount;
use super::attr::{NOTHING, TTL, file_attr, file_type};
use super::names::GENERATION;
use super::nodes::{Node, plain};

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
    /// Offers the lines after `offset` to `add`, which says what it did with each.
    fn list(
        &self,
        node: INodeNo,
        offset: u64,
        mut add: impl FnMut(Line<'_>) -> Taken,
    ) -> Result<()> {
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
            self.files.await_releases(None);
            self.engine.note_read(folder);
        }
        self.engine.list(folder, Cookie(offset.max(DOTS)), |cookie, name, stat| {
            let (ino, name) = (plain(stat.inode), OsStr::from_bytes(name));
            let attr =
                (matches!(folder, At::Live(_)) && !stat.is_whole).then(|| file_attr(ino, stat));
            add(Line { ino, offset: cookie.0, name, kind: file_type(stat.kind), attr })
        })
    }

    pub(super) fn read_folder(&self, node: INodeNo, offset: u64, mut reply: ReplyDirectory) {
        let listed = self.list(node, offset, |line| {
            match reply.add(line.ino, line.offset, line.kind, line.name) {
                true => Taken::No,
                false => Taken::Yes,
            }
        });
        self.answer(Operation::List, reply, listed, |reply, ()| reply.ok());
    }

    pub(super) fn read_folder_plus(
        &self,
        node: INodeNo,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.list(node, offset, |line| {
            let attr = line.attr.unwrap_or_else(|| line.without_node());
            match reply.add(line.ino, line.offset, line.name, &TTL, &attr, GENERATION) {
                true => Taken::No,
                false => Taken::AndHeld,
            }
        });
        self.answer(Operation::List, reply, listed, |reply, ()| reply.ok());
    }
}
