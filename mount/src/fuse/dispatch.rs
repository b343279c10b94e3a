//! fuser's callbacks, each turned into one call on the mount. Each first notes its arrival.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, Forget, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask, TimeOrNow,
    WriteFlags,
};
use keelfs_fs::engine::{AttributeChange, Kind, NewKind, Operation, WriteMode};

use super::attr::{kind_of_mode, new_time};
use super::coherence::ReadOrder;
use super::halt::SHUT_DOWN;
use super::locks::{CloseReply, LockRequest, lock_callbacks};
use super::names::creator;
use super::open::open_mode;
use super::{Adapter, Fallible};

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        super::negotiate(config, self.0.keeps_fcntl_locks)
    }

    fn destroy(&self) {
        self.0.release_closed();
    }

    fn lookup(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.arrivals.note(request);
        self.0.lookup(request, folder, name.as_bytes(), reply);
    }

    fn forget(&self, request: &Request, node: INodeNo, lookups: u64) {
        self.0.arrivals.note(request);
        self.0.forget([(node, lookups)].into_iter());
    }

    fn batch_forget(&self, request: &Request, nodes: &[Forget]) {
        self.0.arrivals.note(request);
        self.0.forget(nodes.iter().map(|node| (node.ino(), node.nlookup())));
    }

    fn getattr(
        &self,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        self.0.arrivals.note(request);
        let attr = self.0.attr(request, node, handle);
        self.0.answer(Operation::Stat, reply, attr, |reply, (attr, ttl)| reply.attr(&ttl, &attr));
    }

    fn statx(
        &self,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.0.arrivals.note(request);
        let attr = self.0.attr(request, node, handle);
        self.0.answer(Operation::Stat, reply, attr, |reply, (attr, ttl)| {
            reply.statx(&ttl, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
        });
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clear_privileges: bool,
        reply: ReplyAttr,
    ) {
        self.0.arrivals.note(request);
        let change = AttributeChange {
            mode: mode.map(|mode| (mode & 0o7777) as u16),
            uid,
            gid,
            size,
            atime: new_time(atime),
            mtime: new_time(mtime),
            clear_privileges,
            ..AttributeChange::default()
        };
        self.0.set_attributes(request, node, handle, change, reply);
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        self.0.arrivals.note(request);
        let at = self.0.nodes.at(node, libc::EINVAL).inspect(|at| self.0.engine.note_read(*at));
        let target = at.and_then(|at| self.0.engine.read_link(at));
        self.0.answer(Operation::Stat, reply, target, |reply, target| reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.0.arrivals.note(request);
        match kind_of_mode(mode) {
            Ok(kind) => {
                let (kind, creator) = (NewKind::Node(kind, device), creator(owner, mode, umask));
                self.0.make(request, (folder, name.as_bytes()), kind, creator, reply);
            }
            Err(errno) => reply.fail(errno),
        }
    }

    fn mkdir(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.0.arrivals.note(request);
        let (kind, creator) = (NewKind::Node(Kind::Folder, 0), creator(owner, mode, umask));
        self.0.make(request, (folder, name.as_bytes()), kind, creator, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.0.arrivals.note(request);
        let kind = NewKind::Symlink(target.as_os_str().as_bytes());
        self.0.make(request, (folder, name.as_bytes()), kind, creator(owner, 0o777, 0), reply);
    }

    fn unlink(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.arrivals.note(request);
        self.0.unlink(folder, name.as_bytes(), false, reply);
    }

    fn rmdir(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.arrivals.note(request);
        self.0.unlink(folder, name.as_bytes(), true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.0.arrivals.note(request);
        self.0.rename(request, (from, old.as_bytes()), (to, new.as_bytes()), (flags, owner), reply);
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        folder: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        self.0.arrivals.note(request);
        self.0.link(request, node, (folder, name.as_bytes()), reply);
    }

    fn open(
        &self,
        request: &Request,
        node: INodeNo,
        flags: OpenFlags,
        clear: bool,
        reply: ReplyOpen,
    ) {
        self.0.arrivals.note(request);
        self.0.open(request, node, open_mode(flags.0, clear), reply);
    }

    fn create(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        clear: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.0.arrivals.note(request);
        let (at, how) =
            ((folder, Some(name.as_bytes())), (open_mode(flags, clear), flags & libc::O_EXCL != 0));
        self.0.create(request, at, creator(owner, mode, umask), how, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        folder: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        clear: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.0.arrivals.note(request);
        let how = (open_mode(flags, clear), true);
        self.0.create(request, (folder, None), creator(owner, mode, umask), how, reply);
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _reading = self.0.arrivals.note_read(request, handle);
        let (range, is_o_direct) = (offset..offset + u64::from(len), flags.0 & libc::O_DIRECT != 0);
        let order = self.0.order_read(request, (node, handle), range, is_o_direct);
        if let ReadOrder::Refused = order {
            return reply.error(fuser::Errno::EIO);
        }
        let sets_atime = flags.0 & libc::O_NOATIME == 0;
        self.0.read(self.0.source(node, handle), offset, len, sets_atime, reply);
        if let ReadOrder::ShowsTheEnd(inode) = order {
            self.0.note_end_shown(inode, node);
        }
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.0.arrivals.note(request);
        let mode = WriteMode {
            append: flags.0 & libc::O_APPEND != 0,
            sync: flags.0 & libc::O_DSYNC != 0,
            clear_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            from_mapping: how.contains(WriteFlags::FUSE_WRITE_CACHE),
        };
        if mode.clear_privileges {
            self.0.clear_foreign_setgid(request, node);
        }
        self.0.write(
            request,
            (handle, owner),
            (offset, bytes),
            (mode, flags.0 & libc::O_DIRECT != 0),
            reply,
        );
    }

    fn flush(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.0.arrivals.note(request);
        self.0.flush(request, handle, owner, CloseReply::new(&self.0, node, owner, reply));
    }

    fn release(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _releasing = self.0.arrivals.note_release(request, Some(handle));
        self.0.release(handle);
        self.0.release_locks(node, handle);
        reply.ok();
    }

    lock_callbacks!();

    fn fsync(&self, request: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.arrivals.note(request);
        self.0.sync(handle, reply);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.0.arrivals.note(request);
        reply.opened(self.0.listings.open(), fuser::FopenFlags::empty());
    }

    fn releasedir(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let _releasing = self.0.arrivals.note_release(request, None);
        self.0.listings.release(handle);
        reply.ok();
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.0.arrivals.note(request);
        self.0.await_new_names(request);
        self.0.read_folder((node, handle), offset, reply);
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.0.arrivals.note(request);
        self.0.await_new_names(request);
        self.0.read_folder_plus((node, handle), offset, reply);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.arrivals.note(request);
        self.0.await_new_names(request);
        match self.0.nodes.live(node) {
            Ok(folder) => {
                self.0.engine.sync_folder(folder, self.0.later_ok(Operation::Sync, reply))
            }
            Err(_) => reply.ok(),
        }
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.0.arrivals.note(request);
        self.0.statfs(node, reply);
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        self.0.arrivals.note(request);
        self.0.set_xattr(request, (node, name.as_bytes()), Some(value), flags, reply);
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        self.0.arrivals.note(request);
        self.0.get_xattr(node, name.as_bytes(), room, reply);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        self.0.arrivals.note(request);
        self.0.list_xattrs(request, node, room, reply);
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.arrivals.note(request);
        self.0.set_xattr(request, (node, name.as_bytes()), None, 0, reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        self.0.arrivals.note(request);
        match command {
            SHUT_DOWN => self.0.halt(request, reply),
            _ => self.0.flags_ioctl(node, command, input, room, reply),
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.0.arrivals.note(request);
        self.0.allocate(request, handle, (offset, len), mode, reply);
    }

    fn lseek(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.0.arrivals.note(request);
        let found = self.0.source(node, handle).and_then(|at| self.0.seek(at, offset, whence));
        self.0.answer(Operation::Stat, reply, found, |reply, offset| reply.offset(offset as i64));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        from_handle: FileHandle,
        from_offset: u64,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.0.arrivals.note(request);
        let source = (self.0.source(from, from_handle), from_offset);
        self.0.copy_range(request, source, (handle, offset), len, reply);
    }
}
