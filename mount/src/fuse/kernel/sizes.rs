//! Raising the size that the kernel has for a node, which `sendfile` and `mmap` take on trust.
//!
//! The only notice that does so is the one that stores bytes in the node's pages. A real byte would be
//! unsafe there: the kernel sends a write from those very pages, so the byte could replace one that a
//! program is writing just then. But the kernel raises the size before it fetches the bytes, so this
//! announces a byte and gives no address for it. fuser cannot send that.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use fuser::INodeNo;

const FUSE_NOTIFY_STORE: i32 = 4;

/// `fuse_out_header`, and then `fuse_notify_store_out`.
#[repr(C)]
struct StoreNotice {
    len: u32,
    code: i32,
    unique: u64,
    node: u64,
    offset: u64,
    size: u32,
    padding: u32,
}

/// May wait for the page that holds the last byte.
pub fn raise(device: BorrowedFd<'_>, node: INodeNo, size: u64) -> io::Result<()> {
    let Some(offset) = size.checked_sub(1) else { return Ok(()) };
    let (len, code) = (size_of::<StoreNotice>() as u32 + 1, FUSE_NOTIFY_STORE);
    let mut store = StoreNotice { len, code, unique: 0, node: node.0, offset, size: 1, padding: 0 };
    let parts = [
        libc::iovec { iov_base: (&raw mut store).cast(), iov_len: size_of::<StoreNotice>() },
        libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 1 },
    ];
    // SAFETY: writev only reads, `parts` and `store` outlive the call, and the kernel answers an
    // address that it cannot read with EFAULT.
    let sent = unsafe { libc::writev(device.as_raw_fd(), parts.as_ptr(), 2) };
    match io::Error::last_os_error() {
        error if sent < 0 && error.raw_os_error() != Some(libc::EFAULT) => Err(error),
        _ => Ok(()),
    }
}
