//! The calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

/// `EXT4_IOC_SHUTDOWN`, which is also `XFS_IOC_GOINGDOWN`, flushing neither data nor journal.
pub fn shut_down(filesystem: &File) -> nix::Result<()> {
    const NOLOGFLUSH: u32 = 2;
    let request = nix::request_code_read!(b'X', 125, size_of::<u32>());
    // SAFETY: the request reads one u32, which outlives the call.
    Errno::result(unsafe { libc::ioctl(filesystem.as_raw_fd(), request, &NOLOGFLUSH) }).map(drop)
}

/// Brings up `lo`, which starts down in a new network namespace.
pub fn raise_loopback() -> nix::Result<()> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    // SAFETY: ifreq is plain data, for which all zeros is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
    request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
    // SAFETY: the request reads one ifreq, which outlives the call.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request) })
        .map(drop)
}

/// A shared, writable mapping of a whole file. It outlives the file's descriptor.
pub struct Mapping {
    start: NonNull<libc::c_void>,
    length: usize,
}

impl Mapping {
    pub fn new(file: &File) -> Self {
        let length = file.metadata().unwrap().len().try_into().unwrap();
        let size = NonZeroUsize::new(length).expect("an empty file cannot be mapped");
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks the address, so no memory in use is replaced.
        let start = unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, file, 0) }.unwrap();
        Self { start, length }
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        assert!(offset <= self.length && bytes.len() <= self.length - offset);
        // SAFETY: the range is inside the mapping, and no reference to that memory exists.
        unsafe {
            let target = self.start.cast::<u8>().add(offset);
            target.as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
    }

    pub fn sync(&self) -> nix::Result<()> {
        // SAFETY: the range is the mapping.
        unsafe { msync(self.start, self.length, MsFlags::MS_SYNC) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is the mapping, and nothing points into it any more.
        unsafe { munmap(self.start, self.length) }.unwrap();
    }
}
