//! The shutdown ioctl of ext4 and XFS, with which test suites stand in for a crash.

use fuser::{ReplyIoctl, Request};
use keelfs_fs::engine::Errno;

use super::{Fallible, Mount};

/// `EXT4_IOC_SHUTDOWN`. It is declared as a read, so the kernel does not pass on its flags.
pub(super) const SHUT_DOWN: u32 = nix::request_code_read!(b'X', 125, size_of::<u32>()) as u32;

impl Mount {
    /// The kernel leaves it to us to check the caller.
    pub(super) fn halt(&self, request: &Request, reply: ReplyIoctl) {
        if !self.processes.is_administrator(request.pid()) {
            return reply.fail(Errno(libc::EPERM));
        }
        let why = format!("process {} sent the shutdown ioctl", request.pid());
        self.engine.halt(why, move |flushed| match flushed {
            Ok(()) => reply.ioctl(0, &[]),
            Err(errno) => reply.fail(errno),
        });
    }
}
