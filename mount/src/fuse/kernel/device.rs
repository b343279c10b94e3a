//! What is said to /dev/fuse without fuser: notices that another process sends, and bare errors.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use fuser::INodeNo;

const INVAL_INODE: i32 = 2;
const INVAL_ENTRY: i32 = 3;
const STORE: i32 = 4;
const HEADER_BYTES: usize = 16;

/// A `fuse_out_header` and what follows it. The header's length may count bytes that are not here.
pub struct Message(pub Vec<u8>);

impl Message {
    fn new(code: i32, request: u64, parts: &[&[u8]], absent_bytes: usize) -> Self {
        let body = parts.concat();
        let len = (HEADER_BYTES + body.len() + absent_bytes) as u32;
        Self([&len.to_ne_bytes()[..], &code.to_ne_bytes(), &request.to_ne_bytes(), &body].concat())
    }

    pub fn error(request: u64, errno: i32) -> Self {
        Self::new(-errno, request, &[], 0)
    }

    /// A `len` of 0 reaches to the end. It also drops the node's attributes.
    pub fn drop_pages(node: INodeNo, start: i64, len: i64) -> Self {
        Self::new(
            INVAL_INODE,
            0,
            &[&node.0.to_ne_bytes(), &start.to_ne_bytes(), &len.to_ne_bytes()],
            0,
        )
    }

    pub fn drop_name(folder: INodeNo, name: &[u8]) -> Self {
        let len = (name.len() as u32).to_ne_bytes();
        Self::new(INVAL_ENTRY, 0, &[&folder.0.to_ne_bytes(), &len, &[0; 4], name, &[0]], 0)
    }

    /// Raises the size that the kernel has for a node, which `sendfile` and `mmap` take on trust.
    ///
    /// The only notice that does so is the one that stores bytes in the node's pages. A real byte would
    /// be unsafe there: the kernel sends a write from those very pages, so the byte could replace one
    /// that a program is writing just then. But the kernel raises the size before it fetches the bytes,
    /// so this announces a byte and gives no address for it.
    pub fn raise_size(node: INodeNo, size: u64) -> Option<Self> {
        let last_byte = size.checked_sub(1)?;
        let parts =
            [&node.0.to_ne_bytes()[..], &last_byte.to_ne_bytes(), &1u32.to_ne_bytes(), &[0; 4]];
        Some(Self::new(STORE, 0, &parts, 1))
    }

    /// False if the kernel has no such node, name or request, or is disconnected.
    pub fn send(&self, device: BorrowedFd<'_>) -> bool {
        let len = self.0.first_chunk().map_or(0, |len| u32::from_ne_bytes(*len) as usize);
        let parts = [
            libc::iovec { iov_base: self.0.as_ptr().cast_mut().cast(), iov_len: self.0.len() },
            libc::iovec {
                iov_base: std::ptr::null_mut(),
                iov_len: len.saturating_sub(self.0.len()),
            },
        ];
        // SAFETY: writev only reads, `parts` and `self` outlive the call, and the kernel answers an
        // address that it cannot read with EFAULT.
        unsafe { libc::writev(device.as_raw_fd(), parts.as_ptr(), 2) >= 0 }
    }
}

/// The number of the request whose `fuse_in_header` starts `bytes`.
pub fn request_number(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_ne_bytes(*bytes.get(8..)?.first_chunk()?))
}

/// Another device on the same connection. Closing either ends only the requests that it has read.
pub fn twin_of(device: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    nix::ioctl_read!(fuse_dev_ioc_clone, 229, 0, u32);
    let twin = File::options().read(true).write(true).open("/dev/fuse")?;
    // SAFETY: the request reads one u32, which outlives the call.
    unsafe { fuse_dev_ioc_clone(twin.as_raw_fd(), &mut (device.as_raw_fd() as u32)) }?;
    Ok(twin.into())
}
