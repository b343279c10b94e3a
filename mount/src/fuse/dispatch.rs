//! fuser's callbacks, each passed to the part that serves it. Each first begins its thread's
//! shift, and notes its arrival.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, FopenFlags, Forget, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask,
    TimeOrNow, WriteFlags,
};
use keelfs_fs::engine::{AttributeChange, Kind, NewKind, Result, WriteMode};

use crate::fuse::adapter::Adapter;
use crate::fuse::crew::expect_a_wait;
use crate::fuse::locks::{CloseReply, LockRequest, lock_callbacks};
use crate::fuse::negotiation::negotiate;
use crate::fuse::replies::Fallible;
use crate::fuse::tables::waits::Subject;
use crate::fuse::terms::{creator, kind_of_mode, new_time, open_mode};

/// Copying this much takes as long as waking a thread.
const LONG_WRITE_BYTES: usize = 128 << 10;

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Before Linux 5.1, that answer would fail the open.
        self.lists_without_handles &=
            config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        negotiate(config, self.keeps_fcntl_locks)
    }

    fn destroy(&self) {
        self.opens.release_closed();
    }

    fn lookup(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Nothing, reply);
        self.names.lookup(request, folder, name.as_bytes(), reply);
    }

    fn forget(&self, request: &Request, node: INodeNo, lookups: u64) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.names.forget([(node, lookups)].into_iter());
    }

    fn batch_forget(&self, request: &Request, nodes: &[Forget]) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.names.forget(nodes.iter().map(|node| (node.ino(), node.nlookup())));
    }

    fn getattr(
        &self,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.attributes.get_attributes(request, node, handle, reply);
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
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.attributes.statx(request, node, handle, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Node(node), reply);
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
        self.attributes.set_attributes(request, node, handle, change, reply);
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.names.read_link(node, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::of_name(folder, name.as_bytes()), reply);
        match kind_of_mode(mode) {
            Ok(kind) => {
                let (kind, creator) = (NewKind::Node(kind, device), creator(owner, mode, umask));
                self.names.make(request, (folder, name.as_bytes()), kind, creator, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::of_name(folder, name.as_bytes()), reply);
        let (kind, creator) = (NewKind::Node(Kind::Folder, 0), creator(owner, mode, umask));
        self.names.make(request, (folder, name.as_bytes()), kind, creator, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::of_name(folder, name.as_bytes()), reply);
        let kind = NewKind::Symlink(target.as_os_str().as_bytes());
        self.names.make(request, (folder, name.as_bytes()), kind, creator(owner, 0o777, 0), reply);
    }

    fn unlink(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::of_name(folder, name.as_bytes()), reply);
        self.names.unlink(request, (folder, name.as_bytes()), false, reply);
    }

    fn rmdir(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::of_name(folder, name.as_bytes()), reply);
        self.names.unlink(request, (folder, name.as_bytes()), true, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(
            request,
            Subject::of_names([(from, old.as_bytes()), (to, new.as_bytes())]),
            reply,
        );
        self.names.rename(
            request,
            (from, old.as_bytes()),
            (to, new.as_bytes()),
            (flags, owner),
            reply,
        );
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        folder: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::of_name(folder, name.as_bytes()), reply);
        self.names.link(request, node, (folder, name.as_bytes()), reply);
    }

    fn open(
        &self,
        request: &Request,
        node: INodeNo,
        flags: OpenFlags,
        clear: bool,
        reply: ReplyOpen,
    ) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Nothing, reply);
        self.opens.open(request, node, open_mode(flags.0, clear), reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::of_name(folder, name.as_bytes()), reply);
        let (at, how) =
            ((folder, Some(name.as_bytes())), (open_mode(flags, clear), flags & libc::O_EXCL != 0));
        self.opens.create(request, at, creator(owner, mode, umask), how, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Nothing, reply);
        let how = (open_mode(flags, clear), true);
        self.opens.create(request, (folder, None), creator(owner, mode, umask), how, reply);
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
        let _shift = self.crew.begin_shift();
        let _reading = self.arrivals.note_read(request, handle);
        let reply = self.listed(request, Subject::Nothing, reply);
        self.data.read(request, (node, handle), (offset, len), flags, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Node(node), reply);
        let mode = WriteMode {
            append: flags.0 & libc::O_APPEND != 0,
            sync: flags.0 & libc::O_DSYNC != 0,
            clear_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            from_mapping: how.contains(WriteFlags::FUSE_WRITE_CACHE),
        };
        if bytes.len() >= LONG_WRITE_BYTES {
            expect_a_wait();
        }
        if mode.clear_privileges {
            self.privileges.clear_foreign_setgid(request, node);
        }
        self.data.write(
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
        let _shift = self.crew.begin_shift();
        let reply = CloseReply::new(&self.locks, node, owner, reply);
        self.closer.flush(request, handle, owner, self.pending(request, Subject::Nothing, reply));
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
        let _shift = self.crew.begin_shift();
        let _releasing = self.arrivals.note_release(request, Some(handle));
        self.opens.release(handle);
        self.locks.release_locks(node, handle);
        reply.ok();
    }

    lock_callbacks!();

    fn fsync(&self, request: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Nothing, reply);
        self.closer.await_earlier_closes(request, handle);
        self.data.sync(handle, reply);
    }

    /// After this answer the kernel sends no more of these, nor their releases, and caches listings.
    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        match self.lists_without_handles {
            true => reply.error(fuser::Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::empty()),
        }
    }

    fn releasedir(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin_shift();
        let _releasing = self.arrivals.note_release(request, None);
        reply.ok();
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.folders.await_new_names(request);
        self.folders.read_folder(node, offset, reply);
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.folders.await_new_names(request);
        self.folders.read_folder_plus(node, offset, reply);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Nothing, reply);
        self.folders.sync_folder(request, node, reply);
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.attributes.statfs(node, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Node(node), reply);
        self.xattrs.set_xattr(request, (node, name.as_bytes()), Some(value), flags, reply);
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.xattrs.get_xattr(node, name.as_bytes(), room, reply);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.xattrs.list_xattrs(request, node, room, reply);
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Node(node), reply);
        self.xattrs.set_xattr(request, (node, name.as_bytes()), None, 0, reply);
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
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Nothing, reply);
        self.ioctls.ioctl(request, node, (command, input), room, reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Node(node), reply);
        self.data.allocate(request, handle, (offset, len), mode, reply);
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
        let _shift = self.crew.begin_shift();
        self.arrivals.note(request);
        self.data.seek((node, handle), offset, whence, reply);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        from_handle: FileHandle,
        from_offset: u64,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _shift = self.crew.begin_shift();
        let reply = self.pending(request, Subject::Node(node), reply);
        let source = (self.data.source(from, from_handle), from_offset);
        self.data.copy_range(request, source, (handle, offset), len, reply);
    }
}
